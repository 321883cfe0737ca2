"""What a model does about spoiled records, and what was found in those that it was fitted on."""

from dataclasses import dataclass, field

import numpy as np

from nearcast.model.data.arrays import Floats


@dataclass(frozen=True)
class Finding:
    """One flaw of the records. The message says where and when, what was done, and how to change that."""

    kind: str
    message: str


@dataclass(frozen=True, eq=False)
class Turnover:
    """The prior by which a cell is believed to have closed or opened. A fit sees too few such cells to learn it.

    A change is looked for at each of `ages_days`, in the cells with `least_incidents`. `closing_odds` and
    `opening_odds` are the prior odds of one in a cell. A closed cell keeps one of the `closed_ratios` of its rate.
    An ordinary cell's log rate drifts by `drift_sd`. An incident is worth at most `most_nats` towards an opening,
    because a burst of near repeats is no new hotspot.
    """

    ages_days: Floats = field(default_factory=lambda: 2 ** np.arange(-1, 8.5, 0.5))
    least_incidents: int = 8
    closing_odds: float = 1e-3
    closed_ratios: Floats = field(default_factory=lambda: np.array([0.01, 0.03, 0.1]))
    drift_sd: float = 0.3
    opening_odds: float = 1e-5
    most_nats: float = 0.75


@dataclass(frozen=True, eq=False)
class Guards:
    """The defaults turn every guard off, as in a model of the first release.

    At most `rows_per_event` rows of one type count in one cell and hour, unless that is zero. With `fills_thin_days`,
    the level makes up for days on which the feed was a trickle. `turnover` lets hotspots close and open.
    """

    rows_per_event: int = 0
    fills_thin_days: bool = False
    turnover: Turnover | None = None
