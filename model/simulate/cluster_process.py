"""The cluster algorithm: the background, then one generation of offspring at a time (Reinhart & Greenhouse §3.2).

The algorithm starts from the *background* incidents. Every other one is the child of an earlier incident.
"""

from collections.abc import Callable
from dataclasses import dataclass
from enum import StrEnum

import numpy as np
import shapely
from shapely.geometry.base import BaseGeometry

from nearcast.model.data.arrays import Floats, Ints
from nearcast.model.data.errors import NearcastError

MAX_INCIDENTS = 20_000_000
_NO_PARENT = -1
_LEAST_CHI_SQUARE = 1e-100  # keeps a draw of zero from making an offset infinite
_LEAST_TRIES = 1000  # places that are drawn at once when sampling by rejection

Breed = Callable[[np.random.Generator, int], tuple[Ints, Floats, Floats]]
"""Draws the children of a number of parents. It gives each one's parent, its delay in days and its offset in metres."""


class Spread(StrEnum):
    """The distribution of a child's offset from its parent."""

    GAUSSIAN = "gaussian"
    T = "t"
    CAUCHY = "cauchy"
    BOXCAR = "boxcar"
    DOUBLE_EXPONENTIAL = "double-exponential"


@dataclass(frozen=True)
class Offspring:
    """A `Breed` given by a few parameters. Each parent has a Poisson number of children, with mean `branching_ratio`.

    Delays are gamma with mean `decay_days`, and a `delay_shape` of one makes them exponential.
    `bandwidth_m` is the standard deviation along each axis, and for t and Cauchy the scale.
    """

    branching_ratio: float
    decay_days: float
    bandwidth_m: float
    spread: Spread = Spread.GAUSSIAN
    degrees_of_freedom: float = 3
    delay_shape: float = 1

    def __call__(self, rng: np.random.Generator, parents: int) -> tuple[Ints, Floats, Floats]:
        parent = np.repeat(np.arange(parents), rng.poisson(self.branching_ratio, parents))
        offsets_m = self._unit_offsets(rng, len(parent)) * self.bandwidth_m
        delays_days = rng.gamma(self.delay_shape, self.decay_days / self.delay_shape, len(parent))
        return parent, delays_days, offsets_m

    def _unit_offsets(self, rng: np.random.Generator, count: int) -> Floats:
        """Offsets east and north for a bandwidth of one."""
        size = (count, 2)
        if self.spread is Spread.BOXCAR:
            return rng.uniform(-(3**0.5), 3**0.5, size)
        if self.spread is Spread.DOUBLE_EXPONENTIAL:
            return rng.laplace(0, 0.5**0.5, size)
        offsets = rng.standard_normal(size)
        if self.spread is not Spread.GAUSSIAN:
            freedom = 1 if self.spread is Spread.CAUCHY else self.degrees_of_freedom
            chi_square = np.maximum(rng.chisquare(freedom, (count, 1)), _LEAST_CHI_SQUARE)
            offsets /= np.sqrt(chi_square / freedom)
        return offsets


def check_size(count: float) -> None:
    """Refuse a simulation of more than `MAX_INCIDENTS` incidents, or one whose count is NaN."""
    if not count <= MAX_INCIDENTS:
        raise NearcastError(f"The simulation would pass {MAX_INCIDENTS:,} incidents. Lower the rate or the period.")


def uniform_in(rng: np.random.Generator, region: BaseGeometry, count: int) -> Floats:
    """`count` places drawn evenly from a region, by rejection from its bounding box."""
    west, south, east, north = region.bounds
    places = np.zeros((0, 2))
    while len(places) < count:
        tried = rng.uniform((west, south), (east, north), (max(2 * count, _LEAST_TRIES), 2))
        places = np.vstack([places, tried[shapely.contains_xy(region, *tried.T)]])
    return places[:count]


def descend(
    rng: np.random.Generator, days: Floats, places: Floats, breed: Breed, region: BaseGeometry | None, span: float
) -> tuple[Floats, Floats, Ints]:
    """The days and places of the background incidents and their descendants, and each one's parent's position, or -1.

    They come in order of time. `days` and `places` are those of the background, and children are kept until day `span`.
    A child outside the region is lost with its line, as in a model that is defined on the region alone.
    """
    found = [(days, places, np.full(len(days), _NO_PARENT))]
    before = 0  # how many incidents the generations before the parents' hold
    while len(days):
        parent, delays, offsets = breed(rng, len(days))
        later = days[parent] + delays
        moved = places[parent] + offsets
        kept = (later < span) & (True if region is None else shapely.contains_xy(region, *moved.T))
        found.append((later[kept], moved[kept], before + parent[kept]))
        before += len(days)
        days = later[kept]
        places = moved[kept]
        check_size(before)
    days, places, parents = (np.concatenate(column) for column in zip(*found, strict=True))
    order = np.argsort(days, kind="stable")
    sorted_position = np.argsort(order)
    parents = np.where(parents < 0, _NO_PARENT, sorted_position[parents])
    return days[order], places[order], parents[order].astype(np.int64)
