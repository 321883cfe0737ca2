"""The estimated parts of a model: its layers, its level, and the summary of its fit."""

import math
from dataclasses import dataclass, field, replace

from nearcast.model.compiled.calendar import daily
from nearcast.model.data.arrays import Bools, Floats
from nearcast.model.data.times import DAY


@dataclass(frozen=True, eq=False)
class Layer:
    """A map that incidents build up, with one number for each cell.

    An incident adds `weights[type] @ stencils` around its own cell.

    With `decay_days`, the weights are spread over an exponential delay of that mean. Without it the
    layer is permanent, and is read as a map that shares out `rate` for each hour. It takes the incidents
    of the calendar slots in `takes`, and adds to its `factor` during those in `reads`.
    """

    weights: Floats
    decay_days: float | None = None
    rate: float = 0.0
    takes: Bools = field(default_factory=daily)
    reads: Bools = field(default_factory=daily)
    factor: int = 0

    @property
    def decay_s(self) -> float:
        """The mean delay in seconds, which is infinite for a permanent layer."""
        return math.inf if self.decay_days is None else self.decay_days * DAY


@dataclass(frozen=True, eq=False)
class Trend:
    """The settings of the filters that follow the level from day to day. `engine/trend.py` has the method.

    Each of the `drifts` is one filter's standard deviation of a day's relative change. A filter's past success fades
    over `memory_days`. `day_variance` is the relative variance of a single day's rate, which is no lasting change.
    """

    drifts: Floats
    memory_days: float
    day_variance: float


@dataclass(frozen=True, eq=False)
class Level:
    """The whole region's rate for each hour: `constant`, plus some decayed sums.

    Each sum gives an incident `weights[sum, type]` offspring, and takes and is read in its own `slots`.
    After `silent_days` days in a row without any incident the feed must have been off, and the sums are
    given their hourly `usual_inputs` for that time. `usual_rates` are the types' hourly rates in the fit.

    With a `trend`, the constant is multiplied by the recent level as a share of the fit's. Earlier releases had none.
    """

    constant: float
    decays_days: Floats
    weights: Floats
    slots: Bools
    usual_inputs: Floats
    usual_rates: Floats
    silent_days: int
    trend: Trend | None = None


@dataclass(frozen=True, eq=False)
class FitSummary:
    """How the fit went, and the estimates by name. A refit starts from these."""

    converged: bool = True
    iterations: int = 0
    incidents: int = 0
    log_likelihood: float = 0.0
    parameters: dict[str, float] = field(default_factory=dict)
    type_shares: dict[str, float] = field(default_factory=dict)
    intervals: dict[str, list[float]] = field(default_factory=dict)
    aic: float | None = None
    explosive: bool = False
    serving_error: float | None = None

    @property
    def fault(self) -> str | None:
        """The reason why the model must not be put into service, or None if there is none."""
        if not self.converged:
            return "did not converge"
        return "is explosive: each incident brings one or more others" if self.explosive else None

    def served(self, target: str, branching_ratio: float, error: float) -> "FitSummary":
        """This summary, completed for a nonparametric trigger that is served as a sum of exponentials.

        `error` is the share of offspring that the exponentials put at another lag.
        """
        return replace(self, type_shares={target: branching_ratio}, explosive=branching_ratio >= 1, serving_error=error)
