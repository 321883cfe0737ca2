"""The interface that every format gives the reader, and the helpers that formats share."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from datetime import date, time, timedelta
from itertools import islice
from typing import Any

import polars as pl

from nearcast.service.reading.formats.text import Text

# The column that gives each row's position in its file. No real column's name holds a NUL.
LINE = "\0line"
SAMPLE_ROWS = 2000
# The header is looked for among this many rows.
TITLE_ROWS = 50
_BATCH_ROWS = 50_000
# A cell this long is a title or data, and not the name of a column.
_TOO_LONG_FOR_A_NAME = 64
# What a row loses from its score as a header if over a third of its cells look like numbers.
_NUMERIC_PENALTY = 2
# Data may hold a familiar word by chance, so a row must score this much more to beat an earlier one of full width.
_LEAD_TO_SKIP_A_ROW = 2

Familiarity = Callable[[str], bool]
"""Whether a text looks like the name of a column that is wanted."""


class Table(ABC):
    """A source of rows, in any format. Its columns hold text or floats.

    `sample` has the first rows, with every column as text. `unit` is what `LINE` counts, and `crs` is any coordinate
    system that the source declares. `faults` gives, for each reason, the lines that did not form a row. `notes` are for
    the user.
    """

    unit = "line"
    crs: str | None = None
    sample: pl.DataFrame

    def __init__(self) -> None:
        self.faults: dict[str, list[int]] = {}
        self.notes: list[str] = []

    @abstractmethod
    def batches(self, columns: list[str]) -> Iterator[tuple[pl.DataFrame, float]]:
        """Yields frames of these columns and `LINE`, each with the share of the file that has been read."""

    def check_legible(self, texts: list[str]) -> None:  # noqa: B027 (only text files can be garbled)
        """Raises if a guess at the encoding has garbled these texts."""


class TextTable(Table):
    """A table in a text file, whose encoding may have been guessed."""

    def __init__(self, text: Text) -> None:
        super().__init__()
        self._text = text

    def check_legible(self, texts: list[str]) -> None:
        if note := self._text.check_legible(texts):
            self.notes.append(note)


def text_of(value: Any) -> str | None:
    """Returns a Python value as a CSV would hold it, or None for None and NaN."""
    if value is None or isinstance(value, str):
        return value
    if isinstance(value, float):
        if value != value:
            return None
        # A whole number may be an id, which must not gain a ".0".
        return str(int(value)) if value.is_integer() and abs(value) < 1e19 else repr(value)
    if isinstance(value, timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        hours, minutes = divmod(minutes, 60)
        return f"{hours}:{minutes:02}:{seconds:02}"
    return value.isoformat() if isinstance(value, date | time) else str(value)


def frames(rows: Iterator[tuple[int, Sequence[Any]]], columns: list[str]) -> Iterator[pl.DataFrame]:
    """Yields frames of text, with `LINE` last, from numbered rows that have a Python value for each of `columns`."""
    while batch := list(islice(rows, _BATCH_ROWS)):
        values = {name: [text_of(row[position]) for _, row in batch] for position, name in enumerate(columns)}
        lines = pl.Series(LINE, [line for line, _ in batch])
        yield pl.DataFrame(values, dict.fromkeys(columns, pl.String)).with_columns(lines)


def sample_of(rows: Iterator[tuple[int, Sequence[Any]]], columns: list[str]) -> pl.DataFrame:
    """Returns the first of the numbered rows as a frame of text, without `LINE`."""
    found = next(frames(islice(rows, SAMPLE_ROWS), columns), None)
    return pl.DataFrame(schema=dict.fromkeys(columns, pl.String)) if found is None else found.drop(LINE)


def picked(row: Sequence[Any], positions: Sequence[int]) -> list[Any]:
    """Returns the cells at these positions, with None where the row is too short."""
    return [row[position] if position < len(row) else None for position in positions]


def header_row(rows: list[list[str]], familiar: Familiarity) -> tuple[int, tuple[float, int]]:
    """Returns the index of the row that names the columns, and its score.

    The score compares separators or sheets too. It is the number of familiar names, less a penalty if the row has many
    numbers, as data does. Ties go to the row with more filled cells, up to the usual number, as titles are narrow.
    """
    widths = [sum(bool(cell.strip()) for cell in row) for row in rows]
    width_counts = Counter(width for width in widths if width > 1)
    usual_width = max(width_counts, key=width_counts.__getitem__, default=1)

    def score(number: int) -> tuple[float, int]:
        row = [cell.strip() for cell in rows[number]]
        # The second character counts too, as a number may begin with a sign.
        numeric = sum(cell[:1].isdigit() or cell[1:2].isdigit() for cell in row)
        known = {cell for cell in row if len(cell) < _TOO_LONG_FOR_A_NAME and not cell[:1].isdigit() and familiar(cell)}
        return len(known) - _NUMERIC_PENALTY * (numeric > len(row) / 3), min(widths[number], usual_width)

    least_width = 2 if usual_width > 1 else 1
    candidates = [
        number for number, width in enumerate(widths[:TITLE_ROWS]) if 2 * width > usual_width and width >= least_width
    ]
    best = max(candidates, key=score, default=0)
    for number in candidates:
        if number < best and widths[number] >= usual_width and score(number)[0] + _LEAD_TO_SKIP_A_ROW > score(best)[0]:
            return number, score(number)
    return best, score(best) if rows else (0, 0)


def column_names(header: Sequence[str]) -> list[str]:
    """Returns a tidy name for each column. A blank third one is `column 3`, and a second `Date` is `Date #2`."""
    seen: Counter[str] = Counter()
    names = []
    for number, cell in enumerate(header, 1):
        name = " ".join(cell.replace("\ufeff", "").replace("\0", "").split()) or f"column {number}"
        seen[name] += 1
        names.append(name if seen[name] == 1 else f"{name} #{seen[name]}")
    return names
