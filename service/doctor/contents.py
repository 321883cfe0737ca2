"""Checks of what nearcast has stored: its models, its checkpoints and its positions."""

import time
from collections.abc import Iterator

from nearcast.model.compiled.definition import Model
from nearcast.model.data.errors import DamagedError
from nearcast.model.data.times import DAY, rfc3339
from nearcast.service.settings import Settings
from nearcast.streams.broker.cluster import Cluster
from nearcast.streams.broker.metadata import Topic
from nearcast.streams.broker.topics.audit import CheckResult, fine, problem, warning
from nearcast.streams.config import Clock
from nearcast.streams.store.checkpoints import require_proof, summary_of
from nearcast.streams.store.model_store import ModelStore
from nearcast.streams.store.positions import starts_of

Models = dict[str, list[Model]]
"""The live models of some regions."""

_OLD_MODEL_DAYS = 120
_MODELS_HELD = 50
_TRANSACTION_WAIT_S = 3


def of_models(cluster: Cluster, settings: Settings, readable: set[str], models: Models) -> Iterator[CheckResult]:
    """Check that every live model opens and, on the wall clock, is not old.

    The first `_MODELS_HELD` that open are put into `models`, for the check of the input.
    """
    store = ModelStore(cluster)
    live = store.live() if cluster.connection.releases in readable else []
    if not live:
        yield warning("No model is published, so there will be no forecast.", "Run `nearcast publish-model`.")
    opened = 0
    for release in live:
        name = f"{release.region}/{release.target}"
        held = models.setdefault(release.region, [])
        try:
            model = store.fetch(release)
        except DamagedError as error:
            yield problem(f"The live model of {name} does not open: {error}.", "")
            continue
        opened += 1
        if opened <= _MODELS_HELD:
            held.append(model)
        if settings.clock is Clock.WALL and model.end < time.time() - _OLD_MODEL_DAYS * DAY:
            yield warning(
                f"The model of {name} was fitted on the time up to {rfc3339(model.end)}.",
                "Run `nearcast refit`, or fit a newer one.",
            )
    if opened:
        yield fine(f"{opened} live model(s) open.")


def of_state(cluster: Cluster, topics: dict[str, Topic], readable: set[str]) -> Iterator[CheckResult]:
    """Check that the checkpoints follow from the log, and that intake can go on from its positions."""
    connection = cluster.connection
    checkpointed = range(len(topics[connection.checkpoints].partitions))
    if not topics[connection.log].exists and any(summary_of(cluster, p).position for p in checkpointed):
        yield problem(f"There are checkpoints, but {connection.log} is gone.", "Run `nearcast recover`.")
    if connection.log not in readable or len(checkpointed) != cluster.log_partitions:
        return
    for partition in checkpointed:
        require_proof(cluster, partition)
        position = summary_of(cluster, partition).position
        if (first := cluster.beginnings(connection.log, [partition])[partition]) > position:
            yield warning(
                f"Offsets {position} to {first - 1} of {connection.log} partition {partition} have expired, and no "
                "checkpoint covers them.",
                "A worker will go on without them. Send that period's incidents again.",
            )
    yield fine("Every checkpoint follows from the log.")
    for name in readable.intersection(connection.input_topics):
        numbers = [partition.number for partition in topics[name].partitions]
        yield from _of_positions(cluster, topics[name], numbers)
        yield from _of_transactions(cluster, name, numbers)


def _of_positions(cluster: Cluster, topic: Topic, numbers: list[int]) -> Iterator[CheckResult]:
    for start in starts_of(cluster, topic, numbers):
        if start.loss is not None:
            yield warning(str(start.loss), "")
        if start.rewound is not None:
            yield warning(
                f"{topic.name} partition {start.position.partition} will be read again, because {start.rewound}.",
                "Repeats change nothing, but what has expired from it cannot be read again.",
            )


def _of_transactions(cluster: Cluster, name: str, numbers: list[int]) -> Iterator[CheckResult]:
    """Warn of each partition in which a transaction holds messages back, and still does after a short wait."""
    ends = cluster.high_watermarks(name, numbers)
    before = cluster.ends(name, numbers)
    if held := [number for number in numbers if before[number] < ends[number]]:
        time.sleep(_TRANSACTION_WAIT_S)
        after = cluster.ends(name, held)
        for number in (number for number in held if after[number] == before[number]):
            yield warning(
                f"A transaction is open at offset {after[number]} of {name} partition {number}, and holds back "
                f"{ends[number] - after[number]} offset(s).",
                "If it stays open, have its producer commit or abort it. Each hour waits, then goes out incomplete.",
            )
