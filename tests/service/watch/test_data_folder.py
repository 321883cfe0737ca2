"""A watch's forecasts and its folder, through undoing, erasing, faults, backups and an upgrade."""

import json
import shutil
import sqlite3
import struct
import tarfile
from pathlib import Path

import numpy as np
import polars as pl
import pytest

from nearcast.model.compiled import archive as container
from nearcast.model.data.errors import NearcastError
from nearcast.model.data.incidents import keys_of
from nearcast.model.data.times import HOUR, rfc3339
from nearcast.service.commands.stores import choose_store
from nearcast.service.watch import folder as folders
from nearcast.service.watch import follower
from nearcast.service.watch.storage import manifest
from nearcast.streams.state.products.forecasts import kept_forecast
from nearcast.streams.store import chunks
from nearcast.streams.store.model_store import ModelStore
from tests.support import town
from tests.support.commands import run_in_process
from tests.support.watching import Watch, days, edited, ids

SAMPLES = Path(__file__).parents[2] / "formats" / "watch"


@pytest.fixture
def watch(tmp_path):
    with Watch(tmp_path, forecasts=True) as watch:
        watch.put("first.csv", days(-25, 0))
        yield watch


def run(watch, *words):
    done = run_in_process(*words, "--data", watch.settings.data)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_the_event_clock_forecasts_from_the_exports_that_it_starts_with(watch):
    assert watch.target.forecast.start == rfc3339(watch.target.model.end)
    assert 0 < watch.target.model.end - max(row[0] for row in watch.rows().values()) <= 24 * HOUR


def test_undoing_an_export_gives_the_forecasts_of_a_watch_that_never_saw_it(watch, tmp_path):
    whole = days(-25, 1)
    invented = whole[-9:].with_columns(id="x" + pl.col("id"), type=pl.lit("burglary"), lon=pl.lit(str(town.CITY.lon)))
    bad = pl.concat([edited(whole, 600, type="burglary", lat=str(town.CITY.lat)), invented]).filter(
        pl.col("id") != whole[500, "id"]
    )
    with Watch(tmp_path / "other", model=watch.target.model) as other:
        other.put("first.csv", days(-25, 0))
        for each in (watch, other):
            each.put("second.csv", whole)
        entry = watch.put("bad.csv", bad)
        assert (entry.new, entry.corrected, entry.withdrawn) == (9, 1, 1)
        for each in (watch, other):
            each.put("third.csv", days(1, 2))
        assert watch.target.forecast.cells != other.target.forecast.cells
        assert "undone" in run(watch, "exports", "undo", "bad.csv")
        watch.restart()
        for each in (watch, other):
            each.put("fourth.csv", days(2, 3)[:9])
        assert watch.target.forecast.cells == other.target.forecast.cells


def unpacked_contents(watch):
    """The bytes of every file, and of every model and checkpoint with its arrays inflated."""
    contents = [path.read_bytes() for path in watch.settings.data.rglob("*") if path.is_file()]
    topics = watch.store.connection
    for topic, name in ((topics.models, "model"), (topics.checkpoints, "checkpoint")):
        assembler = chunks.Assembler()
        for stored in watch.store.read(topic, 0):
            if (data := assembler.add(stored.value)) and not stored.key.startswith(b"summary"):
                contents += arrays_in(container.unpack(name, container.version_of(data), data))
    return contents


def arrays_in(tree):
    if isinstance(tree, np.ndarray):
        return [tree.tobytes()]
    parts = tree.values() if isinstance(tree, dict) else tree if isinstance(tree, list) else ()
    return [data for part in parts for data in arrays_in(part)]


@pytest.mark.parametrize("row", [300, -3], ids=["in the model", "in the log"])
def test_an_erased_incident_is_in_no_file_and_no_export_brings_it_back(tmp_path, row):
    lons = [town.CITY.lon + 1.23456e-4, town.CITY.lon + 6.54321e-4]
    whole = edited(days(-25, 1).with_columns(address=pl.lit("1 Oak Ave")), row, lon=str(lons[0]))
    corrected = edited(whole, row, lon=str(lons[1]), address="77 Secret Lane")
    name = whole[row, "id"]
    traces = [name.encode(), b"Secret Lane", *(struct.pack(f"{order}d", lon) for lon in lons for order in "<>")]
    with Watch(tmp_path, forecasts=True) as watch:
        watch.put("first.csv", whole[: len(days(-25, 0))])
        watch.put("second.csv", whole)
        watch.put("third.csv", corrected)
        watch.put("junk.csv", edited(corrected[row], 0, time="never"))
        assert all(any(trace in data for data in unpacked_contents(watch)) for trace in traces)
        assert "gone from every file" in run(watch, "erase", name, "--yes")
        watch.restart()
        watch.put("fourth.csv", pl.concat([corrected, days(1, 2).with_columns(address=pl.lit(""))]))
        watch.decide("undo", "third.csv")
        (watch.exports / "junk.csv").unlink()
        assert watch.standing() == ids(days(-25, 2)) - {name}
        assert [trace for trace in traces if any(trace in data for data in unpacked_contents(watch))] == []
        facts = watch.target.facts(watch.worker.regions()[0].ledger.reports)
        assert set(facts.rows["key"]) == set(keys_of(watch.standing()))
        assert run_in_process("erase", "another", "--yes", "--data", watch.settings.data).stderr.startswith(
            "Error: No export"
        )


def test_models_rollback_and_retire_work_on_the_folder(watch, monkeypatch):
    first = watch.target.model
    ModelStore(watch.store).publish(town.model(cell_m=300), "local")
    assert [row["live"] for row in json.loads(run(watch, "models", "--json"))] == [False, True]
    assert first.id in run(watch, "rollback")
    watch.settle()
    assert watch.target.model.id == first.id
    run(watch, "retire", "--yes")
    monkeypatch.setattr(follower, "_CHECK_MODEL_EVERY_S", 0)
    watch.settle()
    assert not watch.worker.regions()
    assert "has been retired" in watch.said()
    watch.restart()
    assert watch.target.model.id == first.id, "it is fitted again on the same incidents"


def test_a_command_finds_a_watch_in_the_usual_folder_unless_a_broker_is_named(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert choose_store(None, "local", None, None, None).is_kafka
    with Watch(tmp_path, data=Path("nearcast-data")):
        assert not choose_store(None, None, None, None, None).is_kafka
        assert choose_store(None, "another", None, None, None).is_kafka
        assert choose_store(None, "local", "127.0.0.1:1", None, None).is_kafka
        with pytest.raises(NearcastError, match="last ran without Kafka"):
            choose_store(Path("nearcast-data"), None, "127.0.0.1:1", None, None)


def test_an_export_is_tried_again_after_a_full_disk(watch, monkeypatch):
    monkeypatch.setattr(follower, "_TRY_AGAIN_S", 0)
    for database, fault in ((watch.archive.database, "cannot be saved"), (watch.store._database, "have not reached")):
        name = f"{fault}.csv"
        export = days(0, 3) if database is watch.archive.database else days(3, 6)
        # SQLite takes a limit that is under the file's size as that size, and then fails as on a full disk.
        database._connection.execute("PRAGMA max_page_count = 1")
        watch.put(name, export)
        assert fault in watch.follower.faults()[0]
        assert f"Read {name}" not in watch.said()
        database._connection.execute("PRAGMA max_page_count = 1000000")
        watch.settle()
        assert (watch.follower.faults(), watch.entries()[-1].new) == ([], len(export))
        assert f"Read {name}" in watch.said()
    assert watch.worker.regions()[0].outcomes["new"] == len(days(0, 6))


def test_a_folder_that_vanishes_is_a_fault_until_it_is_back(watch, monkeypatch):
    monkeypatch.setattr(folders, "SETTLE_S", 0)
    watch.exports.rename(watch.exports.with_name("away"))
    watch.restart()
    assert "exports cannot be read" in watch.follower.faults()[0]
    watch.exports.with_name("away").rename(watch.exports)
    watch.settle()
    assert (watch.follower.faults(), len(watch.entries())) == ([], 1)


def test_a_watch_starts_from_a_backup_and_reads_what_came_since(watch, tmp_path):
    watch.put("second.csv", days(0, 1))
    run(watch, "backup", "--out", tmp_path / "restored" / "data")
    watch.put("third.csv", days(1, 2))
    shutil.copytree(watch.exports, tmp_path / "restored" / "exports")
    with Watch(tmp_path / "restored", forecasts=True) as restored:
        assert [entry.name for entry in restored.entries()] == ["first.csv", "second.csv", "third.csv"]
        assert restored.target.forecast == watch.target.forecast
    assert (
        "overwrite its data" in run_in_process("backup", "--out", tmp_path / "data", "--data", tmp_path / "data").stderr
    )


def test_a_store_that_is_damaged_anothers_or_newer_is_refused_without_advice_to_delete_it(watch, tmp_path):
    with pytest.raises(NearcastError, match="was set up for burglary"):
        Watch(tmp_path, target="theft")
    with sqlite3.connect(watch.folder.store) as file:
        file.execute("""UPDATE manifest SET json = '{"version": 99}'""")
    with pytest.raises(NearcastError, match="newer nearcast"):
        watch.restart()
    watch.folder.store.write_bytes(b"not a database" * 500)
    with pytest.raises(NearcastError, match="Do not delete it"):
        watch.restart()


def unpack(version, root):
    with tarfile.open(SAMPLES / f"v{version}.tar.xz") as files:
        files.extraction_filter = getattr(tarfile, "data_filter", None)
        files.extractall(root)
    return json.loads((root / "served.json").read_text())


@pytest.mark.parametrize("version", range(1, manifest.FORMAT_VERSION + 1))
def test_a_stored_folder_opens_with_its_incidents_its_model_and_its_past_forecasts(tmp_path, version):
    served = unpack(version, tmp_path)
    with Watch(tmp_path, forecasts=True, horizons="8h", settle_hours=4) as watch:
        assert watch.standing() == set(served["ids"])
        target = watch.target
        assert target.model.id == served["model"]
        for hour, forecast in zip(target.recent, served["forecasts"], strict=True):
            kept = kept_forecast(target, hour)
            assert kept.start == forecast["start"]
            assert [[cell.cell, cell.expected] for cell in kept.cells] == forecast["cells"]
        assert json.loads(target.calibration.encode())["windows"] == served["windows"]
        assert sorted(
            path.name for path in watch.settings.data.rglob("*") if path.is_file() and path.stat().st_size
        ) == ["store.sqlite"]

        # It goes on: a correction outranks what the old folder sent, and a withdrawn incident stays withdrawn.
        export = pl.read_csv(tmp_path / "last export.csv", infer_schema=False)
        assert watch.put("again.csv", (tmp_path / "last export.csv").read_bytes()).state == "repeated"
        assert (
            watch.put("next.csv", pl.concat([edited(export, 400, lat=str(town.CITY.lat)), days(2, 3)])).corrected == 1
        )
        facts = target.facts(watch.worker.regions()[0].ledger.reports)
        assert sorted(zip(facts.time, facts.lon, facts.lat, town.type_names(facts), strict=True)) == sorted(
            watch.rows().values()
        )


@pytest.mark.parametrize("dump", [None, b'{"topics":[["nearcast.log",{"na'], ids=["missing", "cut"])
def test_an_upgrade_without_the_brokers_dump_keeps_the_incidents_and_the_model(tmp_path, dump):
    served = unpack(1, tmp_path)
    path = tmp_path / "data" / "watch-broker" / "kafka.json"
    if dump is not None:
        path.write_bytes(dump)
        before = {path: path.read_bytes() for path in (tmp_path / "data").rglob("*") if path.is_file()}
        with pytest.raises(NearcastError, match="move it elsewhere"):
            Watch(tmp_path)
        assert all(path.read_bytes() == content for path, content in before.items())
    path.unlink()
    with Watch(tmp_path, forecasts=True) as watch:
        assert (watch.standing(), watch.target.model.id) == (set(served["ids"]), served["model"])
        assert watch.target.forecast.start == served["forecasts"][-1]["start"]
        assert [cell.cell for cell in watch.target.forecast.cells] == [
            cell for cell, _ in served["forecasts"][-1]["cells"]
        ]
