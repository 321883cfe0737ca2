"""Real brokers on 127.0.0.1, for tests and benchmarks."""

import base64
import hashlib
import shutil
import socket
import subprocess
import time
import uuid
from pathlib import Path

from nearcast.service.embedded_broker import broker_command, free_port

POM = Path(__file__).with_name("pom.xml")
CACHE = Path(__file__).parents[2] / ".cache"


class KafkaUnavailableError(Exception):
    pass


def kafka_jars():
    """Resolve Apache Kafka with Maven, once for each version of the POM."""
    jars = CACHE / f"kafka-{hashlib.sha256(POM.read_bytes()).hexdigest()[:8]}"
    for tool in ("java",) if jars.is_dir() else ("java", "mvn"):
        if not shutil.which(tool):
            raise KafkaUnavailableError(f"{tool} is not installed")
    if not jars.is_dir():
        partial = jars.with_suffix(".partial")
        command = ["mvn", "-q", "-B", "-f", POM, "dependency:copy-dependencies", f"-DoutputDirectory={partial}"]
        done = subprocess.run(command, capture_output=True, text=True)
        if done.returncode:
            raise KafkaUnavailableError(f"Maven failed: {done.stdout[-500:]}")
        partial.rename(jars)
    return jars


class Broker:
    def __init__(self, folder):
        self.folder, self.port, self.process = Path(folder), free_port(), None
        self.folder.mkdir(parents=True, exist_ok=True)
        self.address = f"127.0.0.1:{self.port}"

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.kill()

    def start(self):
        log = self.folder / "broker.log"
        with log.open("ab") as file:
            self.process = subprocess.Popen(self.command(), stdout=file, stderr=file)
        deadline = time.monotonic() + 120
        while self.process.poll() is None and time.monotonic() < deadline:
            with socket.socket() as probe:
                if probe.connect_ex(("127.0.0.1", self.port)) == 0:
                    return
            time.sleep(0.1)
        self.kill()
        raise KafkaUnavailableError(f"the broker did not start: {log.read_text()[-2000:]}")

    def kill(self):
        self.process.kill()
        self.process.wait()


class EmbeddedBroker(Broker):
    def command(self):
        return broker_command(self.port, self.folder / "data")


class ApacheKafka(Broker):
    """One node in KRaft mode."""

    def __init__(self, folder, more=lambda _: {}, format_flags=()):
        super().__init__(folder)
        self.java = ["java", "-Xmx768m", "-XX:+UseSerialGC", "-cp", f"{kafka_jars()}/*"]
        controller = f"127.0.0.1:{free_port()}"
        properties = {
            "process.roles": "broker,controller",
            "node.id": 1,
            "controller.quorum.voters": f"1@{controller}",
            "controller.listener.names": "CONTROLLER",
            "listeners": f"PLAINTEXT://{self.address},CONTROLLER://{controller}",
            "advertised.listeners": f"PLAINTEXT://{self.address}",
            "log.dirs": self.folder / "data",
            "auto.create.topics.enable": "false",
            "offsets.topic.replication.factor": 1,
            "offsets.topic.num.partitions": 1,
            "group.initial.rebalance.delay.ms": 0,
            "group.min.session.timeout.ms": 1000,
            "broker.session.timeout.ms": 3000,
            "broker.heartbeat.interval.ms": 500,
            "transaction.state.log.replication.factor": 1,
            "transaction.state.log.min.isr": 1,
            "transaction.state.log.num.partitions": 1,
        }
        properties |= more(properties)
        self.config = self.folder / "server.properties"
        self.config.write_text("".join(f"{name}={value}\n" for name, value in properties.items()))
        cluster_id = base64.urlsafe_b64encode(uuid.uuid4().bytes).decode().rstrip("=")
        command = [*self.java, "kafka.tools.StorageTool", "format", f"--cluster-id={cluster_id}", "-c", self.config]
        done = subprocess.run([*command, *format_flags], capture_output=True, text=True)
        if done.returncode:
            raise KafkaUnavailableError(f"Kafka needs Java 17 or later: {done.stderr[-500:]}")

    def command(self):
        return [*self.java, "kafka.Kafka", self.config]
