"""Kernel estimates of the background in space, and their bandwidth by cross-validation."""

import math

import numpy as np
from scipy.sparse import csr_array

from nearcast.model.data.arrays import Floats, Ints
from nearcast.model.data.jit import kernel
from nearcast.model.fit.papers.catalogue import MAX_PAIRS, Catalogue, find_pairs

FOLDS = 20
_REACH_SIGMAS = 4
_HELD_OUT = 2000
_BINS = 240
_NEAREST_M = 1.0
_FURTHEST_M = 100_000.0
_CANDIDATES_M = np.geomspace(20, 5000, 49)


def kernel_matrix(catalogue: Catalogue, bandwidth_m: float, leave_location_out: bool) -> csr_array:
    """Times the incidents' weights, it gives their Gaussian kernel sum at each incident, for each m²."""
    pairs = find_pairs(catalogue, catalogue, _REACH_SIGMAS * bandwidth_m, None, 1e-6 * leave_location_out)
    values = np.exp(pairs.squared_distance / np.float32(-2 * bandwidth_m**2)) / np.float32(2 * np.pi * bandwidth_m**2)
    return csr_array((values, pairs.source, pairs.first.astype(np.int32)), (len(catalogue), len(catalogue)))


@kernel
def _distance_counts(places: Floats, folds: Ints, held: Ints) -> Floats:
    counts = np.zeros((len(held), _BINS))
    scale = (_BINS - 1) / math.log(_FURTHEST_M / _NEAREST_M)
    for row in range(len(held)):
        i = held[row]
        for j in range(len(places)):
            if folds[j] != folds[i]:
                squared = (places[i, 0] - places[j, 0]) ** 2 + (places[i, 1] - places[j, 1]) ** 2
                at = math.log(max(squared, _NEAREST_M**2) / _NEAREST_M**2) / 2 * scale + 0.5
                counts[row, min(int(at), _BINS - 1)] += 1
    return counts


def cross_validated_bandwidth(catalogue: Catalogue) -> float:
    """The best of 20-fold likelihood. Whole places are held out, or repeats would shrink it to nothing."""
    rng = np.random.default_rng(0)
    folds = (rng.permutation(catalogue.sites.max() + 1) % FOLDS)[catalogue.sites]
    counts = _distance_counts(catalogue.places, folds, rng.permutation(len(catalogue))[:_HELD_OUT])
    distances = np.geomspace(_NEAREST_M, _FURTHEST_M, _BINS)[:, None]
    kernels = np.exp(-(distances**2) / (2 * _CANDIDATES_M**2)) / (2 * np.pi * _CANDIDATES_M**2)
    # One flat incident keeps a lone outlier from deciding it.
    scores = np.log(counts @ kernels + 1 / catalogue.region.area).sum(0)
    pairs = counts.mean(0) @ (distances < _REACH_SIGMAS * _CANDIDATES_M) * len(catalogue)
    return float(_CANDIDATES_M[np.argmax(np.where(pairs < MAX_PAIRS / 2, scores, -np.inf))])
