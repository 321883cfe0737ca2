"""What the compacted topics hold."""

from nearcast.streams.store import chunks


def held_now(stack, topic):
    """Every record that the topic still gives to a reader."""
    partitions = stack.cluster.topic(topic).partitions
    return [stored for partition in partitions for stored in stack.cluster.read(topic, partition.number)]


def whole_values(records):
    assembler = chunks.Assembler()
    return [data for stored in records if (data := assembler.add(stored.value))]


def live_values(stack, topic):
    """Those that compaction will keep."""
    return whole_values({stored.key: stored for stored in held_now(stack, topic)}.values())


def compact_now(stack, topic):
    """Kafka compacts a segment only once a newer one has begun, which a write prompts."""
    stack.admin.configure(topic, {"max.compaction.lag.ms": 100, "min.cleanable.dirty.ratio": 0.0})
    for partition in stack.cluster.topic(topic).partitions:
        stack.cluster.write(topic, [(b"prompt", None)], partition.number)
