"""The simulation studies of Reinhart & Greenhouse (2018), on their 66 × 60 region over two years."""

import numpy as np

from benchmarks.measure import single_threaded_pool
from nearcast.model.compiled.parts import FitSummary
from nearcast.model.fit.papers.catalogue import Catalogue
from nearcast.model.fit.papers.options import ReinhartOptions
from nearcast.model.fit.papers.reinhart import estimate, named
from nearcast.model.fit.zones import Zones
from nearcast.model.simulate.cluster_process import Offspring
from tests.support.processes import loglinear, smooth_zones

NAMES = ("bandwidth_m", "decay_days", "branching_ratio", "intercept", "beta/a", "beta/b")
OPTIONS = ReinhartOptions(delta_m=0, reach_m=30, reach_days=150, buffer_m=8, buffer_days=30)
BACKGROUND_COUNT = 700


def fitted(catalogue: Catalogue, zones: Zones, edges: str = "exact") -> FitSummary:
    return estimate(catalogue, zones, OPTIONS.model_copy(update={"edges": edges})).summary


def covered(seed: int) -> list[list[bool]]:
    rng = np.random.default_rng([1, seed])
    zones = smooth_zones(rng)
    beta = rng.uniform(-1.5, 1.5, 2)
    offspring = Offspring(rng.uniform(0.2, 0.7), rng.uniform(2, 14), rng.uniform(2, 5))
    catalogue, intercept = loglinear(rng, zones, beta, BACKGROUND_COUNT, offspring)
    truth = offspring.bandwidth_m, offspring.decay_days, offspring.branching_ratio, intercept, *beta
    fit = estimate(catalogue, zones, OPTIONS)
    both = [named(fit.problem, fit.parameters, zones, ("target",), method)[1] for method in ("hessian", "rathbun")]
    return [[n in ends and ends[n][0] < t < ends[n][1] for n, t in zip(NAMES, truth, strict=True)] for ends in both]


def by_edges(seed: int) -> list[list[float]]:
    rng = np.random.default_rng([2, seed])
    zones = smooth_zones(rng)
    catalogue, _ = loglinear(rng, zones, np.array([1.2, -1.5]), BACKGROUND_COUNT, Offspring(0.5, 7, 4))
    return [
        [fitted(catalogue, zones, edges).parameters[name] for name in NAMES] for edges in ("none", "buffer", "exact")
    ]


def regression(seed: int) -> list[list[float]]:
    """A Poisson regression that ignores triggering, on covariates from 0 to 1."""
    rng = np.random.default_rng([3, seed])
    zones = smooth_zones(rng)
    found = []
    zones = Zones(zones.polygons, zones.names, (zones.values - zones.values.min(0)) / np.ptp(zones.values, axis=0))
    # Nothing is ever this close in time, which switches the trigger off.
    no_trigger = OPTIONS.model_copy(update={"reach_days": 1e-9})
    for theta in (0.0, 0.3, 0.6, 0.9):
        catalogue, _ = loglinear(rng, zones, np.array([4.8, -2.3]), BACKGROUND_COUNT, Offspring(theta, 7, 4))
        found.append([estimate(catalogue, zones, no_trigger).summary.parameters[name] for name in NAMES[4:]])
    return found


def omitted(seed: int) -> list[float]:
    rng = np.random.default_rng([4, seed])
    zones = smooth_zones(rng)
    offspring = Offspring(rng.uniform(0.1, 0.6), 7, 4)
    catalogue, _ = loglinear(rng, zones, rng.uniform(-1.5, 1.5, 2), BACKGROUND_COUNT, offspring)
    whole, part = (fitted(catalogue, some).parameters for some in (zones, zones.chosen(["a"])))
    return [*(fit["branching_ratio"] - offspring.branching_ratio for fit in (whole, part)), part["decay_days"] / 7]


def row(label: str, values: object, form: str) -> None:
    print(f"  {label:<26}" + "".join(format(value, form).rjust(9) for value in np.ravel(values)), flush=True)


if __name__ == "__main__":
    with single_threaded_pool() as pool:
        print("Table 1, coverage of 95% intervals in 500 simulations: σ, ω, θ, β0, β1, β2")
        hessian, rathbun = 100 * np.mean(pool.map(covered, range(500)), axis=0)
        row("paper, Hessian", [86, 87, 82, 77, 89, 86], ".1f")
        row("nearcast, Hessian", hessian, ".1f")
        row("paper, Rathbun", [88, 91, 63, 83, 92, 89], ".1f")
        row("nearcast, Rathbun", rathbun, ".1f")

        print("Table 2, means of 50 simulations: σ, ω, θ, β1, β2")
        means = np.delete(np.mean(pool.map(by_edges, range(50)), axis=0), 3, axis=1)
        row("truth", [4, 7, 0.5, 1.2, -1.5], ".3f")
        row("paper, uncorrected", [3.173, 6.104, 0.337, 1.135, -1.348], ".3f")
        row("nearcast, uncorrected", means[0], ".3f")
        row("paper, buffer", [3.913, 6.638, 0.471, 1.176, -1.498], ".3f")
        row("nearcast, buffer", means[1], ".3f")
        row("nearcast, exact", means[2], ".3f")

        print("Fig. 2, a Poisson regression as θ goes 0, 0.3, 0.6, 0.9; in the paper both shrink towards zero")
        first, second = np.mean(pool.map(regression, range(20)), axis=0).T
        row("β1, truly 4.8", first, ".2f")
        row("β2, truly -2.3", second, ".2f")

        print("Fig. 7, 100 simulations; in the paper, omitting a covariate adds 0.18 to θ and 70% to ω")
        found = np.array(pool.map(omitted, range(100)))
        row("bias of θ: with, without", found[:, :2].mean(0), "+.3f")
        row("median ω ÷ truth, without", np.median(found[:, 2]), ".2f")
