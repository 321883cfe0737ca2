"""Carries a shard over records that left the log before it applied them."""

from dataclasses import replace

from nearcast.streams.broker.log_store import LogStore
from nearcast.streams.state.records import Record, Release
from nearcast.streams.state.shard import Shard
from nearcast.streams.store.region_log import read_log
from nearcast.streams.store.release_index import ReleaseIndex


def expired_publications(
    log_store: LogStore, release_index: ReleaseIndex, partition: int, shard: Shard, only: str | None = None
) -> list[Record]:
    """The models, areas and lists that were in force where the log now begins, and that the shard may lack.

    The release index outlives the log, so they can be taken from there. With `only`, those of that region alone.
    """
    in_log: set[Release] = set()
    begins_at = None
    for stored, record in read_log(log_store, partition):
        begins_at = begins_at or stored.timestamp // 1000
        if isinstance(record, Release):
            in_log.add(record)
    listed = [r for r in release_index.entries(only).values() if log_store.partition_of(r.region) == partition]
    in_force: dict[tuple[str, str], Release] = {}
    reached_log: set[tuple[str, str]] = set()
    for release in listed:
        name = release.region, release.target
        if release in in_log:
            reached_log.add(name)
        elif name not in reached_log:
            in_force[name] = release
    held = {(release.region, release.digest) for release in shard.releases}
    # The hours before the log begins cannot be forecast as they were, so they must not be published again.
    releases = [
        replace(release, published_at=max(release.published_at, begins_at or 0))
        for release in in_force.values()
        if (release.region, release.digest) not in held
    ]
    regions = dict.fromkeys(release.region for release in listed)
    return [*(setup for region in regions for setup in release_index.setups(region)), *releases]
