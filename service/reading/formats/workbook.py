"""A sheet of a spreadsheet."""

from collections.abc import Iterator
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

import polars as pl
from python_calamine import CalamineError, CalamineWorkbook

from nearcast.model.data.errors import NearcastError
from nearcast.service.reading.formats.table import (
    TITLE_ROWS,
    Familiarity,
    Table,
    column_names,
    frames,
    header_row,
    picked,
    sample_of,
    text_of,
)


def _to_the_second(value: Any) -> Any:
    """A spreadsheet keeps times as fractions of a day, so 03:15 may come back a hair before it."""
    return (value + timedelta(seconds=0.5)).replace(microsecond=0) if isinstance(value, datetime) else value


class Workbook(Table):
    unit = "row"

    def __init__(self, path: Path, sheet: str | None, familiar: Familiarity) -> None:
        super().__init__()
        try:
            with path.open("rb") as file:
                book = CalamineWorkbook.from_filelike(file)
            if sheet is not None and sheet not in book.sheet_names:
                raise NearcastError(
                    f"{path} has no sheet {sheet!r}. Give --sheet one of: {', '.join(book.sheet_names)}."
                )
            sheets = {name: book.get_sheet_by_name(name) for name in ([sheet] if sheet else book.sheet_names)}
        except CalamineError as error:
            raise NearcastError(
                f"Cannot open {path} as a workbook ({error}). Save it again, with no password."
            ) from None
        tops = {name: found.to_python(False, 4 * TITLE_ROWS) for name, found in sheets.items()}
        headers = {
            name: header_row([[text_of(c) or "" for c in row] for row in top], familiar)
            for name, top in tops.items()
            if top
        }
        if not headers:
            raise NearcastError(f"{path} is empty. Give a table with a header and rows.")
        name = max(headers, key=lambda name: headers[name][1])
        if len(alike := [other for other, (_, score) in headers.items() if score[0] == headers[name][1][0]]) > 1:
            raise NearcastError(
                f"{path} has several sheets that could be meant. Give --sheet one of: {', '.join(alike)}."
            )
        if len(headers) > 1:
            self.notes.append(f"Of the {len(headers)} sheets, {name!r} was read. --sheet chooses another.")
        self._cells = sheets[name].to_python(False)
        self._header = headers[name][0]
        self._names = column_names([text_of(cell) or "" for cell in self._cells[self._header]])
        self.sample = sample_of(self._rows(self._names), self._names)

    def batches(self, columns: list[str]) -> Iterator[tuple[pl.DataFrame, float]]:
        for frame in frames(self._rows(columns), columns):
            yield frame, frame[-1, -1] / len(self._cells)

    def _rows(self, columns: list[str]) -> Iterator[tuple[int, list[Any]]]:
        positions = [self._names.index(name) for name in columns]
        for number in range(self._header + 1, len(self._cells)):
            yield number + 1, list(map(_to_the_second, picked(self._cells[number], positions)))
