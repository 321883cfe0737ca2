"""How often a region's own records bring a new cluster of each strength."""

from dataclasses import dataclass

import numpy as np

from nearcast.model.data.arrays import Floats

MOST_RECURRENCE_DAYS = 36_500.0


@dataclass(frozen=True, eq=False)
class Rarity:
    """A new cluster with at least each of the rising `scores` came once in so many `recurrences_days`.

    Beyond the last, each further `tail_nats` of score makes a cluster e times as rare. That was learned from
    `scanned_days` daily scans. With none, the history was too short, and the figures are those of a typical city.
    `dump_points` has a longitude and a latitude for each point whose incidents never make a cluster.
    """

    scores: Floats
    recurrences_days: Floats
    tail_nats: float
    scanned_days: int
    dump_points: Floats

    def recurrence_days(self, score: float) -> float:
        within = np.interp(score, self.scores, np.log(self.recurrences_days))
        beyond = max(score - self.scores[-1], 0) / self.tail_nats
        return float(np.exp(min(within + beyond, np.log(MOST_RECURRENCE_DAYS))))

    def threshold(self, recurrence_days: float) -> float:
        """The least score of a cluster that is as rare as this."""
        logarithms = np.log(self.recurrences_days)
        beyond = max(np.log(recurrence_days) - logarithms[-1], 0) * self.tail_nats
        return float(np.interp(np.log(recurrence_days), logarithms, self.scores) + beyond)
