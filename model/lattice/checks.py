"""Simulates counts from a fit, and compares them with the real ones (Clark & Dixon §4.1)."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from nearcast.model.data.arrays import Floats, Ints
from nearcast.model.data.progress import Progress, silent
from nearcast.model.lattice.field import factorise, normal_draws
from nearcast.model.lattice.inference import recursion
from nearcast.model.lattice.problem import Draws, LatticeProblem, Values

REPLICATES = 500
_TAIL = 0.025  # on each side of a central 95% range
_MOST_INTENSITY = 1e15  # NumPy refuses to draw from a Poisson whose mean is near the largest integer


@dataclass(frozen=True)
class Check:
    """One statistic of the real counts, compared with its values in the replicates, which are simulated counts.

    `low` to `high` holds 95% of the replicates. `p_value` is the share of them above the observed value, with ties
    counted as half.
    """

    observed: float
    low: float
    high: float
    p_value: float
    rejects: bool


def simulate(
    problem: LatticeProblem, values: Values, levels: Floats, effects: Floats, rng: np.random.Generator
) -> Floats:
    """One replicate: a row of counts for each period of `effects`, with fresh noise."""
    noisy_periods = len(effects) if values.sigma_noise else 0
    noise = rng.standard_normal((noisy_periods, len(levels)))
    background = recursion.backgrounds(levels + values.shift, effects, noise, values.sigma_noise)
    counts = np.empty_like(background)
    carried = problem.head_start(values) * np.exp(levels + values.shift + effects[0])
    for period, own in enumerate(background):
        intensity = np.minimum(own + carried, _MOST_INTENSITY)
        counts[period] = rng.poisson(intensity)
        carried = values.eta * counts[period] + values.kappa * intensity
        if values.psi:
            carried += values.psi * recursion.spread(intensity, problem.around)
    return counts


def _centred_by_period(counts: Floats, seen: Floats) -> Floats:
    """The counts less their period's mean over the areas, and zero where they are not `seen`."""
    means = (counts * seen).sum(1, keepdims=True) / seen.sum(1, keepdims=True)
    return np.asarray((counts - means) * seen)


def statistics(counts: Floats, seen: Floats, pairs: Ints) -> dict[str, float]:
    """The statistics that the checks compare, over the counts that are `seen`. An undefined one is NaN.

    As in the authors' scripts, Moran's I pools the periods, and the lag-one correlation is across the areas.
    """
    with np.errstate(all="ignore"):
        mean = (counts * seen).sum() / seen.sum()
        deviations = (counts - mean) * seen
        variance = (deviations**2).sum() / seen.sum()

        one, other = pairs.T
        neighbour_covariance = (deviations[:, one] * deviations[:, other]).sum() / (seen[:, one] * seen[:, other]).sum()

        both_seen = seen[1:] * seen[:-1]
        changes = np.diff(counts, axis=0) * both_seen
        before = _centred_by_period(counts[:-1], both_seen)
        after = _centred_by_period(counts[1:], both_seen)
        correlations = (before * after).sum(1) / np.sqrt((before**2).sum(1) * (after**2).sum(1))
        found = {
            "morans_i": neighbour_covariance / variance,
            "variance_to_mean": variance / mean,
            "roughness": (changes**2).sum() / both_seen.sum() - (changes.sum() / both_seen.sum()) ** 2,
            "lag_one_correlation": np.nansum(correlations) / np.isfinite(correlations).sum(),
            "maximum": (counts * seen).max(),
            "zeros": ((counts == 0) * seen).sum(),
        }
    return {name: float(value) for name, value in found.items()}


def predictive_checks(
    draws: Draws, seed: int = 0, replicates: int = REPLICATES, new_field: bool = False, progress: Progress = silent
) -> dict[str, Check]:
    """A check of each statistic that is defined, from replicates that each use one draw of the posterior.

    A replicate keeps its draw's effects of areas and periods, so it simulates this same region again. With
    `new_field` the areas' effects are drawn from their prior. That asks only whether some such region could look
    like this one, which is a far weaker test.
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
            unit_field = normal_draws(factor(values.zeta), 1, rng)[0]
            levels = problem.design @ draws.beta[draw] + values.sigma_space * unit_field
        shocks = 0 if draws.shocks is None else draws.shocks[draw]
        effects = problem.time_effects(draws.gamma[draw])[:-1] + shocks
        replicate = simulate(problem, values, levels, effects, rng)
        found.append(statistics(replicate, problem.seen, problem.lattice.pairs))
    checks = {}
    for name, observed in statistics(problem.counts, problem.seen, problem.lattice.pairs).items():
        simulated = np.array([row[name] for row in found if np.isfinite(row[name])])
        if np.isfinite(observed) and len(simulated):
            p_value = float(np.mean((simulated > observed) + (simulated == observed) / 2))
            low, high = np.quantile(simulated, [_TAIL, 1 - _TAIL]).tolist()
            checks[name] = Check(observed, low, high, p_value, rejects=not _TAIL <= p_value <= 1 - _TAIL)
    return checks
