"""The forecasts and scores of one target type in one region."""

import logging
from collections.abc import Iterator
from dataclasses import asdict, replace
from functools import partial
from typing import Any

import numpy as np

from nearcast.model.compiled.definition import Layer, Model
from nearcast.model.compiled.guards import Guards
from nearcast.model.data.areas import Areas, Flagging
from nearcast.model.data.arrays import Rows, rounded, uniform_from
from nearcast.model.data.events import counted_rows
from nearcast.model.data.incidents import Incidents
from nearcast.model.data.times import DAY, HOUR, rfc3339
from nearcast.model.engine.engine import Engine
from nearcast.model.engine.overlap import Overlap
from nearcast.model.engine.surfaces import Surface
from nearcast.model.evaluate.monitor import Monitor, Published
from nearcast.model.naming.gazetteer import Gazetteer
from nearcast.streams.config import Policy
from nearcast.streams.limits import MAX_LISTED_CELLS
from nearcast.streams.messages import Beat, Calibration, Forecast, Outlook, Scored
from nearcast.streams.state.feed_check import WINDOWS, FeedCheck, check_feed
from nearcast.streams.state.ledger import Change, Ledger
from nearcast.streams.state.level_test import LevelTester
from nearcast.streams.state.outputs import Output, PendingOutlooks
from nearcast.streams.state.recent import PastHour, Recent, flags_of, ranked
from nearcast.streams.state.record_format import RELEASE
from nearcast.streams.state.records import Release, Role

log = logging.getLogger(__name__)

# By default, a feed is stale once it has been silent for as long as this many incidents usually take.
_SILENCE_INCIDENTS = 40
_LEAST_SILENCE_S = 3 * HOUR
_LEAST_SILENCE_DATES_ONLY_S = 2 * DAY
# The scale of the baseline's background, which is there only to order cells with equal counts.
_TIE_BREAK = 1e-12
# An hour waits for this share of its reports. The score allows for the rest.
_SETTLED_SHARE = 0.8
_LONGEST_SETTLING_S = 14 * DAY


def _cell_counts(model: Model) -> Model:
    """Return the baseline model, which counts the past target incidents in each cell.

    Ties are broken in a fixed, scattered order.
    """
    weights = np.array([[name == model.target] for name in model.types], np.float64)
    ties = _TIE_BREAK * uniform_from(np.arange(len(model.grid), dtype=np.uint64))
    layers = (Layer(weights, rate=1.0),)
    calendar = replace(model.calendar, report_delay_s=0)
    stencils = (np.ones((1, 1)),)
    return replace(
        model,
        calendar=calendar,
        background=ties,
        stencils=stencils,
        layers=layers,
        powers=(1,),
        level=None,
        guards=Guards(),
        delays=None,
        sharpening=None,
        outlook_step_hours=1,
    )


class Target:
    """One model in service, with its engine, its latest messages and its scores.

    `next_hour` is the start of the first hour that is not yet published.

    The public attributes are replaced whole and never changed in place, so other threads may read them.
    """

    def __init__(self, release: Release, model: Model, next_hour: int, areas: dict[Role, Areas]) -> None:
        self.release = release
        self.model = model
        self.next_hour = next_hour
        self.forecast: Forecast | None = None
        self.calibration: Calibration | None = None
        self.outlooks: list[Outlook] = []
        self._pending: PendingOutlooks | None = None
        self._overlap = Overlap(model)
        self._engine = Engine(model)
        self._baseline = Engine(_cell_counts(model))
        self._monitor = Monitor()
        self._level_tester = LevelTester(model)
        self.recent = Recent()
        self.scored_hours = self._monitor.hourly()
        self.use(areas)

    def use(self, areas: dict[Role, Areas]) -> None:
        """Flag cells by these beats and exclusion areas, and name them by these streets, from now on."""
        self.finish_outlooks()
        self._gazetteer = Gazetteer(self.model.grid, self.model.places, areas[Role.STREETS])
        self._flagging = Flagging(self.model.grid, areas[Role.BEATS], areas[Role.EXCLUSIONS])

    def begin(self, ledger: Ledger, previous: "Target | None") -> None:
        """Build the state from the `facts`, and carry over the previous model's latest messages and scores."""
        self._add(self.facts(ledger.reports), 1)
        if previous is not None:
            previous.finish_outlooks()
            # A restored model may have ended before the ledger begins. Its successor knows the time between.
            self._add(previous.model.history.between(self.model.end, ledger.floor), 1)
            self._monitor = previous._monitor
            self.recent = previous.recent
            self.scored_hours = previous.scored_hours
            self.forecast = previous.forecast
            self.calibration = previous.calibration
            self.outlooks = previous.outlooks
        self._engine.advance(self.next_hour)
        self.forget_before(ledger.floor)

    def update(self, change: Change) -> None:
        """Follow a change of the ledger: undo the reports that no longer stand, and add those that now do."""
        for reports, sign in ((change.before, -1), (change.after, 1)):
            if len(reports):
                added, replaced = self._overlap.effect(reports)
                self._add(added, sign)
                if len(replaced):
                    self._add(self.model.history[replaced], -sign)

    def forget_withdrawn(self) -> None:
        """Leave no time or cell of a withdrawn incident in the engines' queues."""
        self.finish_outlooks()
        for engine in (self._engine, self._baseline):
            engine.drop_cancelled()
            engine.advance(self.next_hour)

    def forget_before(self, floor: int) -> None:
        """Follow the ledger, which takes no new incident from before its floor."""
        self._engine.forget_before(floor)

    def check_feed(self, ledger: Ledger) -> FeedCheck:
        """Say whether the latest reports are of any use to the model. Other threads may call this."""
        return check_feed(self.model, ledger.latest(max(WINDOWS)))

    def stale_after_s(self, policy: Policy) -> int:
        """Return how long the feed may be silent before forecasts are marked stale.

        Unless the policy sets it, this is as long as `_SILENCE_INCIDENTS` incidents usually take, with a lower bound.
        """
        usual_gap_s = (self.model.end - self.model.start) / len(self.model.history)
        least_s = _LEAST_SILENCE_DATES_ONLY_S if self.model.calendar.dates_only else _LEAST_SILENCE_S
        return policy.stale_after_s or max(least_s, round(_SILENCE_INCIDENTS * usual_gap_s))

    def settle_s(self, policy: Policy) -> int:
        """Return how long an hour waits for its late reports before it is scored. Learned delays may lengthen that."""
        if (delays := self.model.delays) is None:
            return policy.settle_s
        needed_s = HOUR * delays.hours_until(self.model.types.index(self.model.target), _SETTLED_SHARE)
        return max(policy.settle_s, min(needed_s, _LONGEST_SETTLING_S))

    def publish(self, ledger: Ledger, policy: Policy, heard_at: int, incomplete: bool) -> Iterator[Output]:
        """Yield the next hour's forecast, calibration and outlooks, and move on by an hour.

        The forecast goes first, so that nothing slower holds it up.
        """
        self.finish_outlooks()
        start = self.next_hour
        grid = self.model.grid
        stale = start - max(heard_at, self.model.end) > self.stale_after_s(policy)
        flags, content = self._content(self._engine.surface(start), policy)
        self.forecast = Forecast(**self._about(start), **content, stale=stale, incomplete=incomplete)
        hour = PastHour(start, self.model.id, self.forecast.expected_total, stale, flags)
        self.recent = self.recent.followed_by(hour)
        yield self.forecast

        boxes = grid.boxes(flags["cell"])
        baseline_boxes = grid.boxes(self._flagging.top(self._baseline.expected(start), policy.top_n))
        published = Published(
            start, self.model.id, hour.expected_total, boxes, baseline_boxes, flags["expected"].copy()
        )
        self._monitor.unsettled.append(published)
        settle_s = self.settle_s(policy)
        scored = None
        while self._monitor.unsettled[0].start + HOUR + settle_s <= start:
            scored = self._score(self._monitor.unsettled[0].start, ledger)
        last_level = None if self.calibration is None else self.calibration.level
        level = self._level_tester.after(last_level, start - settle_s, start, ledger)
        self.calibration = Calibration(
            **self._about(start), scored=scored, windows=self._monitor.windows(), level=level
        )
        self.next_hour = start + HOUR
        self.scored_hours = self._monitor.hourly()
        yield self.calibration

        if policy.horizons:
            surfaces = self._engine.outlooks(start, list(policy.horizons))
            self._pending = PendingOutlooks(partial(self._make_outlooks, start, surfaces, policy, stale, incomplete))
            yield self._pending
        else:
            self.outlooks = []

    def finish_outlooks(self) -> None:
        """Work out the latest outlooks, or wait for the thread that does. It must precede a change of the layers."""
        if self._pending is not None:
            self._pending.result()
            self._pending = None

    def forecast_of(self, hour: PastHour) -> Forecast:
        """Return a kept hour's forecast as it was published. Only the latest still has its beats."""
        about = self._about(hour.start)
        about["model"] = hour.model
        latest = self.forecast
        if latest is not None and latest.start == about["start"]:
            return latest
        return Forecast(
            **about, expected_total=hour.expected_total, stale=hour.stale, cells=ranked(hour.flags, self._gazetteer)
        )

    def happened(self, start: int, reports: Incidents) -> Incidents:
        """Return the reports against which the hour from `start` is scored."""
        standing = reports.between(start - DAY, start + DAY).standing()
        candidates = self.model.screen(standing).with_types([self.model.target])
        times = self.model.calendar.scored_at(candidates)
        in_hour = (times >= start) & (times < start + HOUR)
        cells = self.model.grid.cell_of(candidates.lon, candidates.lat)
        known = self.model.calendar.known_at(candidates.time)
        counted = counted_rows(known, cells, candidates.rows["type_index"], self.model.guards.rows_per_event)
        return candidates[in_hour & (cells >= 0) & counted]

    def facts(self, reports: Incidents) -> Incidents:
        """Return the model's own incidents, as the reports extend and correct them."""
        return self._overlap.merged(reports)

    def snapshot(self) -> dict[str, Any]:
        self.finish_outlooks()
        return {
            "release": RELEASE.write(self.release),
            "next_hour": self.next_hour,
            "engine": self._engine.snapshot(),
            "baseline": self._baseline.snapshot(),
            "monitor": self._monitor.snapshot(),
            "recent": [hour.stored() for hour in self.recent],
            "forecast": self.forecast and self.forecast.model_dump_json(),
            "outlooks": [outlook.model_dump_json() for outlook in self.outlooks],
            "calibration": self.calibration and self.calibration.model_dump_json(),
        }

    def restore(self, snapshot: dict[str, Any]) -> None:
        self._engine.restore(snapshot["engine"])
        self._baseline.restore(snapshot["baseline"])
        self._monitor.restore(snapshot["monitor"], self.next_hour)
        self.recent = Recent(map(PastHour.from_stored, snapshot["recent"]))
        self.scored_hours = self._monitor.hourly()
        self.outlooks = [Outlook.model_validate_json(text) for text in snapshot["outlooks"]]
        if snapshot["forecast"]:
            self.forecast = Forecast.model_validate_json(snapshot["forecast"])
            self.calibration = Calibration.model_validate_json(snapshot["calibration"])

    def _add(self, incidents: Incidents, sign: int) -> None:
        """Add incidents to the model's engine and the baseline's, or take them out if `sign` is -1."""
        if len(incidents):
            self._engine.add(incidents, sign)
            self._baseline.add(incidents.with_types([self.model.target]), sign)

    def _about(self, start: int, hours: int = 1) -> dict[str, Any]:
        """Return the fields that say what a message is about: its region, target, model and period."""
        names = {"region": self.release.region, "target": self.model.target, "model": self.model.id}
        return names | {"start": rfc3339(start), "end": rfc3339(start + hours * HOUR)}

    def _make_outlooks(
        self, start: int, surfaces: Iterator[Surface], policy: Policy, stale: bool, incomplete: bool
    ) -> list[Outlook]:
        """Return an outlook, which is a forecast of several hours, for each of the policy's horizons."""
        outlooks = []
        for hours, surface in zip(policy.horizons, surfaces, strict=True):
            _, content = self._content(surface, policy)
            about = self._about(start, hours)
            outlooks.append(Outlook(**about, **content, hours=hours, stale=stale, incomplete=incomplete))
        self.outlooks = outlooks
        return outlooks

    def _content(self, surface: Surface, policy: Policy) -> tuple[Rows, dict[str, Any]]:
        """Return the region's flags, and the fields of a message that follow from the surface."""
        expected = surface.expected
        beats = self._flagging.beats
        # The beats share the room that the region's own cells leave, and each takes one cell's room itself.
        room_per_beat = (MAX_LISTED_CELLS - policy.top_n) // max(len(beats), 1) - 1
        cells_per_beat = min(policy.beat_top_n, room_per_beat)
        if beats and cells_per_beat < 1:
            log.error("%s has too many beats to list beside %d cells. Lower top_n.", self.release.region, policy.top_n)
        rankings = [self._flagging.top(expected, policy.top_n)]
        if cells_per_beat > 0:
            rankings += self._flagging.top_of_beats(expected, cells_per_beat)
        all_flags = flags_of(self.model.grid, surface.at(np.concatenate(rankings)))
        ranking_ends = np.cumsum([len(cells) for cells in rankings])
        region_flags, *beat_flags = np.split(all_flags, ranking_ends[:-1])
        listed_beats = [
            Beat(beat=name, expected_total=rounded(expected[cells].sum()), cells=ranked(flags, self._gazetteer))
            for (name, cells), flags in zip(beats.items(), beat_flags, strict=False)
        ]
        content = {
            "expected_total": rounded(expected.sum()),
            "cells": ranked(region_flags, self._gazetteer),
            "beats": listed_beats,
        }
        # A view would keep every beat's flags in memory for as long as the hour is kept.
        return region_flags.copy(), content

    def _score(self, start: int, ledger: Ledger) -> Scored:
        """Score the oldest unsettled hour, which begins at `start`."""
        observed = self.happened(start, ledger.reports)
        observed = observed[self.model.arrivals(observed) < self.next_hour]
        share = rounded(self.model.reported_by(np.array([start]), self.next_hour)[0])
        hour = self._monitor.score_next(self.model.calendar.scored_at(observed), observed.lon, observed.lat, share)
        return Scored.model_validate(asdict(hour) | {"start": rfc3339(start)})
