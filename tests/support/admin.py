"""What a cluster's operator does, through librdkafka rather than nearcast's own client."""

import time
from functools import cached_property

from confluent_kafka import KafkaException
from confluent_kafka.admin import AdminClient, AlterConfigOpType, ConfigEntry, ConfigResource, NewPartitions, NewTopic

_SETTLE_S = 30


def _done(futures):
    for future in futures.values():
        future.result(60)


def _until(condition):
    deadline = time.monotonic() + _SETTLE_S
    while not condition():
        assert time.monotonic() < deadline, "the brokers did not take up a change"
        time.sleep(0.05)


class Admin:
    """Each change is visible to clients by the time that its method returns."""

    def __init__(self, cluster):
        self._cluster = cluster

    @cached_property
    def client(self):
        return AdminClient({"bootstrap.servers": self._cluster.connection.broker, "log_level": 0})

    def create(self, name, partitions=1, settings=None, assignment=None):
        placed = {"replica_assignment": assignment} if assignment else {"replication_factor": -1}
        _done(self.client.create_topics([NewTopic(name, partitions, config=settings or {}, **placed)]))
        _until(lambda: self._online(name) == partitions)

    def delete(self, name):
        _done(self.client.delete_topics([name]))
        _until(lambda: not self._online(name))

    def recreate(self, name, partitions=1, settings=None, assignment=None):
        self.delete(name)
        self.create(name, partitions, settings, assignment)

    def add_partitions(self, name, total):
        _done(self.client.create_partitions([NewPartitions(name, total)]))
        _until(lambda: self._online(name) == total)

    def configure(self, name, settings):
        entries = [ConfigEntry(k, str(v), incremental_operation=AlterConfigOpType.SET) for k, v in settings.items()]
        _done(self.client.incremental_alter_configs([ConfigResource("topic", name, incremental_configs=entries)]))
        _until(lambda: {k: str(v) for k, v in settings.items()}.items() <= self._cluster.settings([name])[name].items())

    def forget_group(self, group):
        """As when its offsets expire. Its members must have left."""

        def forgotten():
            try:
                _done(self.client.delete_consumer_groups([group]))
            except KafkaException:
                return False
            return True

        _until(forgotten)

    def leader_of(self, name, partition):
        described = self._cluster.clients.attempt(
            "describe", lambda: self._cluster.clients.admin.describe_topics([name])
        )
        return next(p["leader_id"] for p in described[0]["partitions"] if p["partition_index"] == partition)

    def _online(self, name):
        return sum(partition.online for partition in self._cluster.describe([name])[name].partitions)
