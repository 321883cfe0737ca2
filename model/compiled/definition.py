"""The form to which every fitted model compiles: a grid, a background, a calendar and layers."""

import html
import math
import os
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from nearcast.model.compiled.archive import digest_of
from nearcast.model.compiled.calendar import Calendar, daily
from nearcast.model.compiled.delays import Delays
from nearcast.model.compiled.guards import Finding, Guards
from nearcast.model.compiled.old_counts import OldCounts
from nearcast.model.compiled.sharpening import Sharpening
from nearcast.model.data.arrays import Bools, Floats, Ints
from nearcast.model.data.events import counted_rows
from nearcast.model.data.grid import Grid
from nearcast.model.data.incidents import Incidents
from nearcast.model.data.places import Places
from nearcast.model.data.screen import Screen
from nearcast.model.data.times import DAY

_ID_CHARACTERS = 8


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
class Level:
    """The whole region's rate for each hour: `constant`, plus some decayed sums.

    Each sum gives an incident `weights[sum, type]` offspring, and takes and is read in its own `slots`.
    After `silent_days` days in a row without any incident the feed must have been off, and the sums are
    given their hourly `usual_inputs` for that time. `usual_rates` are the types' hourly rates in the fit.
    """

    constant: float
    decays_days: Floats
    weights: Floats
    slots: Bools
    usual_inputs: Floats
    usual_rates: Floats
    silent_days: int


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


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """A fitted model of one target type, with the incidents from `start` to `end` that it was fitted on.

    Layers add up to *factors*. Factor 0 is `background` plus its layers, in incidents for each cell and hour. Without a
    `level`, that times the calendar is the forecast. With one, every further factor is one plus its layers, and the
    level times the calendar is shared among the cells as the product of the factors to their `powers`.

    In the published models the calendar multiplies the background alone (see `calendar_on_layers`), and `recipe`
    holds their options.

    `old_counts` is the history from before `start`, with which the permanent layers begin. `delays` says how late the
    reports came in the fit, whose weights allow for those that are still missing at any time.
    `sharpening` corrects the shares of the highest cells. An outlook takes steps of up to `outlook_step_hours`.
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
    powers: tuple[float, ...] = (1.0,)
    level: Level | None = None
    calendar_on_layers: bool = True
    recipe: dict[str, Any] = field(default_factory=dict)
    screen: Screen = field(default_factory=Screen)
    places: Places = field(default_factory=Places)
    guards: Guards = field(default_factory=Guards)
    findings: tuple[Finding, ...] = ()
    old_counts: OldCounts | None = None
    delays: Delays | None = None
    sharpening: Sharpening | None = None
    outlook_step_hours: int = 1

    @property
    def types(self) -> tuple[str, ...]:
        return self.history.types

    @cached_property
    def id(self) -> str:
        """The short hash that names the model in forecasts. It follows from the content, and is kept in the file."""
        from nearcast.model.compiled.model_schema import MODEL

        return digest_of(MODEL.write(self))[:_ID_CHARACTERS]

    def counted(self, incidents: Incidents) -> Incidents:
        """The incidents that count: screened, of its types, inside its grid, and not too many for one event."""
        incidents = self.screen(incidents).with_types(self.types)
        cells = self.grid.cell_of(incidents.lon, incidents.lat)
        known = self.calendar.known_at(incidents.time)
        return incidents[
            (cells >= 0) & counted_rows(known, cells, incidents.rows["type_index"], self.guards.rows_per_event)
        ]

    def arrivals(self, incidents: Incidents) -> Ints:
        """When each incident's report may first be used. Only a model that learned its delays waits for windows."""
        return incidents.reported if self.delays is None else incidents.arrivals

    def reported_by(self, hour_starts: Ints, time: int) -> Floats:
        """For each hour, the share of its target incidents that are reported before `time`."""
        if self.delays is None:
            return np.ones(len(hour_starts))
        hours_of_day = self.calendar.slots(hour_starts) % 24
        return self.delays.reported_by(self.types.index(self.target), hour_starts, hours_of_day, time)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model to a file, for `load_model` or `nearcast publish-model`.

        The file holds the time, place and type of the incidents that the model was fitted on. Guard it like them.

        Args:
            path: Where to write. A file that is already there is replaced whole, or not at all.

        Example:
            >>> model.save("city.model")
        """
        from nearcast.model.compiled.model_file import save_model

        save_model(self, path)

    def __repr__(self) -> str:
        from nearcast.model.compiled.summary import model_lines

        return "\n".join(model_lines(self))

    def _repr_html_(self) -> str:
        """The summary as HTML, for notebooks."""
        first, *rest = map(html.escape, repr(self).splitlines())
        items = "".join(f"<li>{line}</li>" for line in rest)
        return f"<p><strong>{first}</strong></p><ul>{items}</ul>"
