"""The feedback loop between forecasts and patrols, with and without discovered incidents."""

from dataclasses import astuple

import numpy as np

from benchmarks.measure import single_threaded_pool
from tests.support.feedback import simulate

SEEDS = 10
MONTHS = 12
CASES = {
    "discovered left out (default)": (False, (0.3, 0.3)),
    "discovered counted": (True, (0.3, 0.3)),
    "left out, but the west reports 40% and the east 20%": (False, (0.4, 0.2)),
}


def main() -> None:
    print(f"Mean and standard error over {SEEDS} towns, in percent. Half of the true incidents are in the west.")
    with single_threaded_pool() as pool:
        for name, case in CASES.items():
            towns = pool.starmap(simulate, [(seed, MONTHS, *case) for seed in range(SEEDS)])
            shares = 100 * np.array([[astuple(month) for month in town] for town in towns])
            print(name)
            for month in (1, MONTHS):
                means = shares[:, month - 1].mean(0)
                errors = shares[:, month - 1].std(0, ddof=1) / SEEDS**0.5
                west, true, recorded = (f"{mean:.1f} ± {error:.1f}" for mean, error in zip(means, errors, strict=True))
                print(
                    f"  month {month:2}: flags in the west {west}, true hit rate {true}, recorded hit rate {recorded}"
                )


if __name__ == "__main__":
    main()
