"""The period that a backtest or a report scores. Both walk it by the same steps, so they give the same verdict."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nearcast.model.compiled.definition import Model
from nearcast.model.data.arrays import Floats, Ints
from nearcast.model.data.incidents import Incidents
from nearcast.model.data.progress import Progress
from nearcast.model.data.times import DAY, HOUR
from nearcast.model.evaluate.series import Forecasting, Series
from nearcast.model.evaluate.walk import Detail, Walk, reported_after_the_fit, reported_shares, walk_through
from nearcast.model.products.lists import ListRules
from nearcast.model.products.targets import Targets

# A time without any incident that is longer than this is missing from the records, and is not scored as quiet.
_LONGEST_GAP_S = 7 * DAY


@dataclass(frozen=True, eq=False)
class Period:
    """The whole hours from `start` to `end` on which `model` is judged, and the incidents that it counts.

    Each forecast is for `hours`. It hears of an incident at its report, and no sooner than `delay_s` after it happened.
    """

    model: Model
    incidents: Incidents
    start: int
    end: int
    hours: int = 1
    delay_s: int = 0

    @classmethod
    def of(cls, model: Model, incidents: Incidents, start: int | None, end: int | None) -> "Period":
        """The period between two times. By default it runs from the end of the fit to the last incident.

        `start` is moved up to the next of the model's hours.
        """
        incidents = model.screen(incidents)
        end = period_end(model, incidents, end)
        start = after_any_gap(model, incidents, model.end, end) if start is None else start + (model.end - start) % HOUR
        return cls(model, incidents, start, start + max((end - start) // HOUR, 0) * HOUR)

    @property
    def hour_starts(self) -> Ints:
        return np.arange(self.start, self.end, HOUR)

    @property
    def forecast_count(self) -> int:
        """How many whole forecasts fit into the period."""
        return (self.end - self.start) // (self.hours * HOUR)

    @cached_property
    def reported(self) -> Floats:
        """For each forecast, the share of its target incidents whose reports had come when the records were cut."""
        return reported_shares(self.model, self.incidents, self.start, self.forecast_count, self.hours)

    def facts(self, model: Model) -> Incidents:
        """The incidents that inform a model's forecasts.

        They are the model's own until its fit ends or the period starts, whichever is first, and the given ones after.
        """
        cut = min(model.end, self.start)
        late = reported_after_the_fit(model, self.incidents).between(0, cut)
        # An incident with a date but no true time of day may be scored up to a day before its recorded time.
        return Incidents.joined([model.history.between(0, cut), late, self.incidents.between(cut, self.end + DAY)])

    def targets(self) -> Incidents:
        """The target incidents in the period and the grid, in order of the time at which they are scored."""
        model = self.model
        found = self.incidents.with_types([model.target])
        times = model.calendar.scored_at(found)
        in_period = (found.time >= min(model.end, self.start)) & (times >= self.start) & (times < self.end)
        kept = np.flatnonzero(in_period & (model.grid.cell_of(found.lon, found.lat) >= 0))
        return found[kept[np.argsort(times[kept], kind="stable")]]

    def series(self, model: Model, direct: Forecasting | None = None) -> Series:
        """The period's forecasts by a model, or by `direct` in place of its engine."""
        facts = self.facts(model)
        # The delay also holds back the last incidents of the fit, although the parameters were fitted on them.
        is_known = (facts.time < min(self.model.end, self.start)) & (facts.time + self.delay_s < self.start)
        return Series(model, facts[is_known], facts[~is_known], self.start, self.end, self.delay_s, self.hours, direct)


@dataclass(frozen=True, eq=False)
class Contest:
    """What a model and its rivals are all held to: one period for each of the `targets`, and the list's `rules`."""

    targets: Targets
    periods: tuple[Period, ...]
    rules: ListRules

    @classmethod
    def of(cls, period: Period, rules: ListRules) -> "Contest":
        """The contest of one model."""
        return cls(Targets((period.model,)), (period,), rules)

    def walk(
        self,
        series: Sequence[Series],
        detail: Detail,
        progress: Progress,
        rival: Walk | None = None,
        watch: Callable[[int, Floats], None] | None = None,
    ) -> Walk:
        """Walk a series for each target, and allow for the reports that the records still lack."""
        walk = walk_through(series, self.targets, self.rules, detail, progress, rival=rival, watch=watch)
        incidents = [max(len(each.targets), 1) for each in series]
        return walk.allowing_for(np.average([period.reported for period in self.periods], 0, incidents))

    def walk_models(self, progress: Progress, watch: Callable[[int, Floats], None] | None = None) -> Walk:
        """The walk of the targets' own models."""
        return self.walk([period.series(period.model) for period in self.periods], Detail.BANDS, progress, watch=watch)


def period_end(model: Model, incidents: Incidents, asked: int | None) -> int:
    """The time that was asked for, unless that is long after the incidents end. The default is the end of theirs."""
    last = int(model.calendar.ended_by(incidents.time).max(initial=0)) + HOUR
    return last if asked is None else min(asked, last + _LONGEST_GAP_S)


def after_any_gap(model: Model, incidents: Incidents, start: int, end: int) -> int:
    """The model's hour that holds `start`, or that holds the next incident if a long gap comes first."""
    first = int(incidents.time[incidents.time >= start].min(initial=end))
    start = start if first - start < _LONGEST_GAP_S else first
    return start - (start - model.end) % HOUR
