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
from types import SimpleNamespace
from unittest.mock import patch

from prometheus_client.parser import text_string_to_metric_families

from nearcast.service.jobs.replay import send_incidents
from nearcast.streams.broker.connection import Connection
from nearcast.streams.broker.topics.creation import open_cluster
from nearcast.streams.store import model_store
from tests.support.admin import Admin
from tests.support.brokers import ApacheKafka
from tests.support.commands import run_in_process
from tests.support.forking import ForkedNearcast
from tests.support.ports import free_port
from tests.support.release import as_version_1
from tests.support.sharing import shared_folder

NEARCAST = str(Path(sys.executable).with_name("nearcast"))
_DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def wait_for(condition, what, seconds=120):
    """The pauses grow, because each look takes time from the processes that are awaited."""
    deadline = time.monotonic() + seconds
    pause_s = 0.05
    while not (result := condition()):
        if time.monotonic() > deadline:
            raise AssertionError(f"gave up waiting for {what}")
        time.sleep(pause_s)
        pause_s = min(1.3 * pause_s, 0.5)
    return result


def out_of_reach():
    """A second of the wall clock that no test lives to see, because pytest ends a test after 900 s.

    So all that a test sends arrives before it. The test brings a worker there with `worker.process.set_clock`.
    """
    return int(time.time()) + 1200


def new_prefix():
    return f"t{uuid.uuid4().hex[:8]}"


class WorkerProcess:
    """`program` is the command line that runs nearcast. With None, the process is a fork, which starts at once."""

    def __init__(self, program, folder, log, environment, flags, command="serve", clock=None):
        self.http = f"127.0.0.1:{free_port()}"
        self.data = folder
        self.log = log
        words = [command, "--http", self.http, "--data", folder, *flags]
        if program is None:
            self.process = ForkedNearcast(words, environment or os.environ, log, clock)
        else:
            with self.log.open("wb") as file:
                self.process = subprocess.Popen([*program, *words], env=environment, stdout=file, stderr=file)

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

    def wait_unready(self, words, seconds=60):
        """Until it is not ready, and gives these words as a reason."""

        def says_so():
            status, body = self.get("/readyz")
            return status == 503 and words in body

        wait_for(says_so, f"the worker to say {words!r}", seconds)

    def wait_logged(self, words, seconds=60):
        wait_for(lambda: words in self.log.read_text(), f"the worker to log {words!r}", seconds)

    def last_words(self, seconds=60):
        """Its log, once it has failed by itself in an orderly way."""
        assert self.process.wait(seconds) == 1
        said = self.log.read_text()
        assert "Traceback" not in said
        return said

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
    """Commands run in the test's process and workers are forks, unless `program` is a command line that runs nearcast.

    Set `program` to `[NEARCAST]` where the start of a process matters. A benchmark's stack has that from the start.
    The variable TESTED_PROGRAM names the `nearcast` of another installation.
    """

    def __init__(self, broker, folder, partitions=2, prefix=None):
        self.broker = broker
        self.folder = Path(folder)
        self.workers = []
        self.program = None if shared_folder() else [NEARCAST]
        if "TESTED_PROGRAM" in os.environ:
            self.program = [os.environ["TESTED_PROGRAM"]]
        self.topics = Connection(broker.address, prefix or new_prefix(), partitions)
        self.cluster = open_cluster(self.topics)
        self.store = model_store.ModelStore(self.cluster)
        self.admin = Admin(self.cluster)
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
        if self.program is None:
            done = run_in_process(*arguments, environment=self.environment)
        else:
            line = [*self.program, *map(str, arguments)]
            done = subprocess.run(line, env=self.environment, stdin=subprocess.DEVNULL, capture_output=True, text=True)
        assert not check or done.returncode == 0, done.stderr
        return done

    def serve(self, *flags, data=None, clock=None):
        """A worker starts with an empty disk, unless it is given another's. `clock` sets a fork's wall clock."""
        own = self.folder / f"worker{len(self.workers)}"
        log = own.with_suffix(".log")
        self.workers.append(WorkerProcess(self.program, data or own, log, self.environment, flags, clock=clock))
        return self.workers[-1]

    def publish(self, model, region, as_file=as_version_1):
        """An earlier release has to write the records itself, from a file that it can open."""
        if self.program in (None, [NEARCAST]):
            self.store.publish(model, region)
        else:
            (self.folder / "published.model").write_bytes(as_file(model))
            self.run("publish-model", self.folder / "published.model", "--region", region)

    def publish_at(self, seconds, model, region):
        """Publish as a command whose wall clock showed this time would."""
        with patch.object(model_store, "time", SimpleNamespace(time=lambda: seconds)):
            self.store.publish(model, region)

    def doctor(self, *flags):
        """Its exit status, and the text of all that it finds amiss."""
        done = self.run("doctor", "--json", *flags, check=False)
        findings = json.loads(done.stdout)["findings"]
        return done.returncode, " ".join(f"{f['message']} {f['remedy']}" for f in findings if f["level"] != "ok")

    def send(self, region, incidents):
        send_incidents(self.cluster, region, incidents, map(str, incidents.rows["key"].tolist()))

    def send_raw(self, *values):
        self.cluster.write(self.topics.incidents, [(None if value else b"any key", value) for value in values])

    def expire(self, topic, before):
        """Drop what lies before an offset in each given partition, as retention would."""
        for partition, offset in before.items():
            self.cluster.drop_before(topic, partition, offset)

    def messages(self, topic):
        """Those of the first partition, then those of the next."""
        found = []
        for partition in self.cluster.topic(topic).partitions:
            seen = self._read.setdefault((topic, partition.number), [])
            seen += self.cluster.read(topic, partition.number, seen[-1].offset + 1 if seen else 0)
            found += seen
        return found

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
def own_kafka(partitions, kind=ApacheKafka, **options):
    """A stack on an Apache Kafka of its own, which is `stack.broker`."""
    with (
        tempfile.TemporaryDirectory() as folder,
        kind(Path(folder) / "kafka", **options) as broker,
        Stack(broker, folder, partitions) as stack,
    ):
        yield stack
