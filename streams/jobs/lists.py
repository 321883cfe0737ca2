"""Puts the settings of a region's own lists on its log, and lists them."""

from collections.abc import Sequence

from nearcast.model.data.errors import NearcastError
from nearcast.streams.broker.log_store import LogStore
from nearcast.streams.limits import MAX_LISTS
from nearcast.streams.state import record_format
from nearcast.streams.state.list_settings import ListSettings
from nearcast.streams.state.products.table import LISTS
from nearcast.streams.state.records import ListSetup
from nearcast.streams.store.release_index import ReleaseIndex, areas_key


def lists_of(log_store: LogStore, region: str) -> dict[str, ListSettings]:
    """The settings of a region's lists, by name."""
    setups = (record for record in ReleaseIndex(log_store).setups(region) if isinstance(record, ListSetup))
    return {settings.name: settings for setup in setups for settings in setup.lists}


def publish_lists(log_store: LogStore, region: str, lists: Sequence[ListSettings]) -> None:
    """Make these the region's only lists, in the log and in the release index."""
    topics = log_store.connection
    if len(lists) > MAX_LISTS:
        raise NearcastError(f"A region has at most {MAX_LISTS} lists. Remove one of {region}'s first.")
    setup = ListSetup(region, tuple(lists))
    value = record_format.encode(setup)
    if len(value) > (room_bytes := min(log_store.room(topics.log), log_store.room(topics.releases))):
        raise NearcastError(
            f"The settings of {region}'s lists take {len(value):,} bytes, and the limit is {room_bytes:,}. "
            "Give fewer sites."
        )
    if lists and not log_store.has_topic(topic := topics.topic_of(LISTS.name)):
        raise NearcastError(
            f"Lists go to the topic {topic}, which this user can neither see nor create. `nearcast topics` prints the "
            "topics and ACLs to ask for."
        )
    log_store.write(topics.log, [(region.encode(), value)], log_store.partition_of(region))
    log_store.write(topics.releases, [(areas_key(region, setup.role), value)], 0)
