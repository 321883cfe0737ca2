"""What Kafka says about a topic."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Partition:
    """What Kafka says about one partition.

    `epoch` rises at each change of leader, which is the only time at which a partition can lose its tail.
    """

    number: int
    online: bool
    epoch: int
    replicas: int
    in_sync: int


@dataclass(frozen=True)
class Topic:
    """What Kafka says about one topic.

    A topic that does not exist has no partitions. Nor has one that is `hidden`, which the user may not describe.

    `id` changes when a topic is deleted and made again. It and `rights` are None where the broker does not tell them.
    """

    name: str
    id: str | None
    partitions: tuple[Partition, ...]
    hidden: bool
    rights: frozenset[str] | None

    @property
    def exists(self) -> bool:
        return bool(self.partitions)

    @property
    def generation(self) -> tuple[str | None, tuple[int, ...]]:
        """The topic's id and its partitions' epochs.

        While this stays the same, the topic has lost no acknowledged record.
        """
        return self.id, tuple(partition.epoch for partition in self.partitions)

    def replaces(self, earlier_id: str | None) -> bool:
        """Whether this is known to be another topic than the one that had that id."""
        return None not in (self.id, earlier_id) and self.id != earlier_id
