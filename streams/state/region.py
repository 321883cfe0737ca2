"""One region's state, and what each record of the log does to it. Nothing here touches Kafka or a clock."""

import logging
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from nearcast.model.archive import stored_time
from nearcast.model.areas import Areas
from nearcast.model.arrays import Ints
from nearcast.model.definition import Model
from nearcast.model.errors import DamagedError
from nearcast.model.incidents import Incidents
from nearcast.model.times import DAY, HOUR, rfc3339
from nearcast.streams.config import Clock, Policy
from nearcast.streams.messages import Hourly
from nearcast.streams.state.event_clock import EventClock
from nearcast.streams.state.ledger import Ledger
from nearcast.streams.state.records import Batch, Overlay, Release, Role
from nearcast.streams.state.target import Target

log = logging.getLogger(__name__)

MAX_CATCH_UP_S = 31 * DAY
_FORGET_EVERY_S = 7 * DAY


class Region:
    """Methods that can publish are generators, and do their work as they are iterated.

    On the wall clock, things happen in the order of the times at which they reached Kafka, not of those at
    which a worker read them. So an outage changes when an hour is published, but not what it says.
    """

    def __init__(self, name: str, policy: Policy, fetch: Callable[[Release], Model]) -> None:
        self.name, self._policy, self._fetch = name, policy, fetch
        self.ledger = Ledger()
        self.targets: dict[str, Target] = {}
        self.areas = {role: Areas() for role in Role}
        self.outcomes: Counter[str] = Counter()
        self.heard_at = 0
        self.refused_models = 0
        self._queued: list[Release] = []
        self._clock: EventClock | None = None

    @property
    def has_model(self) -> bool:
        return bool(self.targets or self._queued)

    @property
    def next_due(self) -> int | None:
        """When the clock next has something to do: an hour to publish, or a model to swap in."""
        hours = [target.next_hour for target in self.targets.values()]
        return min(hours + [release.published_at + 1 for release in self._queued[:1]], default=None)

    def add(self, batch: Batch) -> Iterator[Hourly]:
        """An hour is published just before the report that reaches it is applied."""
        incidents, applied, due = batch.incidents, 0, self.next_due
        on_wall = self._policy.clock is Clock.WALL
        if on_wall:
            times = batch.received
        elif self._clock is None:
            times = np.zeros(len(incidents), np.int64)
        else:
            times = np.array(list(map(self._clock.see, incidents.time.tolist())), np.int64)
        times = np.maximum.accumulate(times)
        while due is not None and (position := int(np.searchsorted(times, due))) < len(times):
            self._apply(incidents[applied:position], times[applied:position])
            yield from self.tick(int(times[position]))
            applied, due = position, self.next_due
        self._apply(incidents[applied:], times[applied:])

    def tick(self, time: int) -> Iterator[Hourly]:
        while self._queued and self._queued[0].published_at < time:
            yield from self._publish_until(self._queued[0].published_at)
            self._activate(self._queued.pop(0))
        yield from self._publish_until(time)

    def release(self, release: Release) -> Iterator[Hourly]:
        """A model takes over at the next hour, so none is missed or published again."""
        if self._policy.clock is Clock.WALL:
            self._queued.append(release)
            return
        self._activate(release)
        if self._clock is None and self.targets:
            self._clock = EventClock(self.targets[release.target].model.end - 1)
            for time in self.ledger.reports.time.tolist():
                self.heard_at = self._clock.see(time)
        if self._clock is not None:
            yield from self._publish_until(self._clock.now)

    def overlay(self, overlay: Overlay) -> None:
        self.areas = self.areas | {overlay.role: overlay.areas}
        for target in self.targets.values():
            target.use(self.areas)

    def snapshot(self) -> dict[str, Any]:
        return {
            "name": self.name,
            "ledger": self.ledger.snapshot(),
            "targets": [target.snapshot() for target in self.targets.values()],
            "areas": {role: areas.stored() for role, areas in self.areas.items()},
            "outcomes": self.outcomes,
            "heard_at": self.heard_at,
            "refused_models": self.refused_models,
            "queued": self._queued,
            "clock": self._clock,
        }

    def restore(self, snapshot: dict[str, Any]) -> None:
        self.ledger.restore(snapshot["ledger"])
        self.areas = {role: Areas.from_stored(snapshot["areas"][role]) for role in Role}
        self.outcomes = Counter({outcome: int(count) for outcome, count in snapshot["outcomes"].items()})
        self.heard_at, self.refused_models = stored_time(snapshot["heard_at"]), int(snapshot["refused_models"])
        self._queued = [Release(**release) for release in snapshot["queued"]]
        if (clock := snapshot["clock"]) is not None:
            self._clock = EventClock(stored_time(clock["now"]), list(map(stored_time, clock["doubted"])))
        for state in snapshot["targets"]:
            release = Release(**state["release"])
            target = Target(release, self._fetch(release), stored_time(state["next_hour"]), self.areas)
            target.restore(state)
            self.targets[release.target] = target
        if self._clock is None and self.next_due is not None and self._policy.clock is Clock.EVENT:
            self._clock = EventClock(self.next_due - 1)

    def _activate(self, release: Release) -> None:
        previous = self.targets.get(release.target)
        if previous is not None and previous.model.id == release.model:
            previous.release = release
            return
        log.info("%s/%s is loading model %s", self.name, release.target, release.model)
        try:
            model = self._fetch(release)
        except DamagedError as error:
            log.error("%s/%s cannot use a new model, and keeps what it had: %s", self.name, release.target, error)
            self.refused_models += 1
            return
        earliest = release.published_at if self._policy.clock is Clock.WALL else self.ledger.floor + HOUR - 1
        first = max(model.end, earliest - (earliest - model.end) % HOUR)
        target = Target(release, model, first if previous is None else previous.next_hour, self.areas)
        target.begin(self.ledger, previous)
        self.targets[release.target] = target
        log.info("%s/%s now uses model %s", self.name, release.target, model.id)
        if max(model.end, previous.model.end if previous else 0) < self.ledger.floor:
            log.warning(
                "Model %s ends before the incidents that this region remembers, so it lacks those up to %s. "
                "Run `nearcast refit`.",
                *(model.id, rfc3339(self.ledger.floor)),
            )

    def _apply(self, batch: Incidents, times: Ints) -> None:
        if not len(batch):
            return
        change = self.ledger.apply(batch)
        for target in self.targets.values():
            target.update(change)
        # A feed that only repeats itself is as good as silent.
        if len(change.after):
            self.heard_at = max(self.heard_at, int(times[change.last_position]))
        self.outcomes.update(
            new=len(change.after) - len(change.before),
            revised=len(change.before),
            duplicate=change.duplicates,
            too_old=change.expired,
        )

    def _publish_until(self, time: int) -> Iterator[Hourly]:
        for name, target in self.targets.items():
            if self._policy.clock is Clock.WALL and target.next_hour < time - MAX_CATCH_UP_S:
                skipped = rfc3339(target.next_hour)
                log.error("%s/%s is over a month behind. Skipping the hours from %s to now.", self.name, name, skipped)
                target.next_hour = time - (time - target.next_hour) % HOUR
            while target.next_hour <= time:
                yield from target.publish(self.ledger, self._policy, self.heard_at)
        floor = time - self._policy.id_horizon_s
        if self.targets and floor >= self.ledger.floor + _FORGET_EVERY_S:
            self.ledger.forget_before(floor)
