"""Messages a second through the running service, a bare Faust agent and Quix Streams, all on one topic.

Each is timed from its first message to its last, so starting up is left out. The service's time runs until
it has published a forecast that counts every incident.
"""

import asyncio
import json
import logging
import os
import time

import numpy as np

from benchmarks.cities import CHICAGO
from benchmarks.measure import in_fresh_process
from nearcast.model.data.incidents import Incidents
from nearcast.model.data.times import HOUR
from nearcast.model.fit.default.method import fit_default
from tests.support.stack import Stack, own_kafka, wait_for

MESSAGES = 600_000
HOURS = 24
FAUST_MESSAGES = 100_000


def bare_faust(broker: str, topic: str, folder: str) -> float:
    import faust

    async def run() -> float:
        app = faust.App(
            "bare", broker=f"kafka://{broker}", web_enabled=False, datadir=folder, topic_disable_leader=True
        )
        rate: asyncio.Future[float] = asyncio.get_running_loop().create_future()

        async def count(stream: faust.StreamT[dict[str, object]]) -> None:
            seen = 0
            began = 0.0
            async for _ in stream:
                seen = seen + 1
                began = began or time.perf_counter()
                if seen == FAUST_MESSAGES:
                    rate.set_result(seen / (time.perf_counter() - began))

        app.agent(app.topic(topic), name="count")(count)
        await app.start()
        return await rate

    logging.disable()
    return asyncio.new_event_loop().run_until_complete(run())


def quix(broker: str, topic: str, folder: str) -> float:
    from quixstreams import Application

    os.chdir(folder)
    app = Application(broker, consumer_group="quix", auto_offset_reset="earliest", loglevel="ERROR")
    seen = 0
    began = 0.0
    ended = 0.0

    def count(_: object) -> None:
        nonlocal seen, began, ended
        seen += 1
        if seen == 1:
            began = time.perf_counter()
        elif seen == MESSAGES:
            ended = time.perf_counter()
            app.stop()

    app.dataframe(app.topic(topic, value_deserializer="json")).update(count)
    app.run()
    return MESSAGES / (ended - began)


def service(stack: Stack) -> float:
    worker = stack.serve("--clock", "event")
    # The broker stamps nothing itself, so the first and last records' own send times bound the run.
    wait_for(lambda: stack.cluster.ends(stack.topics.forecasts, [0])[0] > HOURS or time.sleep(0.5), "the last forecast")
    from kafka import KafkaConsumer, TopicPartition

    def sent_at(topic: str, partition: int, offset: int) -> float:
        with KafkaConsumer(bootstrap_servers=stack.topics.servers) as consumer:
            consumer.assign([TopicPartition(topic, partition)])
            consumer.seek(TopicPartition(topic, partition), offset)
            return next(consumer).timestamp / 1000

    seconds = sent_at(stack.topics.forecasts, 0, HOURS) - sent_at(stack.topics.log, 0, 1)
    assert worker.metric("nearcast_incidents_total", outcome="new") >= MESSAGES
    assert json.loads(stack.messages(stack.topics.forecasts)[-1].value)["expected_total"] > 100
    worker.kill()
    return MESSAGES / seconds


if __name__ == "__main__":
    model = fit_default(CHICAGO.training())
    rng = np.random.default_rng(0)
    rows = model.history.rows[rng.integers(len(model.history), size=MESSAGES + 1)]
    rows["key"], rows["time"] = np.arange(len(rows)), model.end + np.arange(len(rows)) * HOURS * HOUR // MESSAGES
    with own_kafka(partitions=1) as running:
        running.publish(model, "chicago")
        running.send("chicago", Incidents(rows, model.types))
        peer = running.broker.address, running.topics.incidents, str(running.folder)
        rates = {"Faust agent": in_fresh_process(bare_faust, *peer), "Quix Streams": in_fresh_process(quix, *peer)}
        rates["nearcast"] = service(running)
    for name, rate in rates.items():
        print(f"{name:<13} {rate:>8,.0f} messages a second, {rate / rates['Faust agent']:.1f}× the Faust agent")
