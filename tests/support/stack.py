"""nearcast's real processes around a broker, under a topic prefix of their own."""

import json
import os
import subprocess
import sys
import tempfile
import time
import urllib.error
import urllib.request
import uuid
from contextlib import contextmanager
from pathlib import Path

from kafka import TopicPartition
from prometheus_client.parser import text_string_to_metric_families

from nearcast.service.embedded_broker import free_port
from nearcast.service.replay import send_incidents
from nearcast.streams.broker.cluster import Cluster
from nearcast.streams.config import Connection
from nearcast.streams.store.model_store import ModelStore
from tests.support.brokers import ApacheKafka

NEARCAST = str(Path(sys.executable).with_name("nearcast"))
_DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def wait_for(condition, what, seconds=120):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        if time.monotonic() > deadline:
            raise AssertionError(f"gave up waiting for {what}")
        time.sleep(0.05)
    return result


class WorkerProcess:
    def __init__(self, folder, log, environment, flags):
        self.http, self.data, self.log = f"127.0.0.1:{free_port()}", folder, log
        command = [NEARCAST, "serve", "--http", self.http, "--data", folder, *flags]
        with self.log.open("wb") as file:
            self.process = subprocess.Popen(command, env=environment, stdout=file, stderr=file)

    def get(self, path, **headers):
        """Status and body, or 0 and nothing while the server is not up."""
        assert self.process.poll() is None, self.log.read_text()
        try:
            with _DIRECT.open(
                urllib.request.Request(f"http://{self.http}{path}", headers=headers), timeout=30
            ) as response:
                return response.status, response.read().decode()
        except urllib.error.HTTPError as error:
            return error.code, error.read().decode()
        except OSError:
            return 0, ""

    def json(self, path):
        status, body = self.get(path)
        assert status == 200, body
        return json.loads(body)

    def owned(self):
        return [region for region in self.json("/v1/regions")["regions"] if region["owned"]]

    def wait_ready(self):
        wait_for(lambda: self.get("/readyz")[0] == 200, "the worker to be ready")
        return self

    def metric(self, name, **labels):
        for family in text_string_to_metric_families(self.get("/metrics")[1]):
            for sample in family.samples:
                if sample.name == name and labels.items() <= sample.labels.items():
                    return sample.value
        return None

    def stop(self):
        self.process.terminate()
        return self.process.wait(60)

    def kill(self):
        self.process.kill()
        self.process.wait()


class Stack:
    def __init__(self, broker, folder, partitions=2):
        self.broker, self.folder, self.workers = broker, Path(folder), []
        self.topics = Connection(broker.address, f"t{uuid.uuid4().hex[:8]}", partitions)
        self.cluster = Cluster(self.topics)
        self.store = ModelStore(self.cluster)
        self.environment = os.environ | {
            "NEARCAST_BROKER": broker.address,
            "NEARCAST_PREFIX": self.topics.prefix,
            "NEARCAST_PARTITIONS": str(partitions),
            "NEARCAST_SESSION_SECONDS": "6" if self.cluster.embedded else "4",
        }
        self._read = {}

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for worker in self.workers:
            worker.kill()
        self.cluster.__exit__()

    def run(self, *arguments, check=True):
        command = [NEARCAST, *map(str, arguments)]
        done = subprocess.run(command, env=self.environment, capture_output=True, text=True)
        assert not check or done.returncode == 0, done.stderr
        return done

    def serve(self, *flags, data=None):
        """A worker starts with an empty disk, unless it is given another's."""
        own = self.folder / f"worker{len(self.workers)}"
        self.workers.append(WorkerProcess(data or own, own.with_suffix(".log"), self.environment, flags))
        return self.workers[-1]

    def send(self, region, incidents):
        send_incidents(self.cluster, region, incidents, map(str, incidents.rows["key"].tolist()))

    def send_raw(self, *values):
        self.cluster.write(self.topics.incidents, [(None if value else b"any key", value) for value in values])

    def expire(self, topic, before):
        """Drop what lies before an offset in each given partition, as retention would."""
        self.cluster._admin.delete_records({TopicPartition(topic, p): offset for p, offset in before.items()})

    def messages(self, topic):
        seen = self._read.setdefault(topic, [])
        seen += self.cluster.read(topic, 0, seen[-1].offset + 1 if seen else 0)
        return seen

    def hourly(self, topic, count):
        """Wait for `count` keys, and check that any repeats have the same value. In order of key."""

        def enough():
            for worker in self.workers:
                assert worker.process.returncode is not None or worker.process.poll() is None, worker.log.read_text()
            return len({message.key for message in self.messages(topic)}) >= count

        wait_for(enough, f"{count} records on {topic}")
        values = {}
        for message in self.messages(topic):
            assert values.setdefault(message.key, message.value) == message.value, f"{message.key} was rewritten"
        return [json.loads(value) for _, value in sorted(values.items())]

    def forecasts(self, count):
        return self.hourly(self.topics.forecasts, count)

    def calibration(self, count):
        return self.hourly(self.topics.calibration, count)


@contextmanager
def own_kafka(partitions):
    """A stack on an Apache Kafka of its own, which is `stack.broker`."""
    with (
        tempfile.TemporaryDirectory() as folder,
        ApacheKafka(Path(folder) / "kafka") as broker,
        Stack(broker, folder, partitions) as stack,
    ):
        yield stack
