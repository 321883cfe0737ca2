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


def _silent_periods(local_times: Ints, span: Span, first_day: int, end_day: int) -> Ints:
    """The whole periods that overlap a silence too long to be chance, during which the feed was presumably off."""
    start = first_day * DAY
    end = end_day * DAY
    within = local_times[(local_times >= start) & (local_times < end)]
    silent_hours = np.flatnonzero(~recorded_hours(within, start, end))
    _, length, periods = whole_periods(first_day + silent_hours * HOUR // DAY, span, first_day, end_day)
    return np.intersect1d(periods, np.arange(length))


def count_incidents(
    incidents: Incidents, target: str, areas: Areas, timezone: str, span: Span, start: int | None, end: int | None
) -> Counts:
    """The counts of the `target` type by area and local period.

    Only whole periods are counted. Without `start` and `end`, the file is taken to cover its first and last days. A
    period has unknown counts if the feed was silent for part of it.
    """
    require_type(incidents, target)
    local_times = to_local(np.ascontiguousarray(incidents.time), timezone)
    first_day = int(local_times.min()) // DAY
    end_day = int(local_times.max()) // DAY + 1
    if start is not None:
        local_start = int(to_local(np.array([start]), timezone)[0])
        first_day = -(-local_start // DAY)  # rounded up, because a part of a day is not covered
    if end is not None:
        end_day = int(to_local(np.array([end]), timezone)[0]) // DAY
    is_target = incidents.type_indices_in([target]) == 0
    timeline, length, period = whole_periods(local_times[is_target] // DAY, span, first_day, end_day)
    check_size(length, len(areas))
    area = area_of(areas.shapes, incidents.lon[is_target], incidents.lat[is_target])
    in_period = (period >= 0) & (period < length)
    used = in_period & (area >= 0)
    if not used.any():
        raise TooLittleDataError(
            f"None of the {is_target.sum():,} incidents of type {target!r} lies in an area and in a whole {span}. "
            "Check that the polygons are of the same place, and --start and --end."
        )
    values = np.bincount((period * len(areas) + area)[used], minlength=length * len(areas)).reshape(length, -1)
    counts = Counts(areas.names, timeline, values.astype(np.float64))
    counts.notes.append(
        f"Counted {used.sum():,} from {timeline.label(0)} to {timeline.label(length - 1)}. Left out: "
        f"{(~in_period).sum():,} outside those whole periods, and {(in_period & (area < 0)).sum():,} outside the areas."
    )
    silent = _silent_periods(local_times, span, first_day, end_day)
    if len(silent):
        counts.values[silent] = np.nan
        counts.notes.append(
            f"Nothing was recorded for part of {len(silent)} periods, from {timeline.label(silent[0])}. Their counts "
            "are unknown."
        )
    return counts


def write_counts(folder: Path, counts: Counts, pairs: Ints) -> None:
    """Writes counts.csv and neighbours.csv in the form that `lattice fit` reads."""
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
