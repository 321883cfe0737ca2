"""Describes a fit that has not converged, or in which each incident brings one or more others."""

from nearcast.model.compiled.definition import Model
from nearcast.model.compiled.guards import Finding
from nearcast.model.data.phrases import Parameter, Phrase
from nearcast.model.fit.flaws.kinds import EXPLOSIVE, NOT_CONVERGED, new_finding


def level_offspring(model: Model) -> float:
    """How many further target incidents the level expects of each, or 0 if the model has no level."""
    if (level := model.level) is None:
        return 0.0
    factors = model.calendar.factors
    taken = level.slots @ factors / factors.sum()
    read = (level.slots * factors).mean(1)
    type_index = model.types.index(model.target)
    left = 1.0 if model.delays is None else model.delays.left_on_arrival(type_index, level.decays_days)
    return float(level.weights[:, type_index] @ (taken * read * left))


def describe_fit(model: Model) -> list[Finding]:
    findings = []
    if not model.fit.converged:
        said = f"The fit did not converge in {model.fit.iterations} iterations, so it cannot be published."
        remedy = Phrase(" Give a longer period with ", Parameter("start"), ", or a larger ", Parameter("cell_size"))
        findings.append(new_finding(NOT_CONVERGED, said, remedy, "."))
    if model.fit.explosive:
        said = "The fit is explosive: each incident brings one or more others, so it cannot be published."
        remedy = Phrase(
            " Give a ", Parameter("boundary"), " without empty land, or use the default ", Parameter("model")
        )
        findings.append(new_finding(EXPLOSIVE, said, remedy, "."))
    elif (offspring := level_offspring(model)) >= 1:
        said = (
            f"The fit is explosive: each incident brings {offspring:.2f} others, as in records that keep growing. "
            "The next hours are sound, but long outlooks will run high."
        )
        findings.append(new_finding(EXPLOSIVE, said, " Give a ", Parameter("start"), " after the growth."))
    return findings
