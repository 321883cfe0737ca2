"""The model's shapes estimated again from parts of the data (Zhuang & Mateu §5.2.2 to 5.2.6).

It is one step of stochastic reconstruction. Each incident counts towards the background by its chronic share: the
part of its forecast that no recent incident explains. It counts towards the trigger of an earlier incident, its
parent, by the share that it owes to that one.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter1d

from nearcast.model.compiled.definition import Model
from nearcast.model.data.arrays import Bools, Floats, Ints, tally
from nearcast.model.data.grid import Grid
from nearcast.model.data.progress import Progress, silent
from nearcast.model.data.times import DAY, HOUR, rfc3339, to_local
from nearcast.model.engine.attribution import Attribution
from nearcast.model.evaluate.diagnostics.plain import Raster, Section, divided, listed, smoothing_m, weekday_of
from nearcast.model.evaluate.diagnostics.structure import LAG_EDGES_DAYS, Rings
from nearcast.model.evaluate.period import Period
from nearcast.model.fit.training import recorded_hours

WEEKDAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")
PARTS = ("centre", "east", "north", "west", "south")
_SEASONS = ("Jan–Mar", "Apr–Jun", "Jul–Sep", "Oct–Dec")
_LEAST_IN_GROUP = 50
_TREND_BINS = 26
_INCIDENTS_AT_ONCE = 200
_WEEK_HOURS = 7 * 24
_DAILY_SMOOTHING_HOURS = 1
_CENTRE_SHARE = 1 / 3
_NEARLY_EMPTY = 0.1  # of the mean background
_TINY = 1e-300  # keeps a divisor above zero


def parts_of(grid: Grid, struck: Ints) -> Ints:
    """The part of the region that each cell lies in, as an index into `PARTS`.

    `struck` has the cell of each incident. The centre holds the third of them that are nearest their middle.
    """
    north, east = (grid.positions - np.median(grid.positions[struck], axis=0)).T
    distance = np.hypot(north, east)
    side = np.round(np.arctan2(north, east) / (np.pi / 2)).astype(np.int64) % 4
    return np.where(distance <= np.quantile(distance[struck], _CENTRE_SHARE), 0, 1 + side)


@dataclass(frozen=True, eq=False)
class Descent:
    """What each target incident owes to the background, and what later ones owe to it.

    Each has its hour, counted from the start of the fit, its cell, its chronic share, and a row of its offspring by
    lag and by ring.
    """

    hours: Ints
    cells: Ints
    chronic: Floats
    by_lag: Floats
    by_ring: Floats


def _descent(model: Model, period: Period, rings: Rings, progress: Progress) -> Descent:
    """Attribute each target incident from the start of the fit to the end of the period."""
    attribution = Attribution(model, period.facts(model).between(model.start, period.end))
    times = model.calendar.scored_at(attribution.incidents)
    north, east = model.grid.positions[attribution.cells].T
    rows = np.flatnonzero((attribution.incidents.type_indices_in([model.target]) == 0) & (times < period.end))
    # For each row of the attribution, its number among the targets, or -1.
    number_of = np.full(len(times), -1)
    number_of[rows] = np.arange(len(rows))
    hours = (times[rows] - model.start) // HOUR
    chronic = np.zeros(len(rows))
    # The last column of each takes what lies beyond the last edge, and is dropped.
    by_lag = np.zeros((len(rows), len(LAG_EDGES_DAYS)))
    by_ring = np.zeros((len(rows), rings.count + 1))
    for first in range(0, len(rows), _INCIDENTS_AT_ONCE):
        progress(f"Descent of incident {first + 1:,} of {len(rows):,}")
        some = slice(first, first + _INCIDENTS_AT_ONCE)
        causes = attribution.of_each(attribution.cells[rows[some]], model.start + hours[some] * HOUR)
        chronic[some] = 1 - causes.recent_shares
        of_targets = np.flatnonzero(number_of[causes.sources] >= 0)
        parents = causes.sources[of_targets]
        children = rows[some][causes.forecasts[of_targets]]
        shares = causes.shares[of_targets]
        lags_s = np.maximum(times[children] - times[parents], 0)
        lag_bins = np.searchsorted(LAG_EDGES_DAYS * DAY, lags_s, side="right") - 1
        ring_numbers = rings.of(north[children] - north[parents], east[children] - east[parents])
        for table, columns in ((by_lag, lag_bins), (by_ring, ring_numbers)):
            np.add.at(table.reshape(-1), number_of[parents] * table.shape[1] + columns, shares)
    return Descent(hours, attribution.cells[rows], chronic, by_lag[:, :-1], by_ring[:, :-1])


class _Shapes:
    """Estimates the shapes for groups of the incidents.

    `starts`, `recorded`, `hour`, `weekday` and `months` have an entry for each hour from the start of the fit to the
    end of the period. `parts` has one for each target incident.
    """

    def __init__(self, model: Model, period: Period, progress: Progress) -> None:
        self.model = model
        self.rings = Rings(model.grid.cell_m)
        self.starts = np.arange(model.start, period.end, HOUR)
        self.descent = _descent(model, period, self.rings, progress)
        self.recorded = recorded_hours(self.starts[self.descent.hours], model.start, period.end)
        local = to_local(self.starts, model.calendar.timezone)
        self.hour = local % DAY // HOUR
        self.weekday = weekday_of(local)
        self.months = local.astype("datetime64[s]").astype("datetime64[M]").astype(np.int64)
        self.parts = parts_of(model.grid, self.descent.cells)[self.descent.cells]

    def groups(self, by: str) -> Iterator[tuple[str, Bools, Bools]]:
        """The name of each group, and masks of its recorded hours and of its incidents. Small groups are left out."""
        years = self.months // 12
        hours_of_groups = {
            "all": {"all": self.recorded},
            "year": {str(1970 + year): years == year for year in np.unique(years)},
            "season": {name: self.months % 12 // 3 == number for number, name in enumerate(_SEASONS)},
            "weekday": {name: self.weekday == number for number, name in enumerate(WEEKDAYS)},
            "area": dict.fromkeys(PARTS, self.recorded),
        }
        for name, hours in hours_of_groups[by].items():
            members = self.parts == PARTS.index(name) if by == "area" else hours[self.descent.hours]
            if by == "all" or members.sum() >= _LEAST_IN_GROUP:
                yield name, hours & self.recorded, members

    def rates(self, bins: Ints, size: int, groupings: tuple[str, ...], smoothing: float = 0) -> Section:
        """The background's rate in each of `size` bins of time, relative to the group's own mean.

        `bins` has the bin of each hour, and `smoothing` is the width of a Gaussian, in bins. Beside the groups, "all"
        is the shape of all the data, and "fitted" is that of the model's calendar.
        """

        def shape(counts: Floats, hours: Bools) -> Floats:
            exposure = tally(bins, hours.astype(np.float64), size)
            if smoothing:
                counts = gaussian_filter1d(counts, smoothing, mode="wrap")
                exposure = gaussian_filter1d(exposure, smoothing, mode="wrap")
            mean_rate = divided(counts.sum(), exposure.sum())
            return divided(counts, exposure * mean_rate)

        bin_of_incident = bins[self.descent.hours]
        found: Section = {}
        for by in ("all", *groupings):
            found[by] = {}
            for name, hours, members in self.groups(by):
                counts = tally(bin_of_incident, self.descent.chronic * members, size)
                found[by][name] = listed(shape(counts, hours))
        calendar = self.model.calendar
        fitted = tally(bins, calendar.factors_at(self.starts) * self.recorded, size)
        return found | {"all": found["all"]["all"], "fitted": listed(shape(fitted, self.recorded))}

    def offspring(self, sums: Floats, exposure: Floats) -> Section:
        """The offspring for each unit of exposure in each bin, by group of parents.

        Both arrays have a row for each parent, and a column for each bin.
        """
        found: Section = {}
        for by in ("all", "year", "season", "weekday", "area"):
            found[by] = {}
            for name, _, members in self.groups(by):
                found[by][name] = listed(divided(sums[members].sum(0), exposure[members].sum(0)))
        return found | {"all": found["all"]["all"]}

    def trend(self) -> Section:
        """The background's rate in bins of whole weeks, with the start of each. The last bin runs to the end."""
        hours = len(self.starts)
        bin_hours = _WEEK_HOURS * math.ceil(hours / (_WEEK_HOURS * _TREND_BINS))
        size = max(round(hours / bin_hours), 1)
        bins = np.minimum(np.arange(hours) // bin_hours, size - 1)
        starts = [rfc3339(start) for start in self.starts[::bin_hours][:size].tolist()]
        return self.rates(bins, size, ("weekday", "area")) | {"starts": starts}

    def exposures(self) -> tuple[Floats, Floats]:
        """For each parent, the days for which each bin of lag was seen, and the hectares of each ring.

        A late parent has not had the time for all of its offspring. So its hectares are scaled by the share of them
        that should have come by the end of the period.
        """
        days_left = (len(self.starts) - self.descent.hours[:, None]) / 24
        days_seen = np.diff(np.minimum(LAG_EDGES_DAYS, days_left), axis=1)
        per_day = np.nan_to_num(divided(self.descent.by_lag.sum(0), days_seen.sum(0)))
        share_seen = days_seen @ per_day / max(np.diff(LAG_EDGES_DAYS) @ per_day, _TINY)
        return days_seen, share_seen[:, None] * self.rings.hectares

    def separability(self) -> Section:
        """Maps of how the background changed from the first half of the recorded hours to the second.

        Each half's background is scaled to the whole's total, so that a change of level does not show.
        """
        descent = self.descent
        raster = Raster(self.model.grid)
        middle = int(np.flatnonzero(self.recorded)[self.recorded.sum() // 2])
        bandwidth_m = smoothing_m(self.model.grid, len(descent.cells) // 4)
        chronic_per_day = descent.chronic.sum() * 24 / self.recorded.sum()

        def background(members: Bools) -> Floats:
            weights = descent.chronic * members
            return raster.per_km2(weights * chronic_per_day / max(weights.sum(), _TINY), descent.cells, bandwidth_m)

        earlier = background(descent.hours < middle)
        later = background(descent.hours >= middle)
        whole = (earlier + later) / 2
        # Where next to nothing happens, a ratio is noise.
        busy_enough = whole > _NEARLY_EMPTY * np.nanmean(whole)
        return {
            "split": rfc3339(int(self.starts[middle])),
            "bandwidth_m": bandwidth_m,
            "difference_per_km2_day": raster.map(later - earlier),
            "relative_difference": raster.map(divided(later - earlier, whole * busy_enough)),
        }


def shapes(model: Model, period: Period, progress: Progress = silent) -> Section:
    """The report's section of shapes. It uses the incidents from the start of the fit to the end of the period."""
    found = _Shapes(model, period, progress)
    descent = found.descent
    days_seen, hectares = found.exposures()
    daily = None
    if not model.calendar.dates_only:
        daily = found.rates(found.hour, 24, ("year", "season", "weekday", "area"), _DAILY_SMOOTHING_HOURS)
    return {
        "start": rfc3339(model.start),
        "incidents": len(descent.cells),
        "chronic_share": float(descent.chronic.mean()),
        "daily": daily,
        "weekly": found.rates(found.weekday, 7, ("year", "season", "area")),
        "trend": found.trend(),
        "trigger_per_day": found.offspring(descent.by_lag, days_seen) | {"edges_days": listed(LAG_EDGES_DAYS)},
        "trigger_per_hectare": found.offspring(descent.by_ring, hectares) | {"edges_m": listed(found.rings.edges_m)},
        "separability": found.separability(),
    }
