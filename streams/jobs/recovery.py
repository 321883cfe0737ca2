"""Joins the checkpoints to a log that lost its tail, or was made again. No worker may run meanwhile."""

from dataclasses import dataclass

import numpy as np

from nearcast.streams.broker.cluster import Cluster
from nearcast.streams.config import Policy
from nearcast.streams.state.marks import mark_of
from nearcast.streams.state.records import Record
from nearcast.streams.state.shard import Shard
from nearcast.streams.store.checkpoints import Checkpoints, fault_of, summary_of
from nearcast.streams.store.model_store import ModelStore
from nearcast.streams.store.positions import POSITIONS_PARTITION, Position, stored_positions
from nearcast.streams.store.region_log import Logged, append, copy_of, logged_regions


@dataclass(frozen=True)
class Recovered:
    """What recovery did to one partition. `copied` counts the reports that only the checkpoint still held."""

    partition: int
    fault: str
    regions: list[str]
    copied: int


def broken_partitions(cluster: Cluster) -> dict[int, str]:
    """Return the partitions whose newest checkpoint does not follow from the log, and what happened to the log."""
    faults = {p: fault_of(cluster, p, summary_of(cluster, p)) for p in range(cluster.log_partitions)}
    return {partition: fault for partition, fault in faults.items() if fault}


def recover(cluster: Cluster, policy: Policy) -> list[Recovered]:
    """Mend every broken partition, and return what was done to each.

    Each checkpoint is written last, so a recovery that is cut short can be run again.
    """
    broken = broken_partitions(cluster)
    if broken:
        _ask_for_rereading(cluster)
    return [_recover_partition(cluster, policy, partition, fault) for partition, fault in broken.items()]


def _ask_for_rereading(cluster: Cluster) -> None:
    """Mark every position of the input, so that intake reads it all again.

    Intake may have passed on more than the checkpoints or the log now hold.
    """
    for name, topic in cluster.describe(cluster.connection.input_topics).items():
        numbers = [partition.number for partition in topic.partitions]
        stored = stored_positions(cluster, name, numbers) if numbers else {}
        committed = cluster.committed(cluster.connection.intake_group, name, numbers) if numbers else {}
        for number, (offset, _) in committed.items():
            stored.setdefault(number, Position(topic=name, partition=number, topic_id=topic.id, offset=offset))
        positions = [position.model_copy(update={"reread": True}) for position in stored.values()]
        cluster.write(cluster.connection.checkpoints, [(p.key, p.encode()) for p in positions], POSITIONS_PARTITION)


def _recover_partition(cluster: Cluster, policy: Policy, partition: int, fault: str) -> Recovered:
    store = ModelStore(cluster)
    checkpoints = Checkpoints(cluster, policy, store.fetch)
    shard = checkpoints.load_unproven(partition)
    logged = logged_regions(cluster, partition)
    live = [release for release in store.live() if cluster.partition_of(release.region) == partition]

    # The state takes what the log holds, and the log takes what only the state holds.
    for name, held in logged.items():
        _absorb(shard, [*copy_of(name, held.reports), *held.erasures, *held.setups.values()])
    copied = 0
    for name, region in shard.regions.items():
        reports = region.ledger.reports
        identity = ["key", "revision", "retracted"]
        in_log = logged.get(name, Logged()).standing.rows[identity]
        lost = reports[~np.isin(reports.rows[identity], in_log)]
        append(cluster, copy_of(name, lost))
        copied += len(lost)

    _join_to_the_end(cluster, partition, shard)
    regions = dict.fromkeys(release.region for release in live)
    append(cluster, [*(setup for name in regions for setup in store.release_index.setups(name)), *live])
    checkpoints.replace_all(partition, shard)
    return Recovered(partition, fault, list(shard.regions), copied)


def _absorb(shard: Shard, given: list[Record]) -> None:
    for record in given:
        for _ in shard.take(record):
            raise AssertionError("copies, erasures and areas publish nothing")


def _join_to_the_end(cluster: Cluster, partition: int, shard: Shard) -> None:
    """Make a shard follow from the log as it is now, by moving its position to the log's end."""
    name = cluster.connection.log
    end = cluster.bounds(name, partition)[1]
    last = cluster.record_at(name, partition, end - 1) if end else None
    shard.log_id = cluster.topic(name).id
    shard.position = end
    shard.last = None if last is None else mark_of(last.offset, last.value)
    shard.erased_to = 0
