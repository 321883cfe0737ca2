"""Many regions over three workers: memory, the delay at the top of the hour, and failover.

There are 200, unless another number is given as an argument.
"""

import sys
import time
from dataclasses import replace

import numpy as np
from kafka import KafkaConsumer

from benchmarks.measure import memory_mb
from nearcast.model.data.grid import grid_over
from nearcast.model.data.times import DAY, HOUR, floor_hour, rfc3339
from nearcast.model.fit.default.method import fit_default
from nearcast.model.fit.training import prepare
from nearcast.model.simulate.synthetic import City
from tests.support.stack import Stack, WorkerProcess, own_kafka, wait_for

REGIONS = int(sys.argv[1]) if len(sys.argv) > 1 else 200
SET_UP_S = 30 + round(0.25 * REGIONS)
CITY = City(radius_m=3000, addresses=1500)


def serving(workers: list[WorkerProcess]) -> int:
    time.sleep(0.2)
    lists = [worker.owned() for worker in workers]
    return len({r["region"] for regions in lists for r in regions if r["targets"] and r["targets"][0]["latest_start"]})


def run(stack: Stack) -> None:
    end = floor_hour(int(time.time()) - DAY, CITY.timezone)
    incidents = CITY.simulate(end - 365 * DAY, end, seed=1)
    model = fit_default(prepare(incidents, grid_over(CITY.boundary(), 75), CITY.timezone, "burglary", None, end))
    del stack.environment["NEARCAST_SESSION_SECONDS"]
    workers = [stack.serve() for _ in range(3)]
    idle = [memory_mb("VmRSS", worker.wait_ready().process.pid) for worker in workers]

    # Hours count from the end of the fit, so the next one begins soon after all the models are in.
    top = int(time.time()) + SET_UP_S
    model = replace(model, end=end + (top - end) % HOUR)
    for number in range(REGIONS):
        stack.store.publish(model, f"region {number}")
    wait_for(lambda: serving(workers) == REGIONS, "every region", SET_UP_S)
    assert time.time() < top, "setting up took too long; raise SET_UP_S"
    time.sleep(top - time.time() + 10)
    delays = []
    with KafkaConsumer(
        stack.topics.forecasts, bootstrap_servers=stack.topics.servers, auto_offset_reset="earliest"
    ) as topic:
        while len(delays) < REGIONS:
            if (record := next(topic)).key.endswith(rfc3339(top).encode()):
                delays.append(record.timestamp / 1000 - top)
    used = [memory_mb("VmRSS", worker.process.pid) for worker in workers]
    print(f"{REGIONS} regions of {len(model.grid):,} cells and {len(model.history):,} incidents")
    print(f"Memory: {np.mean(idle):.0f} MB for an idle worker, {(sum(used) - sum(idle)) / REGIONS:.1f} MB for a region")
    print(f"From the top of the hour to publication: median {np.median(delays):.2f} s, last {max(delays):.2f} s")

    for name, stop in (("kill -9", WorkerProcess.kill), ("SIGTERM", WorkerProcess.stop)):
        began = time.time()
        stop(workers.pop())
        wait_for(lambda: serving(workers) == REGIONS, "the failover", SET_UP_S)
        print(f"After {name}, every region is served again in {time.time() - began:.1f} s")


if __name__ == "__main__":
    with own_kafka(partitions=12) as running:
        run(running)
