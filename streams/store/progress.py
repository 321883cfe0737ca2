"""How far all workers together have passed the input on to the log."""

from dataclasses import dataclass

from nearcast.streams.broker.cluster import Cluster

Place = tuple[str, int]
"""A topic and a partition."""


@dataclass(frozen=True)
class Progress:
    """How far intake has got in one partition: the offsets before `done` need no more reading.

    `readable` stops short of `end` at a transaction that is still open.

    They mean nothing for a partition that is not `online`. A missing topic counts as one such partition.
    """

    done: int = 0
    readable: int = 0
    end: int = 0
    online: bool = True

    @property
    def lag(self) -> int:
        return max(self.end - self.done, 0)


def intake_progress(cluster: Cluster) -> dict[Place, Progress]:
    progress: dict[Place, Progress] = {}
    for name, topic in cluster.describe(cluster.connection.input_topics).items():
        offline = [partition.number for partition in topic.partitions if not partition.online] if topic.exists else [0]
        progress |= {(name, number): Progress(online=False) for number in offline}
        if not (online := [partition.number for partition in topic.partitions if partition.online]):
            continue
        firsts = cluster.beginnings(name, online)
        readable = cluster.ends(name, online)
        ends = cluster.high_watermarks(name, online)
        committed = cluster.committed(cluster.connection.intake_group, name, online)
        for number in online:
            done = max(committed[number][0] if number in committed else 0, firsts[number])
            progress[name, number] = Progress(done, readable[number], ends[number])
    return progress
