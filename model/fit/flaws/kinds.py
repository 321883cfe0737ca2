"""The kinds of finding, and the wording that they share."""

from datetime import datetime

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


def what_was_done(kind: str, as_recorded: list[str], mended: str) -> str:
    """The closing sentences of a finding. `mended` says what a fit does about it by default."""
    if kind in as_recorded:
        return f"Nothing was done, as --as-recorded {kind} asks."
    return f"{mended} --as-recorded {kind} turns that off."


def local_date(seconds: int, timezone: str) -> str:
    return f"{datetime.fromtimestamp(seconds, zone_named(timezone)):%Y-%m-%d}"


def point(lon: float, lat: float) -> str:
    """A point as --exclude-point takes it."""
    return f"{lon:.5f},{lat:.5f}"


def rough_point(lon: float, lat: float) -> str:
    """To about a hundred metres, since findings are shown to people who may not see single incidents."""
    return f"{lon:.3f},{lat:.3f}"
