"""The history from before a model's single incidents, kept as counts. It says where incidents can happen."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from nearcast.model.data.arrays import Floats, Ints, Singles, tally

PARTS = 4
"""The parts of the day, of six hours each."""
_AMOUNT_BITS = 10  # of precision; the rest would only make the file larger


@dataclass(frozen=True, eq=False)
class OldCounts:
    """Discounted counts by type, cell and part of the day, of the incidents from `start` on.

    Counts above zero are numbered `(type_index * cell_count + cell) * PARTS + part`, and `gaps` has the
    rise from each number to the next, which packs small. `amounts` has the counts.
    """

    types: list[str]
    cell_count: int
    gaps: NDArray[np.uint32]
    amounts: Singles
    start: int

    @classmethod
    def of(
        cls,
        types: Sequence[str],
        cell_count: int,
        type_indices: Ints,
        cells: Ints,
        parts: Ints,
        amounts: Floats,
        start: int,
    ) -> "OldCounts":
        """The sums of the amounts, which may come in any order."""
        numbers, position = np.unique((type_indices * cell_count + cells) * PARTS + parts, return_inverse=True)
        mantissas, exponents = np.frexp(tally(position, amounts, len(numbers)))
        rounded = np.ldexp(np.round(mantissas * 2**_AMOUNT_BITS), exponents - _AMOUNT_BITS).astype(np.float32)
        return cls(list(types), cell_count, np.diff(numbers, prepend=0).astype(np.uint32), rounded, start)

    def columns(self) -> tuple[Ints, Ints, Ints, Floats]:
        """Each count's type index, cell, part and amount."""
        rest, parts = np.divmod(np.cumsum(self.gaps, dtype=np.int64), PARTS)
        type_indices, cells = np.divmod(rest, self.cell_count)
        return type_indices, cells, parts, self.amounts.astype(np.float64)

    @cached_property
    def totals(self) -> Floats:
        """The sums by type and part of the day."""
        type_indices, _, parts, amounts = self.columns()
        return tally(type_indices * PARTS + parts, amounts, len(self.types) * PARTS).reshape(-1, PARTS)

    def by_cell(self, type_index: int | None = None) -> Floats:
        """The sum in each cell, of one type or of all."""
        type_indices, cells, _, amounts = self.columns()
        return tally(cells, amounts if type_index is None else amounts * (type_indices == type_index), self.cell_count)

    def with_types(self, types: Sequence[str]) -> "OldCounts":
        """The counts of these types alone, numbered in that order."""
        if list(types) == self.types:
            return self
        type_indices, cells, parts, amounts = self.columns()
        type_indices = np.array([types.index(name) if name in types else -1 for name in self.types])[type_indices]
        own = type_indices >= 0
        return self.of(types, self.cell_count, type_indices[own], cells[own], parts[own], amounts[own], self.start)
