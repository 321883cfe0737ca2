"""The form to which every fitted model compiles: a grid, a background, a calendar and layers."""

import math
from dataclasses import dataclass, field
from functools import cached_property

from nearcast.model.archive import digest_of
from nearcast.model.arrays import Floats
from nearcast.model.grid import Grid
from nearcast.model.incidents import Incidents
from nearcast.model.weekly import Calendar

ALL_DAY = (1 << 24) - 1


@dataclass(frozen=True, eq=False)
class Layer:
    """One number for each cell. An incident adds `weights[type] @ stencils` around its own cell.

    With `decay_days`, the weights are expected offspring, spread over an exponential delay of that mean.
    Without it the layer is permanent, and is read as a map that shares out `rate` incidents an hour.
    Bit h of `hours` says whether the layer takes incidents from, and is read in, local hour h.
    """

    weights: Floats
    decay_days: float | None = None
    rate: float = 0.0
    hours: int = ALL_DAY

    @property
    def decay_s(self) -> float:
        return math.inf if self.decay_days is None else self.decay_days * 86_400


@dataclass(frozen=True, eq=False)
class FitSummary:
    """How the fit went, and the estimates by name. A refit starts from these."""

    converged: bool = True
    iterations: int = 0
    incidents: int = 0
    log_likelihood: float = 0.0
    parameters: dict[str, float] = field(default_factory=dict)
    type_shares: dict[str, float] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Model:
    """A fitted model of one target type, with the incidents from `start` to `end` that it was fitted on.

    `background` is in incidents for each cell and hour. The calendar multiplies it and every layer.
    """

    name: str
    target: str
    grid: Grid
    calendar: Calendar
    background: Floats
    stencils: tuple[Floats, ...]
    layers: tuple[Layer, ...]
    history: Incidents
    start: int
    end: int
    fit: FitSummary

    @property
    def types(self) -> tuple[str, ...]:
        return self.history.types

    @cached_property
    def id(self) -> str:
        """Names the model in forecasts. It follows from the content, and is kept in the file."""
        return digest_of(self)[:8]
