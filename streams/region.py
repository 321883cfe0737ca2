"""One region's state, and what each record of the log does to it. Nothing here touches Kafka or a clock."""

import logging
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any

from nearcast.model.definition import Model
from nearcast.model.incidents import Incidents
from nearcast.model.times import DAY, HOUR, rfc3339
from nearcast.streams.config import Clock, Policy
from nearcast.streams.event_clock import EventClock
from nearcast.streams.ledger import Ledger
from nearcast.streams.messages import Hourly
from nearcast.streams.records import Release
from nearcast.streams.target import Target

log = logging.getLogger(__name__)

MAX_CATCH_UP_S = 31 * DAY
_FORGET_EVERY_S = 7 * DAY


class Region:
    """Methods that can publish are generators, and do their work as they are iterated."""

    def __init__(self, name: str, policy: Policy) -> None:
        self.name, self._policy = name, policy
        self.ledger = Ledger()
        self.targets: dict[str, Target] = {}
        self.outcomes: Counter[str] = Counter()
        self._clock: EventClock | None = None

    @property
    def next_due(self) -> int | None:
        """When the next forecast is due, if there is a model."""
        return min((target.next_hour or 0 for target in self.targets.values()), default=None)

    def add(self, batch: Incidents) -> Iterator[Hourly]:
        """On the event clock, an hour is published just before the incident that reaches it is applied."""
        applied = 0
        if self._policy.clock is Clock.EVENT and self._clock is not None:
            due = self.next_due or 0
            for position, time in enumerate(batch.time.tolist()):
                if self._clock.see(time) >= due:
                    self._apply(batch[applied:position])
                    yield from self._publish_until(self._clock.now)
                    applied, due = position, self.next_due or 0
        self._apply(batch[applied:])

    def tick(self, time: int) -> Iterator[Hourly]:
        for name, target in self.targets.items():
            if target.next_hour is None:
                target.next_hour = max(target.model.end, target.hour_of(time))
            elif target.next_hour < time - MAX_CATCH_UP_S:
                log.error(
                    "%s/%s last forecast over a month ago. Skipping the hours from %s to now.",
                    *(self.name, name, rfc3339(target.next_hour)),
                )
                target.next_hour = target.hour_of(time)
        yield from self._publish_until(time)

    def activate(self, release: Release, model: Model) -> Iterator[Hourly]:
        """Swap a model in. It takes over at the next hour, so none is missed or published again."""
        previous = self.targets.get(model.target)
        if previous is not None and previous.model.id == model.id:
            previous.release = release
            return
        target = Target(release, model)
        target.begin(self.ledger, previous)
        self.targets[model.target] = target
        log.info("%s/%s now uses model %s", self.name, model.target, model.id)
        if max(model.end, previous.model.end if previous else 0) < self.ledger.floor:
            log.warning(
                "Model %s ends before the incidents that this region remembers, so it lacks those up to %s. "
                "Run `nearcast refit`.",
                *(model.id, rfc3339(self.ledger.floor)),
            )
        if self._policy.clock is Clock.EVENT:
            if self._clock is None:
                self._clock = EventClock(model.end - 1)
                for time in self.ledger.reports.time.tolist():
                    self._clock.see(time)
            yield from self._publish_until(self._clock.now)

    def snapshot(self) -> dict[str, Any]:
        return {
            "name": self.name,
            "ledger": self.ledger.snapshot(),
            "targets": [target.snapshot() for target in self.targets.values()],
            "outcomes": self.outcomes,
            "clock": self._clock,
        }

    def restore(self, snapshot: dict[str, Any], fetch: Callable[[Release], Model]) -> None:
        self.ledger.restore(snapshot["ledger"])
        self.outcomes = Counter(snapshot["outcomes"])
        self._clock = snapshot["clock"] and EventClock(**snapshot["clock"])
        for state in snapshot["targets"]:
            release = Release(**state["release"])
            self.targets[release.target] = Target(release, fetch(release))
            self.targets[release.target].restore(state)
        if self._clock is None and self.targets and self._policy.clock is Clock.EVENT:
            self._clock = EventClock(min(t.next_hour or t.model.end for t in self.targets.values()) - 1)

    def _apply(self, batch: Incidents) -> None:
        if not len(batch):
            return
        change = self.ledger.apply(batch)
        for target in self.targets.values():
            target.update(change)
        self.outcomes.update(
            new=len(change.after) - len(change.before),
            revised=len(change.before),
            duplicate=change.duplicates,
            too_old=change.expired,
        )

    def _publish_until(self, time: int) -> Iterator[Hourly]:
        for target in self.targets.values():
            if target.next_hour is None:
                target.next_hour = max(target.model.end, target.hour_of(self.ledger.floor) + HOUR)
            while target.next_hour <= time:
                yield from target.publish(target.next_hour, self.ledger, self._policy)
        floor = time - self._policy.id_horizon_s
        if self.targets and floor >= self.ledger.floor + _FORGET_EVERY_S:
            self.ledger.forget_before(floor)
