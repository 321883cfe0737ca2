"""Integrates the space-time noise out of the SCSE model, one period at a time.

Given an area's past, its intensity is taken to be a shifted lognormal with the right mean, variance and skew.
Gauss-Hermite quadrature, centred on the posterior, gives the count's probability and the three moments after it.
Laplace's method itself would be biased here, because each noise term has one small count behind it.
"""

import math

import numpy as np

from nearcast.model.data.arrays import Floats
from nearcast.model.data.jit import kernel
from nearcast.model.engine.readout import exp_of, log_of

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(7)
_LOG_WEIGHTS = np.log(_WEIGHTS / _WEIGHTS.sum()) + _NODES**2 / 2


@kernel
def _match(mean: Floats, variance: Floats, third: Floats, shift: Floats, median: Floats, width: Floats) -> None:
    """So that shift + median × exp(width × a standard normal) has these moments, as far as shift ≥ 0 allows."""
    for i in range(len(mean)):
        sd = math.sqrt(max(variance[i], 1e-14 * mean[i] * mean[i]))
        half_skew = max(third[i], 0.0) / (2 * sd * sd * sd)
        root = exp_of(log_of(half_skew + math.sqrt(half_skew * half_skew + 1)) / 3)
        variation = max(root - 1 / root, sd / mean[i])
        shift[i] = max(mean[i] - sd / variation, 0.0)
        median[i] = sd / variation / math.sqrt(1 + variation * variation)
        width[i] = math.sqrt(max(log_of(1 + variation * variation), 1e-15))


@kernel
def _centre(y: Floats, known: Floats, prior: Floats, mean: Floats, variance: Floats, at: Floats, scale: Floats) -> None:
    """Near the mode of the standard normal given the count, and its spread there."""
    shift = prior[0]
    median = prior[1]
    width = prior[2]
    for i in range(len(y)):
        guess = mean[i] + variance[i] / (variance[i] + mean[i]) * (y[i] - known[i] * mean[i])
        part = max(guess - shift[i], 0.05 * median[i])
        z = log_of(part / median[i]) / width[i]
        rate = shift[i] + part
        slope = width[i] * part / rate
        curvature = 1 + slope * slope * (y[i] + known[i] * rate) / 2
        at[i] = z + (slope * (y[i] - known[i] * rate) - z) / curvature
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
    """Each area's log-likelihood, and for each of `effects` its shift, median and width before that period's count."""
    areas = len(levels)
    base = np.exp(levels)
    excess = math.expm1(sigma * sigma)
    total = np.zeros(areas)
    priors = np.empty((len(effects), 3, areas))
    mean = head_start * base * math.exp(effects[0])
    variance = np.zeros(areas)
    third = np.zeros(areas)
    at = np.empty(areas)
    scale = np.empty(areas)
    centre = np.empty(areas)
    peak = np.empty(areas)
    m0 = np.empty(areas)
    m1 = np.empty(areas)
    m2 = np.empty(areas)
    m3 = np.empty(areas)
    for t in range(len(effects)):
        factor = math.exp(effects[t] + sigma * sigma / 2)
        for i in range(areas):
            own = base[i] * factor
            mean[i] += own
            variance[i] += own * own * excess
            third[i] += own * own * own * excess * excess * (excess + 3)
        shift = priors[t, 0]
        median = priors[t, 1]
        width = priors[t, 2]
        _match(mean, variance, third, shift, median, width)
        if t == len(counts):
            break
        y = counts[t]
        known = seen[t]
        _centre(y, known, priors[t], mean, variance, at, scale)
        for i in range(areas):
            centre[i] = shift[i] + median[i] * exp_of(width[i] * at[i])
            peak[i] = y[i] * log_of(centre[i]) - known[i] * centre[i] - at[i] * at[i] / 2
        m0[:] = 0
        m1[:] = 0
        m2[:] = 0
        m3[:] = 0
        for k in range(len(_NODES)):
            node = _NODES[k]
            log_weight = _LOG_WEIGHTS[k]
            for i in range(areas):
                z = at[i] + scale[i] * node
                rate = shift[i] + median[i] * exp_of(width[i] * z)
                weight = exp_of(y[i] * log_of(rate) - known[i] * rate - z * z / 2 - peak[i] + log_weight)
                apart = rate - centre[i]
                m0[i] += weight
                m1[i] += weight * apart
                m2[i] += weight * apart * apart
                m3[i] += weight * apart * apart * apart
        for i in range(areas):
            total[i] += peak[i] + log_of(m0[i] * scale[i])
        for i in range(areas):
            first = m1[i] / m0[i]
            second = m2[i] / m0[i]
            carried = kappa + eta * (1 - known[i])
            mean[i] = eta * y[i] + carried * (centre[i] + first)
            variance[i] = carried * carried * (second - first * first)
            third[i] = carried * carried * carried * (m3[i] / m0[i] - 3 * first * second + 2 * first * first * first)
    return total, priors
