"""Quantiles of counts that vary more than Poisson counts do. SciPy's take a second for a week of a city's beats."""

import math

import numpy as np

from nearcast.model.data.arrays import Floats
from nearcast.model.data.jit import kernel

# Below the mean, a count's tail is lighter than a normal one. So nothing lies more deviations down than this.
_LOWEST_DEVIATIONS = 9.0
# With less excess variance than this share of the mean, a count is taken to be Poisson.
_LEAST_EXCESS = 1e-6


@kernel
def _fill(means: Floats, excess: Floats, shares: Floats, out: Floats) -> None:
    for row in range(len(means)):
        mean = means[row]
        if not mean > 0:
            continue
        count = float(math.floor(max(mean - _LOWEST_DEVIATIONS * math.sqrt(mean + excess[row]), 0.0)))
        if excess[row] < _LEAST_EXCESS * mean:
            base, growth = mean, 0.0
            log_chance = count * math.log(mean) - mean
        else:
            size = mean * mean / excess[row]
            growth = excess[row] / (mean + excess[row])
            base = size * growth
            log_chance = math.lgamma(count + size) - math.lgamma(size) + count * math.log(growth)
            log_chance -= size * math.log1p(excess[row] / mean)
        chance = math.exp(log_chance - math.lgamma(count + 1))
        below = chance
        for number in range(len(shares)):
            while below < shares[number] and (chance > 0 or count < mean):
                chance *= (base + growth * count) / (count + 1)
                count += 1
                below += chance
            out[number, row] = count


def count_quantiles(means: Floats, excess: Floats, shares: Floats) -> Floats:
    """For each of the rising `shares`, the least count that so large a share of a distribution does not exceed.

    Each distribution is negative binomial, with a variance of its mean plus its `excess`.
    """
    out = np.zeros((len(shares), means.size))
    _fill(np.ascontiguousarray(means).ravel(), np.ascontiguousarray(excess).ravel(), shares, out)
    return out.reshape(len(shares), *means.shape)
