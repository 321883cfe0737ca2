"""The one broker that all processes of a run share. Each test keeps to a topic prefix of its own."""

import os
import signal
import warnings

from nearcast.service.embedded_broker import listens
from tests.support.brokers import QUICK_START, ApacheKafka, EmbeddedBroker, KafkaUnavailableError
from tests.support.sharing import built_once, shared_folder


@built_once
def shared_broker():
    """Apache Kafka, started on first use. Outside CI, the embedded broker stands in where Kafka cannot run."""
    folder = shared_folder() / "broker"
    try:
        broker = ApacheKafka(folder, java_flags=QUICK_START)
    except KafkaUnavailableError as error:
        if os.environ.get("CI"):
            raise
        warnings.warn(f"Stream tests use the embedded broker, not Apache Kafka: {error}", stacklevel=1)
        broker = EmbeddedBroker(folder)
    broker.start()
    (folder / "running").write_text(f"{broker.process.pid} {broker.port}")
    broker.process = None  # so that no test can stop it
    return broker


def stop_shared_broker():
    if (running := shared_folder() / "broker" / "running").exists():
        pid, port = map(int, running.read_text().split())
        if listens(port):
            os.kill(pid, signal.SIGKILL)
