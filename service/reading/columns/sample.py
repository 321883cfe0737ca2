"""A table's first rows, as evidence of what each column holds."""

from collections.abc import Callable, Iterable
from difflib import get_close_matches

import numpy as np
import polars as pl

from nearcast.model.data.errors import NearcastError
from nearcast.service.reading.columns.names import without_repeat_number
from nearcast.service.reading.sources import Source
from nearcast.service.reading.values.cells import NOTHING, as_numbers, as_text
from nearcast.service.reading.values.stamps import plain

# The most values of one column that are tested.
_TRIED = 200
# An error's list of columns is cut to this length.
_LISTED_CHARACTERS = 700


class Sample:
    """What the first rows of a table hold.

    For each column, `fullness` is the share of the non-empty rows that have a value in it, and `values` is an evenly
    spaced selection of those values.
    """

    def __init__(self, path: Source, rows: pl.DataFrame) -> None:
        self._path = path
        self.columns = rows.columns
        cells = [as_text(column) for column in rows]
        count = int(np.logical_or.reduce([column.is_not_null().to_numpy() for column in cells]).sum())
        if not count:
            raise NearcastError(f"{path} has no rows below its header. Give a file with incidents.")
        filled = {
            column.name: column.filter(~column.str.to_lowercase().is_in(NOTHING)).drop_nulls() for column in cells
        }
        self.fullness = {name: len(values) / count for name, values in filled.items()}
        self.values = {name: values.gather_every(len(values) // _TRIED + 1) for name, values in filled.items()}

    def mostly(self, name: str, test: Callable[[str], object]) -> bool:
        """Whether the column has values, and at least half of them pass the test."""
        return 2 * sum(bool(test(value)) for value in self.values[name]) >= max(len(self.values[name]), 1)

    def is_numeric(self, name: str) -> bool:
        """Whether the column has values, and at least half of them are numbers."""
        return bool(len(self.values[name]) and np.isfinite(as_numbers(self.values[name])).mean() >= 0.5)

    def lacks(self, what: str, remedy: str) -> NearcastError:
        """Returns the error for a table in which no column looks like `what`."""
        listed = ", ".join(self.columns)[:_LISTED_CHARACTERS]
        return NearcastError(f"{self._path} has no column that looks like {what}. {remedy} Its columns are: {listed}.")

    def named(self, flag: str, *wanted: str) -> tuple[str, ...]:
        """Returns the columns that a flag names, regardless of case and spacing. Several may be joined by commas."""
        # An exact name wins, and then the first column that matches loosely.
        known = {plain(name): name for name in reversed(self.columns)} | {name: name for name in self.columns}
        asked = [part for text in wanted for part in ([text] if plain(text) in known else text.split(","))]
        for name in asked:
            if plain(name) not in known:
                near = [known[other] for other in get_close_matches(plain(name), known)] or self.columns
                listed = ", ".join(dict.fromkeys(near))[:_LISTED_CHARACTERS]
                raise NearcastError(f"{self._path} has no column {name!r}. Give {flag} one of: {listed}.")
        return tuple(known.get(name) or known[plain(name)] for name in asked)

    def refuse_twins(self, chosen: Iterable[str], flag: str) -> None:
        """Raises if a chosen column shares its name with another that has different values."""
        bare = {name: plain(without_repeat_number(name)) for name in self.columns}
        for name in chosen:
            twins = [other for other in self.columns if bare[other] == bare[name]]
            if len({tuple(self.values[twin]) for twin in twins}) > 1:
                listed = ", ".join(twins)
                raise NearcastError(f"{self._path} has several columns named {name!r}. Give {flag} one of: {listed}.")
