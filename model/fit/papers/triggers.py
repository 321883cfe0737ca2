"""Variable-bandwidth kernel estimates of a trigger, from sampled pairs of parent and child.

The estimate is integrated exactly over fine bins that are narrowest near zero. Each pair's bin is found once,
so that an iteration costs one matrix product and one look-up, in place of every kernel at every pair.
"""

from abc import ABC, abstractmethod

import numpy as np
from scipy.spatial import cKDTree
from scipy.special import ndtr

from nearcast.model.data.arrays import Floats, Ints
from nearcast.model.fit.papers.catalogue import Pairs
from nearcast.model.fit.papers.options import DeclusteringOptions, GilmourHighamOptions, MohlerOptions
from nearcast.model.fit.papers.serving import Trigger

SAME_PLACE_M = 1e-6
"""Incidents that are closer than this are exact repeats."""
# Exact repeats and rounded times would otherwise shrink their own kernels to nothing.
LEAST_BANDWIDTH_M = 2.0
LEAST_BANDWIDTH_DAYS = 1 / 24
_NORMS = {"euclidean": (2, np.pi), "manhattan": (1, 2.0), "chebyshev": (np.inf, 4.0)}  # and the unit ball's area


def _stretched(reach: float, bins: int, finest: float) -> Floats:
    return np.asarray(np.sinh(np.linspace(0, np.arcsinh(1 / finest), bins + 1)) * finest * reach)


def _bin(edges: Floats, values: Floats) -> Ints:
    return np.clip(np.searchsorted(edges, values, side="right") - 1, 0, len(edges) - 2)


def _gaussians(edges: Floats, centres: Floats, widths: Floats) -> Floats:
    """Each kernel's mass in each bin."""
    return np.diff(ndtr((edges - centres[:, None]) / widths[:, None]), axis=1)


class KernelTrigger(ABC):
    """`samples` has a row for each pair: its coordinates in space, then its lag. `bins` is each pair's bin."""

    samples: Floats
    bins: Ints
    areas: Floats

    def __init__(self, pairs: Pairs, options: DeclusteringOptions, lag_bins: int) -> None:
        self._options = options
        self.edges_days = _stretched(options.reach_days, lag_bins, 0.02)
        self._lag_bin = _bin(self.edges_days, pairs.lag.astype(np.float64))

    def bandwidths(self, sample: Floats) -> Floats:
        """Each coordinate's deviation times the distance to the k-th neighbour (Gilmour & Higham §3)."""
        least = np.array([*[LEAST_BANDWIDTH_M] * (sample.shape[1] - 1), LEAST_BANDWIDTH_DAYS])
        spread = np.maximum(sample.std(0), least)
        neighbour = min(self._options.neighbours, len(sample) - 1)
        distances = np.reshape(cKDTree(sample / spread).query(sample / spread, [neighbour + 1])[0], (-1, 1))
        return np.asarray(np.maximum(distances * spread, least))

    def kernels(self, sample: Floats) -> tuple[Floats, Floats]:
        """Their centres and widths."""
        return sample, self.bandwidths(sample)

    def masses(self, chosen: Ints, incidents: int) -> Floats:
        """Expected offspring of an incident, by bin of space and of lag."""
        if len(chosen) < 3:
            # A trigger of zero could never be drawn from again, so a faint one stands in.
            faint = np.outer(np.isfinite(self.areas), np.ones(len(self.edges_days) - 1))
            return np.asarray(faint / faint.sum() / incidents)
        sample, widths = self.kernels(self.samples[chosen])
        in_time = _gaussians(self.edges_days, sample[:, -1], widths[:, -1])
        if self._options.reflect:  # their eq. (4.2)
            in_time += _gaussians(self.edges_days, -sample[:, -1], widths[:, -1])
        else:  # their eq. (3.2)
            in_time /= ndtr(sample[:, -1:] / widths[:, -1:])
        return self._combine(sample, widths, in_time) / incidents

    def densities(self, masses: Floats) -> Floats:
        """For each m² and day, in the order that `bins` counts."""
        return np.asarray((masses / self.areas[:, None] / np.diff(self.edges_days)).ravel())

    @abstractmethod
    def _combine(self, sample: Floats, widths: Floats, in_time: Floats) -> Floats: ...

    @abstractmethod
    def trigger(self, masses: Floats) -> Trigger: ...


class PlanarTrigger(KernelTrigger):
    """Mohler et al.: a kernel in east, north and lag."""

    def __init__(self, pairs: Pairs, options: MohlerOptions) -> None:
        super().__init__(pairs, options, 40)
        self._keep_spread = options.keep_spread
        half = _stretched(options.reach_m, 40, 0.01)
        self._edges = np.concatenate([-half[:0:-1], half[1:]])  # the middle bin holds the exact repeats
        self.samples = np.column_stack([pairs.east, pairs.north, pairs.lag]).astype(np.float64)
        east, north = (_bin(self._edges, column) for column in self.samples.T[:2])
        self.bins = (east * (len(self._edges) - 1) + north) * (len(self.edges_days) - 1) + self._lag_bin
        self.areas = np.outer(np.diff(self._edges), np.diff(self._edges)).ravel()

    def kernels(self, sample: Floats) -> tuple[Floats, Floats]:
        """Smoothing widens the trigger, and each draw from it widens the next. Shrinking the estimate back to the
        sample's own mean squares stops that.
        """
        widths = self.bandwidths(sample)
        squares = (sample**2).sum(0)
        # In a small sample every kernel is as wide as the whole, and shrinking would wipe the trigger out.
        if not self._keep_spread or len(sample) < 10 * self._options.neighbours:
            return sample, widths
        shrink = np.sqrt(squares / (squares + (widths**2).sum(0)))
        return sample * shrink, np.maximum(
            widths * shrink, [LEAST_BANDWIDTH_M, LEAST_BANDWIDTH_M, LEAST_BANDWIDTH_DAYS]
        )

    def _combine(self, sample: Floats, widths: Floats, in_time: Floats) -> Floats:
        east, north, lag = (
            np.where(part > 1e-10, part, 0).astype(np.float32)
            for part in (*(_gaussians(self._edges, sample[:, k], widths[:, k]) for k in (0, 1)), in_time)
        )
        total = np.zeros((east.shape[1], north.shape[1] * lag.shape[1]))
        for first in range(0, len(sample), 256):
            some = slice(first, first + 256)
            total += east[some].T @ (north[some, :, None] * lag[some, None, :]).reshape(-1, total.shape[1])
        return total.reshape(len(self.areas), -1)

    def trigger(self, masses: Floats) -> Trigger:
        along = self._edges[:-1, None] + np.diff(self._edges)[:, None] * (np.arange(3) + 0.5) / 3
        east, north = np.broadcast_arrays(along[:, None, :, None], along[None, :, None, :])
        points = np.column_stack([east.ravel(), north.ravel()])
        return Trigger(masses, self.edges_days, points, np.arange(len(points)) // 9)


class IsotropicTrigger(KernelTrigger):
    """Gilmour & Higham: a kernel in distance and lag, shared evenly around the ring at that distance."""

    def __init__(self, pairs: Pairs, options: GilmourHighamOptions) -> None:
        super().__init__(pairs, options, 64)
        self._norm, ball = _NORMS[options.distance]
        self._corrected = options.normalisation == "corrected"
        self._edges = _stretched(options.reach_m, 200, 0.1)
        distances = np.linalg.norm(np.array([pairs.east, pairs.north], np.float64), self._norm, axis=0)
        self.samples = np.column_stack([distances, pairs.lag])
        # One last bin, which stays empty, holds the pairs that the search found beyond the reach.
        self.areas = np.append(ball * np.diff(self._edges**2), np.inf)
        ring = np.where(distances < options.reach_m, _bin(self._edges, distances), len(self.areas) - 1)
        self.bins = ring * (len(self.edges_days) - 1) + self._lag_bin

    def _combine(self, sample: Floats, widths: Floats, in_time: Floats) -> Floats:
        centres = sample[:, :1]
        spread = widths[:, :1]
        z = (self._edges - centres) / spread
        if self._corrected:  # a density in distance, their eq. (5.4) and (5.5)
            below = ndtr(z)
            whole = np.ones_like(centres)
        else:  # Rosser & Cheng's is a density in the plane, so it gains a factor of the distance: eq. (5.3)
            below = centres * ndtr(z) - spread * np.exp(-z * z / 2) / np.sqrt(2 * np.pi)
            whole = centres
        in_space = np.diff(below, axis=1) / (whole - below[:, :1])
        return np.pad(np.maximum(in_space, 0).T @ in_time, ((0, 1), (0, 0)))

    def trigger(self, masses: Floats) -> Trigger:
        # Points are evenly spaced along each ring, whether it is a circle, a diamond or a square.
        turns = (np.arange(256) + 0.5) / 256
        if self._norm == 2:
            ring = np.exp(2j * np.pi * turns)
        else:
            ring = 1j ** np.floor(4 * turns) * (1 + 1j * (8 * turns % 2 - 1)) * ((1 + 1j) / 2 if self._norm == 1 else 1)
        points = np.outer((self._edges[:-1] + self._edges[1:]) / 2, ring).ravel()
        return Trigger(
            masses[:-1], self.edges_days, np.column_stack([points.real, points.imag]), np.arange(len(points)) // 256
        )
