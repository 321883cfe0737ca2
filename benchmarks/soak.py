"""One worker through four simulated years: its memory, and how long a new one takes to recover."""

import time

from benchmarks.measure import fastest, memory_mb
from nearcast.model.data.times import DAY, HOUR
from nearcast.streams.config import Clock, Policy
from nearcast.streams.store.checkpoints import Checkpoints
from tests.support import town
from tests.support.stack import Stack, own_kafka, wait_for

YEARS = 4
YEAR = 365 * DAY


def run(stack: Stack) -> None:
    feed = town.CITY.simulate(town.SPLIT, town.SPLIT + YEARS * YEAR, seed=3)
    stack.store.publish(town.model(), "town")
    stack.environment["NEARCAST_CHECKPOINT_SECONDS"] = "3"
    worker = stack.serve("--clock", "event", "--top-n", "10")
    checkpoints = Checkpoints(stack.cluster, Policy(Clock.EVENT), stack.store.fetch)
    for year in range(YEARS):
        for month in range(12):
            start = town.SPLIT + year * YEAR + month * YEAR // 12
            stack.send("town", some := feed.between(start, start + YEAR // 12))
            hours = (int(some.time[-1]) - town.SPLIT) // HOUR
            wait_for(lambda h=hours: stack.cluster.ends(stack.topics.calibration, [0])[0] > h or time.sleep(0.1), "it")
        end = stack.cluster.ends(stack.topics.log, [0])[0]
        wait_for(lambda end=end: checkpoints.load(0).position == end or time.sleep(0.5), "a checkpoint")
        shard = checkpoints.load(0)
        seconds = fastest(lambda: checkpoints.load(0), repeats=5)[0]
        print(
            f"Year {year + 1}: worker {memory_mb('VmRSS', worker.process.pid):.0f} MB, "
            f"{len(shard.regions['town'].ledger):,} ids, checkpoint {len(shard.to_bytes()) / 1000:.0f} kB, "
            f"recovered in {1000 * seconds:.0f} ms",
            flush=True,
        )


if __name__ == "__main__":
    with own_kafka(partitions=1) as running:
        run(running)
