"""How long each type's incidents take to be reported."""

from dataclasses import dataclass

import numpy as np

from nearcast.model.data.arrays import Floats, Ints, Singles
from nearcast.model.data.times import HOUR

_LEAST_SHARE = 1e-3  # keeps every hour's expected reports above zero


@dataclass(frozen=True, eq=False)
class Delays:
    """The distribution of delays, as it has been from the time `since` on.

    A report's *lag* is the number of hours by which the hour of the report follows that of the incident.
    `shares[type, hour, n]` is the share of the incidents of that local hour whose lag is at most `lags_hours[n]`.
    The hour of the day matters because a nightly batch holds the morning's incidents back longer than the evening's.
    """

    lags_hours: Ints
    shares: Singles
    since: int

    def curves(self, mix: Floats) -> Floats:
        """The shares by hour and lag of some types together. `mix` has a weight for each type."""
        return np.asarray(np.einsum("t,thn->hn", mix / mix.sum(), self.shares.astype(np.float64)))

    def within(self, curves: Floats, hours_of_day: Ints, lags_hours: Floats | Ints) -> Floats:
        """The share that is reported within each lag, along straight lines between the stored lags. It is 0 at -1."""
        padded = np.pad(curves, ((0, 0), (1, 1)), constant_values=((0, 0), (0, 1)))
        position = np.interp(lags_hours, np.append(-1, self.lags_hours), np.arange(len(self.lags_hours) + 1))
        before = position.astype(np.int64)
        low = padded[hours_of_day, before]
        return np.asarray(low + (position - before) * (padded[hours_of_day, before + 1] - low))

    def reported_by(self, type_index: int, hour_starts: Ints, hours_of_day: Ints, time: int) -> Floats:
        """For each hour, the share of its incidents of one type that are reported before `time`."""
        curves = self.shares[type_index].astype(np.float64)
        return np.maximum(self.within(curves, hours_of_day, (time - hour_starts) / HOUR - 1), _LEAST_SHARE)

    def drawn_lags(self, type_indices: Ints, hours_of_day: Ints, uniform: Floats) -> Ints:
        """A lag for each of some incidents, given a number from 0 to 1 for each."""
        curves = np.pad(self.shares.reshape(-1, len(self.lags_hours)).astype(np.float64), ((0, 0), (1, 0)))
        # Shares are at most one, so adding twice its number to each curve lets one search serve all of them.
        stacked = curves + 2 * np.arange(len(curves))[:, None]
        lags = np.tile(np.append(-1, self.lags_hours), len(curves))
        drawn = np.interp(2 * (type_indices * 24 + hours_of_day) + uniform, stacked.ravel(), lags)
        return np.asarray(np.maximum(np.ceil(drawn), 0), np.int64)

    def left_on_arrival(self, type_index: int, decays_days: Floats) -> Floats:
        """For each decay, the mean share of an incident's effect that is left when its report comes."""
        steps = np.diff(self.shares[type_index].astype(np.float64).mean(0), prepend=0)
        middles = (self.lags_hours + np.append(0, self.lags_hours[:-1] + 1)) / 2
        return np.asarray(np.exp(-middles / (24 * decays_days[:, None])) @ steps)

    def hours_until(self, type_index: int, share: float) -> int:
        """The least stored lag within which that share of a type's incidents is reported, on average over the day."""
        enough = self.shares[type_index].mean(0) >= share
        return int(self.lags_hours[np.argmax(enough) if enough.any() else -1])
