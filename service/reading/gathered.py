"""Keeps a file's chosen columns as numbers and codes, so that memory follows the rows and not the text."""

from collections.abc import Iterator
from concurrent.futures import wait

import numpy as np
import polars as pl

from nearcast.model.data.arrays import Bools, Rows
from nearcast.model.data.threads import in_background
from nearcast.service.reading import identity
from nearcast.service.reading.choices import Choices
from nearcast.service.reading.columns.layout import Layout
from nearcast.service.reading.formats.table import LINE, Table
from nearcast.service.reading.values.cells import NOTHING, Vocabulary, as_numbers, as_text
from nearcast.service.reading.values.time_columns import TimeColumns
from nearcast.service.reading.values.where import PlaceColumns

# No column's name holds a NUL.
KEY = "\0key"
EMPTY = "\0empty"
HEADER = "\0header"


class Gathered:
    def __init__(self, table: Table, layout: Layout, choices: Choices, timezone: str, place: PlaceColumns) -> None:
        self.layout = layout
        self.place = place
        self.start = TimeColumns(layout.time, table.sample, choices, timezone, layout.markers.get("half"))
        self.end = TimeColumns(layout.end, table.sample, choices, timezone, None) if layout.end else None
        self.words = {name: Vocabulary() for name in (layout.type, *layout.markers.values()) if name is not None}
        self._parts: dict[str, list[Rows]] = {}
        self._ids: list[pl.Series] = []

    def gather(self, table: Table) -> Iterator[float]:
        """Yields the share read so far. A second thread keeps one batch ahead, and takes its times."""
        batches = table.batches(self.layout.columns)

        def fetch() -> tuple[pl.DataFrame, float] | None:
            found = next(batches, None)
            for columns in (self.start, self.end):
                if found is not None and columns is not None:
                    columns.add(found[0])
            return found

        coming = in_background(fetch)
        try:
            while (found := coming.result()) is not None:
                coming = in_background(fetch)
                self._add(found[0])
                yield found[1]
        finally:
            wait([coming])

    def _add(self, batch: pl.DataFrame) -> None:
        self.place.add(batch)
        ids = (
            as_text(batch[self.layout.id])
            if self.layout.id
            else pl.repeat(None, len(batch), dtype=pl.String, eager=True)
        )
        if self.layout.id:
            identity.refuse_rounded(ids, self.layout.id)
            # A table library turns a column of whole numbers with a gap into floats.
            if ids.str.ends_with(".0").any():
                ids = ids.str.replace(r"^(\d+)\.0$", "${1}")
            if ids.str.len_bytes().le(6).any():
                ids = ids.set(ids.str.to_lowercase().is_in(NOTHING).fill_null(False), None)
        # A view of the text would keep its whole block alive.
        self._ids.append(ids.rechunk() + "")
        empty, header = self._empty_or_header(batch)
        parts = {LINE: batch[LINE].to_numpy(), KEY: identity.keys_from(ids), EMPTY: empty, HEADER: header}
        for name, part in (parts | {name: words.codes(batch[name]) for name, words in self.words.items()}).items():
            self._parts.setdefault(name, []).append(part)

    def _empty_or_header(self, batch: pl.DataFrame) -> Bools:
        """Only a row without a place can be either."""
        found = np.zeros((2, len(batch)), bool)
        lacking = self.place.lacking_in_last()
        if lacking.any():
            odd = batch.filter(lacking)
            first = self.layout.place[0]
            found[0, lacking] = np.logical_and.reduce(
                [as_text(odd[n]).is_null().to_numpy() for n in self.layout.columns]
            )
            found[1, lacking] = (as_text(odd[first]) == first).fill_null(False).to_numpy()
        return found

    def whole(self, name: str) -> Rows:
        self._parts[name] = [np.concatenate(self._parts[name])] if len(self._parts[name]) > 1 else self._parts[name]
        return self._parts[name][0]

    def ids(self) -> pl.Series:
        return pl.concat(self._ids)

    def marked(self, role: str, *values: str) -> Bools:
        if (name := self.layout.markers.get(role)) is None:
            return np.zeros(len(self.whole(LINE)), bool)
        return np.asarray(np.array([text.lower() in values for text in self.words[name].texts()])[self.whole(name)])

    def number(self, role: str, blank: int) -> Rows | None:
        """NaN for a cell that holds something else."""
        if (name := self.layout.markers.get(role)) is None:
            return None
        texts = [str(blank) if text.lower() in NOTHING else text for text in self.words[name].texts()]
        return np.asarray(as_numbers(pl.Series(texts))[self.whole(name)])
