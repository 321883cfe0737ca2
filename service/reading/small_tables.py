"""Side files, such as a type map or counts by area. They are read whole, and no row may be dropped."""

import re
from pathlib import Path

import polars as pl

from nearcast.model.data.arrays import Floats
from nearcast.model.data.errors import NearcastError
from nearcast.service.reading.choices import Choices
from nearcast.service.reading.columns.names import words_of
from nearcast.service.reading.formats.opening import open_table
from nearcast.service.reading.formats.table import LINE
from nearcast.service.reading.values.cells import as_numbers, as_text

_EITHER = r"^\W?[1-9]\d{{0,2}}[{}]\d{{3}}\W?$"


def _decimal_marks(text: pl.Series) -> set[str]:
    """The marks that can only be decimal somewhere, as in 0,5."""
    return {
        mark
        for mark in ".,"
        if (text.str.contains(rf"^\W?\d+[{mark}]\d+\W?$") & ~text.str.contains(_EITHER.format(mark))).any()
    }


def numbers_in(path: Path, table: pl.DataFrame, column: str) -> Floats:
    """Whether 2,701 is thousands follows from its column's other numbers, and then from the table's."""
    text = table[column]
    if not len(doubted := text.filter(text.str.contains(_EITHER.format(".,")))):
        return as_numbers(text)
    mark = "," if "," in doubted[0] else "."
    own = _decimal_marks(text)
    marks = own or _decimal_marks(pl.concat([table[n] for n in table.columns[2:]]))
    # Whole numbers beside them may be the small ones of a column that was only formatted for show.
    mixed = not own and text.str.contains(r"^\W?\d{2,3}$").any()
    if len(marks) == 1 and mark not in marks:
        return as_numbers(text, large=True)
    if mixed or (mark == "," and marks != {","}):
        raise NearcastError(
            f"In {path}, {column} {doubted[0]!r} could be thousands or a fraction. Save the numbers with decimal "
            "points, and with no marks between thousands."
        )
    return as_numbers(text)


def read_columns(path: Path, wanted: dict[str, str], rest: bool = False, timezone: str = "UTC") -> pl.DataFrame:
    """`LINE`, the `wanted` columns, found by patterns for their names, and with `rest` any others. All are text."""

    def role_of(name: str) -> str | None:
        return next((role for role, pattern in wanted.items() if re.fullmatch(pattern, words_of(name))), None)

    table = open_table(path, lambda name: role_of(name) is not None, Choices(), timezone)
    columns = table.sample.columns
    chosen = {}
    for role in wanted:
        exact = [n for n in columns if words_of(n) == role]
        near = [n for n in columns if role_of(n) == role]
        if len(found := exact or near) != 1:
            raise NearcastError(
                f"{path} needs one column named {role!r}, and has {len(found)}. Its header is: "
                f"{', '.join(columns)[:300]}. Begin it with the line {','.join(wanted)}."
            )
        chosen[role] = found[0]
    chosen |= {name: name for name in columns if rest and name not in chosen.values() and name not in chosen}
    batches = [batch for batch, _ in table.batches(list(chosen.values()))]
    for reason, lines in table.faults.items():
        raise NearcastError(f"In {path}, {table.unit} {lines[0]} cannot be read: {reason}. Correct it.")
    rows = pl.concat(batches) if batches else pl.DataFrame(schema=dict.fromkeys([LINE, *chosen.values()], pl.String))
    rows = pl.DataFrame([rows[LINE], *(as_text(rows[name]).alias(role) for role, name in chosen.items())])
    rows = rows.filter(pl.any_horizontal(pl.nth(range(1, rows.width)).is_not_null()))
    if rows.is_empty():
        raise NearcastError(f"{path} has no rows below its header. Give one with {', '.join(wanted)}.")
    table.check_legible([*chosen, *(text for column in rows.drop(LINE) for text in column.drop_nulls().unique())])
    return rows
