"""From incidents and polygons to counts by area and period."""

from pathlib import Path

import numpy as np
import polars as pl

from nearcast.model.data.areas import Areas
from nearcast.model.data.arrays import Ints
from nearcast.model.data.errors import TooLittleDataError
from nearcast.model.data.incidents import Incidents
from nearcast.model.data.times import DAY, HOUR, to_local
from nearcast.model.fit.training import recorded_hours, require_type
from nearcast.model.lattice.aggregate import area_of
from nearcast.model.lattice.data import check_size
from nearcast.service.lattice.choices import Span
from nearcast.service.lattice.files import Counts
from nearcast.service.lattice.periods import whole_periods
from nearcast.service.output.tables import write_table


def count_incidents(
    incidents: Incidents, target: str, areas: Areas, timezone: str, span: Span, start: int | None, end: int | None
) -> Counts:
    """Only whole periods count. Without `start` and `end`, the file is taken to cover its first and last days."""
    require_type(incidents, target)
    local = to_local(np.ascontiguousarray(incidents.time), timezone)
    first_day = int(local.min()) // DAY
    end_day = int(local.max()) // DAY + 1
    if start is not None:
        first_day = -(-int(to_local(np.array([start]), timezone)[0]) // DAY)
    if end is not None:
        end_day = int(to_local(np.array([end]), timezone)[0]) // DAY
    own = incidents.kinds_in([target]) == 0
    timeline, length, period = whole_periods(local[own] // DAY, span, first_day, end_day)
    check_size(length, len(areas))
    area = area_of(areas.polygons, incidents.lon[own], incidents.lat[own])
    timely = (period >= 0) & (period < length)
    if not (used := timely & (area >= 0)).any():
        raise TooLittleDataError(
            f"None of the {own.sum():,} incidents of type {target!r} lies in an area and in a whole {span}. Check that "
            "the polygons are of the same place, and --start and --end."
        )
    values = np.bincount((period * len(areas) + area)[used], minlength=length * len(areas)).reshape(length, -1)
    counts = Counts(areas.names, timeline, values.astype(np.float64))
    counts.notes.append(
        f"Counted {used.sum():,} from {timeline.label(0)} to {timeline.label(length - 1)}. Left out: "
        f"{(~timely).sum():,} outside those whole periods, and {(timely & (area < 0)).sum():,} outside the areas."
    )
    within = local[(local >= first_day * DAY) & (local < end_day * DAY)]
    silent = first_day + np.flatnonzero(~recorded_hours(within, first_day * DAY, end_day * DAY)) * HOUR // DAY
    off = np.intersect1d(whole_periods(silent, span, first_day, end_day)[2], np.arange(length))
    if len(off):
        counts.values[off] = np.nan
        counts.notes.append(
            f"Nothing was recorded for part of {len(off)} periods, from {timeline.label(off[0])}. Their counts are "
            "unknown."
        )
    return counts


def write_counts(folder: Path, counts: Counts, pairs: Ints) -> None:
    """In the form that `lattice fit` reads."""
    areas = pl.Series(counts.areas)
    labels = pl.Series(map(counts.timeline.label, range(len(counts.values))))
    area, period = np.divmod(np.arange(counts.values.size), len(labels))
    numbers = pl.Series(counts.values.T.ravel()).fill_nan(None).cast(pl.Int64)
    write_table(
        folder / "counts.csv",
        pl.DataFrame({"area": areas.gather(area), "period": labels.gather(period), "count": numbers}),
    )
    write_table(
        folder / "neighbours.csv",
        pl.DataFrame({"area": areas.gather(pairs[:, 0]), "neighbour": areas.gather(pairs[:, 1])}),
    )
