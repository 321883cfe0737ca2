"""The whole loop on a made-up city: broker, fit, worker and feed, with the results as they come."""

import os
import socket
import subprocess
import sys
import tempfile
import threading
import time
import webbrowser
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np
import shapely

from nearcast.model.compiled.summary import model_lines
from nearcast.model.data.areas import Areas
from nearcast.model.data.errors import NearcastError
from nearcast.model.data.grid import grid_over
from nearcast.model.data.incidents import Incidents
from nearcast.model.data.times import DAY, HOUR, floor_hour
from nearcast.model.fit.default.method import fit_default
from nearcast.model.fit.training import prepare
from nearcast.model.simulate.synthetic import City
from nearcast.service.demo.embedded_broker import HOST, broker_command, free_port
from nearcast.service.demo.view import showing_hours
from nearcast.service.jobs.replay import send_incidents
from nearcast.service.output.terminal import out, showing_progress
from nearcast.streams.broker.cluster import Cluster
from nearcast.streams.broker.connection import Connection
from nearcast.streams.broker.topics.creation import open_cluster
from nearcast.streams.jobs.overlays import publish_overlays
from nearcast.streams.messages import Calibration, Forecast
from nearcast.streams.state.records import Role
from nearcast.streams.store.model_store import ModelStore

REGION = "demo"
_HISTORY_DAYS = 365
_HEAD_START_HOURS = 7 * 24  # sent at once, so that there is calibration to show from the first screen
_PATIENCE_S = 180


class _Child:
    def __init__(self, name: str, process: subprocess.Popen[bytes], log: Path) -> None:
        self._name = name
        self._process = process
        self._log = log

    def check(self, waiting_since: float) -> None:
        """Call between polls while waiting for the child to do something."""
        if self._process.poll() is not None or time.monotonic() - waiting_since > _PATIENCE_S:
            said = self._log.read_text(errors="replace")[-3000:]
            raise NearcastError(f"The demo's {self._name} stopped or does not answer. It said:\n{said}")
        time.sleep(0.02)

    def wait_for_port(self, port: int) -> None:
        began = time.monotonic()
        while not _listens(port):
            self.check(began)


@contextmanager
def _running(name: str, command: list[str], folder: Path) -> Iterator[_Child]:
    """The demo's data is thrown away, so its processes are killed rather than waited for."""
    log = folder / f"{name}.log"
    with log.open("wb") as file:
        process = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=file, stderr=file, cwd=folder)
    try:
        yield _Child(name, process, log)
    finally:
        process.kill()
        process.wait()


def _listens(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex((HOST, port)) == 0


def _has_desktop() -> bool:
    """Without one, Python would start a text browser over the demo's own screen."""
    return sys.platform != "linux" or any(map(os.environ.get, ("DISPLAY", "WAYLAND_DISPLAY", "BROWSER")))


def _areas(city: City) -> dict[Role, Areas]:
    """Four beats, and a park that is never flagged."""
    town = city.boundary()
    west, south, east, north = town.bounds
    corners = {
        "North-west": (west, north),
        "North-east": (east, north),
        "South-west": (west, south),
        "South-east": (east, south),
    }
    beats = [town & shapely.box(city.lon, city.lat, *corner) for corner in corners.values()]
    park = shapely.box(city.lon + 0.003, city.lat - 0.007, city.lon + 0.009, city.lat - 0.003)
    return {Role.BEATS: Areas(tuple(corners), np.array(beats)), Role.EXCLUSIONS: Areas(("Park",), np.array([park]))}


def run_demo(hours: int, hours_per_second: float, seed: int, open_page: bool) -> None:
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="nearcast-demo-")))
        port = free_port()
        broker = stack.enter_context(_running("broker", broker_command(port, folder / "broker"), folder))
        broker.wait_for_port(port)
        cluster = open_cluster(Connection(f"{HOST}:{port}", partitions=1))
        out.print(f"Started the embedded broker on {HOST}:{port}.")

        city = City()
        split = floor_hour(int(time.time()) - hours * HOUR, city.timezone)
        incidents = city.simulate(split - _HISTORY_DAYS * DAY, split + hours * HOUR + 7 * DAY, seed)
        out.print(f"Simulated a city with {len(incidents):,} incidents. The first fit also compiles its kernels.")
        with showing_progress() as progress:
            training = prepare(incidents, grid_over(city.boundary(), 75), city.timezone, "burglary", None, split)
            model = fit_default(training, progress=progress)
        out.print("\n".join(model_lines(model)))
        ModelStore(cluster).publish(model, REGION)
        publish_overlays(cluster, REGION, _areas(city))

        http_port = free_port(8765)
        http = f"{HOST}:{http_port}"
        flags = ["--broker", cluster.connection.broker, "--prefix", cluster.connection.prefix, "--http", http]
        command = [sys.executable, "-m", "nearcast.service", "serve", *flags, "--data", "worker", "--clock", "event"]
        worker = stack.enter_context(_running("worker", command, folder))
        worker.wait_for_port(http_port)
        out.print(f"Started a worker. Its page is http://{http}/. Press Ctrl-C to stop.")
        if open_page and _has_desktop():
            threading.Thread(target=webbrowser.open, args=[f"http://{http}/"], daemon=True).start()
        _stream(cluster, worker, incidents[incidents.time >= split], split, hours, hours_per_second)


def _stream(cluster: Cluster, worker: _Child, feed: Incidents, start: int, hours: int, hours_per_second: float) -> None:
    topics = cluster.connection
    sent = 0
    with showing_hours() as show:
        for hour in range(min(_HEAD_START_HOURS, hours - 1), hours):
            began = time.monotonic()
            # The first incident of an hour is what makes the worker publish it.
            due = int(np.searchsorted(feed.time, start + hour * HOUR)) + 1
            send_incidents(cluster, REGION, feed[sent:due], map(str, range(sent, due)))
            sent = due
            while min(cluster.ends(topic, [0])[0] for topic in (topics.forecasts, topics.calibration)) <= hour:
                worker.check(began)
            forecast, calibration = (
                next(cluster.read(topic, 0, hour, hour + 1)).value or b""
                for topic in (topics.forecasts, topics.calibration)
            )
            show(Forecast.model_validate_json(forecast), Calibration.model_validate_json(calibration))
            time.sleep(max(0.0, began + 1 / hours_per_second - time.monotonic()))
