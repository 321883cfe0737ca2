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
"""A function from a field to its log-likelihood, the gradient of that, and minus its Hessian."""


def factorise(matrix: sparse.sparray) -> SuperLU[np.float64]:
    """The sparse LU factors of a symmetric matrix.

    There is no pivoting, so for a positive definite matrix U is a diagonal times Lᵀ, which `normal_draws` relies on.
    """
    return splu(sparse.csc_array(matrix), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})


def normal_draws(factor: SuperLU[np.float64], count: int, rng: np.random.Generator) -> Floats:
    """`count` normal draws, a row each, with mean zero and the factorised matrix as their precision."""
    scaled = rng.standard_normal((count, factor.shape[0])) * np.sqrt(factor.U.diagonal())
    # These have the matrix as their covariance, so solving gives draws whose covariance is its inverse.
    correlated = np.asarray(factor.L @ scaled.T)
    return np.asarray(factor.solve(correlated[factor.perm_r]).T)


@dataclass(frozen=True, eq=False)
class Point:
    """The log posterior of some parameters, with the field's mode and curvature given them."""

    value: float
    field: Floats
    factor: SuperLU[np.float64] | None = None
    likelihood: Likelihood | None = None

    def around(self, count: int, rng: np.random.Generator) -> Floats:
        """`count` draws of the field, each less the field's mode.

        A count's likelihood is skewed, so the mean lies below the mode. One more Newton step, on the gradient
        averaged over the draws, moves the draws to the mean. Without it every area's rate would be a little high.
        """
        if self.factor is None or self.likelihood is None:
            return np.zeros((count, len(self.field)))
        draws = normal_draws(self.factor, count, rng)
        # The skew is quadratic only near the mode. So the steps are halved, and their effect is multiplied by four.
        steps = np.vstack([draws[:_SKEW_DRAWS], -draws[:_SKEW_DRAWS]]) / 2
        gradients = [self.likelihood(self.field + step)[1] for step in steps]
        _, gradient_at_mode, _ = self.likelihood(self.field)
        tilt = 4 * (np.mean(gradients, axis=0) - gradient_at_mode)
        return np.asarray(draws + self.factor.solve(tilt))


def integrate_field(likelihood: Likelihood, precision: sparse.csc_array, field: Floats) -> Point:
    """The log of the likelihood integrated over the field's normal prior, with the field's mode.

    Newton's method starts from `field`. The value is −∞ if it finds no mode. The value lacks half the log
    determinant of `precision`, which the caller adds.
    """
    for _ in range(_FIELD_STEPS):
        value, gradient, curvature = likelihood(field)
        if not np.isfinite(value):
            break
        pull = precision @ field
        factor = factorise(precision + curvature)
        step = factor.solve(gradient - pull)
        longest = np.abs(step).max()
        if longest < _FIELD_TOLERANCE:
            log_determinant = np.log(np.abs(factor.U.diagonal())).sum()
            value += (step @ (gradient - pull) - field @ pull - log_determinant) / 2
            return Point(float(value), field + step, factor, likelihood)
        field = field + step / max(longest, 1)
    return Point(-np.inf, field)
