"""Creates the topics that do not exist yet."""

from typing import Any

from kafka.errors import TopicAlreadyExistsError, for_code

from nearcast.model.errors import NearcastError
from nearcast.model.times import DAY, HOUR
from nearcast.streams.config import Connection

_READY_WITHIN_MS = 60_000


def ensure_topics(admin: Any, c: Connection) -> dict[str, Any]:
    """Returns the description of the log, whose partitions the checkpoints must mirror."""
    compacted = {"cleanup.policy": "compact"}
    # Order across partitions is undefined, so the public topics have one unless users make more.
    topics: dict[str, tuple[int, dict[str, str]]] = {
        # The broker's own stamp says in which hour a report arrived, however late a worker reads it.
        c.incidents: (1, {"message.timestamp.type": "LogAppendTime"}),
        **{name: (1, {}) for name in (c.forecasts, c.outlooks, c.calibration, c.rejected)},
        c.models: (1, compacted),
        c.releases: (1, compacted),
        c.log: (c.partitions, {"retention.ms": str(c.log_retention_days * DAY * 1000)}),
    }
    create_missing(admin, topics, c.replication)
    log: dict[str, Any] = admin.describe_topics([c.log])[0]
    short_segments = {"segment.ms": str(6 * HOUR * 1000), "segment.bytes": str(128 << 20)}
    create_missing(admin, {c.checkpoints: (len(log["partitions"]), compacted | short_segments)}, c.replication)
    if len(admin.describe_topics([c.checkpoints])[0]["partitions"]) != len(log["partitions"]):
        raise NearcastError(
            f"{c.log} and {c.checkpoints} differ in their number of partitions. A region's history stays in the "
            "partition that it began in, so the number cannot change: use a new topic prefix."
        )
    return log


def create_missing(admin: Any, topics: dict[str, tuple[int, dict[str, str]]], replication: int) -> None:
    existing = set(admin.list_topics())
    missing = {
        name: {"num_partitions": count, "replication_factor": replication, "configs": configs}
        for name, (count, configs) in topics.items()
        if name not in existing
    }
    if missing:
        for result in admin.create_topics(missing, raise_errors=False)["topics"]:
            if result["error_code"] not in (0, TopicAlreadyExistsError.errno):
                raise for_code(result["error_code"])(f"creating {result['name']}: {result['error_message']}")
    admin.wait_for_topics(list(topics), _READY_WITHIN_MS)
