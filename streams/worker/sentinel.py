"""Watches for what keeps a worker from publishing as it should, and that no stage would notice by itself."""

import asyncio
import logging
import time
from collections.abc import Iterator

from nearcast.model.data.times import rfc3339
from nearcast.streams.broker.background import Background
from nearcast.streams.broker.connection import Connection
from nearcast.streams.broker.contact import Contact
from nearcast.streams.broker.errors import RefusedError
from nearcast.streams.broker.login import check_login
from nearcast.streams.broker.metadata import Topic
from nearcast.streams.broker.topics.audit import Severity, audit_replicas, audit_settings, refuse_problems
from nearcast.streams.broker.topics.plan import planned_topics
from nearcast.streams.config import Clock, Pace, Policy
from nearcast.streams.state.products.table import PRODUCTS
from nearcast.streams.state.records import Release
from nearcast.streams.state.region import Region
from nearcast.streams.store.checkpoints import require_proof
from nearcast.streams.store.model_store import ModelStore
from nearcast.streams.store.progress import Place, intake_progress
from nearcast.streams.worker.processor import Processor
from nearcast.streams.worker.wall_clock import holdup

log = logging.getLogger(__name__)

_ROUND_S = 2
_AUDIT_EVERY_S = 30
_LATE_BY_S = 60
# One broker's view may be out of date, and one refused login may be the broker's own trouble.
_ROUNDS_TO_BELIEVE = 2
_REFUSED_LOGINS = 3


class Sentinel:
    """Checks the topics, intake, the models and the hours, every few seconds.

    `reasons` says what is wrong now. A fault that only a restart mends is raised.
    """

    def __init__(self, connection: Connection, contact: Contact, policy: Policy, pace: Pace) -> None:
        self._connection = connection
        self._contact = contact
        self._policy = policy
        self._wait_s = pace.intake_wait_s
        self._background = Background("sentinel", connection, contact)
        self._cluster = self._background.cluster
        self._store = ModelStore(self._cluster)
        self._own = [plan.name for plan in planned_topics(connection)]
        self._names = self._own + connection.foreign_topics
        self._at_start: dict[str, Topic] = {}
        self._rounds_changed = 0
        self._refused_logins = 0
        self._audited_at = 0.0
        self._unsafe: list[str] = []
        self._min_in_sync: dict[str, int] = {}
        self._still_since: dict[Place, tuple[int, float]] = {}
        self._listed: list[tuple[Release, int, int]] = []
        self.reasons: list[str] = []
        self.intake_lag = 0

    async def admit(self) -> None:
        """Raise unless the topics are safe and every checkpoint follows from the log. Nothing is written before."""
        await self._background.run(self._admit)

    async def run(self, processor: Processor) -> None:
        try:
            while True:
                earlier = self._listed
                reasons = await self._background.run(self._look)
                reasons += self._of_models(earlier, processor)
                reasons += self._of_hours(processor.regions())
                reasons += processor.publisher.refusals.values()
                self._announce(reasons)
                await asyncio.sleep(_ROUND_S)
        finally:
            self._background.close()

    def _admit(self) -> None:
        self._at_start = self._cluster.describe(self._names)
        absent = [name for name in self._connection.optional_topics if not self._at_start[name].exists]
        self._own = [name for name in self._own if name not in absent]
        self._names = self._own + self._connection.foreign_topics
        for name in self._connection.foreign_topics:
            if not self._at_start[name].exists:
                raise RefusedError(
                    f"The input topic {name} does not exist, or this user may not see it. Check its name, and that "
                    "this user has Read on it."
                )
        findings = audit_settings(self._cluster, self._names, self._policy.top_n)
        refuse_problems(findings)
        for finding in findings:
            log.warning("%s", finding)
        for partition in range(self._cluster.log_partitions):
            require_proof(self._cluster, partition)

    def _announce(self, reasons: list[str]) -> None:
        if reasons and len(reasons) != len(self.reasons):
            log.warning("Not ready. %s", " ".join(reasons))
        elif self.reasons and not reasons:
            log.info("That is mended.")
        self.reasons = reasons

    def _look(self) -> list[str]:
        """Make one round of the checks that ask Kafka, and return what is wrong."""
        topics = self._cluster.describe(self._names)
        self._require_same_topics(topics)
        if time.monotonic() - self._audited_at > _AUDIT_EVERY_S:
            self._audit(topics)
        reasons = list(self._unsafe)
        unused = [self._connection.topic_of(product.name) for product in PRODUCTS if not product.is_on(self._policy)]
        for name, topic in topics.items():
            if not topic.exists:
                reasons.append(f"{name} no longer exists, or this user may no longer see it.")
            elif name not in unused:
                reasons += map(str, audit_replicas(topic, self._min_in_sync.get(name, 0)))
        # Looking further would wait for the partitions that are offline, and nothing would say why.
        needed = topics[self._connection.log], topics[self._connection.releases]
        if all(topic.exists and all(partition.online for partition in topic.partitions) for topic in needed):
            reasons += self._of_intake()
            self._list_models()
        if reasons or self._contact.problems:
            self._require_login()
        return reasons

    def _require_same_topics(self, topics: dict[str, Topic]) -> None:
        changes = list(self._changes_in(topics))
        self._rounds_changed = self._rounds_changed + 1 if changes else 0
        if self._rounds_changed >= _ROUNDS_TO_BELIEVE:
            raise RefusedError(
                f"{' '.join(changes)} Start the worker again: it makes any missing topic with the right settings, and "
                "checks its state against the log."
            )

    def _changes_in(self, topics: dict[str, Topic]) -> Iterator[str]:
        for name in self._own:
            topic = topics[name]
            earlier = self._at_start[name]
            if topic.hidden:
                yield f"This user may no longer see {name}; restore the ACLs that `nearcast topics` prints."
            elif not topic.exists or topic.replaces(earlier.id):
                yield f"{name} was deleted."
            elif name == self._connection.log and len(topic.partitions) != len(earlier.partitions):
                yield f"Partitions were added to {name}."

    def _audit(self, topics: dict[str, Topic]) -> None:
        findings = audit_settings(self._cluster, self._names, self._policy.top_n)
        self._unsafe = [str(finding) for finding in findings if finding.level is Severity.PROBLEM]
        only_read = self._connection.incidents, self._connection.models, self._connection.releases
        written = [name for name in self._own if name not in only_read and topics[name].exists]
        settings = self._cluster.settings(written)
        self._min_in_sync = {name: int(settings[name].get("min.insync.replicas", 1)) for name in written}
        self._audited_at = time.monotonic()

    def _of_intake(self) -> list[str]:
        """Return a reason for each input partition on which intake is behind and has stood still too long."""
        progress = intake_progress(self._cluster)
        self.intake_lag = sum(each.lag for each in progress.values())
        now = time.monotonic()
        earlier = self._still_since
        self._still_since = {}
        reasons = []
        for place, each in progress.items():
            if not each.lag:
                continue
            done, since = earlier.get(place, (each.done, now))
            since = since if done == each.done else now
            self._still_since[place] = each.done, since
            if now - max(since, self._contact.troubled_at) > self._wait_s:
                reasons.append(holdup(place, each, self._wait_s))
        return reasons

    def _list_models(self) -> None:
        """Note each live release with its partition, and an offset that the log had reached after it was listed."""
        live = self._store.live()
        ends = self._cluster.ends(self._connection.log, range(self._cluster.log_partitions))
        partitions = [self._cluster.partition_of(release.region) for release in live]
        self._listed = [(release, p, ends[p]) for release, p in zip(live, partitions, strict=True)]

    def _require_login(self) -> None:
        """Try a new login, and raise once several have been refused.

        The clients that are still connected cannot tell that a new connection would be refused.
        """
        try:
            check_login(self._connection)
        except RefusedError:
            self._refused_logins += 1
            if self._refused_logins >= _REFUSED_LOGINS:
                raise
        except OSError:
            return
        else:
            self._refused_logins = 0

    def _of_models(self, earlier: list[tuple[Release, int, int]], processor: Processor) -> list[str]:
        """Return a reason for each listed model that is not in service, though its shard has read past its release."""
        still_live = {release for release, _, _ in self._listed}
        owned = processor.owned
        reasons = []
        for release, partition, end in earlier:
            if release not in still_live or partition not in owned or owned[partition].shard.position < end:
                continue
            if not _serves(owned[partition].shard.regions.get(release.region), release):
                reasons.append(
                    f"Model {release.model} is listed for {release.region}/{release.target}, but is not in service. "
                    "Publish it again, or run `nearcast rollback`."
                )
        return reasons

    def _of_hours(self, regions: list[Region]) -> list[str]:
        """Return a reason if a forecast on the wall clock is overdue."""
        if self._policy.clock is not Clock.WALL:
            return []
        due = [(hour, region.name) for region in regions if (hour := region.next_due) is not None]
        if not due or min(due)[0] > time.time() - self._wait_s - _LATE_BY_S:
            return []
        hour, name = min(due)
        return [f"The forecast of {name} that was due at {rfc3339(hour)} is not published yet."]


def _serves(region: Region | None, listed: Release) -> bool:
    """Whether a region serves the listed release or a later one.

    An older model that stands in for a damaged one still serves, and the damage has an alert of its own.
    """
    if region is None:
        return False
    held = [release for release in region.releases if release.target == listed.target]
    current = any(r.model == listed.model or r.published_at >= listed.published_at for r in held)
    return current or (bool(held) and region.refused_models > 0)
