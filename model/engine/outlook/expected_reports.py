"""The reports that an outlook expects, hour by hour. They come as late as real ones do."""

import numpy as np

from nearcast.model.compiled.definition import Model
from nearcast.model.data.arrays import Bools, Floats
from nearcast.model.data.times import DAY, HOUR

_LONGEST_LAG_HOURS = 30 * 24


class ExpectedReports:
    """Follows the expected incidents of `count` hours from `start`, and those before it that are not reported yet.

    The earlier ones are taken to have happened at the fit's usual rate.
    """

    def __init__(self, model: Model, start: int, count: int) -> None:
        calendar = model.calendar
        # A date alone is known half a day later on average.
        self._held_hours = (calendar.report_delay_s + DAY // 2 * calendar.dates_only) // HOUR
        self._lags = np.arange(1 if model.delays is None else _LONGEST_LAG_HOURS)
        self._earlier = len(self._lags) - 1
        self._slots = calendar.slots(start + HOUR // 2 + HOUR * np.arange(-self._earlier, count))
        self._targets = np.zeros(len(self._slots))
        self._steps = np.ones((2, 24, 1))  # the share that comes with each lag, of the target and of the others
        if model.delays is not None and model.level is not None:
            rates = model.level.usual_rates
            is_target = np.arange(len(rates)) == model.types.index(model.target)
            self._targets[: self._earlier] = rates[is_target] * calendar.factors[self._slots[: self._earlier]]
            mixes = is_target * 1.0, np.where(is_target, 0, rates) if rates[~is_target].any() else np.ones(len(rates))
            lags = self._lags + self._held_hours
            shares = [model.delays.within(model.delays.curves(mix), np.arange(24)[:, None], lags) for mix in mixes]
            self._steps = np.diff(shares, prepend=0)

    def expect(self, hour: int, targets: float) -> None:
        """Note the target incidents that are expected in an hour of the outlook."""
        self._targets[self._earlier + hour] = targets

    def arriving(self, hour: int, decays_s: Floats, takes: Bools) -> Floats:
        """What the reports of an hour add to each of some decayed sums by the hour's end.

        The first row is in target incidents, and the second in usual hours of the other types.
        `takes` has the slots from which each sum takes incidents.
        """
        if hour < self._held_hours:
            return np.zeros((2, len(decays_s)))
        happened = self._earlier + hour - self._held_hours - self._lags
        slots = self._slots[happened]
        # This is what is left of a deposit at the end of its hour, averaged over when in the hour it was made.
        left = -np.expm1(-HOUR / decays_s) * decays_s / HOUR
        worth = left[:, None] * np.exp(-self._lags * HOUR / decays_s[:, None]) * takes[:, slots]
        of_targets, of_others = self._steps[:, slots % 24, self._lags]
        return np.array([worth @ (of_targets * self._targets[happened]), worth @ of_others])
