"""Words the findings of a new fit, which a model stores as plain text."""

from nearcast.model.compiled.definition import Model, with_id
from nearcast.model.fit.flaws.kinds import reworded
from nearcast.service.output.wording import as_flags, in_callers_words


def with_worded_findings(model: Model, for_a_command: bool) -> Model:
    """A new fit whose findings name each remedy as its caller would give it. Call it once the model is complete.

    The id is a hash of the content. It is always taken with flags, so that a fit has one id whoever asked for it.
    """
    if not model.findings:
        return model
    worded = reworded(model, lambda phrase: in_callers_words(phrase, for_a_command))
    return with_id(worded, reworded(model, as_flags).id)
