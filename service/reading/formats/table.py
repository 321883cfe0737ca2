"""What every format looks like to the reader."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from datetime import date, time, timedelta
from itertools import islice
from typing import Any

import polars as pl

from nearcast.service.reading.formats.text import Text

LINE = "\0line"
SAMPLE_ROWS = 2000
TITLE_ROWS = 50
_BATCH_ROWS = 50_000

Familiarity = Callable[[str], bool]
"""Whether a text looks like the name of a column that is wanted."""


class Table(ABC):
    """Columns hold text or floats. `sample` has the first rows, and every column as text.

    `unit` is what `LINE` counts. `faults` gives, for each reason, the lines that did not form a row.
    """

    unit = "line"
    crs: str | None = None
    sample: pl.DataFrame

    def __init__(self) -> None:
        self.faults: dict[str, list[int]] = {}
        self.notes: list[str] = []

    @abstractmethod
    def batches(self, columns: list[str]) -> Iterator[tuple[pl.DataFrame, float]]:
        """These columns and `LINE`, each time with the share of the file that has been read."""

    def check_legible(self, texts: list[str]) -> None:  # noqa: B027 (only text files can be garbled)
        """Raises if a guess at the encoding has garbled these."""


class TextTable(Table):
    def __init__(self, text: Text) -> None:
        super().__init__()
        self._text = text

    def check_legible(self, texts: list[str]) -> None:
        if note := self._text.check_legible(texts):
            self.notes.append(note)


def text_of(value: Any) -> str | None:
    if value is None or isinstance(value, str):
        return value
    if isinstance(value, float):
        return None if value != value else str(int(value)) if value.is_integer() and abs(value) < 1e19 else repr(value)
    if isinstance(value, timedelta):
        return "{}:{:02}:{:02}".format(
            *divmod(round(value.total_seconds()) // 60, 60), round(value.total_seconds()) % 60
        )
    return value.isoformat() if isinstance(value, date | time) else str(value)


def frames(rows: Iterator[tuple[int, Sequence[Any]]], columns: list[str]) -> Iterator[pl.DataFrame]:
    """From numbered rows of Python values, one for each of `columns`."""
    while some := list(islice(rows, _BATCH_ROWS)):
        values = {name: [text_of(row[i]) for _, row in some] for i, name in enumerate(columns)}
        yield pl.DataFrame(values, dict.fromkeys(columns, pl.String)).with_columns(
            pl.Series(LINE, [n for n, _ in some])
        )


def sample_of(rows: Iterator[tuple[int, Sequence[Any]]], columns: list[str]) -> pl.DataFrame:
    found = next(frames(islice(rows, SAMPLE_ROWS), columns), None)
    return pl.DataFrame(schema=dict.fromkeys(columns, pl.String)) if found is None else found.drop(LINE)


def picked(row: Sequence[Any], positions: Sequence[int]) -> list[Any]:
    return [row[position] if position < len(row) else None for position in positions]


def header_row(rows: list[list[str]], familiar: Familiarity) -> tuple[int, tuple[float, int]]:
    """The row that names the columns, and how sure that is. Titles are narrow, and data has numbers."""
    widths = [sum(bool(cell.strip()) for cell in row) for row in rows]
    usual = Counter(width for width in widths if width > 1).most_common(1) or [(1, 0)]

    def score(number: int) -> tuple[float, int]:
        row = [cell.strip() for cell in rows[number]]
        numeric = sum(cell[:1].isdigit() or cell[1:2].isdigit() for cell in row)
        known = len({cell for cell in row if len(cell) < 64 and not cell[:1].isdigit() and familiar(cell)})
        return known - 2 * (numeric > len(row) / 3), min(widths[number], usual[0][0])

    wide = [n for n, width in enumerate(widths[:TITLE_ROWS]) if 2 * width > usual[0][0] and width > (usual[0][0] > 1)]
    best = max(wide, key=score, default=0)
    # Data may hold a familiar word by chance. It takes two more to pass over an earlier row as wide as the table.
    best = next((n for n in wide if widths[n] >= usual[0][0] and score(n)[0] + 2 > score(best)[0] and n < best), best)
    return best, score(best) if rows else (0, 0)


def column_names(header: Sequence[str]) -> list[str]:
    """Blank names are numbered by position, and repeated ones by turn."""
    seen: Counter[str] = Counter()
    names = []
    for number, cell in enumerate(header, 1):
        name = " ".join(cell.replace("\ufeff", "").replace("\0", "").split()) or f"column {number}"
        seen[name] += 1
        names.append(name if seen[name] == 1 else f"{name} #{seen[name]}")
    return names
