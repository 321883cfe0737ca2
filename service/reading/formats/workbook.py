"""Reads one sheet of a spreadsheet."""

from collections.abc import Iterator
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

import polars as pl
from python_calamine import CalamineError, CalamineWorkbook

from nearcast.model.data.errors import NearcastError
from nearcast.service.reading.formats.table import (
    LINE,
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
    """Rounds a datetime to the nearest second, and leaves other values alone.

    A spreadsheet keeps times as fractions of a day, so 03:15 may come back as just before it.
    """
    return (value + timedelta(seconds=0.5)).replace(microsecond=0) if isinstance(value, datetime) else value


class Workbook(Table):
    """The named sheet of a workbook, or else the one with the most convincing header."""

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
        header_rows = {}
        scores = {}
        for name, found in sheets.items():
            if top := found.to_python(False, 4 * TITLE_ROWS):
                texts = [[text_of(cell) or "" for cell in row] for row in top]
                header_rows[name], scores[name] = header_row(texts, familiar)
        if not scores:
            raise NearcastError(f"{path} is empty. Give a table with a header and rows.")
        name = max(scores, key=scores.__getitem__)
        # Only the familiar names can choose between sheets. Being wider is not enough.
        best_familiarity, _ = scores[name]
        alike = [other for other, (familiarity, _) in scores.items() if familiarity == best_familiarity]
        if len(alike) > 1:
            raise NearcastError(
                f"{path} has several sheets that could be meant. Give --sheet one of: {', '.join(alike)}."
            )
        if len(scores) > 1:
            self.notes.append(f"Of the {len(scores)} sheets, {name!r} was read. --sheet chooses another.")
        self._cells = sheets[name].to_python(False)
        self._header = header_rows[name]
        self._names = column_names([text_of(cell) or "" for cell in self._cells[self._header]])
        self.sample = sample_of(self._rows(self._names), self._names)

    def batches(self, columns: list[str]) -> Iterator[tuple[pl.DataFrame, float]]:
        for frame in frames(self._rows(columns), columns):
            yield frame, frame[LINE][-1] / len(self._cells)

    def _rows(self, columns: list[str]) -> Iterator[tuple[int, list[Any]]]:
        positions = [self._names.index(name) for name in columns]
        for number in range(self._header + 1, len(self._cells)):
            yield number + 1, list(map(_to_the_second, picked(self._cells[number], positions)))
