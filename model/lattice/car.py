"""The conditional autoregressive field over the areas (Clark & Dixon, eqs. 6 and 24)."""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import eigvalsh

from nearcast.model.data.arrays import Floats, Ints


def adjacency(pairs: Ints, areas: int) -> sparse.csr_array:
    """The symmetric matrix that has a one for each pair of neighbours."""
    both = np.concatenate([pairs, pairs[:, ::-1]])
    return sparse.csr_array((np.ones(len(both)), (both[:, 0], both[:, 1])), (areas, areas))


class Car:
    """The prior of the areas' effects: a normal distribution whose precision is (D − ζC) / σ².

    C marks neighbours. D is diagonal, and holds each area's number of neighbours if the field is weighted, or else
    one. An island, which is an area without neighbours, has a one in D. That makes its effect an independent normal.
    """

    def __init__(self, pairs: Ints, areas: int, weighted: bool) -> None:
        self.neighbours = adjacency(pairs, areas)
        self._weighted = weighted
        self.diagonal: Floats = np.maximum(self.neighbours.sum(1), 1) if weighted else np.ones(areas)

    @cached_property
    def _eigenvalues(self) -> Floats:
        """The eigenvalues of D⁻¹C, in ascending order."""
        scale = self.diagonal**-0.5
        return np.asarray(eigvalsh(self.neighbours.toarray() * np.outer(scale, scale), overwrite_a=True))

    @property
    def zeta_limit(self) -> float:
        """The value that ζ must stay below for the precision to be positive definite."""
        return 1.0 if self._weighted else 1 / float(self._eigenvalues[-1])

    def structure(self, zeta: float) -> sparse.csr_array:
        """The matrix D − ζC, which is the precision at σ = 1."""
        return sparse.csr_array(sparse.diags_array(self.diagonal) - zeta * self.neighbours)

    def log_determinant(self, zeta: float) -> tuple[float, float]:
        """The log determinant of D − ζC less that of D, and its slope in ζ.

        Both follow from eigenvalues that are found only once (Clark & Dixon, eq. 23).
        """
        rest = 1 - zeta * self._eigenvalues
        return float(np.log(rest).sum()), -float((self._eigenvalues / rest).sum())

    def log_density(self, field: Floats, sigma: float, zeta: float, fixed: bool) -> tuple[float, Floats, float, float]:
        """The field's log density up to a constant, and its slopes in the field, in σ and in ζ.

        If ζ is `fixed`, the determinant is a constant, and is left out.
        """
        neighbour_sums = self.neighbours @ field
        pull = (self.diagonal * field - zeta * neighbour_sums) / sigma**2
        quadratic_form = float(field @ pull)
        log_determinant, determinant_slope = (0.0, 0.0) if fixed else self.log_determinant(zeta)
        value = (log_determinant - quadratic_form) / 2 - len(field) * np.log(sigma)
        sigma_slope = (quadratic_form - len(field)) / sigma
        zeta_slope = (determinant_slope + float(field @ neighbour_sums) / sigma**2) / 2
        return value, -pull, sigma_slope, zeta_slope
