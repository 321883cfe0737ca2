"""Table A.1 of Mohler et al. (2011): five runs of their simulated process. Their lengths are read as km."""

import numpy as np
import shapely

from nearcast.model.data.arrays import Floats, Ints
from nearcast.model.fit.papers.declustering import estimate
from nearcast.model.fit.papers.mohler import planar_trigger
from nearcast.model.fit.papers.options import MohlerOptions
from nearcast.model.simulate.cluster_process import Offspring, descend
from tests.support.processes import catalogue

NAMES = ("decay_days", "sigma_x_m", "sigma_y_m", "branching_ratio", "background_per_day")
TRUTH = np.array([10, 10, 100, 0.2, 5.71])
PAPER = np.array(
    [
        [11.08, 17.6, 143.3, 0.2001, 5.6921],
        [12.20, 15.6, 129.6, 0.1967, 5.7768],
        [11.76, 15.0, 129.5, 0.1997, 5.6711],
        [13.30, 13.5, 140.7, 0.2049, 5.6185],
        [11.27, 14.7, 131.7, 0.2102, 5.7652],
    ]
)
SPAN_DAYS = 1260  # about 9,000 incidents, so that 5,000 are left, as in the paper


def breed(rng: np.random.Generator, parents: int) -> tuple[Ints, Floats, Floats]:
    parent, delays, offsets = Offspring(0.2, 10, 1)(rng, parents)
    return parent, delays, offsets * (10, 100)


def run(seed: int) -> list[float]:
    rng = np.random.default_rng(seed)
    count = rng.poisson(5.71 * SPAN_DAYS)
    simulated = descend(rng, rng.uniform(0, SPAN_DAYS, count), rng.normal(0, 4500, (count, 2)), breed, None, SPAN_DAYS)
    days, places, parents = (column[2000:-2000] for column in simulated)
    kept = catalogue(days - days[0], places, shapely.box(-25e3, -25e3, 25e3, 25e3), days[-1] - days[0] + 1e-6)
    found = estimate(kept, MohlerOptions(seed=seed), planar_trigger).summary.parameters
    background_count = found["background_per_day"] * kept.span
    print(
        " ",
        *(f"{found[name]:8.4g}" for name in NAMES),
        f"  background {background_count:.0f}, truly {(parents < 0).sum()}",
    )
    return [found[name] for name in NAMES]


if __name__ == "__main__":
    print("ω⁻¹, σx, σy, θ and μ; truly", *TRUTH)
    ours = np.array([run(seed) for seed in range(5)])
    for label, runs in (("paper", PAPER), ("nearcast", ours)):
        print(f"Mean error, {label:<9}", *(f"{error:7.1%}" for error in np.abs(runs / TRUTH - 1).mean(0)))
