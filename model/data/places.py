"""Names of cells, which a model keeps from the addresses that it was fitted on."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from nearcast.model.data.arrays import Ints

MAX_NAME_LENGTH = 60
"""Of a street or a block. A cell's name may join two."""


@dataclass(frozen=True, eq=False)
class Places:
    """The name of each of some `cells`. No name holds a house number."""

    cells: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    names: list[str] = field(default_factory=list)

    @cached_property
    def name_of(self) -> dict[int, str]:
        return dict(zip(self.cells.tolist(), self.names, strict=True))

    def filled_from(self, other: "Places") -> "Places":
        """With the names of `other` for the cells that have none here."""
        names = other.name_of | self.name_of
        return Places(np.array(list(names), np.int64), list(names.values()))


def name_or_point(name: str | None, lon: float, lat: float) -> str:
    """A place without a name is given by its latitude and longitude, as in "38.90272, -77.01781"."""
    return name or f"{lat:.5f}, {lon:.5f}"
