"""Integrates the space-time noise out of the SCSE model, one period at a time.

Given an area's past, its intensity is taken to be a shifted lognormal with the right mean, variance and skew. That is
shift + median × exp(width × z), where z is a standard normal.

Gauss-Hermite quadrature, centred on the posterior, gives the count's probability and the three moments after it.
Laplace's method itself would be biased here, because each noise term has one small count behind it.
"""

import math

import numpy as np

from nearcast.model.data.arrays import Floats
from nearcast.model.data.jit import kernel
from nearcast.model.engine.readout import exp_of, log_of

# The rows of an array that holds a shifted lognormal for each area.
SHIFT = 0
MEDIAN = 1
WIDTH = 2

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(7)
_LOG_WEIGHTS = np.log(_WEIGHTS / _WEIGHTS.sum()) + _NODES**2 / 2

# These floors keep divisions and logs finite.
_LEAST_RELATIVE_VARIANCE = 1e-14
_LEAST_SQUARED_WIDTH = 1e-15
_LEAST_SHARE_OF_MEDIAN = 0.05


@kernel
def _match(mean: Floats, variance: Floats, third: Floats, shift: Floats, median: Floats, width: Floats) -> None:
    """Fills `shift`, `median` and `width` with the shifted lognormal that has the given moments.

    `third` is the third central moment. It is matched only as far as shift ≥ 0 allows.
    """
    for i in range(len(mean)):
        sd = math.sqrt(max(variance[i], _LEAST_RELATIVE_VARIANCE * mean[i] * mean[i]))
        half_skew = max(third[i], 0.0) / (2 * sd * sd * sd)
        root = exp_of(log_of(half_skew + math.sqrt(half_skew * half_skew + 1)) / 3)
        variation = max(root - 1 / root, sd / mean[i])
        shift[i] = max(mean[i] - sd / variation, 0.0)
        median[i] = sd / variation / math.sqrt(1 + variation * variation)
        width[i] = math.sqrt(max(log_of(1 + variation * variation), _LEAST_SQUARED_WIDTH))


@kernel
def _centre(
    count: Floats, known: Floats, prior: Floats, mean: Floats, variance: Floats, at: Floats, scale: Floats
) -> None:
    """Places the quadrature: fills `at` with about the mode of z given the count, and `scale` with its spread there.

    The mode is one Newton step from a linear estimate of the intensity.
    """
    shift = prior[SHIFT]
    median = prior[MEDIAN]
    width = prior[WIDTH]
    for i in range(len(count)):
        guess = mean[i] + variance[i] / (variance[i] + mean[i]) * (count[i] - known[i] * mean[i])
        part = max(guess - shift[i], _LEAST_SHARE_OF_MEDIAN * median[i])
        z = log_of(part / median[i]) / width[i]
        rate = shift[i] + part
        slope = width[i] * part / rate
        curvature = 1 + slope * slope * (count[i] + known[i] * rate) / 2
        at[i] = z + (slope * (count[i] - known[i] * rate) - z) / curvature
        scale[i] = 1 / math.sqrt(curvature)


@kernel
def run_filter(
    levels: Floats,
    effects: Floats,
    counts: Floats,
    seen: Floats,
    eta: float,
    kappa: float,
    sigma: float,
    head_start: float,
) -> tuple[Floats, Floats]:
    """Each area's log-likelihood, and the shifted lognormal of each intensity before its count is seen.

    The axes of the second array are the period, SHIFT, MEDIAN or WIDTH, and the area. `effects` may have one period
    more than `counts`, which gives the forecast of the next.
    """
    areas = len(levels)
    base = np.exp(levels)
    excess = math.expm1(sigma * sigma)
    log_likelihood = np.zeros(areas)
    priors = np.empty((len(effects), 3, areas))
    mean = head_start * base * math.exp(effects[0])
    variance = np.zeros(areas)
    third = np.zeros(areas)
    at = np.empty(areas)
    scale = np.empty(areas)
    centre = np.empty(areas)
    peak = np.empty(areas)  # the log of the integrand at `centre`, taken out so that the weights do not overflow
    # The quadrature's sums of the powers 0 to 3 of the intensity less `centre`.
    mass = np.empty(areas)
    first_sum = np.empty(areas)
    second_sum = np.empty(areas)
    third_sum = np.empty(areas)
    for t in range(len(effects)):
        factor = math.exp(effects[t] + sigma * sigma / 2)
        for i in range(areas):
            own = base[i] * factor
            mean[i] += own
            variance[i] += own * own * excess
            third[i] += own * own * own * excess * excess * (excess + 3)
        shift = priors[t, SHIFT]
        median = priors[t, MEDIAN]
        width = priors[t, WIDTH]
        _match(mean, variance, third, shift, median, width)
        if t == len(counts):
            break
        count = counts[t]
        known = seen[t]
        _centre(count, known, priors[t], mean, variance, at, scale)
        for i in range(areas):
            centre[i] = shift[i] + median[i] * exp_of(width[i] * at[i])
            peak[i] = count[i] * log_of(centre[i]) - known[i] * centre[i] - at[i] * at[i] / 2
        mass[:] = 0
        first_sum[:] = 0
        second_sum[:] = 0
        third_sum[:] = 0
        for k in range(len(_NODES)):
            node = _NODES[k]
            log_weight = _LOG_WEIGHTS[k]
            for i in range(areas):
                z = at[i] + scale[i] * node
                rate = shift[i] + median[i] * exp_of(width[i] * z)
                weight = exp_of(count[i] * log_of(rate) - known[i] * rate - z * z / 2 - peak[i] + log_weight)
                apart = rate - centre[i]
                mass[i] += weight
                first_sum[i] += weight * apart
                second_sum[i] += weight * apart * apart
                third_sum[i] += weight * apart * apart * apart
        for i in range(areas):
            log_likelihood[i] += peak[i] + log_of(mass[i] * scale[i])
        for i in range(areas):
            first = first_sum[i] / mass[i]
            second = second_sum[i] / mass[i]
            carried = kappa + eta * (1 - known[i])
            mean[i] = eta * count[i] + carried * (centre[i] + first)
            variance[i] = carried * carried * (second - first * first)
            third_central = third_sum[i] / mass[i] - 3 * first * second + 2 * first * first * first
            third[i] = carried * carried * carried * third_central
    return log_likelihood, priors
