"""What was stored in any format version must still open, and mean the same."""

import json
from pathlib import Path

import jsonschema
import pytest

from nearcast.model import load_model, model_file
from nearcast.streams.state import records, shard
from tests.formats.write_samples import POLICY
from tests.support import schemas, town
from tests.support.log import Log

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
    model, log = load_model(folder / "sample.model"), Log(**POLICY)
    log.models[model.id] = model
    if from_checkpoint:
        log.shard = shard.Shard.from_bytes((folder / "checkpoint").read_bytes(), log.policy, log.fetch)
    for record in sorted(folder.glob("record-*"))[log.shard.position :]:
        log.append(record.read_bytes())
    assert_holds([log.forecasts[-1], log.calibration[-1]], json.loads((folder / "output.json").read_text()))


def test_todays_versions_have_a_sample():
    def version(name):
        return int((SAMPLES[-1] / name).read_bytes().split(b" ")[2])

    assert version("sample.model") == model_file.FORMAT_VERSION
    assert version("checkpoint") == shard.CHECKPOINT_VERSION
    assert json.loads((SAMPLES[-1] / "record-0").read_bytes())["version"] == records.FORMAT_VERSION


@pytest.mark.parametrize("topic", schemas.TOPICS)
def test_the_published_schemas_are_current(topic):
    assert json.loads((schemas.FOLDER / f"{topic}.json").read_text()) == schemas.schema_of(topic)


def test_messages_follow_their_schemas():
    log = Log(settle_s=0, outlook_hours=(8,)).release(town.model()).send(town.feed(48))
    for topic in ("forecasts", "outlooks", "calibration"):
        for message in (getattr(log, topic)[0], getattr(log, topic)[-1]):
            jsonschema.validate(message, schemas.schema_of(topic))
    incident = {"id": 1, "region": "a", "time": "2016-01-01T00:00:00Z", "lon": 0, "lat": 0, "type": "b", "other": 1}
    jsonschema.validate(incident, schemas.schema_of("incidents"))
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate(incident | {"lat": 91}, schemas.schema_of("incidents"))
