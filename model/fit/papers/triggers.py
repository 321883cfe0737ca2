"""Variable-bandwidth kernel estimates of a trigger, from sampled pairs of parent and child.

The estimate is integrated exactly over fine bins that are narrowest near zero. Each pair's bin is found once,
so that an iteration costs one matrix product and one look-up, in place of every kernel at every pair.
"""

from abc import ABC, abstractmethod

import numpy as np
from scipy.spatial import cKDTree
from scipy.special import ndtr

from nearcast.model.data.arrays import Floats, Ints, Singles
from nearcast.model.fit.papers.catalogue import Pairs
from nearcast.model.fit.papers.options import DeclusteringOptions, GilmourHighamOptions, MohlerOptions
from nearcast.model.fit.papers.serving import Trigger

# The columns of a sample, and of its kernels' widths: one or two in space, and then the lag.
SPACE = slice(None, -1)
LAG = -1
_EAST = 0
_NORTH = 1
# Exact repeats and rounded times would otherwise shrink their own kernels to nothing.
LEAST_BANDWIDTH_M = 2.0
LEAST_BANDWIDTH_DAYS = 1 / 24
# For each distance, the order of its norm and the area of its unit ball.
_NORMS = {"euclidean": (2, np.pi), "manhattan": (1, 2.0), "chebyshev": (np.inf, 4.0)}
_FEWEST_PAIRS = 3
_FEWEST_NEIGHBOURHOODS_TO_SHRINK = 10
_KERNELS_AT_ONCE = 256
# The points that stand for a bin when the trigger is shared among cells.
_POINTS_A_SIDE = 3
_POINTS_A_RING = 256


def _stretched(reach: float, bins: int, finest: float) -> Floats:
    """The edges of bins from zero to `reach`. They are about even up to the share `finest` of it, and then widen."""
    return np.asarray(np.sinh(np.linspace(0, np.arcsinh(1 / finest), bins + 1)) * finest * reach)


def _bin(edges: Floats, values: Floats) -> Ints:
    """The bin of each value. One beyond the edges goes in the nearest bin."""
    return np.clip(np.searchsorted(edges, values, side="right") - 1, 0, len(edges) - 2)


def _gaussians(edges: Floats, centres: Floats, widths: Floats) -> Floats:
    """Each kernel's mass in each bin."""
    return np.diff(ndtr((edges - centres[:, None]) / widths[:, None]), axis=1)


def _singles(masses: Floats) -> Singles:
    """The masses in single precision, with the negligible ones set to zero."""
    return np.where(masses > 1e-10, masses, 0).astype(np.float32)


class KernelTrigger(ABC):
    """A kernel estimate of the trigger over bins of space and lag.

    `samples` has a row for each pair: its coordinates in space, then its lag. `bins` is each pair's bin, and `areas`
    has the m² of each bin of space.
    """

    samples: Floats
    bins: Ints
    areas: Floats

    def __init__(self, pairs: Pairs, options: DeclusteringOptions, lag_bins: int) -> None:
        self._options = options
        self.edges_days = _stretched(options.reach_days, lag_bins, finest=0.02)
        self._lag_bin = _bin(self.edges_days, pairs.lag.astype(np.float64))

    def bandwidths(self, sample: Floats) -> Floats:
        """Each kernel's widths: each coordinate's deviation times the distance to the k-th neighbour.

        This follows Gilmour & Higham §3.
        """
        least = np.array([*[LEAST_BANDWIDTH_M] * (sample.shape[1] - 1), LEAST_BANDWIDTH_DAYS])
        spread = np.maximum(sample.std(0), least)
        neighbour = min(self._options.neighbours, len(sample) - 1)
        standardised = sample / spread
        # A point is its own nearest neighbour, hence the one more.
        found, _ = cKDTree(standardised).query(standardised, [neighbour + 1])
        distances = np.reshape(found, (-1, 1))
        return np.asarray(np.maximum(distances * spread, least))

    def kernels(self, sample: Floats) -> tuple[Floats, Floats]:
        """The centres and widths of the sample's kernels."""
        return sample, self.bandwidths(sample)

    def masses(self, chosen: Ints, incidents: int) -> Floats:
        """The expected offspring of an incident, by bin of space and of lag, estimated from the `chosen` pairs."""
        if len(chosen) < _FEWEST_PAIRS:
            # A trigger of zero could never be drawn from again, so a faint one stands in.
            faint = np.outer(np.isfinite(self.areas), np.ones(len(self.edges_days) - 1))
            return np.asarray(faint / faint.sum() / incidents)
        sample, widths = self.kernels(self.samples[chosen])
        in_time = _gaussians(self.edges_days, sample[:, LAG], widths[:, LAG])
        if self._options.reflect:  # their eq. (4.2)
            in_time += _gaussians(self.edges_days, -sample[:, LAG], widths[:, LAG])
        else:  # their eq. (3.2)
            in_time /= ndtr(sample[:, LAG:] / widths[:, LAG:])
        return self._combine(sample, widths, in_time) / incidents

    def densities(self, masses: Floats) -> Floats:
        """The trigger in each bin, for each m² and day, in the order that `bins` counts."""
        return np.asarray((masses / self.areas[:, None] / np.diff(self.edges_days)).ravel())

    @abstractmethod
    def _combine(self, sample: Floats, widths: Floats, in_time: Floats) -> Floats:
        """The kernels' total mass by bin of space and of lag, given each one's mass `in_time` by bin of lag."""

    @abstractmethod
    def trigger(self, masses: Floats) -> Trigger:
        """The masses with the points that stand for their bins, ready to be compiled."""


class PlanarTrigger(KernelTrigger):
    """Mohler et al.: a kernel in east, north and lag."""

    def __init__(self, pairs: Pairs, options: MohlerOptions) -> None:
        super().__init__(pairs, options, lag_bins=40)
        self._keep_spread = options.keep_spread
        half = _stretched(options.reach_m, bins=40, finest=0.01)
        self._edges = np.concatenate([-half[:0:-1], half[1:]])  # the middle bin holds the exact repeats
        self.samples = np.column_stack([pairs.east, pairs.north, pairs.lag]).astype(np.float64)
        east = _bin(self._edges, self.samples[:, _EAST])
        north = _bin(self._edges, self.samples[:, _NORTH])
        self.bins = (east * (len(self._edges) - 1) + north) * (len(self.edges_days) - 1) + self._lag_bin
        self.areas = np.outer(np.diff(self._edges), np.diff(self._edges)).ravel()

    def kernels(self, sample: Floats) -> tuple[Floats, Floats]:
        """The centres and widths of the kernels, shrunk with `keep_spread` to the sample's own mean squares.

        Without that, smoothing widens the trigger, and each draw from it widens the next.
        """
        widths = self.bandwidths(sample)
        squares = (sample**2).sum(0)
        # In a small sample every kernel is as wide as the whole, and shrinking would wipe the trigger out.
        if not self._keep_spread or len(sample) < _FEWEST_NEIGHBOURHOODS_TO_SHRINK * self._options.neighbours:
            return sample, widths
        shrink = np.sqrt(squares / (squares + (widths**2).sum(0)))
        least = [LEAST_BANDWIDTH_M, LEAST_BANDWIDTH_M, LEAST_BANDWIDTH_DAYS]
        return sample * shrink, np.maximum(widths * shrink, least)

    def _combine(self, sample: Floats, widths: Floats, in_time: Floats) -> Floats:
        east = _singles(_gaussians(self._edges, sample[:, _EAST], widths[:, _EAST]))
        north = _singles(_gaussians(self._edges, sample[:, _NORTH], widths[:, _NORTH]))
        lag = _singles(in_time)
        total = np.zeros((east.shape[1], north.shape[1] * lag.shape[1]))
        for first in range(0, len(sample), _KERNELS_AT_ONCE):
            some = slice(first, first + _KERNELS_AT_ONCE)
            total += east[some].T @ (north[some, :, None] * lag[some, None, :]).reshape(-1, total.shape[1])
        return total.reshape(len(self.areas), -1)

    def trigger(self, masses: Floats) -> Trigger:
        along = (
            self._edges[:-1, None] + np.diff(self._edges)[:, None] * (np.arange(_POINTS_A_SIDE) + 0.5) / _POINTS_A_SIDE
        )
        east, north = np.broadcast_arrays(along[:, None, :, None], along[None, :, None, :])
        points = np.column_stack([east.ravel(), north.ravel()])
        return Trigger(masses, self.edges_days, points, np.arange(len(points)) // _POINTS_A_SIDE**2)


class IsotropicTrigger(KernelTrigger):
    """Gilmour & Higham: a kernel in distance and lag, shared evenly around the ring at that distance."""

    def __init__(self, pairs: Pairs, options: GilmourHighamOptions) -> None:
        super().__init__(pairs, options, lag_bins=64)
        self._norm, ball = _NORMS[options.distance]
        self._corrected = options.normalisation == "corrected"
        self._edges = _stretched(options.reach_m, bins=200, finest=0.1)
        distances = np.linalg.norm(np.array([pairs.east, pairs.north], np.float64), self._norm, axis=0)
        self.samples = np.column_stack([distances, pairs.lag])
        # One last bin, which stays empty, holds the pairs that the search found beyond the reach.
        self.areas = np.append(ball * np.diff(self._edges**2), np.inf)
        ring = np.where(distances < options.reach_m, _bin(self._edges, distances), len(self.areas) - 1)
        self.bins = ring * (len(self.edges_days) - 1) + self._lag_bin

    def _combine(self, sample: Floats, widths: Floats, in_time: Floats) -> Floats:
        centres = sample[:, SPACE]
        spread = widths[:, SPACE]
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
        turns = (np.arange(_POINTS_A_RING) + 0.5) / _POINTS_A_RING
        if self._norm == 2:
            ring = np.exp(2j * np.pi * turns)
        else:
            # As complex numbers, a square is its right side turned by each quarter. A diamond is a square turned
            # by an eighth and shrunk.
            quarter_turns = 1j ** np.floor(4 * turns)
            along_side = 1 + 1j * (8 * turns % 2 - 1)
            ring = quarter_turns * along_side * ((1 + 1j) / 2 if self._norm == 1 else 1)
        radii_m = (self._edges[:-1] + self._edges[1:]) / 2
        points = np.outer(radii_m, ring).ravel()
        places = np.column_stack([points.real, points.imag])
        return Trigger(masses[:-1], self.edges_days, places, np.arange(len(points)) // _POINTS_A_RING)
