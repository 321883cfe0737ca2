"""A few seeded faults. `make chaos` runs a hundred."""

import json
import time
from dataclasses import replace

from kafka import KafkaProducer

from nearcast.model.incidents import Incidents
from nearcast.model.times import HOUR, rfc3339
from tests.support import town
from tests.support.chaos import Chaos
from tests.support.stack import own_kafka, wait_for


def test_every_hour_is_exact_through_faults(apache_kafka):
    with own_kafka(partitions=4) as stack:
        chaos = Chaos(stack, seed=5)
        for fault in ("kill_in_a_swap", "freeze", "kill_in_a_checkpoint", "restart_the_broker", "damage_a_checkpoint"):
            chaos.run(fault)
        assert chaos.finish()[0] > 300


def test_an_outage_over_the_top_of_the_hour_does_not_change_its_forecast(apache_kafka, stack):
    top = int(time.time()) + 5
    model = replace(town.model(), end=town.SPLIT + (top - town.SPLIT) % HOUR)
    early, late = (Incidents.of([top - 60], [town.CITY.lon], [town.CITY.lat], ["burglary"], key=key) for key in (1, 2))
    stack.store.publish(model, "town")
    with KafkaProducer(bootstrap_servers=stack.topics.servers, transactional_id=stack.topics.prefix) as producer:
        producer.init_transactions()
        producer.begin_transaction()
        aborted = {"id": 3, "region": "town", "time": rfc3339(top - 9), "type": "burglary"}
        producer.send(
            stack.topics.incidents, json.dumps(aborted | {"lon": town.CITY.lon, "lat": town.CITY.lat}).encode()
        )
        stack.send("town", early)
        on_time = time.time() < top
        time.sleep(max(top + 1 - time.time(), 0))
        stack.send("town", late)
        producer.abort_transaction()
    stack.store.publish(replace(town.model(cell_m=150), end=model.end), "town")

    worker = stack.serve()
    wait_for(lambda: worker.metric("nearcast_model_info", model=stack.store.live()[0].model), "the swap", 45)
    forecasts = [forecast for forecast in stack.forecasts(1) if forecast["start"] == rfc3339(top)]
    town.assert_match_library(forecasts, model, early if on_time else early[:0])
    assert worker.metric("nearcast_incidents_total", outcome="new") == 2


def test_expired_records_are_reported_loudly_and_forecasts_go_on(apache_kafka, stack):
    feeds, topics = [town.feed(hours) for hours in (10, 20, 30)], stack.topics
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
