"""Reads CSV and other delimited text.

polars reads a block in which each line is one row. Python's slower csv module reads the other blocks.
"""

import csv
from collections.abc import Iterator
from itertools import chain

import numpy as np
import polars as pl

from nearcast.model.data.errors import NearcastError
from nearcast.service.reading.formats.table import (
    LINE,
    TITLE_ROWS,
    Familiarity,
    TextTable,
    column_names,
    frames,
    header_row,
    picked,
    sample_of,
)
from nearcast.service.reading.formats.text import Text

_SEPARATORS = ",;\t|"
_MOST_LINES_IN_A_ROW = 1000
_MOST_LINES_IN_A_HEADER = 20
# polars reads this many columns beyond the header's, to show the rows that have too many fields.
_SPARE_COLUMNS = 4
TOO_WIDE = "it has more fields than the header, so a separator inside a field lacks its quotes"
UNCLOSED = "a quote in it is never closed"


def _lines(block: bytes) -> list[str]:
    return [line.decode() for line in block.splitlines(True)]


def _one_row(line: str, separator: str) -> list[str]:
    """Returns the fields of a single line, or none if it cannot be parsed."""
    try:
        return next(csv.reader([line.rstrip("\n")], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return []


class Delimited(TextTable):
    """A table of delimited text. The separator is the one that gives the most convincing header."""

    def __init__(self, text: Text, familiar: Familiarity) -> None:
        super().__init__(text)
        head = _lines(text.head())
        if not any(line.strip() for line in head):
            raise NearcastError(f"{text.path} is empty. Give a table with a header and rows.")
        top = head[: 4 * TITLE_ROWS]
        positions = {}
        scores = {}
        for separator in _SEPARATORS:
            split = [_one_row(line, separator) for line in top]
            positions[separator], scores[separator] = header_row(split, familiar)
        self._separator = max(scores, key=scores.__getitem__)
        title_lines = positions[self._separator]
        header = _one_row(head[title_lines], self._separator)
        self._skipped = title_lines + 1
        # A quoted name may hold a line break.
        if head[title_lines].count('"') % 2:
            reader = csv.reader(
                head[title_lines : title_lines + _MOST_LINES_IN_A_HEADER],
                delimiter=self._separator,
                skipinitialspace=True,
            )
            header = next(reader)
            self._skipped = title_lines + reader.line_num
        self._names = column_names(header)
        self._width = len(header)
        if any(line.strip(f"{self._separator} \n") for line in head[:title_lines]):
            self.notes.append(f"The header is on line {title_lines + 1}.")
        # polars does not see a quote as opening a field if a space comes before it, so it cannot read such a file.
        self._loose = any(f'{self._separator} "' in line for line in head)
        rows = self._rows(head[self._skipped :], self._skipped + 1, iter(()), list(range(self._width)))
        self.sample = sample_of(rows, self._names)
        # `batches` reads the sample's lines again, and would record their faults twice.
        self.faults = {}

    def batches(self, columns: list[str]) -> Iterator[tuple[pl.DataFrame, float]]:
        positions = [self._names.index(name) for name in columns]
        blocks = self._text.blocks()
        first = b""
        line = self._skipped + 1
        while first.count(b"\n") < self._skipped and (more := next(blocks, b"")):
            first += more
        for block in chain([first.split(b"\n", self._skipped)[-1]], blocks):
            data = np.frombuffer(block, np.uint8)
            count = int(np.count_nonzero(data == ord("\n")))
            quotes_paired = np.count_nonzero(data == ord('"')) % 2 == 0
            frame = self._quickly(block, positions) if count and quotes_paired and not self._loose else None
            if frame is not None and len(frame) == count:
                yield self._numbered(frame, line, columns), self._text.share_read
            else:
                lines = _lines(block)
                for frame in frames(self._rows(lines, line, blocks, positions), columns):
                    yield frame, self._text.share_read
                # `_rows` may have added later blocks to `lines`.
                count = len(lines)
            line += count

    def _quickly(self, block: bytes, positions: list[int]) -> pl.DataFrame | None:
        """Returns the wanted and the spare columns as polars reads them, or None if it cannot.

        polars does not report rows with more fields than the header, so the spare columns catch them. There are
        several, because the first extra fields may be empty.
        """
        schema = {str(position): pl.String for position in range(self._width + _SPARE_COLUMNS)}
        try:
            rows = pl.scan_csv(
                block,
                has_header=False,
                separator=self._separator,
                schema=schema,
                missing_columns="insert",
                extra_columns="ignore",
                truncate_ragged_lines=True,
            )
            return rows.select(*map(str, positions), *list(schema)[self._width :]).collect()
        except pl.exceptions.PolarsError:
            return None

    def _numbered(self, frame: pl.DataFrame, line: int, columns: list[str]) -> pl.DataFrame:
        """Returns a frame from `_quickly` with its names and `LINE`. Rows that fill a spare column go to `faults`."""
        overflow = [spare for spare in frame[:, -_SPARE_COLUMNS:] if spare.null_count() < len(frame)]
        frame = frame[:, :-_SPARE_COLUMNS].rename(dict(zip(frame.columns, columns, strict=False)))
        frame = frame.with_columns(pl.Series(LINE, np.arange(line, line + len(frame))))
        if not overflow:
            return frame
        too_wide = pl.DataFrame([spare.str.strip_chars().fill_null("") != "" for spare in overflow]).max_horizontal()
        if too_wide.any():
            self.faults.setdefault(TOO_WIDE, []).extend(frame[LINE].filter(too_wide))
        return frame.filter(~too_wide)

    def _rows(
        self, lines: list[str], first: int, blocks: Iterator[bytes], positions: list[int]
    ) -> Iterator[tuple[int, list[str | None]]]:
        """Yields each row's line number and wanted cells, using the csv module. Malformed rows go to `faults`.

        `first` is the number of the first line. Where a quoted field runs on into the next block, that block is added
        to `lines`.
        """
        at = 0

        def onward(start: int) -> Iterator[str]:
            for number in range(start, start + _MOST_LINES_IN_A_ROW):
                if number == len(lines):
                    lines.extend(_lines(next(blocks, b"")))
                if number == len(lines):
                    return
                yield lines[number]

        while at < len(lines):
            reader = csv.reader(onward(at), delimiter=self._separator, skipinitialspace=True, strict=True)
            try:
                row = next(reader)
                used = reader.line_num
                # Two stray quotes can swallow the rows between them.
                if used > 1 and len(_one_row(lines[at].replace('"', ""), self._separator)) >= self._width > len(row):
                    raise csv.Error
            except csv.Error:
                row = _one_row(lines[at], self._separator)
                used = 1
                row = row if len(row) >= self._width and lines[at].count('"') % 2 == 0 else [UNCLOSED]
            if row == [UNCLOSED] or any(cell.strip() for cell in row[self._width :]):
                self.faults.setdefault(UNCLOSED if row == [UNCLOSED] else TOO_WIDE, []).append(first + at)
            else:
                yield first + at, picked(row, positions)
            at += used
