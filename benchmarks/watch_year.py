"""A watch's memory and folder through a year of nightly exports, and how soon it serves again beside nearcast 0.2."""

import os
import sys
import tempfile
import time
from contextlib import suppress
from datetime import date, timedelta
from pathlib import Path

import polars as pl

from benchmarks.cities import DATA, WARD_8, WASHINGTON, Case
from benchmarks.measure import PAIRS, memory_mb, say_ratio
from benchmarks.watch_exports import known_by
from nearcast.model.data.times import rfc3339
from nearcast.service.moments import moment
from nearcast.service.watch.storage.data_folder import DataFolder
from nearcast.streams.store.local import LocalStore
from tests.support.release import released_program
from tests.support.stack import NEARCAST, wait_for
from tests.support.watch_site import REGION, Site

FIRST_NIGHT = date(2016, 6, 1)
NIGHTS = int(os.environ.get("BENCH_NIGHTS", "365"))
FIRST_DAY_OF_RESTARTS = date(2017, 10, 1)
AGES_DAYS = (3, 14)
_MB = 1e6
# By then the first refits have run, and the store has as many models as it keeps.
_SETTLED_NIGHT = 73
_MOST_GROWTH = 1.15


def flags_of(case: Case) -> tuple[str, ...]:
    return "--timezone", case.timezone, "--target", case.target


def sizes_mb(site: Site, export: pl.DataFrame) -> tuple[float, float, float]:
    """Those of the folder, of the incidents as CSV, and of the models that are kept."""
    with LocalStore(DataFolder.of(site.data, "local").store) as store:
        models = sum(len(stored.value or b"") for stored in store.read(store.connection.models, 0))
    folder = sum(path.stat().st_size for path in site.data.rglob("*") if path.is_file() and "journal" not in path.name)
    return folder / _MB, len(export.write_csv()) / _MB, models / _MB


def a_year(root: Path) -> None:
    """A whole export of Ward 8 comes each night. The watch refits nightly, on a wall clock that is moved on."""
    source = pl.read_csv(WARD_8.events, infer_schema=False)
    residents: dict[int, float] = {}
    with Site(
        root, *flags_of(WARD_8), "--refit-every", "20h", environment=os.environ | {"NEARCAST_CHECKPOINT_SECONDS": "1"}
    ) as site:
        for number in range(NIGHTS + 1):
            night = FIRST_NIGHT + timedelta(days=number)
            now = (moment(night, WARD_8.timezone) or 0) + 60
            if number:
                site.watch.process.set_clock(now)
            else:
                site.start(clock=now)
            export = known_by(source, night)
            site.put("night.csv", export)
            site.wait_sent(number + 1)
            site.wait_hour(rfc3339(now - 60))
            if number:
                wait_for(lambda night=night: f"The refit at {night}" in site.watch.get("/v1/notices")[1], "the refit")
            if number % _SETTLED_NIGHT == 0 or number == NIGHTS:
                folder, csv, models = sizes_mb(site, export)
                resident = residents[number] = memory_mb("VmRSS", site.watch.process.pid)
                print(
                    f"Night {number}: {resident:.0f} MB resident. The folder has {folder:.1f} MB, of which "
                    f"{models:.1f} are models. The rest is {(folder - models) / csv:.1f}× the {csv:.1f} MB of CSV.",
                    flush=True,
                )
                assert folder <= 5 * csv + models
        assert site.watch.json("/v1/exports")["held"] == len(export)
    settled = [resident for number, resident in residents.items() if number >= _SETTLED_NIGHT]
    assert all(resident <= _MOST_GROWTH * settled[0] for resident in settled)


def stop(site: Site) -> None:
    """In order. The broker of 0.2 may outlive its watch, and the next start would then fail."""

    def names_the_folder(process: Path) -> bool:
        with suppress(OSError):
            return os.fsencode(site.data) in (process / "cmdline").read_bytes()
        return False

    assert site.watch.wait_ready().stop() == 0
    wait_for(lambda: not any(map(names_the_folder, Path("/proc").glob("[0-9]*"))), "the broker to end")


def seconds_to_serve(site: Site) -> float:
    """From the start of the process to its first forecast over HTTP. The watch is then stopped in order."""
    began = time.perf_counter()
    watch = site.start()
    while watch.get(f"{REGION}/forecast.geojson")[0] != 200:
        time.sleep(0.02)
    seconds = time.perf_counter() - began
    stop(site)
    return seconds


def restarts(root: Path) -> None:
    """Both watches follow Washington, with its streets and beats. They are restarted when young, and when older."""
    source = pl.read_csv(WASHINGTON.events, infer_schema=False)
    areas = "--streets", DATA / "dc.streets.geojson.gz", "--beats", DATA / "dc.beats.geojson"
    flags = (*flags_of(WASHINGTON), *areas, "--clock", "event")
    with (
        Site(root / "today", *flags, program=[NEARCAST]) as new,
        Site(root / "0.2", *flags, program=released_program("0.2")) as old,
    ):
        for site in (new, old):
            site.put("0.csv", known_by(source, FIRST_DAY_OF_RESTARTS))
            site.start().wait_logged("now uses model", 300)
        for age_days in AGES_DAYS:
            night = FIRST_DAY_OF_RESTARTS + timedelta(days=age_days)
            export = known_by(source, night)
            for site in (new, old):
                site.put(f"{age_days}.csv", export)
                if site.watch.process.poll() is not None:
                    site.start()
            for site in (new, old):
                site.wait_hour(f"{night}T0", 900)
                stop(site)
            folder, csv, models = sizes_mb(new, export)
            print(f"After {age_days} days: {folder:.1f} MB, with {models:.1f} of models, for {csv:.1f} MB of CSV.")
            seconds = [(seconds_to_serve(new), seconds_to_serve(old)) for _ in range(PAIRS)]
            say_ratio("A restart, against nearcast 0.2", *map(list, zip(*seconds, strict=True)), "s")


if __name__ == "__main__":
    for part in (restarts, a_year):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            with tempfile.TemporaryDirectory() as name:
                part(Path(name))
