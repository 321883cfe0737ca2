"""How a watch's reports reach the region log, on each of the two stores."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import polars as pl

from nearcast.model.data.incidents import Incidents
from nearcast.service.jobs.replay import send_incidents
from nearcast.service.watch.storage.manifest import LOCAL
from nearcast.streams.broker.log_store import LogStore
from nearcast.streams.config import Clock
from nearcast.streams.feed.validation import reported_by_receipt
from nearcast.streams.state.records import Batch
from nearcast.streams.store.local import LocalStore
from nearcast.streams.store.region_log import append


@dataclass(frozen=True)
class Feed:
    """A store, and the way into its log. `name` tells it from any other store that the watch may have used.

    `send` takes reports and their ids, and returns when they are durable. A failure raises `NearcastError`.
    """

    name: str
    log_store: LogStore
    send: Callable[[Incidents, pl.Series], None]


def kafka_feed(cluster: LogStore, region: str) -> Feed:
    """Reports go to the incidents topic, and a worker's intake puts them into the log."""
    name = f"{cluster.connection.prefix} at {cluster.connection.broker}"
    return Feed(name, cluster, partial(send_incidents, cluster, region))


def local_feed(store: LocalStore, region: str, clock: Clock) -> Feed:
    """Reports go straight into the log, as intake would put them there."""

    def send(reports: Incidents, _ids: pl.Series) -> None:
        batch = Batch(region, reports.trimmed(), np.full(len(reports), int(time.time())))
        append(store, [batch if clock is Clock.EVENT else reported_by_receipt(batch)])

    return Feed(LOCAL, store, send)
