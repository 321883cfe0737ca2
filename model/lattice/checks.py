"""Simulates counts from a fit, and holds them against the real ones (Clark & Dixon §4.1)."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from nearcast.model.data.arrays import Floats, Ints
from nearcast.model.data.progress import Progress, silent
from nearcast.model.lattice.field import factorise, normal_draws
from nearcast.model.lattice.inference import recursion
from nearcast.model.lattice.problem import Draws, Problem, Values

REPLICATES = 500
_TAIL = 0.025


@dataclass(frozen=True)
class Check:
    """`p_value` is the share of replicates above the observed value, with ties halved. `low` to `high` holds 95%."""

    observed: float
    low: float
    high: float
    p_value: float
    rejects: bool


def simulate(problem: Problem, values: Values, levels: Floats, effects: Floats, rng: np.random.Generator) -> Floats:
    """A row of counts for each of `effects`, with fresh noise."""
    noise = rng.standard_normal((len(effects) * bool(values.sigma_noise), len(levels)))
    background = recursion.backgrounds(levels + values.shift, effects, noise, values.sigma_noise)
    counts = np.empty_like(background)
    carried = problem.head_start(values) * np.exp(levels + values.shift + effects[0])
    for period, own in enumerate(background):
        intensity = np.minimum(own + carried, 1e15)
        counts[period] = rng.poisson(intensity)
        carried = values.eta * counts[period] + values.kappa * intensity
        if values.psi:
            carried += values.psi * recursion.spread(intensity, problem.around)
    return counts


def statistics(counts: Floats, seen: Floats, pairs: Ints) -> dict[str, float]:
    """Over the counts that are `seen`. One that the data leave undefined is NaN.

    As in the authors' scripts, Moran's I pools the periods, and the lag-one correlation is across the areas.
    """
    with np.errstate(all="ignore"):
        mean = (counts * seen).sum() / seen.sum()
        apart = (counts - mean) * seen
        both = seen[1:] * seen[:-1]
        variance = (apart**2).sum() / seen.sum()
        (one, other) = pairs.T
        steps = np.diff(counts, axis=0) * both
        before, after = (
            (c - (c * both).sum(1, keepdims=True) / both.sum(1, keepdims=True)) * both
            for c in (counts[:-1], counts[1:])
        )
        lagged = (before * after).sum(1) / np.sqrt((before**2).sum(1) * (after**2).sum(1))
        found = {
            "morans_i": (apart[:, one] * apart[:, other]).sum() / (seen[:, one] * seen[:, other]).sum() / variance,
            "variance_to_mean": variance / mean,
            "roughness": (steps**2).sum() / both.sum() - (steps.sum() / both.sum()) ** 2,
            "lag_one_correlation": np.nansum(lagged) / np.isfinite(lagged).sum(),
            "maximum": (counts * seen).max(),
            "zeros": ((counts == 0) * seen).sum(),
        }
    return {name: float(value) for name, value in found.items()}


def predictive_checks(
    draws: Draws, seed: int = 0, replicates: int = REPLICATES, new_field: bool = False, progress: Progress = silent
) -> dict[str, Check]:
    """Each replicate keeps its draw's effects of areas and periods, and so is this region over again.

    With `new_field` the areas' effects are drawn from their prior. That asks only whether some such region
    could look like this one, which is a far weaker test.
    """
    problem = draws.problem
    rng = np.random.default_rng(seed)
    found: list[dict[str, float]] = []
    factor = lru_cache(1)(lambda zeta: factorise(problem.car.structure(zeta)))
    for draw in draws.spaced(replicates):
        progress(f"Checking: replicate {len(found) + 1} of {replicates}")
        values = draws.values.at(draw)
        levels = draws.levels[draw]
        if new_field:
            levels = (
                problem.design @ draws.beta[draw] + values.sigma_space * normal_draws(factor(values.zeta), 1, rng)[0]
            )
        effects = problem.time_effects(draws.gamma[draw])[:-1] + (0 if draws.shocks is None else draws.shocks[draw])
        found.append(statistics(simulate(problem, values, levels, effects, rng), problem.seen, problem.lattice.pairs))
    checks = {}
    for name, observed in statistics(problem.counts, problem.seen, problem.lattice.pairs).items():
        made = np.array([row[name] for row in found if np.isfinite(row[name])])
        if np.isfinite(observed) and len(made):
            p_value = float(np.mean((made > observed) + (made == observed) / 2))
            low, high = np.quantile(made, [_TAIL, 1 - _TAIL]).tolist()
            checks[name] = Check(observed, low, high, p_value, not _TAIL <= p_value <= 1 - _TAIL)
    return checks
