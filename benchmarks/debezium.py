"""Chicago's first quarter of 2016 as a dispatch system's Debezium topic, on three brokers, with faults on the way."""

import json
import time
from collections import Counter
from typing import Any

import numpy as np

from benchmarks.cities import CHICAGO
from nearcast.model.data.incidents import Incidents
from nearcast.model.data.times import HOUR
from nearcast.model.fit.default.method import fit_default
from tests.support import town
from tests.support.brokers import ThreeBrokers
from tests.support.producers import CODECS, Librdkafka, debezium
from tests.support.stack import Stack, own_kafka, wait_for

TOPIC = "cad.public.calls"
STEPS = 30
INPUT = {
    "topic": TOPIC,
    "region": "chicago",
    "time_format": "epoch_us",
    "fields": {"id": "call_no", "time": "occurred_at", "point": "location.geom", "type": "nature"},
}


def changes_of(incidents: Incidents, rng: np.random.Generator) -> list[tuple[Any, Any]]:
    """One call in twenty is first entered at a wrong place, and one in fifty gets a twin that is then deleted."""
    changes: list[tuple[Any, Any]] = []
    for message, seconds in zip(town.messages(incidents), incidents.time.tolist(), strict=True):
        row = {"call_no": message["id"], "occurred_at": seconds * 10**6, "nature": message["type"].upper()}
        right, wrong = (
            row | {"location": {"geom": {"type": "Point", "coordinates": [message["lon"] + off, message["lat"]]}}}
            for off in (0, 0.01)
        )
        key = {"call_no": row["call_no"]}
        if rng.random() < 0.05:
            changes.append((key, debezium("c", None, wrong, seconds * 1000)))
            changes.append((key, debezium("u", wrong, right, seconds * 1000, schema=True)))
        else:
            changes.append((key, debezium("c", None, right, seconds * 1000)))
        if rng.random() < 0.02:
            twin = {"call_no": f"twin of {row['call_no']}"}
            changes.append((twin, debezium("c", None, right | twin, seconds * 1000)))
            changes += [(twin, debezium("d", twin, None, seconds * 1000 + 1)), (twin, None)]
    return changes


def run(stack: Stack) -> None:
    _, split, end = CHICAGO.times
    model = fit_default(CHICAGO.training())
    quarter = CHICAGO.rows.between(split, end).by_time()
    stack.cluster.contact.patient.set()
    stack.admin.create(TOPIC, 6)
    stack.environment["NEARCAST_INPUTS"] = json.dumps([INPUT])
    stack.store.publish(model, "chicago")
    workers = [stack.serve("--clock", "event") for _ in range(2)]
    for worker in workers:
        worker.wait_ready()

    began = time.perf_counter()
    producer = Librdkafka(stack.broker.address, TOPIC)
    changes = changes_of(quarter, np.random.default_rng(0))
    ids = {key["call_no"] for key, _ in changes}
    codecs: Counter[str] = Counter()
    for step, rows in enumerate(np.array_split(np.arange(len(changes)), STEPS)):
        if step == STEPS // 3:
            stack.admin.add_partitions(TOPIC, 9)
        if step == 2 * STEPS // 3:
            stack.broker.nodes[stack.admin.leader_of(TOPIC, 0)].kill()
        codec = CODECS[step % len(CODECS)]
        producer.send(changes[rows[0] : rows[-1] + 1], codec)
        codecs[codec] += len(rows)
        time.sleep(0.5)

    def held() -> int:
        time.sleep(0.5)
        return sum(region["incidents_held"] for worker in workers for region in worker.owned())

    def intake_lag() -> int:
        done = stack.cluster.committed(stack.topics.intake_group, TOPIC, range(9))
        return sum(end - done.get(p, (0, ""))[0] for p, end in stack.cluster.ends(TOPIC, range(9)).items())

    wait_for(lambda: held() == len(ids) and not intake_lag(), "every incident", 300)
    seconds = time.perf_counter() - began

    # Until now, partitions may have overtaken each other. This incident brings an hour that has seen everything.
    last = town.changed(quarter[-1:], key=0, time=end)
    producer.send(changes_of(last, np.random.default_rng(1))[:1])
    hours = (end - split) // HOUR + 1
    forecasts = stack.forecasts(hours)
    town.assert_every_hour(forecasts, hours, split)
    town.assert_match_library(forecasts[-1:], model, quarter)
    counts = [worker.metric("nearcast_incidents_total", outcome="new") for worker in workers]
    assert {len(ids), len(ids) + 1} & set(counts), counts
    assert not stack.messages(stack.topics.rejected)
    used = [p.number for p in stack.cluster.topic(TOPIC).partitions if stack.cluster.bounds(TOPIC, p.number)[1]]
    print(f"{len(changes):,} messages in {len(used)} partitions, by codec {dict(codecs)}, took {seconds:.0f} s.")
    print(f"All {len(ids):,} ids were counted once, of which {len(quarter):,} stand, and none was rejected.")
    print(f"All {hours:,} hours were published, and the last equals the library's within 1e-9.")


if __name__ == "__main__":
    with own_kafka(12, ThreeBrokers) as running:
        run(running)
