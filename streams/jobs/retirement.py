"""Takes a target, or a whole region, out of service."""

from nearcast.streams.broker.log_store import LogStore
from nearcast.streams.state.records import SETUP_ROLES, Release, Retire
from nearcast.streams.store.model_store import ModelStore
from nearcast.streams.store.region_log import append
from nearcast.streams.store.release_index import areas_key


def retire(log_store: LogStore, region: str, target: str | None) -> list[Release]:
    """Retire a target, or the whole region without one, and return the releases whose models were discarded.

    They are unlisted first, because a worker reports a fault if a listed model is out of service or missing.
    """
    store = ModelStore(log_store)
    entries = store.release_index.entries(region, target)
    areas = [areas_key(region, role) for role in SETUP_ROLES] if target is None else []
    store.release_index.remove([*entries, *areas])
    append(log_store, [Retire(region, target)])
    store.discard(entries.values())
    return list(entries.values())
