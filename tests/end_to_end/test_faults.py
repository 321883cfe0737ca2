"""A few seeded faults. `make chaos` runs many more."""

import json
import time
from dataclasses import replace

import pytest
from kafka import KafkaProducer

from nearcast.model.data.times import rfc3339
from tests.support import town
from tests.support.brokers import ApacheKafka, ThreeBrokers
from tests.support.chaos import Chaos
from tests.support.stack import Stack, wait_for
from tests.support.wall_chaos import WallChaos


@pytest.fixture(scope="module")
def three_brokers(broker, tmp_path_factory):
    if not isinstance(broker, ApacheKafka):
        pytest.skip("needs Apache Kafka: install Java 17 and Maven")
    with ThreeBrokers(tmp_path_factory.mktemp("three")) as running:
        yield running


def test_every_hour_is_exact_through_faults(three_brokers, tmp_path):
    with Stack(three_brokers, tmp_path, partitions=4) as stack:
        chaos = Chaos(stack, seed=5)
        for fault in ("kill_in_a_swap", "freeze", "kill_a_leader", "damage_a_checkpoint"):
            chaos.run(fault)
        assert chaos.finish()[0] > 250


def test_every_hour_is_exact_through_faults_on_the_wall_clock(three_brokers, tmp_path):
    with Stack(three_brokers, tmp_path, partitions=4) as stack:
        chaos = WallChaos(stack, seed=5)
        for fault in ("too_few_replicas", "kill"):
            chaos.run(fault)
        assert chaos.finish()[0] == 6


def test_an_offline_partition_blocks_no_command_that_does_not_need_it(three_brokers, tmp_path):
    with Stack(three_brokers, tmp_path) as stack:
        stack.admin.recreate(stack.topics.rejected, 2, {"min.insync.replicas": "1"}, assignment=[[1], [3]])
        stack.publish(town.model(), "town")
        worker = stack.serve("--clock", "event").wait_ready()
        three_brokers.nodes[3].stop()
        try:
            assert town.model().id in stack.run("models").stdout
            offline = f"Partition 1 of {stack.topics.rejected} is offline"
            worker.wait_unready(offline)
            assert offline in stack.doctor()[1]
        finally:
            three_brokers.start()
        worker.wait_ready()


def test_an_outage_over_the_top_of_the_hour_does_not_change_its_forecast(apache_kafka, stack):
    """The hour begins in the second after Kafka stamped the early report, so the test cannot be too slow for it."""
    early, late, aborted = (town.burglaries_just_now(key) for key in (1, 2, 3))
    with KafkaProducer(bootstrap_servers=stack.topics.servers, transactional_id=stack.topics.prefix) as producer:
        producer.init_transactions()
        producer.begin_transaction()
        producer.send(stack.topics.incidents, json.dumps(town.messages(aborted)[0]).encode())
        stack.send("town", early)
        producer.flush()
        top = int(time.time()) + 1
        model = town.model_due_at(top)
        stack.publish_at(top - 30, model, "town")
        wait_for(lambda: time.time() >= top, "the top of the hour")
        stack.send("town", late)
        producer.abort_transaction()
    stack.store.publish(replace(town.model(cell_m=150), end=model.end), "town")

    worker = stack.serve()
    wait_for(lambda: worker.metric("nearcast_model_info", model=stack.store.live()[0].model), "the swap", 45)
    forecasts = [forecast for forecast in stack.forecasts(1) if forecast["start"] == rfc3339(top)]
    assert len(forecasts) == 1
    town.assert_match_library(forecasts, model, early)
    assert worker.metric("nearcast_incidents_total", outcome="new") == 2


def test_expired_records_are_reported_loudly_and_forecasts_go_on(apache_kafka, stack):
    feeds = [town.feed(hours) for hours in (10, 20, 30)]
    topics = stack.topics
    stack.store.publish(town.model(), "town")
    worker = stack.serve("--clock", "event")
    stack.send("town", feeds[0])
    stack.calibration(town.hours_in(feeds[0]))
    assert worker.stop() == 0
    partition = stack.cluster.partition_of("town")
    stack.send("town", feeds[1][len(feeds[0]) :])
    stack.expire(topics.incidents, {0: len(feeds[1])})
    stack.expire(topics.log, {partition: stack.cluster.write(topics.log, [(b"town", b"lost")], partition)[0] + 1})

    worker = stack.serve("--clock", "event")
    stack.send("town", feeds[2][len(feeds[1]) :])
    town.assert_every_hour(stack.forecasts(town.hours_in(feeds[2])), town.hours_in(feeds[2]))
    assert worker.wait_ready().log.read_text().count("DATA LOST") == 2
    assert worker.metric("nearcast_log_skipped_records") == 1
    assert worker.metric("nearcast_messages_expired_total") == len(feeds[1]) - len(feeds[0])
