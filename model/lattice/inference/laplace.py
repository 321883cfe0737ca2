"""Approximates the posterior of a few parameters, from its values at chosen points.

The first parameter is followed along its ridge, as that of η bends and has a long tail towards zero. Given the
first, the others are a split normal.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy.interpolate import make_interp_spline

from nearcast.model.data.arrays import Floats
from nearcast.model.data.progress import Progress, silent
from nearcast.model.data.threads import mapped
from nearcast.model.lattice.field import Point

_PROBE_SDS = 0.5
_LONGEST_STEP = 1.5
_WIDEST = 2.0
_ROUNDS = 40
_RIDGE_SDS = (1.25, 2.5, 4, 6, 9, 14, 21, 32)
_RIDGE_DROP = 6.0
_RIDGE_REACH = 15.0

Posterior = Callable[[Floats, Floats], Point]
"""At some parameters, given a field to start from."""


@dataclass(frozen=True, eq=False)
class Ridge:
    """For some values of the first parameter, in order: the best parameters and field, and its log marginal."""

    places: Floats
    fields: Floats
    values: Floats

    def density(self) -> tuple[Floats, Floats]:
        """On a fine grid, over the peak's. The root of the drop is interpolated, which is exact for a normal."""
        first = self.places[:, 0]
        best = self.values.argmax()
        roots = np.sign(first - first[best]) * np.sqrt(self.values[best] - self.values)
        grid = np.linspace(first[0], first[-1], 4000)
        return grid, np.exp(-(np.interp(grid, first, roots) ** 2))

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        grid, density = self.density()
        first = np.interp(rng.random(count), np.cumsum(density) / density.sum(), grid)
        both = make_interp_spline(self.places[:, 0], np.hstack([self.places, self.fields]), k=1)(first)
        return both[:, : self.places.shape[1]], both[:, self.places.shape[1] :]


@dataclass(frozen=True, eq=False)
class Approximation:
    """`axes` span the other parameters, and their two `sides` stretch each. `pulls` is how the field follows them."""

    point: Point
    ridge: Ridge
    axes: Floats
    sides: Floats
    pulls: Floats
    converged: bool

    @property
    def log_evidence(self) -> float:
        """Up to a constant of the model."""
        grid, density = self.ridge.density()
        across = np.linalg.slogdet(self.axes[1:])[1] + np.log(self.sides.mean(0)).sum()
        return float(self.ridge.values.max() + np.log(np.trapezoid(density, grid)) + across)

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        upward = rng.random((count, len(self.pulls))) < self.sides[1] / self.sides.sum(0)
        steps = np.abs(rng.standard_normal(upward.shape)) * np.where(upward, self.sides[1], -self.sides[0])
        places, fields = self.ridge.draw(count, rng)
        return places + steps @ self.axes.T, fields + np.clip(steps, -3, 3) @ self.pulls + self.point.around(count, rng)


def _probe(posterior: Posterior, places: Floats, fields: Floats) -> list[Point]:
    def at(n: int) -> Point:
        with np.errstate(all="ignore"):
            point = posterior(places[n], fields[n])
        return point if np.isfinite(point.value) else Point(-1e30, fields[n])

    return mapped(at, range(len(places)))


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
    directions = np.vstack([-np.eye(len(pulls)), np.eye(len(pulls))])
    sides = np.ones(2 * len(pulls))
    unsettled = np.arange(len(sides))
    for _ in range(5):
        steps = 2 * (sides[:, None] * directions)[unsettled]
        reached = _probe(posterior, mode + steps @ axes.T, point.field + np.clip(steps, -2, 2) @ pulls)
        change = np.clip(2 / np.array([max(point.value - p.value, 1e-9) for p in reached]), 0.4, 2.5) ** 0.5
        sides[unsettled] *= change
        if not len(unsettled := unsettled[np.abs(change - 1) > 0.05]):
            break
    return sides.reshape(2, -1)


def _climb(
    posterior: Posterior, place: Floats, field: Floats, axes: Floats, pulls: Floats
) -> tuple[Floats, Floats, float]:
    """Up along the axes, to the best place and field there, with the log of the posterior's integral over them."""
    steps = _PROBE_SDS * np.vstack([np.zeros(len(pulls)), np.eye(len(pulls)), -np.eye(len(pulls))])
    for _ in range(4):
        centre, *near = _probe(posterior, place + steps @ axes.T, field + steps @ pulls)
        up, down = np.reshape([p.value - centre.value for p in near], (2, -1))
        slopes = (up - down) / (2 * _PROBE_SDS)
        bends = np.maximum(-(up + down) / _PROBE_SDS**2, 0.25)
        step = np.clip(slopes / bends, -2, 2)
        place = place + axes @ step
        field = centre.field + step @ pulls
        if np.abs(step).max() < 1:
            break
    return place, field, centre.value + float(slopes @ step - bends @ step**2 / 2 - np.log(bends).sum() / 2)


def _ridge(posterior: Posterior, mode: Floats, point: Point, axes: Floats, pulls: Floats) -> Ridge:
    """Out from the mode along the first axis, each stretch aimed as the last one ran."""
    rest = axes[:, 1:], pulls[1:]
    nodes = [_climb(posterior, mode, point.field, *rest)]
    for sign in (-1, 1):
        (place, field, value) = nodes[0]
        heading = sign * axes[:, 0]
        pull = sign * pulls[0]
        reached = 0.0
        for sds in _RIDGE_SDS:
            if value < nodes[0][2] - _RIDGE_DROP or abs(place[0] - mode[0]) > _RIDGE_REACH:
                break
            stride = sds - reached
            reached = sds
            nodes.append(_climb(posterior, place + stride * heading, field + stride * pull, *rest))
            heading = (nodes[-1][0] - place) / stride
            pull = (nodes[-1][1] - field) / stride
            place, field, value = nodes[-1]
    places, fields, values = map(np.array, zip(*sorted(nodes, key=lambda node: node[0][0]), strict=True))
    return Ridge(places, fields, values)


def approximate(posterior: Posterior, mode: Floats, field: Floats, progress: Progress = silent) -> Approximation:
    """Newton's method, in axes that are rescaled to the curvature at each round so that one step size suits all."""
    point = _probe(posterior, mode[None], field[None])[0]
    axes = 0.03 * np.eye(len(mode))
    converged = False
    for done in range(1, _ROUNDS + 1):
        progress(f"Laplace, round {done}: log posterior {point.value:,.1f}")
        gradient, bends, pulls = _local(posterior, mode, point, axes)
        # The axes become the principal ones in the parameters' own units, so that a flat direction stays apart.
        inverse = np.linalg.inv(axes)
        sizes, directions = np.linalg.eigh(inverse.T @ bends @ inverse)
        turn = inverse @ (directions / np.sqrt(np.maximum(np.abs(sizes), _WIDEST**-2)))
        axes = axes @ turn
        pulls = turn.T @ pulls
        step = turn.T @ gradient
        left = float(np.linalg.norm(step))
        settled = np.abs(np.log(np.linalg.svdvals(turn))).max() < 0.5
        step /= max(np.abs(axes @ step).max() / _LONGEST_STEP, 1)
        for _ in range(8):
            tried = _probe(posterior, (mode + axes @ step)[None], (point.field + step @ pulls)[None])[0]
            if moved := tried.value > point.value:
                mode = mode + axes @ step
                point = tried
            if moved or left < 1:
                break
            step /= 2
        if converged := bool(settled and left < (0.3 if moved else 1)):
            break
    # Turn the axes so that only the first moves the first parameter.
    turn = np.linalg.svd(axes[:1])[2].T
    turn[:, 1:] = turn[:, 1:] @ np.linalg.svd(axes @ turn[:, 1:], full_matrices=False)[2].T
    axes = axes @ turn
    pulls = turn.T @ pulls
    sides = _sides(posterior, mode, point, axes[:, 1:], pulls[1:])
    return Approximation(point, _ridge(posterior, mode, point, axes, pulls), axes[:, 1:], sides, pulls[1:], converged)
