"""Records that Kafka no longer holds: what is recovered, and what is said about the rest."""

import json

import numpy as np
import pytest
import shapely
from confluent_kafka import ConsumerGroupTopicPartitions, TopicPartition

from nearcast.model.data.times import DAY
from tests.support import town
from tests.support.brokers import QUICK_START, ApacheKafka
from tests.support.producers import Librdkafka, unkeyed
from tests.support.stack import Stack, wait_for

pytestmark = pytest.mark.usefixtures("apache_kafka")

FLAGS = ("--clock", "event", "--top-n", "10")


def serve_until(stack, feed, since=0):
    worker = stack.serve(*FLAGS)
    stack.send("town", feed[since:])
    stack.calibration(town.hours_in(feed))
    return worker


def assert_whole(stack, worker, feed):
    forecasts = stack.forecasts(town.hours_in(feed))
    town.assert_every_hour(forecasts, town.hours_in(feed))
    town.assert_match_library(forecasts, town.model(), feed)
    wait_for(lambda: worker.wait_ready().owned()[0]["incidents_held"] == len(feed), "every incident", 30)


def log_end(stack):
    partition = stack.cluster.partition_of("town")
    return stack.cluster.ends(stack.topics.log, [partition])[partition]


def test_a_log_that_lost_its_tail_is_refused_until_it_is_recovered(tmp_path):
    first, second, third, fourth = (town.feed(hours) for hours in (20, 40, 60, 80))
    with (
        ApacheKafka(tmp_path / "kafka", java_flags=QUICK_START) as broker,
        Stack(broker, tmp_path, partitions=1) as stack,
    ):
        stack.cluster.contact.patient.set()
        log = stack.topics.log

        def power_cut(size_bytes):
            stack.broker.kill()
            stack.broker.cut_tail(log, 0, size_bytes)
            stack.broker.start()

        stack.publish(town.model(), "town")
        worker = serve_until(stack, first)
        kept_bytes = stack.broker.segment_bytes(log, 0)
        stack.send("town", second[len(first) :])
        stack.calibration(town.hours_in(second))
        assert worker.stop() == 0
        end_before = log_end(stack)
        power_cut(kept_bytes)

        # The log grows past the checkpoint again, so that only its last record can tell.
        while log_end(stack) <= end_before:
            stack.publish(town.model(), "town")
        stack.send("town", third[len(second) :])
        end = log_end(stack)
        assert "nearcast recover" in stack.serve(*FLAGS).last_words(30)
        assert log_end(stack) == end, "intake wrote nothing"
        status, amiss = stack.doctor()
        assert status == 1
        assert "holds another record" in amiss

        assert f"put {len(second) - len(first)} report(s) back" in stack.run("recover").stdout
        assert "nothing to recover" in stack.run("recover").stdout
        stack.environment["NEARCAST_CHECKPOINT_SECONDS"] = "1000"
        worker = stack.serve(*FLAGS)
        assert_whole(stack, worker, third)

        # This time the worker is running, and its last checkpoint is from before the records that are lost.
        kept_bytes = stack.broker.segment_bytes(log, 0)
        stack.send("town", fourth[len(third) :])
        stack.calibration(town.hours_in(fourth))
        power_cut(kept_bytes)
        assert "does not follow from" in worker.last_words()
        assert_whole(stack, stack.serve(*FLAGS), fourth)


def test_a_log_that_was_made_again_is_refused_and_recovery_keeps_what_the_input_no_longer_has(stack):
    first = town.feed(20)
    second = town.feed(40)
    stack.publish(town.model(), "town")
    assert serve_until(stack, first).stop() == 0
    end_before = log_end(stack)
    stack.expire(stack.topics.incidents, {0: len(first)})
    stack.admin.recreate(stack.topics.log, 2, {"retention.ms": "-1"})
    while log_end(stack) <= end_before:
        stack.publish(town.model(), "town")
    assert "was deleted and made again" in stack.serve(*FLAGS).last_words(30)
    stack.run("recover")
    worker = serve_until(stack, second, len(first))
    assert_whole(stack, worker, second)
    assert "DATA LOST" not in worker.log.read_text()


@pytest.mark.parametrize("group_expired", [False, True])
def test_incidents_that_expired_unread_are_reported_though_none_follows_them(stack, group_expired):
    first = town.feed(10)
    stack.publish(town.model(), "town")
    worker = serve_until(stack, first)
    wait_for(lambda: stack.cluster.committed(stack.topics.intake_group, stack.topics.incidents, [0]), "a commit")
    assert worker.stop() == 0
    stack.send("town", town.feed(200)[len(first) :][:20])
    stack.expire(stack.topics.incidents, {0: len(first) + 20})
    if group_expired:
        stack.admin.forget_group(stack.topics.intake_group)
    worker = stack.serve(*FLAGS).wait_ready()
    wait_for(lambda: worker.metric("nearcast_messages_expired_total") == 20, "the loss", 15)
    assert "DATA LOST: 20 message(s)" in worker.log.read_text()
    assert not stack.doctor()[1].count("DATA LOST"), "it is reported once"


def test_expired_markers_and_aborted_records_are_not_called_lost_data(stack):
    first = town.feed(10)
    second = town.feed(20)
    producer = Librdkafka(stack.broker.address, stack.topics.incidents)
    stack.publish(town.model(), "town")
    worker = stack.serve(*FLAGS)
    producer.transact(unkeyed(town.messages(first)))
    stack.calibration(town.hours_in(first))
    wait_for(lambda: worker.metric("nearcast_intake_lag_messages") == 0, "the marker to be passed")
    assert worker.stop() == 0
    producer.transact(unkeyed(town.messages(first[:3], "nowhere")), commit=False)
    wait_for(lambda: stack.cluster.ends(stack.topics.incidents, [0])[0] == len(first) + 5, "the abort's marker")
    stack.expire(stack.topics.incidents, {0: len(first) + 5})
    worker = serve_until(stack, second, len(first))
    assert "DATA LOST" not in worker.log.read_text()
    assert worker.metric("nearcast_messages_expired_total") == 0
    assert worker.metric("nearcast_offsets_expired_total") in (4, 5)
    assert "may have held only markers" in worker.log.read_text()


def test_an_input_that_was_made_again_is_read_from_its_start(stack):
    first = town.feed(10)
    second = town.feed(40)
    stack.publish(town.model(), "town")
    assert serve_until(stack, first).stop() == 0
    stack.admin.recreate(stack.topics.incidents)
    assert len(second) > 2 * len(first), "the new topic is longer than the old position"
    assert_whole(stack, serve_until(stack, second, len(first)), second)


def test_an_operators_reset_of_the_group_is_obeyed(stack):
    feed = town.feed(10)
    stack.publish(town.model(), "town")
    assert serve_until(stack, feed).stop() == 0
    reset = ConsumerGroupTopicPartitions(stack.topics.intake_group, [TopicPartition(stack.topics.incidents, 0, 2)])
    stack.admin.client.alter_consumer_group_offsets([reset])[stack.topics.intake_group].result(30)
    worker = stack.serve(*FLAGS)
    wait_for(lambda: worker.metric("nearcast_incidents_total", outcome="duplicate") == len(feed) - 2, "the repeats")


def test_a_rebuild_keeps_the_model_and_the_areas_whose_records_left_the_log(stack, tmp_path):
    feed = town.feed(12)
    stack.publish(town.model(cell_m=150), "town")
    stack.publish(town.model(), "town")
    beats = town.write_areas(tmp_path / "beats.geojson", {"All": shapely.box(*town.CITY.boundary().bounds)})
    stack.run("publish-areas", "--region", "town", "--beats", beats)
    stack.expire(stack.topics.log, {stack.cluster.partition_of("town"): log_end(stack)})
    worker = stack.serve(*FLAGS)
    stack.send("town", feed)
    wait_for(lambda: stack.messages(stack.topics.forecasts), "a forecast", 30)
    assert_whole(stack, worker, feed)
    assert [beat["beat"] for beat in stack.forecasts(1)[0]["beats"]] == ["All"]


def test_a_worker_whose_listed_model_is_gone_is_not_ready_until_it_is_published_again(stack):
    stack.publish(town.model(), "town")
    stack.admin.recreate(stack.topics.models, 1, {"cleanup.policy": "compact"})
    worker = stack.serve(*FLAGS)
    worker.wait_unready(f"Model {town.model().id} is listed for town/burglary, but is not in service", 30)
    status, amiss = stack.doctor()
    assert status == 1
    assert "does not open" in amiss
    stack.publish(town.model(), "town")
    stack.send("town", town.feed(5))
    assert_whole(stack, worker, town.feed(5))


def test_a_refit_refuses_a_log_from_which_months_have_expired(stack):
    feed = town.feed(150 * 24)
    kept = int(np.searchsorted(feed.time, town.SPLIT + 90 * DAY))
    stack.publish(town.model(start=town.SPLIT - 15 * DAY), "town")
    worker = stack.serve()
    for part in (feed[:kept], feed[kept:]):
        expired = log_end(stack)
        total = worker.wait_ready().metric("nearcast_messages_accepted_total") + len(part)
        stack.send("town", part)
        wait_for(lambda n=total: worker.metric("nearcast_messages_accepted_total") == n, "intake")
    stack.expire(stack.topics.log, {stack.cluster.partition_of("town"): expired})
    done = stack.run("refit", "--dry-run", check=False)
    assert done.returncode == 1
    assert "no longer holds the incidents from 2016-03-10" in done.stderr
    assert "no worse" not in done.stdout
    ((start, end),) = json.loads(stack.run("refit", "--dry-run", "--allow-gaps", "--json").stdout)["gaps"]
    assert (start[:10], end[:10]) == ("2016-03-10", "2016-06-08")
