"""Throws at least a hundred faults at real workers: `make chaos ARGS="FAULTS SEED"`."""

import sys
from collections import defaultdict

import numpy as np

from tests.support.chaos import FAULTS, Chaos
from tests.support.stack import own_kafka


def main(count: int = 102, seed: int = 1) -> None:
    faults = [*np.resize(FAULTS, count - count // 50), *["long_outage"] * (count // 50)]
    seconds = defaultdict(list)
    with own_kafka(partitions=4) as stack:
        chaos = Chaos(stack, seed)
        try:
            for number, fault in enumerate(np.random.default_rng(seed).permutation(faults).tolist(), 1):
                print(f"{number:>3} {fault}", end=" ", flush=True)
                seconds[fault].append(chaos.run(fault))
                print(f"{seconds[fault][-1]:.1f} s", flush=True)
            hours, repeats = chaos.finish()
        except BaseException:
            print(*(worker.log.read_text()[-3000:] for worker in chaos.workers), sep="\n----\n")
            raise
    for fault, times in sorted(seconds.items()):
        print(
            f"{fault:<24} {len(times):>3} times, whole again in {np.median(times):.1f} s, at worst {max(times):.1f} s"
        )
    print(
        f"{count} faults, {len(chaos.ids):,} incidents, {hours:,} region-hours, {repeats:,} repeated with the same "
        "value. No hour is missing, and no incident was lost or counted twice."
    )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
