"""The reports that an outlook expects, hour by hour. They come as late as real ones do."""

from copy import copy

import numpy as np

from nearcast.model.compiled.definition import Model
from nearcast.model.data.arrays import Bools, Floats, Ints
from nearcast.model.data.jit import summing_kernel
from nearcast.model.data.times import DAY, HOUR

_LONGEST_LAG_HOURS = 30 * 24

Receivers = tuple[Floats, Floats, Ints, Floats, Floats]
"""What `arriving` needs to know about some decayed sums. `ExpectedReports.receivers` makes it."""


class ReportLags:
    """How late a model expects reports. `steps` has the share that comes with each lag, from the longest to none.

    Its first axis is for the target and for the other types, and its second is the hour of the day.
    """

    def __init__(self, model: Model) -> None:
        calendar = model.calendar
        # A date alone is known half a day later on average.
        self.held_hours = (calendar.report_delay_s + DAY // 2 * calendar.dates_only) // HOUR
        self.steps = np.ones((2, 24, 1))
        self.usual_rate = 0.0
        if model.delays is not None and model.level is not None:
            rates = model.level.usual_rates
            is_target = np.arange(len(rates)) == model.types.index(model.target)
            self.usual_rate = float(rates[is_target][0])
            mixes = is_target * 1.0, np.where(is_target, 0, rates) if rates[~is_target].any() else np.ones(len(rates))
            lags = np.arange(_LONGEST_LAG_HOURS) + self.held_hours
            shares = [model.delays.within(model.delays.curves(mix), np.arange(24)[:, None], lags) for mix in mixes]
            self.steps = np.ascontiguousarray(np.diff(shares, prepend=0)[..., ::-1])
        self._worth: dict[bytes, Floats] = {}

    def worth(self, decays_s: Floats) -> Floats:
        """For each decay and lag, what is left of an incident at the end of the hour in which it is reported."""
        if (worth := self._worth.get(decays_s.tobytes())) is None:
            # This is what is left of a deposit at the end of its hour, averaged over when in the hour it was made.
            left = -np.expm1(-HOUR / decays_s) * decays_s / HOUR
            lags = np.arange(self.steps.shape[2])[::-1]
            worth = self._worth[decays_s.tobytes()] = left[:, None] * np.exp(-lags * HOUR / decays_s[:, None])
        return worth


@summing_kernel
def arriving(hour: int, targets: Floats, receivers: Receivers, out: Floats) -> None:
    """Set `out` to what the reports of an hour add to each sum by the hour's end. They are of `targets` from `hour` on.

    The first row is in target incidents, and the second in usual hours of the other types.
    """
    worth, takes, hours_of_day, steps, room = receivers
    lags = worth.shape[1]
    if hour >= 0:
        for lag in range(lags):
            room[0, lag] = steps[0, hours_of_day[hour + lag], lag] * targets[hour + lag]
            room[1, lag] = steps[1, hours_of_day[hour + lag], lag]
    for number in range(len(worth)):
        of_targets = 0.0
        of_others = 0.0
        taken = takes[number, max(hour, 0) :]
        for lag in range(lags if hour >= 0 else 0):
            left = worth[number, lag] * taken[lag]
            of_targets += left * room[0, lag]
            of_others += left * room[1, lag]
        out[0, number] = of_targets
        out[1, number] = of_others


class ExpectedReports:
    """Follows the expected incidents of `count` hours from `start`, and those before it that are not reported yet.

    Each array begins with those `earlier` hours, which are taken to have had `trend` times the fit's usual rate.
    `factors` is the whole calendar, and `day_factors` is its part for special days.
    """

    def __init__(self, model: Model, lags: ReportLags, start: int, count: int, trend: float) -> None:
        self.lags = lags
        self.earlier = lags.steps.shape[2] - 1
        middles = start + HOUR // 2 + HOUR * np.arange(-self.earlier, count)
        self.slots = model.calendar.slots(middles)
        self.day_factors = model.calendar.day_factors(middles)
        self.factors = model.calendar.factors[self.slots] * self.day_factors
        self.targets = np.zeros(len(middles))
        self.targets[: self.earlier] = trend * lags.usual_rate * self.factors[: self.earlier]

    def copy(self) -> "ExpectedReports":
        twin = copy(self)
        twin.targets = self.targets.copy()
        return twin

    def expect(self, first_hour: int, targets: Floats) -> None:
        """Note the target incidents that are expected in some hours of the outlook."""
        self.targets[self.earlier + first_hour :][: len(targets)] = targets

    def receivers(self, decays_s: Floats, takes: Bools) -> Receivers:
        """Describe some decayed sums. `takes` has the slots from which each takes incidents."""
        by_hour = np.ascontiguousarray(takes[:, self.slots], np.float64)
        return self.lags.worth(decays_s), by_hour, self.slots % 24, self.lags.steps, np.empty((2, self.earlier + 1))

    def arriving(self, hour: int, receivers: Receivers) -> Floats:
        """What the reports of an hour of the outlook add to the sums, as the kernel of this name gives it."""
        out = np.empty((2, len(receivers[0])))
        arriving(hour - self.lags.held_hours, self.targets, receivers, out)
        return out
