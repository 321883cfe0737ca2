"""What every kind of unit provides, so that one function can draw up any list and one walk can score it."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from nearcast.model.data.arrays import Floats, Ints, Rows, tally
from nearcast.model.naming.gazetteer import Gazetteer
from nearcast.model.products.ground import Ground
from nearcast.model.products.units.kinds import Unit

NOT_LISTED = -1
"""The position on a list of a point that none of its places holds."""
M2_PER_KM2 = 1e6


@dataclass(frozen=True, eq=False)
class CellShares:
    """A sparse matrix from cells to `count` places. Each entry gives one place a share of one cell's risk."""

    count: int
    places: Ints
    cells: Ints
    shares: Floats

    @classmethod
    def summed(cls, count: int, places: Ints, cells: Ints, shares: Floats) -> "CellShares":
        """The matrix of entries that may repeat. Its own entries are in order of place, and then of cell."""
        cell_count = int(cells.max(initial=0)) + 1
        pairs, pair_of = np.unique(places * cell_count + cells, return_inverse=True)
        return cls(count, pairs // cell_count, pairs % cell_count, tally(pair_of, shares, len(pairs)))

    def of(self, surface: Floats) -> Floats:
        """What each place gets of a surface."""
        return tally(self.places, surface[self.cells] * self.shares, self.count)


@dataclass(frozen=True, eq=False)
class Quota:
    """How much each section of a list may have. There is one section for each beat if it is `by_beat`, or else one.

    With `sizes`, units that differ in size are taken until a section has that size, whatever their number.
    Only some places of a pool will be used together, so each is the best that is left, and none gives way to a later.
    """

    counts: Ints
    by_beat: bool
    sizes: Floats | None = None
    is_a_pool: bool = False


class Units(ABC):
    """All the places of one kind that a list could have on some ground. They are known by their numbers.

    Building them is slow, so one object serves many lists. Several threads may use it at once.
    """

    kind: ClassVar[Unit]
    size_unit: ClassVar[str] = "km²"
    takes_sizes: ClassVar[bool] = False
    """Whether `choose` follows `Quota.sizes`, and so a rival list can be held to the same size."""

    def __init__(self, ground: Ground) -> None:
        self.ground = ground
        self.warnings: list[str] = []
        """Sentences about the input that a user should hear, though a list can be drawn up."""

    @property
    def whole_size(self) -> float:
        """The size of the whole region, in `size_unit`."""
        return len(self.ground.grid) * self.ground.grid.cell_m**2 / M2_PER_KM2

    @abstractmethod
    def noun(self, count: int) -> str:
        """What so many of these units are called, such as "zones of 160 m"."""

    @abstractmethod
    def candidates(self, by_beat: bool) -> list[Ints]:
        """For each section, the units that may be listed in it, in rising order."""

    @abstractmethod
    def choose(self, surface: Floats, quota: Quota) -> tuple[Ints, Ints]:
        """The units to list, and the section of each. Within a section, the best comes first."""

    @abstractmethod
    def shares(self, listed: Ints) -> CellShares:
        """What each listed unit counts of each cell. Ground that several cover counts for the first of them."""

    @abstractmethod
    def locate(self, lon: Floats, lat: Floats) -> Rows:
        """A row for each point, in the form that `holders` takes. It does the work that every list would repeat."""

    @abstractmethod
    def holders(self, listed: Ints, located: Rows) -> Ints:
        """For each located point, the position of the first listed unit that holds it, or `NOT_LISTED`."""

    @abstractmethod
    def points(self, listed: Ints) -> tuple[Floats, Floats]:
        """The longitude and latitude of each unit's centre, or of a point on it."""

    @abstractmethod
    def shapes(self, listed: Ints) -> Rows:
        """Each unit's shape, in degrees."""

    @abstractmethod
    def sizes(self, listed: Ints) -> Floats:
        """Each unit's size, in `size_unit`."""

    @abstractmethod
    def names(self, listed: Ints, gazetteer: Gazetteer) -> list[str | None]:
        """What each unit is called, or None where no name is known."""

    def columns(self, listed: Ints) -> dict[str, Rows]:
        """The columns that only this kind of unit has."""
        return {}


def first_positions(listed: Ints, wanted: Ints) -> Ints:
    """For each wanted number, its first position among the listed ones, or `NOT_LISTED`."""
    if not len(listed):
        return np.full(len(wanted), NOT_LISTED)
    order = np.argsort(listed, kind="stable")
    found = order[np.minimum(np.searchsorted(listed, wanted, sorter=order), len(listed) - 1)]
    return np.where(listed[found] == wanted, found, NOT_LISTED)


def end_to_end(parts: list[Ints]) -> tuple[Ints, Ints]:
    """The numbers of all the parts in their order, and the position of the part that each is from."""
    part_of = np.repeat(np.arange(len(parts)), [len(part) for part in parts])
    return np.concatenate([np.zeros(0, np.int64), *parts]), part_of
