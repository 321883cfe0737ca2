"""The topics and rights that nearcast needs. It creates topics from this plan, and `nearcast topics` prints it."""

from dataclasses import dataclass, field
from enum import StrEnum

from nearcast.model.data.times import DAY, HOUR
from nearcast.streams.broker.connection import Connection

COMPACTION_LAG_S = DAY


@dataclass(frozen=True)
class TopicPlan:
    """How to create one topic.

    Without its `required` settings a topic may lose data. It does without any `preferred` one that is refused.
    """

    name: str
    partitions: int = 1
    required: dict[str, str] = field(default_factory=dict)
    preferred: dict[str, str] = field(default_factory=dict)


class UserRole(StrEnum):
    """A kind of Kafka user, with rights of its own. docs/operate/kafka.md says which commands each role runs."""

    WORKER = "worker"
    ANALYST = "analyst"
    FEED = "feed"
    OPERATOR = "operator"


@dataclass(frozen=True)
class Grant:
    """A role's right to some operations on a topic or a group. With `prefixed`, on all whose names begin so."""

    role: UserRole
    operations: tuple[str, ...]
    resource: str
    name: str
    prefixed: bool = False


def planned_topics(connection: Connection, log_partitions: int | None = None) -> list[TopicPlan]:
    """Return the plans of the topics that nearcast creates.

    That leaves out the lattice topic, which most deployments never use, and other people's input topics.
    """
    partitions = log_partitions or connection.partitions
    compacted = {"cleanup.policy": "compact"}
    # This bounds how long a discarded model or an erased incident stays on disk.
    prompt_compaction = {"max.compaction.lag.ms": str(COMPACTION_LAG_S * 1000)}
    short_segments = {"segment.ms": str(6 * HOUR * 1000), "segment.bytes": str(128 << 20)}
    long_history = {
        "cleanup.policy": "delete",
        "retention.ms": str(connection.log_retention_days * DAY * 1000),
        "retention.bytes": "-1",
    }
    # The broker's own stamp says in which hour a report arrived, however late a worker reads it.
    stamped = {"message.timestamp.type": "LogAppendTime"}
    outputs = *connection.product_topics, connection.rejected
    plans = [
        TopicPlan(connection.incidents, 1, {"cleanup.policy": "delete"}, stamped),
        *map(TopicPlan, outputs),
        TopicPlan(connection.log, partitions, long_history),
        TopicPlan(connection.checkpoints, partitions, compacted, short_segments | prompt_compaction),
        TopicPlan(connection.models, 1, compacted, prompt_compaction),
        TopicPlan(connection.releases, 1, compacted),
    ]
    return [plan for plan in plans if plan.name not in connection.foreign_topics]


def planned_grants(connection: Connection) -> list[Grant]:
    """Return the rights that each role needs."""
    c = connection
    stores = c.log, c.models, c.releases
    outputs = *c.product_topics, c.rejected

    def on_topics(role: UserRole, operations: str, *names: str) -> list[Grant]:
        return [Grant(role, tuple(operations.split()), "topic", name) for name in names]

    def may_look(role: UserRole) -> Grant:
        return Grant(role, ("Describe", "DescribeConfigs"), "topic", f"{c.prefix}.", prefixed=True)

    return [
        may_look(UserRole.WORKER),
        *on_topics(UserRole.WORKER, "Read", *c.input_topics, *stores, c.checkpoints),
        *on_topics(UserRole.WORKER, "Write", c.log, c.checkpoints, *outputs),
        *(Grant(UserRole.WORKER, ("Read",), "group", group) for group in (c.intake_group, c.processor_group)),
        may_look(UserRole.ANALYST),
        *on_topics(UserRole.ANALYST, "Read Write", *stores),
        *on_topics(UserRole.ANALYST, "Read", c.checkpoints),
        may_look(UserRole.FEED),
        *on_topics(UserRole.FEED, "Write", c.incidents),
        may_look(UserRole.OPERATOR),
        *on_topics(UserRole.OPERATOR, "Read Write", *stores, c.checkpoints, c.rejected),
        *on_topics(UserRole.OPERATOR, "Delete", c.log, c.rejected),
        *on_topics(UserRole.OPERATOR, "Describe", *c.input_topics),
        Grant(UserRole.OPERATOR, ("Describe",), "group", c.intake_group),
    ]
