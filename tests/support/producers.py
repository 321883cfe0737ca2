"""librdkafka, the client under most producers that are not Java, and the messages that Debezium sends."""

import json
import uuid

from confluent_kafka import KafkaException, Producer

CODECS = ("none", "gzip", "snappy", "lz4", "zstd")
_PATIENCE_S = 240


def encoded(value):
    return value if isinstance(value, bytes | None) else json.dumps(value).encode()


class Librdkafka:
    """Sends pairs of a key and a value to one topic. A value that is not bytes or None goes as JSON."""

    def __init__(self, address, topic):
        self.topic = topic
        self._options = {
            "bootstrap.servers": address,
            "enable.idempotence": True,
            "linger.ms": 50,
            "log_level": 0,
            "reconnect.backoff.max.ms": 500,
            "topic.metadata.refresh.interval.ms": 1000,
        }
        self._producers = {}

    def send(self, pairs, codec="none", **placing):
        """Returns once all are acknowledged. `placing` may give a partition or a timestamp."""
        failures = []
        producer = self._producer(codec, transactional=False)
        self._produce(producer, pairs, on_delivery=lambda error, _: error and failures.append(error), **placing)
        assert not producer.flush(_PATIENCE_S)
        assert not failures

    def begin(self, pairs, codec="none", **placing):
        """Leaves the transaction open, and returns the producer that can end it."""
        producer = self._producer(codec, transactional=True)
        producer.begin_transaction()
        self._produce(producer, pairs, **placing)
        producer.flush(_PATIENCE_S)
        return producer

    def transact(self, pairs, codec="none", commit=True):
        """A transaction that fails is fenced off by a new producer, and sent again."""
        for attempts_left in reversed(range(5)):
            try:
                producer = self.begin(pairs, codec)
                return (producer.commit_transaction if commit else producer.abort_transaction)(_PATIENCE_S)
            except KafkaException:
                self._producers.pop((codec, True), None)
                if not attempts_left:
                    raise
        return None

    def send_somehow(self, rng, pairs, decoys):
        """In a random codec, and half of the time in a transaction. Then `decoys` may be sent and aborted first."""
        codec = str(rng.choice(CODECS))
        if rng.random() < 0.5:
            return self.send(pairs, codec)
        if rng.random() < 0.5:
            self.transact(decoys, codec, commit=False)
        return self.transact(pairs, codec)

    def _produce(self, producer, pairs, **options):
        for key, value in pairs:
            producer.produce(self.topic, encoded(value), encoded(key), **options)

    def _producer(self, codec, transactional):
        if (codec, transactional) not in self._producers:
            options = self._options | {"compression.type": codec}
            if transactional:
                name = uuid.uuid5(uuid.NAMESPACE_URL, f"{self.topic}/{codec}").hex
                options |= {"transactional.id": name, "transaction.timeout.ms": _PATIENCE_S * 1000}
            producer = Producer(options)
            if transactional:
                producer.init_transactions(_PATIENCE_S)
            self._producers[codec, transactional] = producer
        return self._producers[codec, transactional]


def unkeyed(values):
    return [(None, value) for value in values]


def debezium(op, before, after, changed_ms, schema=False):
    """A change as Debezium's JSON converter writes it, with or without `schemas.enable`."""
    source = {"version": "3.0.0.Final", "connector": "postgresql", "ts_ms": changed_ms, "db": "cad", "table": "calls"}
    payload = {
        "before": before,
        "after": after,
        "source": source,
        "op": op,
        "ts_ms": changed_ms + 5,
        "transaction": None,
    }
    return {"schema": {"type": "struct", "name": "cad.calls.Envelope"}, "payload": payload} if schema else payload
