"""Kernel estimates of the background in space, and their bandwidth by cross-validation."""

import math

import numpy as np
from scipy.sparse import csr_array

from nearcast.model.data.arrays import Floats, Ints
from nearcast.model.data.jit import kernel
from nearcast.model.fit.papers.catalogue import MAX_PAIRS, SAME_PLACE_M, Catalogue, find_pairs

FOLDS = 20
_REACH_SIGMAS = 4
_HELD_OUT = 2000
_BINS = 240
_NEAREST_M = 1.0
_FURTHEST_M = 100_000.0
_CANDIDATES_M = np.geomspace(20, 5000, 49)


def kernel_matrix(catalogue: Catalogue, bandwidth_m: float, leave_location_out: bool) -> csr_array:
    """The matrix that turns the incidents' weights into their Gaussian kernel sum at each incident, for each m².

    With `leave_location_out`, the sum omits the incidents at exactly the same place.
    """
    nearest_m = SAME_PLACE_M if leave_location_out else 0.0
    pairs = find_pairs(catalogue, catalogue, _REACH_SIGMAS * bandwidth_m, None, nearest_m)
    values = np.exp(pairs.squared_distance / np.float32(-2 * bandwidth_m**2)) / np.float32(2 * np.pi * bandwidth_m**2)
    return csr_array((values, pairs.source, pairs.first.astype(np.int32)), (len(catalogue), len(catalogue)))


@kernel
def _distance_counts(places: Floats, folds: Ints, held: Ints) -> Floats:
    """For each `held` incident, the incidents of the other folds, counted in geometric bins of distance."""
    counts = np.zeros((len(held), _BINS))
    scale = (_BINS - 1) / math.log(_FURTHEST_M / _NEAREST_M)
    for row in range(len(held)):
        own = held[row]
        for other in range(len(places)):
            if folds[other] != folds[own]:
                squared = (places[own, 0] - places[other, 0]) ** 2 + (places[own, 1] - places[other, 1]) ** 2
                at = math.log(max(squared, _NEAREST_M**2) / _NEAREST_M**2) / 2 * scale + 0.5
                counts[row, min(int(at), _BINS - 1)] += 1
    return counts


def cross_validated_bandwidth(catalogue: Catalogue) -> float:
    """The bandwidth in metres with the best 20-fold likelihood, of those that keep well under the limit on pairs.

    Whole places are held out, or repeats would shrink it to nothing.
    """
    rng = np.random.default_rng(0)
    folds = (rng.permutation(catalogue.sites.max() + 1) % FOLDS)[catalogue.sites]
    counts = _distance_counts(catalogue.places, folds, rng.permutation(len(catalogue))[:_HELD_OUT])
    distances = np.geomspace(_NEAREST_M, _FURTHEST_M, _BINS)[:, None]
    kernels = np.exp(-(distances**2) / (2 * _CANDIDATES_M**2)) / (2 * np.pi * _CANDIDATES_M**2)
    # One incident spread evenly over the region keeps a lone outlier from deciding the bandwidth.
    scores = np.log(counts @ kernels + 1 / catalogue.region.area).sum(0)
    pairs = counts.mean(0) @ (distances < _REACH_SIGMAS * _CANDIDATES_M) * len(catalogue)
    return float(_CANDIDATES_M[np.argmax(np.where(pairs < MAX_PAIRS / 2, scores, -np.inf))])
