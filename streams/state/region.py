"""One region's state, and what each record of the log does to it. Nothing here touches Kafka or a clock."""

import logging
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from nearcast.model.compiled.archive import stored_time
from nearcast.model.compiled.definition import Model
from nearcast.model.data.areas import Areas
from nearcast.model.data.arrays import Ints
from nearcast.model.data.errors import DamagedError
from nearcast.model.data.incidents import Incidents
from nearcast.model.data.times import DAY, HOUR, rfc3339
from nearcast.streams.config import Clock, Policy
from nearcast.streams.limits import ALERTS_KEPT_S
from nearcast.streams.state import record_format, records
from nearcast.streams.state.event_clock import EventClock
from nearcast.streams.state.ledger import Change, Ledger
from nearcast.streams.state.outputs import Output
from nearcast.streams.state.publishing import publish_hour, restore_messages, stored_messages
from nearcast.streams.state.record_format import RELEASE
from nearcast.streams.state.records import Arrival, Batch, Delivered, Erase, ListSetup, Overlay, Release, Role, Tick
from nearcast.streams.state.region_lists import RegionLists
from nearcast.streams.state.target import Target

log = logging.getLogger(__name__)

# On the wall clock, a target that is further behind than this skips the hours that it missed.
MAX_CATCH_UP_S = 31 * DAY
# Forgetting rebuilds the ledger's index, so the floor moves in steps of at least this.
_FORGET_EVERY_S = 7 * DAY
_DELIVERIES_KEPT_S = 10 * ALERTS_KEPT_S

Fetch = Callable[[Release], Model]
"""Opens a release's model, or raises `DamagedError`."""


class DiscardedError(DamagedError):
    """The model was removed on purpose, so its absence is no fault."""


class Region:
    """The state of one region: its ledger of reports, its areas, and a `Target` for each type that it forecasts.

    Methods that can publish are generators, and do their work as they are iterated.

    On the wall clock, things happen in the order of the times at which they reached Kafka, not of those at
    which a worker read them. So an outage changes when an hour is published, but not what it says.
    """

    def __init__(self, name: str, policy: Policy, fetch: Fetch) -> None:
        self.name = name
        self._policy = policy
        # The event clock reaches an hour only when a later incident has come, so it never has a gap.
        self._awaits_batches = policy.batched_feed and policy.clock is Clock.WALL
        self._fetch = fetch
        self.ledger = Ledger()
        self.targets: dict[str, Target] = {}
        self.areas = {role: Areas() for role in Role}
        self.lists = RegionLists(name)
        self.outcomes: Counter[str] = Counter()
        """How many reports were new, revised, duplicate or too old."""
        self.heard_at = 0
        """When the feed last brought news. A forecast that is made long after it is marked stale."""
        self.delivered: dict[str, int] = {}
        """When the webhook took each recent alert. Other threads may read it, so it is replaced whole."""
        self.refused_models = 0
        self.queued: list[Release] = []
        """Releases that wait for the wall clock to pass the time of their publication."""
        self._held: list[Batch] = []
        """Reports that arrived after `next_due`, and wait for the tick that shows all earlier ones are in."""
        self._interrupted: dict[str, int | None] = {}
        """Targets whose model is gone, and the hour from which the next model goes on, if that is known."""
        self._clock: EventClock | None = None

    @property
    def has_model(self) -> bool:
        """Whether a model was published here, though it may not be in service yet, or any longer."""
        return bool(self.targets or self.queued or self._interrupted)

    @property
    def next_due(self) -> int | None:
        """When the clock next has something to do: an hour to publish, or a model to swap in."""
        hours = [target.next_hour for target in list(self.targets.values())]
        return min(hours + [release.published_at + 1 for release in self.queued[:1]], default=None)

    @property
    def releases(self) -> list[Release]:
        """The releases that are in service, and then those that are queued."""
        return [target.release for target in list(self.targets.values())] + self.queued

    def add(self, batch: Batch) -> Iterator[Output]:
        """Take in a batch of reports, and yield the messages of any hours that it shows to have begun.

        An hour is published just before the first report that reaches it is applied.
        """
        if batch.arrival is Arrival.COPY:
            self._update(batch.incidents)
        elif self._policy.clock is Clock.EVENT:
            times = np.zeros(len(batch), np.int64) if self._clock is None else self._clock.see_all(batch.incidents)
            yield from self._add_in_order(batch.incidents, times)
        elif batch.arrival is Arrival.IN_ORDER:
            yield from self._add_in_order(batch.incidents, batch.received)
        else:
            self._add_or_hold(batch)

    def tick(self, tick: Tick) -> Iterator[Output]:
        """Move the wall clock on, and yield the messages of the hours that fall due.

        Held reports up to the tick's time are applied on the way, in the order in which they reached Kafka.
        """
        if not self._held:
            yield from self._advance(tick.time, tick.incomplete)
            return
        held = records.joined(self._held)
        held = held[np.argsort(held.received, kind="stable")]
        self._held = []
        passed = held[held.received <= tick.time]
        yield from self._add_in_order(passed.incidents, passed.received, tick.incomplete)
        yield from self._advance(tick.time, tick.incomplete)
        self._add_or_hold(held[len(passed) :])

    def release(self, release: Release) -> Iterator[Output]:
        """Put a model into service, or queue it on the wall clock, and yield the messages of any hours that are due.

        A model takes over at the next hour, so no hour is missed or published again.
        """
        if self._policy.clock is Clock.WALL:
            self.queued = [*self.queued, release]
            return
        self._activate(release)
        if self._clock is None and self.targets:
            self._clock = EventClock(self.targets[release.target].model.end - 1)
            self.heard_at = int(self._clock.see_all(self.ledger.reports).max(initial=self.heard_at))
        if self._clock is not None:
            yield from self._publish_until(self._clock.now)

    def overlay(self, overlay: Overlay) -> None:
        """Replace the areas in one role, for every target."""
        self._finish_deferred()
        self.areas = self.areas | {overlay.role: overlay.areas}
        for target in self.targets.values():
            target.use(self.areas)

    def set_up_lists(self, setup: ListSetup) -> Iterator[Output]:
        """Replace the region's own lists, and yield those that have changed, for the hour that is under way."""
        self._finish_deferred()
        self.lists.set_up(setup.lists)
        yield from self.lists.publish(self.targets, self.ledger, self.areas)

    def retire(self, target: str) -> None:
        """Stop serving a target. Held reports are looked at again, because they may have been waiting for it."""
        self._finish_deferred()
        self.lists.retire(target)
        self.targets.pop(target, None)
        self._interrupted.pop(target, None)
        self.queued = [release for release in self.queued if release.target != target]
        held = self._held
        self._held = []
        for batch in held:
            self._add_or_hold(batch)

    def erase(self, erase: Erase) -> None:
        """Withdraw an incident for good, and remove it from the held reports and the engines' queues."""
        self._held = [batch[batch.incidents.rows["key"] != erase.key] for batch in self._held]
        self._update(erase.withdrawal)
        for target in self.targets.values():
            target.forget_withdrawn()

    def note_delivery(self, delivery: Delivered) -> None:
        """Remember a delivery for longer than any target can keep its alert."""
        recent = {alert: time for alert, time in self.delivered.items() if time > delivery.time - _DELIVERIES_KEPT_S}
        self.delivered = recent | {delivery.alert: delivery.time}

    def snapshot(self) -> dict[str, Any]:
        self._finish_deferred()
        held = [record_format.encode(records.joined(self._held))] if self._held else []
        return {
            "name": self.name,
            "ledger": self.ledger.snapshot(),
            "targets": [target.snapshot() | stored_messages(target) for target in self.targets.values()],
            "areas": {role: areas.stored() for role, areas in self.areas.items()},
            "lists": self.lists.snapshot(),
            "outcomes": self.outcomes,
            "heard_at": self.heard_at,
            "delivered": list(self.delivered.items()),
            "refused_models": self.refused_models,
            "queued": list(map(RELEASE.write, self.queued)),
            "held": [np.frombuffer(value, np.uint8) for value in held],
            "interrupted": list(self._interrupted.items()),
            "clock": self._clock and {"now": self._clock.now, "doubted": self._clock.doubted},
        }

    def restore(self, snapshot: dict[str, Any]) -> None:
        """Take up the state that `snapshot` wrote. A target whose model cannot be opened is noted as interrupted."""
        self.ledger.restore(snapshot["ledger"])
        self.areas = {role: Areas.from_stored(snapshot["areas"][role], role is Role.STREETS) for role in Role}
        self.lists.restore(snapshot["lists"])
        self.outcomes = Counter({outcome: int(count) for outcome, count in snapshot["outcomes"].items()})
        self.heard_at = stored_time(snapshot["heard_at"])
        self.delivered = {str(alert): stored_time(time) for alert, time in snapshot["delivered"]}
        self.refused_models = int(snapshot["refused_models"])
        self.queued = list(map(RELEASE.read, snapshot["queued"]))
        self._held = [_stored_batch(value.tobytes()) for value in snapshot["held"]]
        self._interrupted = {
            str(name): None if hour is None else stored_time(hour) for name, hour in snapshot["interrupted"]
        }
        if (clock := snapshot["clock"]) is not None:
            self._clock = EventClock(stored_time(clock["now"]), list(map(stored_time, clock["doubted"])))
        for state in snapshot["targets"]:
            release = RELEASE.read(state["release"])
            next_hour = stored_time(state["next_hour"])
            if (model := self._open(release)) is None:
                self._interrupted[release.target] = next_hour
                continue
            target = Target(release, model, next_hour, self.areas, self._awaits_batches)
            target.restore(state)
            restore_messages(target, state)
            self.targets[release.target] = target
        if self._clock is None and self.next_due is not None and self._policy.clock is Clock.EVENT:
            self._clock = EventClock(self.next_due - 1)

    def _finish_deferred(self) -> None:
        for target in self.targets.values():
            target.finish_deferred()

    def _add_in_order(self, reports: Incidents, times: Ints, incomplete: bool = False) -> Iterator[Output]:
        """Apply the reports in order, pausing to publish whenever one reaches the time at which something is due.

        `times` gives the clock's time at each report.
        """
        times = np.maximum.accumulate(times)
        applied = 0
        while (due := self.next_due) is not None:
            position = int(np.searchsorted(times, due))
            if position >= len(times):
                break
            self._apply(reports[applied:position], times[applied:position])
            yield from self._advance(int(times[position]), incomplete)
            applied = position
        self._apply(reports[applied:], times[applied:])

    def _add_or_hold(self, batch: Batch) -> None:
        """Apply the reports from before the next hour, and hold the others until it has been published."""
        due = self.next_due
        if due is not None and (later := batch.received >= due).any():
            self._held.append(batch[later])
            self.heard_at = max(self.heard_at, batch.heard_at)
            batch = batch[~later]
        arrived_at = np.maximum.accumulate(batch.received)
        self._apply(batch.incidents, np.maximum(arrived_at, batch.heard_at))

    def _advance(self, time: int, incomplete: bool) -> Iterator[Output]:
        """Publish the hours up to `time`, and swap in each queued model as the time of its publication is passed."""
        while self.queued and self.queued[0].published_at < time:
            yield from self._publish_until(self.queued[0].published_at, incomplete)
            self._activate(self.queued[0])
            self.queued = self.queued[1:]
        yield from self._publish_until(time, incomplete)

    def _open(self, release: Release) -> Model | None:
        """Return a release's model, or None if it is discarded or damaged."""
        try:
            return self._fetch(release)
        except DiscardedError:
            log.info("%s/%s passes over model %s, which is no longer kept", self.name, release.target, release.model)
            if release.target not in self.targets:
                self._interrupted.setdefault(release.target, None)
        except DamagedError as error:
            log.error("%s/%s cannot use a model: %s", self.name, release.target, error)
            self.refused_models += 1
        return None

    def _activate(self, release: Release) -> None:
        """Put a release's model into service. If it cannot be opened, any model that is in service stays."""
        previous = self.targets.get(release.target)
        if previous is not None and previous.model.id == release.model:
            previous.release = release
            return
        log.info("%s/%s is loading model %s", self.name, release.target, release.model)
        if (model := self._open(release)) is None:
            return
        first_hour = self._first_hour(release, model) if previous is None else previous.next_hour
        target = Target(release, model, first_hour, self.areas, self._awaits_batches)
        target.begin(self.ledger, previous)
        self.targets[release.target] = target
        self._interrupted.pop(release.target, None)
        log.info("%s/%s now uses model %s", self.name, release.target, model.id)
        if max(model.end, previous.model.end if previous else 0) < self.ledger.floor:
            log.warning(
                "Model %s ends before the incidents that this region remembers, so it lacks those up to %s. "
                "Run `nearcast refit`.",
                model.id,
                rfc3339(self.ledger.floor),
            )

    def _first_hour(self, release: Release, model: Model) -> int:
        """Return the first hour to publish, for a target that has no model in service."""
        if (reached := self._interrupted.get(release.target)) is not None:
            earliest = reached
        elif self._policy.clock is Clock.WALL:
            earliest = release.published_at
        elif release.target in self._interrupted:
            # The hours so far belong to models that are no longer kept, and this one must not rewrite them.
            clock_times = EventClock(model.end - 1).see_all(self.ledger.reports)
            earliest = int(clock_times.max(initial=0)) + HOUR
        else:
            earliest = self.ledger.floor + HOUR - 1
        # Hours are counted from the model's end, which need not be a whole hour of UTC.
        return max(model.end, earliest - (earliest - model.end) % HOUR)

    def _update(self, reports: Incidents) -> Change:
        """Apply reports to the ledger and to every target, and return what they changed."""
        change = self.ledger.apply(reports)
        for target in self.targets.values():
            target.update(change)
        return change

    def _apply(self, reports: Incidents, times: Ints) -> None:
        """Apply reports, count their outcomes, and note when the feed last brought news."""
        if not len(reports):
            return
        change = self._update(reports)
        # A feed that only repeats itself is as good as silent.
        if len(change.after):
            self.heard_at = max(self.heard_at, int(times[change.last_position]))
        self.outcomes.update(
            new=len(change.after) - len(change.before),
            revised=len(change.before),
            duplicate=change.duplicates,
            too_old=change.expired,
        )

    def _publish_until(self, time: int, incomplete: bool = False) -> Iterator[Output]:
        """Publish each target's hours that start at or before `time`, then forget ids that are past the horizon."""
        for name, target in self.targets.items():
            if self._policy.clock is Clock.WALL and target.next_hour < time - MAX_CATCH_UP_S:
                skipped = rfc3339(target.next_hour)
                log.error("%s/%s is over a month behind. Skipping the hours from %s to now.", self.name, name, skipped)
                target.next_hour = time - (time - target.next_hour) % HOUR
        # The targets go hour by hour together, because a list may need all of their forecasts for one hour.
        while (start := min((target.next_hour for target in self.targets.values()), default=time + 1)) <= time:
            for target in self.targets.values():
                if target.next_hour == start:
                    yield publish_hour(target, self.ledger, self._policy, self.heard_at, incomplete)
            yield from self.lists.publish(self.targets, self.ledger, self.areas)
        floor = time - self._policy.id_horizon_s
        if self.targets and floor >= self.ledger.floor + _FORGET_EVERY_S:
            self.ledger.forget_before(floor)
            for target in self.targets.values():
                target.forget_before(floor)


def _stored_batch(value: bytes) -> Batch:
    record = record_format.decode(value)
    if not isinstance(record, Batch):
        raise ValueError("bad held reports")
    return record
