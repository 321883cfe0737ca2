"""Laplace's method, twice: over a sparse Gaussian field for given parameters, and then over the parameters."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from nearcast.model.arrays import Floats, in_parallel
from nearcast.model.em import Progress, silent

_FIELD_TOLERANCE, _FIELD_STEPS, _SKEW_DRAWS = 1e-4, 60, 12
_PROBE_SDS, _LONGEST_STEP, _WIDEST, _ROUNDS = 0.5, 1.5, 2.0, 40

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
        draws, likelihood = normal_draws(self.factor, count, rng), self.likelihood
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
        pull, factor = precision @ field, factorise(precision + curvature)
        step = factor.solve(gradient - pull)
        if (longest := np.abs(step).max()) < _FIELD_TOLERANCE:
            value += (step @ (gradient - pull) - field @ pull - np.log(np.abs(factor.U.diagonal())).sum()) / 2
            return Point(float(value), field + step, factor, likelihood)
        field = field + step / max(longest, 1)
    return Point(-np.inf, field)


Posterior = Callable[[Floats, Floats], Point]
"""At some parameters, given a field to start from."""


@dataclass(frozen=True, eq=False)
class Approximation:
    """Along each of `axes` the parameters are a split normal, whose two `sides` stretch it.

    `pulls` is how the field's mode moves along them.
    """

    mode: Floats
    point: Point
    axes: Floats
    sides: Floats
    pulls: Floats
    converged: bool

    @property
    def log_evidence(self) -> float:
        """Up to a constant of the model."""
        return self.point.value + float(np.linalg.slogdet(self.axes)[1] + np.log(self.sides.mean(0)).sum())

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        upward = rng.random((count, len(self.mode))) < self.sides[1] / self.sides.sum(0)
        steps = np.abs(rng.standard_normal(upward.shape)) * np.where(upward, self.sides[1], -self.sides[0])
        fields = self.point.field + np.clip(steps, -3, 3) @ self.pulls
        return self.mode + steps @ self.axes.T, fields + self.point.around(count, rng)


def _probe(posterior: Posterior, places: Floats, fields: Floats) -> list[Point]:
    found: dict[int, Point] = {}

    def work(span: slice) -> None:
        with np.errstate(all="ignore"):
            found.update({n: posterior(places[n], fields[n]) for n in range(len(places))[span]})

    in_parallel(work, len(places), 2)
    return [found[n] if np.isfinite(found[n].value) else Point(-1e30, fields[n]) for n in range(len(places))]


def _local(posterior: Posterior, mode: Floats, point: Point, axes: Floats) -> tuple[Floats, Floats, Floats]:
    """The gradient, minus the Hessian, and the field's slopes along the axes, by central differences."""
    size = len(mode)
    steps = _PROBE_SDS * np.vstack([np.eye(size), -np.eye(size)])
    near = _probe(posterior, mode + steps @ axes.T, np.tile(point.field, (len(steps), 1)))
    up, down = np.reshape([p.value - point.value for p in near], (2, size))
    pulls = np.subtract(*np.reshape([p.field for p in near], (2, size, len(point.field)))) / (2 * _PROBE_SDS)
    rows, columns = np.reshape(list(combinations(range(size), 2)), (-1, 2)).T
    steps = np.vstack([steps[rows] + steps[columns], -steps[rows] - steps[columns]])
    far = _probe(posterior, mode + steps @ axes.T, point.field + steps @ pulls)
    bends = np.diag(up + down)
    both = np.reshape([p.value - point.value for p in far], (2, -1)).sum(0)
    bends[rows, columns] = bends[columns, rows] = (both - bends[rows, rows] - bends[columns, columns]) / 2
    return (up - down) / (2 * _PROBE_SDS), -bends / _PROBE_SDS**2, pulls


def _sides(posterior: Posterior, mode: Floats, point: Point, axes: Floats, pulls: Floats) -> Floats:
    """How far each way the log posterior falls by two, as a multiple of where a normal's would."""
    directions, sides = np.vstack([-np.eye(len(mode)), np.eye(len(mode))]), np.ones(2 * len(mode))
    unsettled = np.arange(len(sides))
    for _ in range(5):
        steps = 2 * (sides[:, None] * directions)[unsettled]
        reached = _probe(posterior, mode + steps @ axes.T, point.field + np.clip(steps, -2, 2) @ pulls)
        change = np.clip(2 / np.array([max(point.value - p.value, 1e-9) for p in reached]), 0.4, 2.5) ** 0.5
        sides[unsettled] *= change
        if not len(unsettled := unsettled[np.abs(change - 1) > 0.05]):
            break
    return sides.reshape(2, -1)


def approximate(posterior: Posterior, mode: Floats, field: Floats, progress: Progress = silent) -> Approximation:
    """Newton's method, in axes that are rescaled to the curvature at each round so that one step size suits all."""
    point, axes, converged = _probe(posterior, mode[None], field[None])[0], 0.03 * np.eye(len(mode)), False
    pulls = np.zeros((len(mode), len(field)))
    for done in range(1, _ROUNDS + 1):
        progress(f"Laplace, round {done}: log posterior {point.value:,.1f}")
        gradient, bends, pulls = _local(posterior, mode, point, axes)
        # The axes become the principal ones in the parameters' own units, so that a flat direction stays apart.
        inverse = np.linalg.inv(axes)
        sizes, directions = np.linalg.eigh(inverse.T @ bends @ inverse)
        turn = inverse @ (directions / np.sqrt(np.maximum(np.abs(sizes), _WIDEST**-2)))
        axes, pulls, step = axes @ turn, turn.T @ pulls, turn.T @ gradient
        left, settled = float(np.linalg.norm(step)), np.abs(np.log(np.linalg.svdvals(turn))).max() < 0.5
        step /= max(np.abs(axes @ step).max() / _LONGEST_STEP, 1)
        for _ in range(8):
            tried = _probe(posterior, (mode + axes @ step)[None], (point.field + step @ pulls)[None])[0]
            if moved := tried.value > point.value:
                mode, point = mode + axes @ step, tried
            if moved or left < 1:
                break
            step /= 2
        if converged := bool(settled and left < (0.3 if moved else 1)):
            break
    return Approximation(mode, point, axes, _sides(posterior, mode, point, axes, pulls), pulls, converged)
