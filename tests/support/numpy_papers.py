"""One E and M step of each published model, from its formulas, in NumPy and SciPy.

Sums run over all pairs of incidents, a block at a time, and a kernel trigger is evaluated at every pair within
its reach. Tests check the fits against these, and the benchmark uses them as its baseline.
"""

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import ndtr


def blocks(catalogue, size=500):
    """Children, and their lags and squared distances from every incident."""
    for first in range(0, len(catalogue), size):
        rows = slice(first, first + size)
        yield (
            rows,
            catalogue.days[rows, None] - catalogue.days,
            cdist(catalogue.places[rows], catalogue.places, "sqeuclidean"),
        )


def reinhart_step(catalogue, rate, theta, decay, variance, delta=0.0):
    """With a flat background and no edges. Returns λ at each incident, and the next rate, θ, ω and σ²."""
    totals = np.empty(len(catalogue))
    sums = np.zeros(3)
    for rows, lags, squares in blocks(catalogue):
        lags = lags[:, : rows.stop]
        squares = squares[:, : rows.stop]
        g = np.exp(-np.abs(lags) / decay - squares / (2 * variance)) * ((lags > 0) & (squares >= delta**2))
        g *= theta / (2 * np.pi * variance * decay)
        totals[rows] = rate + g.sum(1)
        g /= totals[rows, None]
        sums += g.sum(), (g * lags).sum(), (g * squares).sum()
    founders = (rate / totals).sum() / (catalogue.region.area * catalogue.span)
    return totals, (founders, sums[0] / len(catalogue), sums[1] / sums[0], sums[2] / sums[0] / 2)


def kernel_background(catalogue, weights, bandwidth, leave_location_out=False):
    sums = np.empty(len(catalogue))
    for rows, _, squares in blocks(catalogue):
        sums[rows] = (np.exp(squares / (-2 * bandwidth**2)) * (squares > 0 if leave_location_out else 1)) @ weights
    return sums / (2 * np.pi * bandwidth**2)


def kernel_trigger(at, sample, widths, incidents, ring=None):
    """Gilmour & Higham's eq. (4.2), or with the length of the unit `ring`, their eq. (5.5) and (5.6)."""
    size = 1 / (widths.prod(1) * (2 * np.pi) ** (sample.shape[1] / 2) * incidents)
    size = size if ring is None else size / ndtr(sample[:, 0] / widths[:, 0])
    values = np.empty(len(at))
    for first in range(0, len(at), 1000):
        some = at[first : first + 1000]
        in_space = sum(((some[:, k, None] - sample[:, k]) / widths[:, k]) ** 2 for k in range(sample.shape[1] - 1))
        both = (((sign * some[:, -1:] - sample[:, -1]) / widths[:, -1]) ** 2 for sign in (1, -1))
        values[first : first + 1000] = sum(np.exp(-(in_space + in_time) / 2) for in_time in both) @ size
    return values if ring is None else values / (ring * at[:, 0])


def smoothed(at, sample, weights, bandwidth, period=None):
    """A weighted Gaussian kernel sum in one or two dimensions, as in Zhuang & Mateu's eq. (37) to (42)."""
    at, sample, values = at.reshape(len(at), -1), sample.reshape(len(sample), -1), np.empty(len(at))
    for first in range(0, len(at), 100):
        squares = cdist(at[first : first + 100], sample, "sqeuclidean")
        if period is not None:
            apart = np.sqrt(squares) % period
            squares = np.minimum(apart, period - apart) ** 2
        values[first : first + 100] = np.exp(squares / (-2 * bandwidth**2)) @ weights
    return values / (2 * np.pi * bandwidth**2) ** (at.shape[1] / 2)
