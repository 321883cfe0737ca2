"""The model's shapes estimated again from parts of the data (Zhuang & Mateu §5.2.2 to 5.2.6).

It is one step of stochastic reconstruction. Each incident counts towards the background by its chronic share,
and towards an earlier incident's trigger by the share that it owes to that one.
"""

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
from nearcast.model.evaluate.diagnostics.plain import Raster, Section, divided, listed, smoothing_m
from nearcast.model.evaluate.diagnostics.run import Period
from nearcast.model.evaluate.diagnostics.structure import LAG_EDGES_DAYS, Rings
from nearcast.model.fit.training import recorded_hours

WEEKDAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")
PARTS = ("centre", "east", "north", "west", "south")
_SEASONS = ("Jan–Mar", "Apr–Jun", "Jul–Sep", "Oct–Dec")
_LEAST_IN_GROUP = 50
_TREND_BINS = 26


def parts_of(grid: Grid, struck: Ints) -> Ints:
    """Each cell's place in `PARTS`. The centre holds the third of the `struck` cells that are nearest their middle."""
    north, east = (grid.positions - np.median(grid.positions[struck], axis=0)).T
    distance = np.hypot(north, east)
    side = np.round(np.arctan2(north, east) / (np.pi / 2)).astype(np.int64) % 4
    return np.where(distance <= np.quantile(distance[struck], 1 / 3), 0, 1 + side)


@dataclass(frozen=True, eq=False)
class Descent:
    """For each target incident: its hour and cell, its chronic share, and its offspring by lag and by ring."""

    hours: Ints
    cells: Ints
    chronic: Floats
    by_lag: Floats
    by_ring: Floats


def _descent(model: Model, period: Period, rings: Rings, progress: Progress) -> Descent:
    attribution = Attribution(model, period.facts(model).between(model.start, period.end))
    times = model.calendar.scored_at(attribution.incidents)
    positions = model.grid.positions[attribution.cells]
    rows = np.flatnonzero((attribution.incidents.kinds_in([model.target]) == 0) & (times < period.end))
    number_of = np.full(len(times), -1)
    number_of[rows] = np.arange(len(rows))
    hours = (times[rows] - model.start) // HOUR
    chronic = np.zeros(len(rows))
    by_lag = np.zeros((len(rows), len(LAG_EDGES_DAYS)))
    by_ring = np.zeros((len(rows), rings.count + 1))
    for number, row in enumerate(rows.tolist()):
        progress(f"Descent of incident {number + 1:,} of {len(rows):,}")
        causes = attribution.of(attribution.cells[row], model.start + int(hours[number]) * HOUR)
        own = number_of[causes.sources] >= 0
        sources = causes.sources[own]
        shares = causes.shares[own]
        chronic[number] = 1 - causes.recent_share
        lags = np.searchsorted(LAG_EDGES_DAYS * DAY, np.maximum(times[row] - times[sources], 0), side="right") - 1
        by_lag[number_of[sources], lags] += shares
        by_ring[number_of[sources], rings.of(*(positions[row] - positions[sources]).T)] += shares
    return Descent(hours, attribution.cells[rows], chronic, by_lag[:, :-1], by_ring[:, :-1])


class _Shapes:
    def __init__(self, model: Model, period: Period, progress: Progress) -> None:
        self.model = model
        self.rings = Rings(model.grid.cell_m)
        self.starts = np.arange(model.start, period.end, HOUR)
        self.descent = _descent(model, period, self.rings, progress)
        self.recorded = recorded_hours(self.starts[self.descent.hours], model.start, period.end)
        local = to_local(self.starts, model.calendar.timezone)
        self.hour = local % DAY // HOUR
        self.weekday = (local // DAY + 3) % 7
        self.months = local.astype("datetime64[s]").astype("datetime64[M]").astype(np.int64)
        self.parts = parts_of(model.grid, self.descent.cells)[self.descent.cells]

    def groups(self, by: str) -> Iterator[tuple[str, Bools, Bools]]:
        """Each group's name, hours and incidents."""
        spans = {
            "all": {"all": self.recorded},
            "year": {str(1970 + year): self.months // 12 == year for year in np.unique(self.months // 12)},
            "season": {name: self.months % 12 // 3 == number for number, name in enumerate(_SEASONS)},
            "weekday": {name: self.weekday == number for number, name in enumerate(WEEKDAYS)},
            "area": dict.fromkeys(PARTS, self.recorded),
        }
        for name, hours in spans[by].items():
            own = self.parts == PARTS.index(name) if by == "area" else hours[self.descent.hours]
            if by == "all" or own.sum() >= _LEAST_IN_GROUP:
                yield name, hours & self.recorded, own

    def rates(self, bins: Ints, size: int, ways: tuple[str, ...], smoothing: float = 0) -> Section:
        """The background's rate in each bin of time, relative to the group's own mean."""

        def shape(counts: Floats, hours: Bools) -> Floats:
            sums = counts, tally(bins, hours.astype(np.float64), size)
            top, bottom = (gaussian_filter1d(v, smoothing, mode="wrap") for v in sums) if smoothing else sums
            return divided(top, bottom * divided(top.sum(), bottom.sum()))

        at = bins[self.descent.hours]
        chronic = self.descent.chronic
        calendar = self.model.calendar
        found: Section = {
            by: {name: listed(shape(tally(at, chronic * own, size), hours)) for name, hours, own in self.groups(by)}
            for by in ("all", *ways)
        }
        fitted = tally(bins, calendar.factors[calendar.slots(self.starts)] * self.recorded, size)
        return found | {"all": found["all"]["all"], "fitted": listed(shape(fitted, self.recorded))}

    def offspring(self, sums: Floats, exposure: Floats) -> Section:
        """Grouped by the parent."""
        found: Section = {
            by: {name: listed(divided(sums[own].sum(0), exposure[own].sum(0))) for name, _, own in self.groups(by)}
            for by in ("all", "year", "season", "weekday", "area")
        }
        return found | {"all": found["all"]["all"]}

    def separability(self) -> Section:
        """Each half's background is scaled to the whole's total, so that a change of level does not show."""
        descent = self.descent
        raster = Raster(self.model.grid)
        middle = int(np.flatnonzero(self.recorded)[self.recorded.sum() // 2])
        bandwidth_m = smoothing_m(self.model.grid, len(descent.cells) // 4)
        daily = descent.chronic.sum() * 24 / self.recorded.sum()
        earlier, later = (
            raster.per_km2(weights * daily / max(weights.sum(), 1e-300), descent.cells, bandwidth_m)
            for weights in (descent.chronic * (descent.hours < middle), descent.chronic * (descent.hours >= middle))
        )
        whole = (earlier + later) / 2
        return {
            "split": rfc3339(int(self.starts[middle])),
            "bandwidth_m": bandwidth_m,
            "difference_per_km2_day": raster.map(later - earlier),
            # Where next to nothing happens, a ratio is noise.
            "relative_difference": raster.map(divided(later - earlier, whole * (whole > 0.1 * np.nanmean(whole)))),
        }


def shapes(model: Model, period: Period, progress: Progress = silent) -> Section:
    """From the start of the fit to the end of the period."""
    found = _Shapes(model, period, progress)
    descent = found.descent
    hours = len(found.starts)
    step = 7 * 24 * -(-hours // (7 * 24 * _TREND_BINS))
    steps = max(round(hours / step), 1)
    trend = found.rates(np.minimum(np.arange(hours) // step, steps - 1), steps, ("weekday", "area"))
    # A late parent has not had the time for all of its offspring.
    days_seen = np.diff(np.minimum(LAG_EDGES_DAYS, (hours - descent.hours[:, None]) / 24), axis=1)
    per_day = np.nan_to_num(divided(descent.by_lag.sum(0), days_seen.sum(0)))
    share_seen = days_seen @ per_day / max(np.diff(LAG_EDGES_DAYS) @ per_day, 1e-300)
    hectares = share_seen[:, None] * found.rings.hectares
    return {
        "start": rfc3339(model.start),
        "incidents": len(descent.cells),
        "chronic_share": float(descent.chronic.mean()),
        "daily": None
        if model.calendar.dates_only
        else found.rates(found.hour, 24, ("year", "season", "weekday", "area"), 1),
        "weekly": found.rates(found.weekday, 7, ("year", "season", "area")),
        "trend": trend | {"starts": [rfc3339(start) for start in found.starts[::step][:steps].tolist()]},
        "trigger_per_day": found.offspring(descent.by_lag, days_seen) | {"edges_days": listed(LAG_EDGES_DAYS)},
        "trigger_per_hectare": found.offspring(descent.by_ring, hectares) | {"edges_m": listed(found.rings.edges_m)},
        "separability": found.separability(),
    }
