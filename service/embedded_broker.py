"""The Kafka-compatible broker of the `demo` extra. It is for trying nearcast, not for production."""

import os
import shutil
import socket
from importlib.resources import files
from pathlib import Path

from nearcast.model.data.errors import NearcastError
from nearcast.model.data.extras import needing_extra

HOST = "127.0.0.1"


def free_port(preferred: int = 0) -> int:
    """Return the port `preferred` if it is free, or else any free port."""
    with socket.socket() as probe:
        if os.name != "nt":
            probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            probe.bind((HOST, preferred))
        except OSError:
            probe.bind((HOST, 0))
        return int(probe.getsockname()[1])


def broker_command(port: int, data: Path) -> list[str]:
    """Return the command line that starts the broker, after making its data folder."""
    with needing_extra("demo", "The embedded broker"):
        binary = Path(str(files("noida_db") / ("noida-db.exe" if os.name == "nt" else "noida-db")))
    if free_port(port) != port:
        raise NearcastError(f"Port {port} is in use. Stop what listens there, or choose another with --port.")
    data.mkdir(parents=True, exist_ok=True)
    if not os.access(binary, os.X_OK):
        # The wheel does not set the run bit, and its folder may not be ours to change.
        binary = Path(shutil.copyfile(binary, data.resolve() / binary.name))
        binary.chmod(0o755)
    options = {"--only": "kafka", "--host": HOST, "--kafka-port": str(port), "--data-dir": str(data)}
    return [str(binary), "start", *(word for pair in options.items() for word in pair)]


def listens(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex((HOST, port)) == 0
