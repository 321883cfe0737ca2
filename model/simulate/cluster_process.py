"""The cluster algorithm: founders first, then one generation of offspring at a time (Reinhart & Greenhouse §3.2)."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import StrEnum

import numpy as np
import shapely
from shapely.geometry.base import BaseGeometry

from nearcast.model.data.arrays import Floats, Ints
from nearcast.model.data.errors import NearcastError

MAX_INCIDENTS = 20_000_000

Breed = Callable[[np.random.Generator, int], tuple[Ints, Floats, Floats]]
"""For a number of parents: each child's parent, its delay in days, and its offset in metres."""


class Spread(StrEnum):
    GAUSSIAN = "gaussian"
    T = "t"
    CAUCHY = "cauchy"
    BOXCAR = "boxcar"
    DOUBLE_EXPONENTIAL = "double-exponential"


@dataclass(frozen=True)
class Offspring:
    """Delays are gamma with mean `decay_days`, which a shape of one makes exponential.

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
        size = len(parent), 2
        if self.spread is Spread.BOXCAR:
            offsets = rng.uniform(-(3**0.5), 3**0.5, size)
        elif self.spread is Spread.DOUBLE_EXPONENTIAL:
            offsets = rng.laplace(0, 0.5**0.5, size)
        else:
            offsets = rng.standard_normal(size)
            if self.spread is not Spread.GAUSSIAN:
                freedom = 1 if self.spread is Spread.CAUCHY else self.degrees_of_freedom
                offsets /= np.sqrt(np.maximum(rng.chisquare(freedom, (len(parent), 1)), 1e-100) / freedom)
        return (
            parent,
            rng.gamma(self.delay_shape, self.decay_days / self.delay_shape, len(parent)),
            offsets * self.bandwidth_m,
        )


def check_size(count: float) -> None:
    if not count <= MAX_INCIDENTS:
        raise NearcastError(f"The simulation would pass {MAX_INCIDENTS:,} incidents. Lower the rate or the period.")


def uniform_in(rng: np.random.Generator, region: BaseGeometry, count: int) -> Floats:
    west, south, east, north = region.bounds
    places = np.zeros((0, 2))
    while len(places) < count:
        tried = rng.uniform((west, south), (east, north), (max(2 * count, 1000), 2))
        places = np.vstack([places, tried[shapely.contains_xy(region, *tried.T)]])
    return places[:count]


def descend(
    rng: np.random.Generator, days: Floats, places: Floats, breed: Breed, region: BaseGeometry | None, span: float
) -> tuple[Floats, Floats, Ints]:
    """The founders and all their descendants by time, with the position of each one's parent, or -1.

    A child outside the region is lost with its line, as in a model that is defined on the region alone.
    """
    found = [(days, places, np.full(len(days), -1))]
    before = 0
    while len(days):
        parent, delays, offsets = breed(rng, len(days))
        later = days[parent] + delays
        moved = places[parent] + offsets
        kept = (later < span) & (True if region is None else shapely.contains_xy(region, *moved.T))
        found.append((later[kept], moved[kept], before + parent[kept]))
        before = before + len(days)
        days = later[kept]
        places = moved[kept]
        check_size(before)
    days, places, parents = (np.concatenate(column) for column in zip(*found, strict=True))
    order = np.argsort(days, kind="stable")
    return days[order], places[order], np.where(parents < 0, -1, np.argsort(order)[parents])[order].astype(np.int64)
