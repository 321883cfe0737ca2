"""A model in a few plain sentences."""

from nearcast.model.compiled.definition import Model
from nearcast.model.data.times import rfc3339

_WORTH_NAMING = 0.01  # the least share for which a type is listed


def model_lines(model: Model) -> list[str]:
    """The sentences that describe a model: what it forecasts, how its fit went, and any warnings."""
    fit = model.fit
    leans = [f"{name} {share:.0%}" for name, share in fit.type_shares.items() if share >= _WORTH_NAMING]
    lines = [
        f"Model {model.id} ({model.name}) forecasts {model.target} "
        f"in {len(model.grid):,} cells of {model.grid.cell_m:g} m.",
        f"Fitted on {fit.incidents:,} of them from {rfc3339(model.start)} to {rfc3339(model.end)}.",
        f"EM {'converged' if fit.converged else 'DID NOT CONVERGE'} in {fit.iterations} iterations; "
        f"log-likelihood {fit.log_likelihood:,.1f}.",
        f"It leans on: {', '.join(leans) or 'its background alone'}.",
    ]
    if model.old_counts is not None:
        lines.append(f"It keeps the earlier incidents, from {rfc3339(model.old_counts.start)} on, as counts by cell.")
    if model.delays is not None:
        type_index = model.types.index(model.target)
        half, most = (model.delays.hours_until(type_index, share) + 1 for share in (0.5, 0.9))
        lines.append(f"It allows for late reports: half come within {half:,} h, and nine in ten within {most:,} h.")
    if model.screen.excluded_types:
        lines.append(f"It never learns from: {', '.join(model.screen.excluded_types)}.")
    if model.screen.counts_discovered:
        lines.append("WARNING: it learns from what patrols discover, so it can send them back to where they were.")
    if fit.aic is not None:
        lines.append(f"AIC {fit.aic:,.1f}.")
    if fit.serving_error is not None:
        lines.append(
            f"Its trigger is served as {len(model.layers)} exponentials, which mistime {fit.serving_error:.1%} of it."
        )
    if fit.fault:
        lines.append(f"WARNING: the fit {fit.fault}. It cannot be published.")
    if model.calendar.dates_only:
        lines.append("The incidents have dates but no times, so the forecasts have no daily cycle.")
    return lines + [f"Finding: {finding.message}" for finding in model.findings]
