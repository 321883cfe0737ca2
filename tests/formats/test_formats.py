"""What was stored in any format version must still open, and mean the same."""

import hashlib
import json
from dataclasses import dataclass
from pathlib import Path

import jsonschema
import numpy as np
import pytest

from nearcast.model import load_model
from nearcast.model.compiled.model_schema import MODEL_FILE
from nearcast.model.compiled.schema import Schema
from nearcast.service.watch.storage.version_1 import read_old_holdings
from nearcast.streams.state import record_format, shard
from nearcast.streams.state.checkpoint_format import CHECKPOINT
from tests.formats.write_samples import HELD, MANIFEST, POLICY, write
from tests.support import schemas, town
from tests.support.log import Log

NAMED_BY_THE_DATA = ("parameters", "intervals", "type_shares", "outcomes")
SAMPLES = sorted(Path(__file__).parent.glob("v[0-9]*"))


def assert_holds(found, stored):
    """Later releases may add fields."""
    if isinstance(stored, dict):
        for name, value in stored.items():
            assert_holds(found[name], value)
    elif isinstance(stored, list):
        for one, other in zip(found, stored, strict=True):
            assert_holds(one, other)
    else:
        assert found == (pytest.approx(stored, rel=1e-7) if isinstance(stored, float) else stored)


@pytest.mark.parametrize("from_checkpoint", [False, True])
@pytest.mark.parametrize("folder", SAMPLES, ids=lambda folder: folder.name)
def test_a_stored_sample_gives_the_output_that_it_gave(folder, from_checkpoint):
    model = load_model(folder / "sample.model")
    log = Log(**POLICY)
    log.models[model.id] = model
    if from_checkpoint:
        log.shard = shard.Shard.from_bytes((folder / "checkpoint").read_bytes(), log.policy, log.fetch)
    for record in sorted(folder.glob("record-*"), key=lambda path: int(path.name.partition("-")[2]))[
        log.shard.position :
    ]:
        log.append(record.read_bytes())
    assert_holds([log.forecasts[-1], log.calibration[-1]], json.loads((folder / "output.json").read_text()))
    if (folder / "lists.json").exists():
        assert_holds(log.lists[-1:], json.loads((folder / "lists.json").read_text()))
        assert list(log.region.delivered) == ["msg_1"]


@pytest.mark.parametrize("folder", SAMPLES[1:2], ids=lambda folder: folder.name)
def test_what_a_watcher_held_is_read_whole(folder):
    held = read_old_holdings(folder / "holdings.parquet")
    assert_holds(held.table.to_dict(as_series=False), HELD)
    assert_holds(held.manifest.model_dump(), MANIFEST)


def test_todays_versions_have_a_sample():
    def version(name):
        return int((SAMPLES[-1] / name).read_bytes().split(b" ")[2])

    assert version("sample.model") == MODEL_FILE.version
    assert version("checkpoint") == CHECKPOINT.version
    assert json.loads((SAMPLES[-1] / "record-0").read_bytes())["version"] == record_format.FORMAT_VERSION


def shape_of(tree):
    """The names and kinds of a tree's values. A list is taken to be like its first entry."""
    if isinstance(tree, dict):
        return {name: shape_of(value) for name, value in tree.items() if name not in NAMED_BY_THE_DATA}
    if isinstance(tree, list):
        return list(map(shape_of, tree[:1]))
    return (tree.dtype, tree.ndim) if isinstance(tree, np.ndarray) else type(tree)


def test_what_is_written_today_has_the_shape_of_the_newest_sample(tmp_path):
    """A failure means that a format has changed. CONTRIBUTING.md says what to do then."""
    write(tmp_path / "today")
    for name, stored in (("sample.model", MODEL_FILE), ("checkpoint", CHECKPOINT)):
        today, sample = (stored.unpack((folder / name).read_bytes()) for folder in (tmp_path / "today", SAMPLES[-1]))
        assert shape_of(today) == shape_of(sample)
    for path in SAMPLES[-1].glob("record-*"):
        today, sample = (json.loads(p.read_bytes().partition(b"\n")[0]) for p in (tmp_path / "today" / path.name, path))
        assert shape_of(today) == shape_of(sample)


@pytest.mark.parametrize(("version", "digest"), [("v1", "791a6d07a7bac140"), ("v2", "303eb99634e8fb71")])
def test_the_released_samples_are_unchanged(version, digest):
    content = b"".join(path.read_bytes() for path in sorted(Path(__file__).with_name(version).iterdir()))
    assert hashlib.sha256(content).hexdigest()[:16] == digest


def test_a_field_may_be_renamed_in_the_code_but_not_unnoticed():
    @dataclass
    class Renamed:
        bandwidth_m: float

    with pytest.raises(TypeError, match="differ in"):
        Schema(Renamed, ("sigma",))
    schema = Schema(Renamed, ("sigma",), renamed={"sigma": "bandwidth_m"})
    assert schema.write(Renamed(75)) == {"sigma": 75}
    assert schema.read({"sigma": 75}) == Renamed(75)


@pytest.mark.parametrize("topic", schemas.TOPICS)
def test_the_published_schemas_are_current(topic):
    assert json.loads((schemas.FOLDER / f"{topic}.json").read_text()) == schemas.schema_of(topic)


def test_messages_follow_their_schemas():
    log = Log(settle_s=0, horizons=(8,)).release(town.model()).send(town.feed(48))
    for topic in ("forecasts", "outlooks", "calibration"):
        for message in (getattr(log, topic)[0], getattr(log, topic)[-1]):
            jsonschema.validate(message, schemas.schema_of(topic))
    incident = {"id": 1, "region": "a", "time": "2016-01-01T00:00:00Z", "lon": 0, "lat": 0, "type": "b", "other": 1}
    jsonschema.validate(incident, schemas.schema_of("incidents"))
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate(incident | {"lat": 91}, schemas.schema_of("incidents"))
