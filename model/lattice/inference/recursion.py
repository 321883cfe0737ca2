"""The intensity's recursion and its Poisson likelihood (Clark & Dixon, eqs. 4 and 26).

    λ[t] = background[t] + η y[t−1] + κ λ[t−1] + ψ (the neighbours' mean of λ[t−1] − λ[t−1])

An unknown count is replaced by its intensity. Arrays have a row for each period.
"""

import numpy as np

from nearcast.model.data.arrays import Floats, Ints
from nearcast.model.data.jit import kernel, summing_kernel
from nearcast.model.engine.readout import exp_of, log_of

Around = tuple[Ints, Ints]
"""The neighbours as (starts, others): those of area i are others[starts[i]:starts[i + 1]]. An island lists itself."""


@kernel
def backgrounds(levels: Floats, effects: Floats, noise: Floats, scale: float) -> Floats:
    """exp(level + effect + scale × noise), for each period and area. `noise` is empty in a model without it."""
    out = np.empty((len(effects), len(levels)))
    base = np.exp(levels)
    for t in range(len(effects)):
        row = out[t]
        factor = np.exp(effects[t])
        for i in range(len(row)):
            row[i] = base[i] * factor
        if len(noise):
            own = noise[t]
            for i in range(len(row)):
                row[i] *= exp_of(scale * own[i])
    return out


@kernel
def spread(intensity: Floats, around: Around) -> Floats:
    """For each area, the mean intensity of its neighbours less its own."""
    starts, others = around
    out = np.empty(len(intensity))
    for i in range(len(out)):
        total = 0.0
        for k in range(starts[i], starts[i + 1]):
            total += intensity[others[k]]
        out[i] = total / (starts[i + 1] - starts[i]) - intensity[i]
    return out


@kernel
def intensities(
    background: Floats, extra: Floats, counts: Floats, seen: Floats, rates: Floats, around: Around
) -> Floats:
    """The intensity λ of each period and area. `extra` is added in the first period, and `rates` are η, κ and ψ."""
    eta, kappa, psi = rates
    out = np.empty_like(background)
    out[0] = background[0] + extra
    for t in range(1, len(out)):
        now = out[t]
        last = out[t - 1]
        own = background[t]
        last_counts = counts[t - 1]
        known = seen[t - 1]
        for i in range(len(now)):
            now[i] = own[i] + eta * last_counts[i] + (kappa + eta * (1 - known[i])) * last[i]
        if psi:
            now += psi * spread(last, around)
    return out


@kernel
def log_likelihoods(intensity: Floats, counts: Floats, seen: Floats) -> Floats:
    """The Poisson log-likelihood of each area's counts, without the terms in their factorials."""
    out = np.zeros(counts.shape[1])
    for t in range(len(counts)):
        now = intensity[t]
        observed = counts[t]
        known = seen[t]
        for i in range(len(out)):
            out[i] += observed[i] * log_of(now[i]) - known[i] * now[i]
    return out


@summing_kernel
def slopes(
    background: Floats, intensity: Floats, counts: Floats, seen: Floats, rates: Floats, around: Around
) -> tuple[Floats, Floats]:
    """The log-likelihood's slopes in the `extra` and the `rates` of `intensities`, by one pass back in time.

    `background` is overwritten with the slopes in its own logs.
    """
    eta, kappa, psi = rates
    starts, others = around
    later = np.zeros(counts.shape[1])  # the slope in each intensity of the period after t
    eta_slope = 0.0
    kappa_slope = 0.0
    psi_slope = 0.0
    for t in range(len(counts) - 1, -1, -1):
        now = intensity[t]
        observed = counts[t]
        known = seen[t]
        own = background[t]
        passed = np.zeros(len(later) if psi else 0)
        if psi:
            psi_slope += (later * spread(now, around)).sum()
            for i in range(len(later)):
                passed[i] -= psi * later[i]
                for k in range(starts[i], starts[i + 1]):
                    passed[others[k]] += psi * later[i] / (starts[i + 1] - starts[i])
        for i in range(len(later)):
            eta_slope += later[i] * (observed[i] + (1 - known[i]) * now[i])
            kappa_slope += later[i] * now[i]
            later[i] = observed[i] / now[i] - known[i] + (kappa + eta * (1 - known[i])) * later[i]
        if psi:
            later += passed
        for i in range(len(later)):
            own[i] *= later[i]
    return later, np.array([eta_slope, kappa_slope, psi_slope])
