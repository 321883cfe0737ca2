"""Approximates the posterior of a few parameters, from its values at chosen points.

The *ridge* is the path of the best values of the other parameters as the first one varies. It is followed step by
step, because that of η bends and has a long tail towards zero. Given the first parameter, the others are a split
normal, which has a different width on each side of its mode.

Steps are taken along *axes*, the columns of a matrix, each about one standard deviation long. The *pulls* have a row
for each axis, which is how far the field's mode moves for a unit step along it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.interpolate import make_interp_spline

from nearcast.model.data.arrays import Floats
from nearcast.model.data.progress import Progress, silent
from nearcast.model.data.threads import mapped
from nearcast.model.lattice.field import Point

# Lengths named SDS are in units of the axes. The others are in the parameters' own units.
_PROBE_SDS = 0.5  # the step of the finite differences
_FAILED_VALUE = -1e30  # stands for a log posterior that is not finite, so that differences stay finite

# The search for the mode.
_FIRST_AXIS_LENGTH = 0.03
_LONGEST_AXIS = 2.0
_LONGEST_STEP = 1.5
_ROUNDS = 40
_HALVINGS = 8
_SETTLED_LOG_RESCALING = 0.5
_CONVERGED_SDS = 0.3

# The widths of the split normal.
_SIDE_ROUNDS = 5
_SIDE_TOLERANCE = 0.05

# The ridge is visited at these distances, until the log marginal drops, or the first parameter moves, by this much.
_RIDGE_SDS = (1.25, 2.5, 4, 6, 9, 14, 21, 32)
_RIDGE_DROP = 6.0
_RIDGE_REACH = 15.0
_RIDGE_GRID_POINTS = 4000
_CLIMB_ROUNDS = 4
_LEAST_CLIMB_BEND = 0.25
_LONGEST_CLIMB_SDS = 2

_LONGEST_PULL_SDS = 3  # a draw's field follows its parameters in a straight line only this far

Posterior = Callable[[Floats, Floats], Point]
"""A function from parameters, and a field to start the search from, to the log posterior there."""


class _Node(NamedTuple):
    """A point of the ridge: the parameters, the field's mode, and the log marginal of the first parameter."""

    place: Floats
    field: Floats
    value: float


@dataclass(frozen=True, eq=False)
class Ridge:
    """Points along the ridge, in order of the first parameter.

    Each has a row of `places` (the best parameters) and of `fields`, and the first parameter's log marginal in
    `values`.
    """

    places: Floats
    fields: Floats
    values: Floats

    def density(self) -> tuple[Floats, Floats]:
        """A fine grid over the first parameter, and the marginal density on it as a share of the peak's.

        What is interpolated is the square root of the log density's drop from the peak, which is exact for a normal.
        """
        first = self.places[:, 0]
        best = self.values.argmax()
        roots = np.sign(first - first[best]) * np.sqrt(self.values[best] - self.values)
        grid = np.linspace(first[0], first[-1], _RIDGE_GRID_POINTS)
        return grid, np.exp(-(np.interp(grid, first, roots) ** 2))

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """The parameters and the fields at `count` random points of the ridge."""
        grid, density = self.density()
        first = np.interp(rng.random(count), np.cumsum(density) / density.sum(), grid)
        both = make_interp_spline(self.places[:, 0], np.hstack([self.places, self.fields]), k=1)(first)
        return both[:, : self.places.shape[1]], both[:, self.places.shape[1] :]


@dataclass(frozen=True, eq=False)
class Approximation:
    """The approximate posterior: the mode's `point`, the ridge, and a split normal across the ridge.

    `axes` span the parameters other than the first. `sides` has two rows, which stretch each axis downwards and
    upwards.
    """

    point: Point
    ridge: Ridge
    axes: Floats
    sides: Floats
    pulls: Floats
    converged: bool

    @property
    def log_evidence(self) -> float:
        """The log of the posterior's integral, up to a constant that depends on the model."""
        grid, density = self.ridge.density()
        across = np.linalg.slogdet(self.axes[1:])[1] + np.log(self.sides.mean(0)).sum()
        return float(self.ridge.values.max() + np.log(np.trapezoid(density, grid)) + across)

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """`count` draws of the parameters, and of the field with them."""
        below, above = self.sides
        upward = rng.random((count, len(self.pulls))) < above / self.sides.sum(0)
        steps = np.abs(rng.standard_normal(upward.shape)) * np.where(upward, above, -below)
        places, fields = self.ridge.draw(count, rng)
        modes = fields + np.clip(steps, -_LONGEST_PULL_SDS, _LONGEST_PULL_SDS) @ self.pulls
        return places + steps @ self.axes.T, modes + self.point.around(count, rng)


def _probe(posterior: Posterior, places: Floats, fields: Floats) -> list[Point]:
    """The posterior at each row of `places`, starting from the same row of `fields`."""

    def at(n: int) -> Point:
        with np.errstate(all="ignore"):
            point = posterior(places[n], fields[n])
        return point if np.isfinite(point.value) else Point(_FAILED_VALUE, fields[n])

    return mapped(at, range(len(places)))


def _local(posterior: Posterior, mode: Floats, point: Point, axes: Floats) -> tuple[Floats, Floats, Floats]:
    """The gradient, minus the Hessian, and the pulls at `mode`, all along the axes and by central differences."""
    size = len(mode)
    steps = _PROBE_SDS * np.vstack([np.eye(size), -np.eye(size)])
    near = _probe(posterior, mode + steps @ axes.T, np.tile(point.field, (len(steps), 1)))
    up, down = np.reshape([p.value - point.value for p in near], (2, size))
    fields_up, fields_down = np.reshape([p.field for p in near], (2, size, len(point.field)))
    pulls = (fields_up - fields_down) / (2 * _PROBE_SDS)
    # The mixed derivatives need a step along each pair of axes at once.
    rows, columns = np.reshape(list(combinations(range(size), 2)), (-1, 2)).T
    steps = np.vstack([steps[rows] + steps[columns], -steps[rows] - steps[columns]])
    far = _probe(posterior, mode + steps @ axes.T, point.field + steps @ pulls)
    bends = np.diag(up + down)
    both = np.reshape([p.value - point.value for p in far], (2, -1)).sum(0)
    mixed = (both - bends[rows, rows] - bends[columns, columns]) / 2
    bends[rows, columns] = mixed
    bends[columns, rows] = mixed
    return (up - down) / (2 * _PROBE_SDS), -bends / _PROBE_SDS**2, pulls


def _sides(posterior: Posterior, mode: Floats, point: Point, axes: Floats, pulls: Floats) -> Floats:
    """The widths of the split normal, in a row for the downward side of each axis and a row for the upward.

    A width is the distance at which the log posterior has fallen by two, as a multiple of that distance for a
    standard normal.
    """
    directions = np.vstack([-np.eye(len(pulls)), np.eye(len(pulls))])
    sides = np.ones(2 * len(pulls))
    unsettled = np.arange(len(sides))
    for _ in range(_SIDE_ROUNDS):
        steps = 2 * (sides[:, None] * directions)[unsettled]
        reached = _probe(posterior, mode + steps @ axes.T, point.field + np.clip(steps, -2, 2) @ pulls)
        drops = np.array([max(point.value - p.value, 1e-9) for p in reached])
        # A normal's drop grows as the square of the distance. The clip keeps one round from overshooting.
        change = np.clip(2 / drops, 0.4, 2.5) ** 0.5
        sides[unsettled] *= change
        unsettled = unsettled[np.abs(change - 1) > _SIDE_TOLERANCE]
        if not len(unsettled):
            break
    return sides.reshape(2, -1)


def _climb(posterior: Posterior, place: Floats, field: Floats, axes: Floats, pulls: Floats) -> _Node:
    """The best place and field that the axes reach from `place`, with the log of the posterior's integral over them."""
    steps = _PROBE_SDS * np.vstack([np.zeros(len(pulls)), np.eye(len(pulls)), -np.eye(len(pulls))])
    for _ in range(_CLIMB_ROUNDS):
        centre, *near = _probe(posterior, place + steps @ axes.T, field + steps @ pulls)
        up, down = np.reshape([p.value - centre.value for p in near], (2, -1))
        slopes = (up - down) / (2 * _PROBE_SDS)
        bends = np.maximum(-(up + down) / _PROBE_SDS**2, _LEAST_CLIMB_BEND)
        step = np.clip(slopes / bends, -_LONGEST_CLIMB_SDS, _LONGEST_CLIMB_SDS)
        place = place + axes @ step
        field = centre.field + step @ pulls
        if np.abs(step).max() < 1:
            break
    gain = float(slopes @ step - bends @ step**2 / 2 - np.log(bends).sum() / 2)
    return _Node(place, field, centre.value + gain)


def _ridge(posterior: Posterior, mode: Floats, point: Point, axes: Floats, pulls: Floats) -> Ridge:
    """The ridge, followed both ways from the mode.

    The first stride is along the first axis, and each later one goes on in the direction of the one before.
    """
    other_axes = axes[:, 1:]
    other_pulls = pulls[1:]
    peak = _climb(posterior, mode, point.field, other_axes, other_pulls)
    nodes = [peak]
    for sign in (-1, 1):
        last = peak
        heading = sign * axes[:, 0]
        pull = sign * pulls[0]
        reached_sds = 0.0
        for sds in _RIDGE_SDS:
            if last.value < peak.value - _RIDGE_DROP or abs(last.place[0] - mode[0]) > _RIDGE_REACH:
                break
            stride = sds - reached_sds
            reached_sds = sds
            node = _climb(posterior, last.place + stride * heading, last.field + stride * pull, other_axes, other_pulls)
            nodes.append(node)
            heading = (node.place - last.place) / stride
            pull = (node.field - last.field) / stride
            last = node
    nodes.sort(key=lambda node: node.place[0])
    places, fields, values = map(np.array, zip(*nodes, strict=True))
    return Ridge(places, fields, values)


def approximate(posterior: Posterior, mode: Floats, field: Floats, progress: Progress = silent) -> Approximation:
    """The approximation of `posterior`, searched for from the guesses `mode` and `field`.

    Newton's method finds the mode. At each round the axes are rescaled to the curvature, so that one step size suits
    all.
    """
    point = _probe(posterior, mode[None], field[None])[0]
    axes = _FIRST_AXIS_LENGTH * np.eye(len(mode))
    converged = False
    for done in range(1, _ROUNDS + 1):
        progress(f"Laplace, round {done}: log posterior {point.value:,.1f}")
        gradient, bends, pulls = _local(posterior, mode, point, axes)
        # The axes become the principal ones in the parameters' own units, so that a flat direction stays apart.
        inverse = np.linalg.inv(axes)
        curvatures, directions = np.linalg.eigh(inverse.T @ bends @ inverse)
        turn = inverse @ (directions / np.sqrt(np.maximum(np.abs(curvatures), _LONGEST_AXIS**-2)))
        axes = axes @ turn
        pulls = turn.T @ pulls
        step = turn.T @ gradient
        remaining_sds = float(np.linalg.norm(step))
        settled = np.abs(np.log(np.linalg.svdvals(turn))).max() < _SETTLED_LOG_RESCALING
        step /= max(np.abs(axes @ step).max() / _LONGEST_STEP, 1)
        for _ in range(_HALVINGS):
            tried = _probe(posterior, (mode + axes @ step)[None], (point.field + step @ pulls)[None])[0]
            moved = tried.value > point.value
            if moved:
                mode = mode + axes @ step
                point = tried
            if moved or remaining_sds < 1:
                break
            step /= 2
        converged = bool(settled and remaining_sds < (_CONVERGED_SDS if moved else 1))
        if converged:
            break
    # Turn the axes so that only the first moves the first parameter.
    turn = np.linalg.svd(axes[:1])[2].T
    turn[:, 1:] = turn[:, 1:] @ np.linalg.svd(axes @ turn[:, 1:], full_matrices=False)[2].T
    axes = axes @ turn
    pulls = turn.T @ pulls
    sides = _sides(posterior, mode, point, axes[:, 1:], pulls[1:])
    ridge = _ridge(posterior, mode, point, axes, pulls)
    return Approximation(point, ridge, axes[:, 1:], sides, pulls[1:], converged)
