"""The forecast of each shift of a plan, and of each place's hours within it."""

from dataclasses import dataclass

import numpy as np

from nearcast.model.data.arrays import Floats, Ints
from nearcast.model.data.times import HOUR
from nearcast.model.engine.engine import Engine
from nearcast.model.engine.surfaces import Surface
from nearcast.model.products.lists import PlaceList
from nearcast.model.products.targets import Targets


@dataclass(frozen=True, eq=False)
class ShiftForecasts:
    """Each shift has `surfaces` for the targets, the `scores` that rank its places, and its `hours_of_day`.

    `totals` has the region's score in each of those hours. To keep every hour's map would cost too much memory. So
    `by_hour_of_day` has the sum of the maps over all the shifts.
    """

    surfaces: list[tuple[Surface, ...]]
    scores: list[Floats]
    hours_of_day: list[Ints]
    totals: list[Floats]
    by_hour_of_day: dict[int, Floats]

    def hourly_risks(self, places: PlaceList) -> list[Floats]:
        """For each shift, a row for each place with its score in each hour."""
        shares = {hour: places.shares.of(own) / own.sum() for hour, own in self.by_hour_of_day.items()}
        risks = []
        for score, hours, totals in zip(self.scores, self.hours_of_day, self.totals, strict=True):
            shape = np.column_stack([shares[hour] for hour in hours.tolist()]) * totals + 1e-300
            risks.append(shape / shape.sum(1, keepdims=True) * places.shares.of(score)[:, None])
        return risks


def forecast_shifts(
    targets: Targets, engines: list[Engine], periods: list[tuple[int, int]], known_until: int
) -> ShiftForecasts:
    """Every shift is forecast from what is known before the first. There is an engine for each target."""
    found = ShiftForecasts([], [], [], [], {})
    for start, end in periods:
        starts = np.arange(start, end, HOUR)
        hours_of_day = targets.models[0].calendar.slots(starts + HOUR // 2) % 24
        outlooks = (engine.outlooks(start, list(range(1, len(starts) + 1)), known_until) for engine in engines)
        so_far = np.zeros(len(targets.grid))
        totals = []
        for hour, surfaces in zip(hours_of_day.tolist(), zip(*outlooks, strict=True), strict=True):
            before, so_far = so_far, targets.score([surface.expected for surface in surfaces])
            found.by_hour_of_day[hour] = found.by_hour_of_day.get(hour, 0) + (so_far - before)
            totals.append(so_far.sum())
        found.surfaces.append(surfaces)
        found.scores.append(so_far)
        found.hours_of_day.append(hours_of_day)
        found.totals.append(np.diff(totals, prepend=0))
    return found
