"""A target's latest forecasts, kept small, for the page and the concentration metrics."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from nearcast.model.compiled.archive import stored_time
from nearcast.model.compiled.schema import Schema
from nearcast.model.data.areas import PERSISTENT_SHARE
from nearcast.model.data.arrays import Rows, rounded
from nearcast.model.data.grid import Grid
from nearcast.model.engine.surfaces import CellForecasts
from nearcast.model.naming.gazetteer import Gazetteer
from nearcast.streams.messages import RankedCell

KEPT_HOURS = 48
# Checkpoints store this layout, so a change needs a migration.
LISTED_CELL = np.dtype([("cell", "<i8"), ("bbox", "<f8", 4), ("expected", "<f8"), ("recent_share", "<f8")])
"""A cell that a forecast lists. Its `bbox` is west, south, east and north, in degrees."""

_BOX_DECIMALS = 7
_CENTRE_DECIMALS = 8
_SHARE_DECIMALS = 4
# A stored cell with a number this large is damaged.
_IMPLAUSIBLE = 1e9


def listed_cells(grid: Grid, top: CellForecasts) -> Rows:
    """Return the cells as rows of `LISTED_CELL`. Each has its own box, so it means the same after a change of grid."""
    listed = np.zeros(len(top.cells), LISTED_CELL)
    listed["cell"] = top.cells
    listed["bbox"] = grid.boxes(top.cells).round(_BOX_DECIMALS)
    listed["expected"] = list(map(rounded, top.expected.tolist()))
    listed["recent_share"] = top.recent_share.round(_SHARE_DECIMALS)
    return listed


def ranked(listed: Rows, gazetteer: Gazetteer) -> list[RankedCell]:
    """Return the rows as the cells of a message, ranked in the order given."""
    west, south, east, north = listed["bbox"].T
    # The width is taken modulo 360, because a cell may lie across the antimeridian.
    lon = west + (east - west) % 360 / 2
    columns = {
        "rank": range(1, len(listed) + 1),
        "lon": np.where(lon > 180, lon - 360, lon).round(_CENTRE_DECIMALS).tolist(),
        "lat": ((south + north) / 2).round(_CENTRE_DECIMALS).tolist(),
        "place": gazetteer.names_at(lon, (south + north) / 2),
        "probability": map(rounded, (-np.expm1(-listed["expected"])).tolist()),
        **{name: listed[name].tolist() for name in LISTED_CELL.names or ()},
    }
    return [RankedCell(**dict(zip(columns, row, strict=True))) for row in zip(*columns.values(), strict=True)]


@dataclass(frozen=True, eq=False)
class PastHour:
    """What is kept of one published forecast. `model` is the model's id, and `listed` has rows of `LISTED_CELL`."""

    start: int
    model: str
    expected_total: float
    stale: bool
    listed: Rows

    @classmethod
    def from_stored(cls, stored: dict[str, Any]) -> "PastHour":
        """Read what `stored` wrote, and raise `ValueError` if a field is not as it should be."""
        hour = _PAST_HOUR.read(stored)
        typed = isinstance(hour.model, str) and isinstance(hour.stale, bool) and isinstance(hour.expected_total, float)
        if not typed or stored_time(hour.start) < 0 or hour.listed.dtype != LISTED_CELL or hour.listed.ndim != 1:
            raise ValueError("bad earlier forecast")
        if not all((np.abs(hour.listed[name]) < _IMPLAUSIBLE).all() for name in LISTED_CELL.names or ()):
            raise ValueError("bad earlier forecast")
        return hour

    def stored(self) -> dict[str, Any]:
        return _PAST_HOUR.write(self)


_PAST_HOUR = Schema(PastHour, ("start", "model", "expected_total", "stale", "flags"), renamed={"flags": "listed"})


@dataclass(frozen=True)
class Concentration:
    """Over the last `hours`: how many places were listed, and the share of all entries that were on 90% of lists."""

    hours: int
    distinct_cells: int
    persistent_share: float


def concentration(hours: tuple[PastHour, ...]) -> Concentration:
    """Measure how much these hours' lists keep to the same places. A place is known by its south-west corner."""
    boxes = np.concatenate([np.zeros((0, 4)), *(hour.listed["bbox"] for hour in hours)])
    west, south, _, _ = boxes.T
    # A corner as one complex number lets `np.unique` count places without comparing rows.
    _, times_listed = np.unique(west + 1j * south, return_counts=True)
    persistent_entries = int(times_listed[times_listed >= PERSISTENT_SHARE * len(hours)].sum())
    return Concentration(len(hours), len(times_listed), persistent_entries / max(len(boxes), 1))


class Recent(tuple[PastHour, ...]):
    """A target's latest forecasts, oldest first.

    Their concentration is cached, because every scrape and every page asks for it and it changes once an hour.
    """

    @cached_property
    def concentration(self) -> Concentration:
        return concentration(self)

    def followed_by(self, hour: PastHour) -> "Recent":
        """Return the latest `KEPT_HOURS` forecasts, of which `hour` is the newest."""
        return Recent((*self[1 - KEPT_HOURS :], hour))
