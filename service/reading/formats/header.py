"""Finds the row that names a table's columns, or finds that there is none."""

import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

# The header is looked for among this many rows.
TITLE_ROWS = 50
# The header is judged against this many rows, itself and any titles included.
TOP_ROWS = 4 * TITLE_ROWS
# Only this many cells of a row are examined, so that a very wide file is refused without delay.
_CELLS_EXAMINED = 500
# A cell this long is a title or data, and not the name of a column.
_TOO_LONG_FOR_A_NAME = 64
# What a row loses from its score as a header if over a third of its cells look like numbers.
_NUMERIC_PENALTY = 2
# Data may hold a familiar word by chance, so a row must score this much more to beat an earlier one of full width.
_LEAD_TO_SKIP_A_ROW = 2
# With this many familiar names, or this many columns of values, a way of splitting the rows is no accident.
_CONVINCING_NAMES = 3
_CONVINCING_COLUMNS = 2

# What a cell of data may look like, and a column's name does not.
_VALUE = re.compile(
    r"\d{1,4}[-/.]\d\d?[-/.]\d{1,4}(?!\d)|"  # a numeric date
    r"\d\d?[-/. ]+[^\W\d]{3,9}[-/., ]+\d\d|"  # a date such as 31 Jan 2016
    r"([^\W\d]{3,9},? ){1,2}\d\d?,? \d\d|"  # a date such as Sun, Jan 31, 2016
    r"\d\d?:\d\d|"  # a clock
    r"(?i:(multi)?point) ?\(|"  # well-known text
    r"[(\[]?[-+]?\d+[.,]\d\d|"  # a decimal, or a pair of them
    r"-?\d{5,}$"  # a projected coordinate, an epoch or a long id
)
_WORD = re.compile(r"[^\W\d_]")
_BLANKS = {"na", "n/a", "nan", "null", "none", "unknown"}

Familiarity = Callable[[str], bool]
"""Whether a text looks like the name of a column that is wanted."""


@dataclass(frozen=True)
class Header:
    """Where a table begins. `row` is the index of its header, or of its first data if it is `absent`.

    `familiarity` is the number of familiar names, less a penalty if the row has many numbers, as data does. `width` is
    the number of filled cells, up to the usual number. `value_columns` counts the columns of dates and coordinates.
    """

    row: int
    familiarity: int
    width: int
    value_columns: int = 0
    absent: bool = False

    @property
    def rank(self) -> tuple[bool, bool, int, int]:
        """Orders the ways of splitting the same lines into cells. The best is the greatest."""
        has_values = self.value_columns >= _CONVINCING_COLUMNS
        familiarity = max(self.familiarity, 0) if has_values else self.familiarity
        return has_values or familiarity >= _CONVINCING_NAMES, self.width > 1, familiarity, self.width


def find_header(rows: list[list[str]], familiar: Familiarity, required: bool = False) -> Header:
    """Returns the header among a table's top rows.

    It is the most familiar of the rows above the data. Ties go to the row with more filled cells, as titles are narrow.
    If a header is `required`, the rows' values are not consulted, and so a header may hold dates or numbers.
    """
    if not rows:
        return Header(0, 0, 0)
    widths = [sum(bool(cell.strip()) for cell in row) for row in rows]
    width_counts = Counter(width for width in widths if width > 1)
    usual_width = max(width_counts, key=width_counts.__getitem__, default=1)
    least_width = 2 if usual_width > 1 else 1
    wide = [number for number, width in enumerate(widths) if 2 * width > usual_width and width >= least_width]
    candidates = [number for number in wide if number < TITLE_ROWS]
    cells = [[cell.strip() for cell in row[:_CELLS_EXAMINED]] for row in rows]

    columns = [] if required or usual_width == 1 else _value_columns([cells[number] for number in wide])
    first_data = next((number for number in candidates if _is_data(cells[number], columns)), None)
    if first_data is not None:
        # A title may pass for data. A later row is still the header if it gives the columns of values familiar names.
        candidates = [
            number for number in candidates if number < first_data or _names_values(cells[number], columns, familiar)
        ]
        if not candidates:
            start = next(number for number, row in enumerate(cells) if _is_data(row, columns))
            return Header(start, 0, usual_width, len(columns), absent=True)

    scores = {
        number: (_familiarity(cells[number], familiar), min(widths[number], usual_width))
        for number in candidates or [0]
    }
    best = max(scores, key=scores.__getitem__)
    for number, (familiarity, _) in scores.items():
        if number < best and widths[number] >= usual_width and familiarity + _LEAD_TO_SKIP_A_ROW > scores[best][0]:
            return Header(number, *scores[number], len(columns))
    return Header(best, *scores[best], len(columns))


def _is_familiar_name(cell: str, familiar: Familiarity) -> bool:
    return len(cell) < _TOO_LONG_FOR_A_NAME and not cell[:1].isdigit() and familiar(cell)


def _familiarity(row: list[str], familiar: Familiarity) -> int:
    # The second character counts too, as a number may begin with a sign.
    numeric = sum(cell[:1].isdigit() or cell[1:2].isdigit() for cell in row)
    known = sum(_is_familiar_name(cell, familiar) for cell in set(row))
    return known - _NUMERIC_PENALTY * (numeric > len(row) / 3)


def _value_columns(rows: list[list[str]]) -> list[int]:
    """Returns the positions of the columns in which at least half of the rows have a date, coordinate or the like."""
    # The first row may be the header, and must not be its own evidence unless it is alone.
    below = rows[1:] or rows
    counts = Counter(position for row in below for position, cell in enumerate(row) if _VALUE.match(cell))
    return [position for position, count in counts.items() if 2 * count >= len(below)]


def _is_data(row: list[str], columns: list[int]) -> bool:
    """Whether the row has some value in the columns of values, and no more words there than values."""
    cells = [row[position] for position in columns if position < len(row)]
    others = [cell for cell in cells if not _VALUE.match(cell)]
    words = sum(bool(_WORD.search(cell)) and cell.lower() not in _BLANKS for cell in others)
    return len(cells) - len(others) >= max(words, 1)


def _names_values(row: list[str], columns: list[int], familiar: Familiarity) -> bool:
    """Whether the row has no value in the columns of values, and has familiar names in at least two of them."""
    cells = [row[position] for position in columns if position < len(row)]
    if any(_VALUE.match(cell) for cell in cells):
        return False
    return sum(_is_familiar_name(cell, familiar) for cell in set(cells)) >= min(len(columns), _CONVINCING_COLUMNS)
