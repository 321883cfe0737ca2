"""Kills `nearcast watch` at random moments and fills its disk, and then holds it against the true incidents."""

import os
import resource
import subprocess
import tempfile
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import polars as pl

from nearcast.model.data.incidents import Incidents
from nearcast.model.engine.engine import Engine
from nearcast.service.moments import moment
from nearcast.service.watch.storage.data_folder import DataFolder
from nearcast.streams.store.local import LocalStore
from nearcast.streams.store.model_store import ModelStore
from tests.support import town
from tests.support.stack import wait_for
from tests.support.watch_site import REGION, Site
from tests.support.watching import days, edited

FLAGS = ("--clock", "event", "--cell-size", "150", "--refit-every", "3s")
# The new model is always taken, so that kills fall on swaps too.
SETTINGS = {"NEARCAST_CHECKPOINT_SECONDS": "0.2", "NEARCAST_REFIT_TOLERANCE": "100", "TESTS_FILES_SETTLE_S": "0"}
# Each moment to aim at, the words by which the log shows that it has come, and how long it lasts in seconds.
MOMENTS = {
    "an import": ("Checking the rows", 0.08),
    "a refit": ("Trying a refit", 0.8),
    "a checkpoint": ("Checkpointing", 0.06),
    "any time": ("", 2.0),
}
KILLS_FOR_EACH_FULL_DISK = 10
_DISK_MB = 64


@contextmanager
def small_disk(folder: Path) -> Iterator[bool]:
    """Mount a small file system of its own on the folder, if this user may, and say whether that worked."""
    folder.mkdir()
    command = ["mount", "-t", "tmpfs", "-o", f"size={_DISK_MB}m", "tmpfs", folder]
    is_mounted = subprocess.run(command, capture_output=True).returncode == 0
    try:
        yield is_mounted
    finally:
        if is_mounted:
            subprocess.run(["umount", folder], check=True)


@contextmanager
def full(disk: Path, is_mounted: bool, process: int, room_bytes: int) -> Iterator[None]:
    """Leave only so much room on the disk. Without a disk of its own, limit the size of the process's files."""
    if not is_mounted:
        resource.prlimit(process, resource.RLIMIT_FSIZE, (room_bytes + 50_000, resource.RLIM_INFINITY))
        yield
        with suppress(ProcessLookupError):
            resource.prlimit(process, resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
        return
    with (disk / "filler").open("wb", buffering=0) as filler:
        with suppress(OSError):
            while True:
                filler.write(bytes(65_536))
        filler.truncate(max(filler.tell() - room_bytes, 0))
    yield
    (disk / "filler").unlink()


def next_truth(truth: pl.DataFrame, day: int, rng: np.random.Generator) -> pl.DataFrame:
    """Another day's incidents come, one older incident is moved, and one is found to be unfounded."""
    moved, unfounded = rng.integers(len(truth) - 500, len(truth), 2).tolist()
    truth = edited(truth, moved, lon=str(float(truth[moved, "lon"]) + 1e-4))
    truth = edited(truth, unfounded, unfounded="Y")
    return pl.concat([truth, days(day, day + 1).with_columns(unfounded=pl.lit("N"))])


def run(kills: int, seed: int) -> None:
    rng = np.random.default_rng(seed)
    truth = days(-30, 0).with_columns(unfounded=pl.lit("N"))
    aimed: Counter[str] = Counter()
    with tempfile.TemporaryDirectory() as name, small_disk(Path(name) / "disk") as is_mounted:
        disk = Path(name) / "disk"
        with Site(Path(name), *FLAGS, environment=os.environ | SETTINGS, data=disk / "data") as site:
            site.put("0.csv", truth)
            for day in range(kills):
                watch = site.start()
                if day % KILLS_FOR_EACH_FULL_DISK == KILLS_FOR_EACH_FULL_DISK - 1:
                    site.wait_sent(day + 1)
                    watch.wait_ready()
                    truth = next_truth(truth, day, rng)
                    with full(disk, is_mounted, watch.process.pid, int(rng.integers(0, 20_000))):
                        site.put(f"{day + 1}.csv", truth[-1500:])
                        wait_for(lambda watch=watch: watch.get("/healthz")[0] == 503, "the full disk to be noticed")
                        assert watch.get(f"{REGION}/forecast.geojson")[0] == 200
                        if rng.random() < 0.5:
                            watch.kill()
                            aimed["a full disk"] += 1
                            continue
                    site.wait_sent(day + 2)
                    aimed["after a full disk"] += 1
                else:
                    truth = next_truth(truth, day, rng)
                    site.put(f"{day + 1}.csv", truth[-1500:])
                    name_of_moment = "any time" if day < 3 else str(rng.choice(list(MOMENTS)))
                    words, seconds = MOMENTS[name_of_moment]
                    deadline = time.monotonic() + 60
                    while words not in watch.log.read_text():
                        assert time.monotonic() < deadline, watch.log.read_text()
                        time.sleep(0.002)
                    time.sleep(rng.uniform(0, seconds))
                    aimed[name_of_moment] += 1
                assert watch.process.poll() is None, watch.log.read_text()
                watch.kill()
                assert "Traceback" not in watch.log.read_text(), watch.log.read_text()
            check(site, truth, kills)
    print(f"{kills} kills: {', '.join(f'{count} in {name}' for name, count in aimed.items())}.")
    print(f"The disk was {'a small file system' if is_mounted else 'a limit on the size of files'}.")


def check(site: Site, truth: pl.DataFrame, kills: int) -> None:
    """Every export was applied once, and the last forecast is that of a new engine with the true incidents."""
    watch = site.start()
    site.wait_sent(kills + 1)
    last = days(kills, kills + 1)
    site.put("last.csv", last)
    account = site.wait_sent(kills + 2)
    standing = pl.concat([truth.filter(unfounded="N").drop("unfounded"), last])
    assert [entry["state"] for entry in account["exports"]] == ["applied"] * (kills + 2), account
    assert account["held"] == sum(entry["new"] - entry["withdrawn"] for entry in account["exports"]) == len(standing)
    site.wait_hour(f"{last['time'].max()[:13]}:00:00Z")
    forecast = watch.json(f"{REGION}/forecast.geojson")
    assert watch.stop() == 0
    with LocalStore(DataFolder.of(site.data, "local").store) as store:
        models = ModelStore(store)
        model = models.fetch(next(release for release in models.releases() if release.model == forecast["model"]))
    times = standing["time"].str.to_datetime(time_zone="UTC").dt.epoch("s").to_numpy()
    engine = Engine(model)
    engine.add(
        Incidents.of(times, standing["lon"].cast(float), standing["lat"].cast(float), standing["type"].to_list())
    )
    surface = engine.expected(moment(forecast["start"], "UTC") or 0)
    cells = [feature["properties"] for feature in forecast["features"]]
    np.testing.assert_allclose(
        [cell["expected"] for cell in cells], surface[[cell["cell"] for cell in cells]], rtol=1e-8
    )
    np.testing.assert_allclose(forecast["expected_total"], surface.sum(), rtol=1e-8)
    refitted_days = (model.end - town.SPLIT) / 86_400
    print(
        f"{kills + 2} exports were each applied once, and {len(standing):,} incidents stand. The last forecast, by a "
        f"model that was refitted up to day {refitted_days:.0f}, is that of the true incidents. "
        "Nothing was lost or doubled."
    )
