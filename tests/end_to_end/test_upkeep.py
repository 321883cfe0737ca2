"""What is kept is bounded, and can be retired or erased."""

import json
import struct
from dataclasses import replace

import numpy as np
import pytest

from nearcast.model.compiled.model_file import model_from_bytes
from nearcast.model.data.incidents import Incidents, keys_of
from nearcast.model.data.times import HOUR
from nearcast.streams.broker.cluster import Cluster
from nearcast.streams.jobs.history import read_history
from nearcast.streams.state.checkpoint_format import CHECKPOINT
from nearcast.streams.store.checkpoints import summary_of
from nearcast.streams.store.model_store import ModelStore
from tests.support import town
from tests.support.stack import wait_for
from tests.support.stored import compact_now, held_now, live_values, whole_values

pytestmark = pytest.mark.usefixtures("apache_kafka")

FLAGS = ("--clock", "event", "--top-n", "10")


def variant(number):
    return replace(town.model(), background=town.model().background * (1 + number / 1000))


def test_of_many_models_few_are_kept_and_a_restart_and_a_rollback_still_work(stack):
    first, second, third = (town.feed(hours) for hours in (10, 20, 30))
    store = ModelStore(Cluster(replace(stack.topics, keep_models=3)))
    store.publish(variant(0), "town")
    worker = stack.serve(*FLAGS)
    stack.send("town", first)
    stack.calibration(town.hours_in(first))
    assert worker.stop() == 0
    for number in range(1, 16):
        store.publish(variant(number), "town")

    # The checkpoint still needs the first model and those after it.
    kept = [variant(number).id for number in (0, 1, 2, 3, 13, 14, 15)]
    assert [release.model for release in stack.store.releases()] == kept
    compact_now(stack, stack.topics.models)
    wait_for(lambda: len(whole_values(held_now(stack, stack.topics.models))) == len(kept), "compaction")

    worker = stack.serve(*FLAGS)
    stack.send("town", second[len(first) :])
    town.assert_match_library(stack.forecasts(town.hours_in(second))[town.hours_in(first) :], variant(15), second)
    assert worker.wait_ready().metric("nearcast_refused_models") == 0
    assert variant(14).id in stack.run("rollback", "--region", "town").stdout
    stack.send("town", third[len(second) :])
    forecasts = stack.forecasts(town.hours_in(third))
    town.assert_every_hour(forecasts, town.hours_in(third))
    town.assert_match_library(forecasts[town.hours_in(second) :], variant(14), third)


def test_a_target_and_then_its_region_are_retired(stack):
    first = town.feed(10)
    second = town.feed(20)
    for model in (town.model(), town.model("theft", cell_m=150)):
        stack.store.publish(model, "town")
    worker = stack.serve(*FLAGS)
    stack.send("town", first)
    stack.calibration(2 * town.hours_in(first))
    assert "give --yes" in stack.run("retire", "--region", "town", check=False).stderr
    assert "In service: town/burglary, town/theft" in stack.run("retire", "--region", "twon", check=False).stderr

    stack.run("retire", "--region", "town", "--target", "Theft", "--yes")
    stack.send("town", second[len(first) :])
    forecasts = stack.forecasts(town.hours_in(first) + town.hours_in(second))
    assert sum(forecast["target"] == "theft" for forecast in forecasts) == town.hours_in(first)
    assert [model_from_bytes(data).target for data in live_values(stack, stack.topics.models)] == ["burglary"]

    stack.run("retire", "--region", "town", "--yes")
    wait_for(lambda: not worker.json("/v1/regions")["regions"], "the region to go")
    assert not live_values(stack, stack.topics.models)
    assert worker.stop() == 0
    assert not stack.serve(*FLAGS).wait_ready().json("/v1/regions")["regions"]


def test_an_erased_incident_is_gone_from_every_topic_and_from_the_forecasts(stack):
    topics = stack.topics
    stack.environment["NEARCAST_CHECKPOINT_SECONDS"] = "0.5"
    lon = town.CITY.lon + 0.00012345
    secret = Incidents.of([town.SPLIT - HOUR], [lon], [town.CITY.lat], ["burglary"], key=keys_of(["case-7"]))
    older, live = (replace(m, history=Incidents.joined([m.history, secret])) for m in (variant(1), variant(2)))
    first = town.feed(10)
    second = town.feed(20)
    for model in (older, live):
        stack.store.publish(model, "town")
    neighbour = next(
        name for name in "abcdef" if stack.cluster.partition_of(name) == stack.cluster.partition_of("town")
    )
    stack.send(neighbour, first)
    report = town.messages(secret)[0] | {"id": "case-7"}
    stack.send_raw(b"junk", *(json.dumps(m).encode() for m in (report, report | {"lat": 99})))
    stack.send("town", first)
    assert "not finished" in stack.run("erase", "case-7", "--region", "town", "--yes", "--wait", 0, check=False).stderr

    worker = stack.serve(*FLAGS)
    stack.calibration(town.hours_in(first))
    wait_for(lambda: summary_of(stack.cluster, stack.cluster.partition_of("town")).position, "a checkpoint")

    def traces(values_of):
        rows = [model_from_bytes(data).history.rows for data in values_of(topics.models)]
        trees = [CHECKPOINT.unpack(data) for data in values_of(topics.checkpoints) if data.startswith(b"nearcast")]
        rows += [region["ledger"]["reports"]["rows"] for tree in trees for region in tree["regions"]]
        rows += [model_from_bytes(path.read_bytes()).history.rows for path in worker.data.glob("models/*.model")]
        in_log = sum(struct.pack("<d", lon) in stored.value for stored in held_now(stack, topics.log))
        quoted = sum(b"case-7" in stored.value for stored in held_now(stack, topics.rejected))
        return in_log + quoted + sum((each["lon"] == lon).sum() for each in rows)

    def readable(topic):
        return whole_values(held_now(stack, topic))

    assert traces(readable) >= 4
    assert "Nothing in town holds" in stack.run("erase", "case-8", "--region", "town", "--yes", check=False).stderr
    assert "1 log record(s)" in stack.run("erase", "case-7", "--region", "town", "--yes").stdout
    wait_for(lambda: not traces(lambda topic: live_values(stack, topic)), "the worker's cache", 10)
    for topic in (topics.models, topics.checkpoints):
        compact_now(stack, topic)
    wait_for(lambda: not traces(readable), "compaction")

    assert [json.loads(stored.value)["message"] for stored in held_now(stack, topics.rejected)] == ["junk"]
    assert len(read_history(stack.cluster, neighbour, town.model()).facts) == len(town.model().history) + len(first)
    stack.send("town", second[len(first) :])
    forecasts = stack.forecasts(town.hours_in(second))[town.hours_in(first) :]
    town.assert_match_library(forecasts, variant(2), second)
    restored = stack.store.fetch(stack.store.restore("town"))
    np.testing.assert_array_equal(restored.background, older.background)
    assert len(restored.history) == len(older.history) - 1
    assert "DATA LOST" not in worker.wait_ready().log.read_text()
