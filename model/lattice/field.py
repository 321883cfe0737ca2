"""Laplace's method over a sparse Gaussian field, for given parameters."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from nearcast.model.data.arrays import Floats

_FIELD_TOLERANCE = 1e-4
_FIELD_STEPS = 60
_SKEW_DRAWS = 12

Likelihood = Callable[[Floats], tuple[float, Floats, sparse.csc_array]]
"""At a field: the value, the gradient, and minus the Hessian."""


def factorise(matrix: sparse.sparray) -> SuperLU[np.float64]:
    """Without pivoting, so that for a positive definite matrix U is a diagonal times Lᵀ."""
    return splu(sparse.csc_array(matrix), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})


def normal_draws(factor: SuperLU[np.float64], count: int, rng: np.random.Generator) -> Floats:
    """Rows with mean zero, whose precision is the factorised matrix."""
    rooted = np.asarray(factor.L @ (rng.standard_normal((count, factor.shape[0])) * np.sqrt(factor.U.diagonal())).T)
    return np.asarray(factor.solve(rooted[factor.perm_r]).T)


@dataclass(frozen=True, eq=False)
class Point:
    """The log posterior of some parameters, with the field's mode and curvature given them."""

    value: float
    field: Floats
    factor: SuperLU[np.float64] | None = None
    likelihood: Likelihood | None = None

    def around(self, count: int, rng: np.random.Generator) -> Floats:
        """Draws of the field, less its mode.

        A count's likelihood is skewed, so the mean lies below the mode. One more Newton step, on the gradient
        averaged over the draws, moves them there. Without it every area's rate would be a little high.
        """
        if self.factor is None or self.likelihood is None:
            return np.zeros((count, len(self.field)))
        draws = normal_draws(self.factor, count, rng)
        likelihood = self.likelihood
        # Half-sized steps keep to where the skew is a parabola, and four times their mean makes up for it.
        steps = np.vstack([draws[:_SKEW_DRAWS], -draws[:_SKEW_DRAWS]]) / 2
        tilt = 4 * (np.mean([likelihood(self.field + step)[1] for step in steps], axis=0) - likelihood(self.field)[1])
        return np.asarray(draws + self.factor.solve(tilt))


def integrate_field(likelihood: Likelihood, precision: sparse.csc_array, field: Floats) -> Point:
    """The value lacks half the log determinant of `precision`."""
    for _ in range(_FIELD_STEPS):
        value, gradient, curvature = likelihood(field)
        if not np.isfinite(value):
            break
        pull = precision @ field
        factor = factorise(precision + curvature)
        step = factor.solve(gradient - pull)
        if (longest := np.abs(step).max()) < _FIELD_TOLERANCE:
            value += (step @ (gradient - pull) - field @ pull - np.log(np.abs(factor.U.diagonal())).sum()) / 2
            return Point(float(value), field + step, factor, likelihood)
        field = field + step / max(longest, 1)
    return Point(-np.inf, field)
