"""The conditional autoregressive field over the areas (Clark & Dixon, eqs. 6 and 24)."""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import eigvalsh

from nearcast.model.data.arrays import Floats, Ints


def adjacency(pairs: Ints, areas: int) -> sparse.csr_array:
    both = np.concatenate([pairs, pairs[:, ::-1]])
    return sparse.csr_array((np.ones(len(both)), (both[:, 0], both[:, 1])), (areas, areas))


class Car:
    """Its precision is (D − ζC) / σ². C marks neighbours, and D is their number if it is weighted, or else one.

    An island counts as having one, which makes its effect an independent normal.
    """

    def __init__(self, pairs: Ints, areas: int, weighted: bool) -> None:
        self.neighbours = adjacency(pairs, areas)
        self._weighted = weighted
        self.diagonal: Floats = np.maximum(self.neighbours.sum(1), 1) if weighted else np.ones(areas)

    @cached_property
    def _eigenvalues(self) -> Floats:
        scale = self.diagonal**-0.5
        return np.asarray(eigvalsh(self.neighbours.toarray() * np.outer(scale, scale), overwrite_a=True))

    @property
    def zeta_limit(self) -> float:
        return 1.0 if self._weighted else 1 / float(self._eigenvalues[-1])

    def structure(self, zeta: float) -> sparse.csr_array:
        return sparse.csr_array(sparse.diags_array(self.diagonal) - zeta * self.neighbours)

    def log_determinant(self, zeta: float) -> tuple[float, float]:
        """That of D − ζC, less that of D, and its slope in ζ. The eigenvalues are found once (their eq. 23)."""
        rest = 1 - zeta * self._eigenvalues
        return float(np.log(rest).sum()), -float((self._eigenvalues / rest).sum())

    def log_density(self, field: Floats, sigma: float, zeta: float, fixed: bool) -> tuple[float, Floats, float, float]:
        """Up to a constant, with its slopes in the field, σ and ζ. A `fixed` ζ makes the determinant a constant."""
        around = self.neighbours @ field
        pull = (self.diagonal * field - zeta * around) / sigma**2
        form = float(field @ pull)
        (determinant, slope) = (0.0, 0.0) if fixed else self.log_determinant(zeta)
        value = (determinant - form) / 2 - len(field) * np.log(sigma)
        return value, -pull, (form - len(field)) / sigma, (slope + float(field @ around) / sigma**2) / 2
