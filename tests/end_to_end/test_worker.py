"""A real broker and real worker processes."""

import json
import time
from unittest.mock import patch

import numpy as np
import pytest
import shapely.geometry

from nearcast.model import Forecaster
from nearcast.model.data.times import DAY, HOUR, rfc3339
from tests.support import town
from tests.support.brokers import EmbeddedBroker
from tests.support.stack import NEARCAST, Stack, out_of_reach, wait_for


def test_from_files_to_forecasts_calibration_and_http(stack, tmp_path):
    feed = town.feed(120)
    hours = town.hours_in(feed)
    town.model().save(tmp_path / "model")
    stack.run("publish-model", tmp_path / "model", "--region", "São Tomé")
    with patch.object(stack, "program", stack.program or [NEARCAST]):  # this worker starts as a user's does
        worker = stack.serve("--clock", "event", "--top-n", "15")
    bad = [b"\xff\xfe", b'{"id": "1", "region": "x", "suspect": "a name"}', None]
    stack.send_raw(*bad)
    # The file begins inside the fit's period, and is sent twice. Neither may count an incident again.
    events = town.write_csv(tmp_path / "events.csv", town.incidents().between(town.SPLIT - 9 * DAY, feed.time[-1] + 1))
    for _ in range(2):
        stack.run("replay", events, "--region", "São Tomé", "--timezone", "UTC")

    forecasts = stack.forecasts(hours)
    calibration = stack.calibration(hours)
    town.assert_every_hour(forecasts, hours)
    town.assert_every_hour(calibration, hours)
    town.assert_match_library(forecasts, town.model(), feed)
    assert {len(forecast["cells"]) for forecast in forecasts} == {15}

    rejected = [json.loads(message.value) for message in stack.messages(stack.topics.rejected)]
    assert [(r["partition"], r["offset"]) for r in rejected] == [(0, 0), (0, 1), (0, 2)]
    assert "time: Field required" in rejected[1]["reason"]
    assert "a name" not in json.dumps(rejected)

    worker.wait_ready()
    sent = len(events.read_text().splitlines()) - 1
    wait_for(lambda: worker.metric("nearcast_incidents_total", outcome="duplicate") == sent, "the second replay")
    assert worker.metric("nearcast_messages_rejected_total") == 3
    week = calibration[-1]["windows"][1]
    assert worker.metric("nearcast_calibration_observed_incidents", window="7d") == week["residuals"]["observed"] > 0
    assert worker.metric("nearcast_calibration_ks_statistic", window="7d") == week["residuals"]["ks_statistic"]
    assert worker.metric("nearcast_calibration_hit_ratio", window="7d", region="São Tomé") == week["hit_rate"]

    assert worker.get("/healthz")[0] == 200
    assert json.loads(worker.get("/v1/regions")[1])["regions"][0]["targets"][0]["model"] == town.model().id
    assert worker.get("/v1/regions/elsewhere/forecast.geojson")[0] == 404
    features = json.loads(worker.get("/v1/regions/S%C3%A3o%20Tom%C3%A9/forecast.geojson")[1])["features"]
    assert [list(shapely.geometry.shape(f["geometry"]).bounds) for f in features] == [
        cell["bbox"] for cell in forecasts[-1]["cells"]
    ]
    assert worker.stop() == 0
    assert "Traceback" not in worker.log.read_text()


def test_several_regions_and_targets_and_incidents_before_their_model(stack):
    feed = town.feed(48)
    hours = town.hours_in(feed)
    worker = stack.serve("--clock", "event")
    stack.store.publish(town.model(), "north")
    stack.store.publish(town.model("theft", cell_m=150), "north")
    stack.send("north", feed)
    stack.send("wharf", feed[::-1])
    wait_for(lambda: worker.metric("nearcast_regions_without_model") == 1, "the incidents without a model")
    assert {forecast["region"] for forecast in stack.forecasts(2 * hours)} == {"north"}

    stack.store.publish(town.model(), "wharf")
    forecasts = stack.forecasts(3 * hours)
    for part, model in enumerate([town.model(), town.model("theft", cell_m=150), town.model()]):
        town.assert_every_hour(forecasts[part * hours : (part + 1) * hours], hours)
        town.assert_match_library(forecasts[part * hours : (part + 1) * hours], model, feed)


def test_longer_horizons_have_their_own_topic_and_route(stack):
    stack.store.publish(town.model(), "town")
    worker = stack.serve("--clock", "event", "--horizons", "1d,8h")
    stack.send("town", town.feed(1))
    day, shift = stack.hourly(stack.topics.outlooks, 2)[:2]
    expected = Forecaster(town.model()).expected(np.datetime64(town.SPLIT, "s"), hours=8)
    assert (shift["hours"], shift["end"], day["hours"]) == (8, rfc3339(town.SPLIT + 8 * HOUR), 24)
    assert shift["cells"][0]["expected"] == pytest.approx(expected.max(), rel=1e-6)
    town.assert_match_library(stack.forecasts(1), town.model(), town.feed(1))
    assert json.loads(worker.wait_ready().get("/v1/regions/town/forecast.geojson?horizon=1d")[1])["hours"] == 24
    assert worker.get("/v1/regions/town/forecast.geojson?horizon=7d")[0] == 404


def survive_restarts(stack):
    stack.store.publish(town.model(), "town")
    first = town.feed(40)
    second = town.feed(80)
    third = town.feed(120)
    worker = stack.serve("--clock", "event")
    stack.send("town", first)
    stack.calibration(town.hours_in(first))
    assert worker.stop() == 0

    worker = stack.serve("--clock", "event")
    stack.send("town", second)
    stack.calibration(town.hours_in(second))
    assert len(stack.messages(stack.topics.forecasts)) == town.hours_in(second), "a clean stop repeats nothing"
    worker.kill()

    stack.serve("--clock", "event")
    stack.send("town", third)
    forecasts = stack.forecasts(town.hours_in(third))
    town.assert_every_hour(forecasts, town.hours_in(third))
    town.assert_every_hour(stack.calibration(len(forecasts)), len(forecasts))
    town.assert_match_library(forecasts, town.model(), third)


def test_state_survives_a_stop_and_a_kill(apache_kafka, stack):
    assert not stack.cluster.embedded
    survive_restarts(stack)


def test_state_survives_a_stop_and_a_kill_on_the_embedded_broker(tmp_path):
    with EmbeddedBroker(tmp_path) as broker, Stack(broker, tmp_path) as stack:
        assert stack.cluster.embedded
        survive_restarts(stack)


def test_the_embedded_broker_serves_on_the_wall_clock(tmp_path):
    with EmbeddedBroker(tmp_path) as broker, Stack(broker, tmp_path) as stack:
        stack.send("town", town.feed(3))
        stack.store.publish(town.model(), "town")
        stack.serve()
        wait_for(lambda: stack.messages(stack.topics.forecasts), "a forecast, without waiting for intake in vain", 45)
        town.assert_match_library(stack.forecasts(1), town.model(), town.feed(3))


def test_the_wall_clock_publishes_at_the_top_of_the_hour_with_no_incident(stack):
    worker = stack.serve().wait_ready()
    top = out_of_reach()
    model = town.model_due_at(top)
    stack.store.publish(model, "town")
    town.assert_every_hour(stack.forecasts(1), 1, start=top - HOUR)
    moved_at = time.time()
    worker.process.set_clock(top - 2)
    town.assert_every_hour(stack.forecasts(2), 2, start=top - HOUR)
    assert time.time() >= moved_at + 2, "the hour had begun by the worker's clock"
    assert worker.metric("nearcast_messages_accepted_total") == 0
    town.assert_match_library(stack.forecasts(1), model, town.incidents()[:0])


def test_a_refit_is_swapped_in_and_rolled_back(stack):
    poor = town.model(start=town.SPLIT - 15 * DAY)
    stack.store.publish(poor, "town")
    stack.serve("--clock", "event", "--top-n", "5")
    feeds = [town.feed(hours) for hours in (24, 1500, 1530, 1560)]
    marks = [town.hours_in(feed) for feed in feeds]

    def send(step):
        stack.send("town", feeds[step][len(feeds[step - 1]) if step else 0 :])
        return stack.forecasts(marks[step])

    def refit(*flags):
        return json.loads(stack.run("refit", "--region", "town", "--json", *flags).stdout)

    send(0)
    assert "Try again when more have come" in refit()["reason"]
    send(1)
    outcome = refit()
    assert outcome["published"]
    assert outcome["gain_nats_per_incident"]["estimate"] > 0
    better = stack.store.fetch(stack.store.live()[0])
    assert better.id == outcome["candidate"]
    assert rfc3339(better.end) == outcome["held_out_from"]
    send(2)
    assert poor.id in stack.run("rollback", "--region", "town").stdout
    forecasts = send(3)

    town.assert_every_hour(forecasts, marks[3])
    town.assert_match_library(forecasts[: marks[1]] + forecasts[marks[2] :], poor, feeds[3])
    town.assert_match_library(forecasts[marks[1] : marks[2]], better, feeds[3])
    listed = json.loads(stack.run("models", "--json").stdout)
    assert [(row["model"], row["live"]) for row in listed] == [(poor.id, False), (better.id, False), (poor.id, True)]


@pytest.mark.parametrize("command", [["rollback", "--region", "town"], ["refit"]])
def test_commands_explain_that_there_is_no_model(stack, command):
    done = stack.run(*command, check=False)
    assert done.returncode == 1
    assert "There is no" in done.stderr
    assert "Traceback" not in done.stderr


def test_a_file_without_ids_replays_twice_unchanged_and_a_later_one_withdraws(stack, tmp_path):
    stack.store.publish(town.model(), "town")
    worker = stack.serve("--clock", "event")
    feed = town.feed(30)
    rows = [line.partition(",")[2] for line in town.write_csv(tmp_path / "a.csv", feed).read_text().splitlines()]
    (tmp_path / "a.csv").write_text("\n".join(rows[:-1]))
    (tmp_path / "b.csv").write_text(f"{rows[0]},count\n{rows[1]},-1\n{rows[-1]},1")
    for name in ("a.csv", "a.csv", "b.csv"):
        stack.run("replay", tmp_path / name, "--region", "town", "--timezone", "UTC")
    town.assert_match_library(stack.forecasts(town.hours_in(feed))[-1:], town.model(), feed[1:])
    assert worker.wait_ready().metric("nearcast_incidents_total", outcome="duplicate") == len(feed) - 1
