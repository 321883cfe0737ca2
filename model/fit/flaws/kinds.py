"""The kinds of finding, and the wording that they share."""

from collections.abc import Callable
from dataclasses import replace
from datetime import datetime

from nearcast.model.compiled.definition import Model
from nearcast.model.compiled.guards import Finding
from nearcast.model.data.phrases import Parameter, Phrase, Words
from nearcast.model.data.times import zone_named

MANY_ROWS = "one_event_many_rows"
DEFAULT_TIMES = "default_times"
THIN_PERIOD = "thin_period"
STRAYS = "strays"
DUMP_POINT = "dump_point"
TYPE_STOPPED = "type_stopped"
EXPLOSIVE = "explosive"
NOT_CONVERGED = "not_converged"

MENDED = (MANY_ROWS, DEFAULT_TIMES, THIN_PERIOD, STRAYS)
"""The flaws that a fit mends unless it is told to take them as recorded."""


class _NewMessage(str):
    """The message of a finding that is not yet stored. It is plain text, and keeps the phrase that it was made from."""

    phrase: Phrase


def new_finding(kind: str, *parts: Words) -> Finding:
    """A finding whose message names parameters as keywords, until `reworded` is asked for other words."""
    phrase = Phrase(*parts)
    message = _NewMessage(phrase)
    message.phrase = phrase
    return Finding(kind, message)


def reworded(model: Model, word: Callable[[Phrase], str]) -> Model:
    """A new fit with its findings as `word` writes them. Those of a model that was stored are text, and stay so."""
    findings = [
        replace(finding, message=word(finding.message.phrase)) if isinstance(finding.message, _NewMessage) else finding
        for finding in model.findings
    ]
    return replace(model, findings=tuple(findings))


def what_was_done(kind: str, as_recorded: list[str], mended: Words) -> Phrase:
    """The closing sentences of a finding. `mended` says what a fit does about it by default."""
    choice = Parameter("as_recorded", kind)
    if kind in as_recorded:
        return Phrase("Nothing was done, as ", choice, " asks.")
    return Phrase(mended, " ", choice, " turns that off.")


def local_date(seconds: int, timezone: str) -> str:
    return f"{datetime.fromtimestamp(seconds, zone_named(timezone)):%Y-%m-%d}"


def point(lon: float, lat: float) -> str:
    """A point as the parameter `exclude_point` takes it."""
    return f"{lon:.5f},{lat:.5f}"


def rough_point(lon: float, lat: float) -> str:
    """To about a hundred metres, since findings are shown to people who may not see single incidents."""
    return f"{lon:.3f},{lat:.3f}"
