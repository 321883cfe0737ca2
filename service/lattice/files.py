"""Reads counts, neighbours, covariates and offsets, and joins them by area and period."""

import re
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import polars as pl

from nearcast.model.data.areas import Areas
from nearcast.model.data.arrays import Floats, Ints, Rows
from nearcast.model.data.errors import NearcastError
from nearcast.model.data.incidents import normal_type
from nearcast.model.lattice.data import check_size
from nearcast.service.lattice.choices import Absent
from nearcast.service.lattice.periods import Timeline, parse_periods
from nearcast.service.reading.formats.table import LINE
from nearcast.service.reading.small_tables import numbers_in, read_columns
from nearcast.service.reading.values.cells import NOTHING, as_numbers

_MOST_LISTED = 5
_COUNT_LIMIT = 1e9
_MOST_LOG_OFFSET = 25  # anything larger is taken for a factor whose log was not taken

# Patterns for the names of columns.
_AREA = r"(area|beat|tract|zone|district|region|unit)( id| name)?|geoid|id"
_PERIOD = "period|month|week|date|quarter|year|time"


def _key(area: str) -> str:
    """The form in which area ids are compared.

    Spreadsheets drop leading zeros and add decimals, so 007, 7 and 7.0 are one area.
    """
    match = re.fullmatch(r"0*(\d+)(?:[.,]0+)?", area)
    return match[1] if match else normal_type(area)


def _sort_order(key: str) -> tuple[bool, int, str]:
    """Sorts numeric area keys first and by value, and then the others as text."""
    return (False, len(key), key) if key.isdecimal() else (True, 0, key)


def _listed(names: list[str]) -> str:
    """The first few names in quotes, and how many more there are."""
    shown = ", ".join(map(repr, names[:_MOST_LISTED]))
    return f"{shown} and {len(names) - _MOST_LISTED:,} more" if len(names) > _MOST_LISTED else shown


def _refuse(path: Path, table: pl.DataFrame, bad: Rows | pl.Series, column: str, problem: str) -> None:
    """Raises an error that quotes the first `bad` row's cell in `column`, if any row is bad."""
    rows = table.filter(np.asarray(bad))
    if len(rows):
        others = f" ({len(rows) - 1:,} more lines are like it)" if len(rows) > 1 else ""
        raise NearcastError(
            f"Line {rows[LINE][0]} of {path} has {column} {rows[column][0] or ''!r}{others}: {problem}."
        )


def _coded(path: Path, table: pl.DataFrame, column: str) -> tuple[list[str], Ints]:
    """A column's distinct texts in order of first use, and each row's index among them. An empty cell is refused."""
    _refuse(path, table, table[column].is_null(), column, "fill it in, or remove the line")
    texts = table[column].unique(maintain_order=True)
    return texts.to_list(), table[column].cast(pl.Enum(texts)).to_physical().to_numpy().astype(np.int64)


def _repeats(keys: Ints) -> Rows:
    """True for each key that has come before."""
    return np.asarray(~pl.Series(keys).is_first_distinct().to_numpy())


@dataclass(frozen=True, eq=False)
class Counts:
    """A table of counts: `values` has a row for each period and a column for each area, and NaN where unknown.

    `notes` gathers what the user should know of this file and of those that are joined to it.
    """

    areas: tuple[str, ...]
    timeline: Timeline
    values: Floats
    notes: list[str] = field(default_factory=list)

    def positions(self, names: list[str]) -> Ints:
        """The column of each named area, or -1 for an area that has no counts."""
        known = {_key(area): number for number, area in enumerate(self.areas)}
        return np.array([known.get(_key(name), -1) for name in names], np.int64)

    def rows_of(self, names: list[str], path: Path) -> Ints:
        """For each area of the counts, its index among `names`, which were read from `path`.

        An area that is missing or repeated there is refused. Names that the counts lack are noted.
        """
        positions = self.positions(names)
        rows = np.full(len(self.areas), -1)
        rows[positions[positions >= 0]] = np.flatnonzero(positions >= 0)
        extra = [name for name, position in zip(names, positions, strict=True) if position < 0]
        if twice := [names[row] for row in np.flatnonzero(_repeats(positions) & (positions >= 0))]:
            raise NearcastError(f"{path} has the area {_listed(twice)} more than once. Keep one of each.")
        if lacking := [self.areas[number] for number in np.flatnonzero(rows < 0)]:
            unmatched = f" It has {_listed(extra)}, which the counts lack." if extra else ""
            raise NearcastError(f"{path} lacks the area {_listed(lacking)}.{unmatched} Use the same ids in every file.")
        if extra:
            self.notes.append(f"{path} also has {_listed(extra)}, which the counts lack.")
        return rows


def _count_column(path: Path, table: pl.DataFrame) -> tuple[Floats, Rows]:
    """Each row's count, and whether its cell is blank. A count that is not a whole number from zero is refused."""
    numbers = as_numbers(table["count"], large=True)
    blank = table["count"].fill_null("").str.to_lowercase().is_in(NOTHING).to_numpy()
    _refuse(path, table, numbers < 0, "count", "a count cannot be negative. Leave the cell empty if it is unknown")
    whole = (numbers == np.rint(numbers)) & (numbers < _COUNT_LIMIT)
    _refuse(path, table, ~blank & ~whole, "count", "give a whole number, or leave the cell empty if it is unknown")
    return numbers, blank


def _distinct_areas(names: list[str]) -> tuple[str, ...]:
    """Each area once and in order, spelled as it was first."""
    spellings = {key: name for name in reversed(names) if (key := _key(name))}
    return tuple(spellings[key] for key in sorted(spellings, key=_sort_order))


def _timeline_of(labels: list[str], path: Path) -> tuple[Timeline, Ints]:
    """The timeline with the longest step that has all these labels on it, and the period of each label."""
    unit, moments = parse_periods(labels, path)
    first = int(moments.min())
    step = max(int(np.gcd.reduce(moments - first)), 1)
    return Timeline(unit, first, step), (moments - first) // step


def read_counts(path: Path, absent: Absent | None) -> Counts:
    """The counts in a table of area, period and count. `absent` says what a count without a row is."""
    table = read_columns(path, {"area": _AREA, "period": _PERIOD, "count": "counts?|n|incidents|total"})
    numbers, blank = _count_column(path, table)
    names, name_of = _coded(path, table, "area")
    labels, label_of = _coded(path, table, "period")
    areas = _distinct_areas(names)
    timeline, period_of_label = _timeline_of(labels, path)
    period = period_of_label[label_of]
    length = int(period.max()) + 1
    listed = np.unique(period)
    if 2 * len(listed) < length:
        raise NearcastError(
            f"{path} runs from {timeline.label(0)} to {timeline.label(length - 1)}, but has only {len(listed)} of "
            f"those {length:,} periods. Look for a mistyped period, and give periods of one length."
        )
    check_size(length, len(areas))
    counts = Counts(areas, timeline, np.full((length, len(areas)), np.nan))
    area = counts.positions(names)[name_of]
    _refuse(
        path, table, _repeats(period * len(areas) + area), "area", "its period came before. Add the two up, or keep one"
    )
    if lacking := len(listed) * len(areas) - len(table):
        if absent is None and not (numbers == 0).any():
            raise NearcastError(
                f"{path} has no zero, and no row for {lacking:,} of its areas and periods. Give --absent zero if "
                "nothing happened in those, or --absent unknown."
            )
        counts.values[listed] = 0 if absent == Absent.ZERO else np.nan
        counts.notes.append(
            f"{lacking:,} counts have no row, and were taken as {absent or Absent.UNKNOWN}. See --absent."
        )
    counts.values[period, area] = numbers
    if blank.any():
        counts.notes.append(f"{blank.sum():,} counts are empty, and were taken as unknown.")
    if gaps := [timeline.label(gap) for gap in np.setdiff1d(np.arange(length), listed).tolist()]:
        counts.notes.append(f"No row has the period {_listed(gaps)}. Its counts were taken as unknown.")
    return counts


def read_neighbours(path: Path, counts: Counts) -> Ints:
    """The pairs of neighbours as columns of the counts, each pair once however it is listed.

    A row with an empty neighbour is skipped, so an island may be listed that way.
    """
    table = read_columns(path, {"area": f"{_AREA}|from", "neighbour": r"neighbou?r( id)?|to"}).drop_nulls("neighbour")
    ends = []
    for column in ("area", "neighbour"):
        names, name_of = _coded(path, table, column)
        ends.append(counts.positions(names)[name_of])
        _refuse(
            path, table, ends[-1] < 0, column, f"the counts have no such area. Theirs are {_listed(list(counts.areas))}"
        )
    pairs = np.sort(np.column_stack(ends), axis=1)
    return np.unique(pairs[pairs[:, 0] < pairs[:, 1]], axis=0)


def _numbers(path: Path, table: pl.DataFrame, column: str) -> Floats:
    """The numbers in a column. Any cell that is not a finite number is refused."""
    numbers = numbers_in(path, table, column)
    _refuse(path, table, ~np.isfinite(numbers), column, "give a number, or remove the column")
    return numbers


def read_covariates(path: Path, counts: Counts) -> dict[str, Floats]:
    """Each covariate by name, with a value for each area in the order of the counts."""
    table = read_columns(path, {"area": _AREA}, rest=True)
    _coded(path, table, "area")  # only to refuse an empty cell
    table = table[counts.rows_of(table["area"].to_list(), path)]
    # The first two columns are the line number and the area. One with neither a header nor a value is dropped.
    names = [
        name
        for name in table.columns[2:]
        if not (name.startswith("column ") and table[name].null_count() == len(table))
    ]
    if not names:
        raise NearcastError(f"{path} has no column but the area. Add one for each covariate.")
    return {name: _numbers(path, table, name) for name in names}


def _filled(offsets: Floats, cycle_periods: int) -> Floats:
    """The offsets with each NaN replaced by a fitted trend, plus a season if more than two cycles are known."""
    time = np.arange(len(offsets))
    known = np.isfinite(offsets)
    seasonal = 2 * cycle_periods < known.sum()
    intercepts = np.eye(cycle_periods)[time % cycle_periods] if seasonal else np.ones(len(time))
    design = np.column_stack([time, intercepts])
    coefficients = np.linalg.lstsq(design[known], offsets[known])[0]
    return np.where(known, offsets, design @ coefficients)


def read_offsets(path: Path, counts: Counts, next_needed: bool) -> Floats:
    """The log offset of each period of the counts, and of the next.

    The file may leave out the next period, and any that has no known count. Those are estimated from the rest, with
    a note if the next one is estimated and `next_needed`.
    """
    table = read_columns(path, {"period": _PERIOD, "log_offset": "(log )?offset"})
    timeline = counts.timeline
    labels, label_of = _coded(path, table, "period")
    unit, moments = parse_periods(labels, path)
    period, remainder = np.divmod(moments[label_of] - timeline.first, timeline.step)
    off_timeline = (remainder != 0) | (unit != timeline.unit)
    _refuse(path, table, off_timeline, "period", f"the counts have periods such as {timeline.label(0)}")
    _refuse(path, table, _repeats(period), "period", "it came before. Keep one")
    offsets = np.full(len(counts.values) + 1, np.nan)
    numbers = _numbers(path, table, "log_offset")
    _refuse(
        path,
        table,
        np.abs(numbers) > _MOST_LOG_OFFSET,
        "log_offset",
        "that is no logarithm. Give the natural log of each period's factor",
    )
    inside = (period >= 0) & (period < len(offsets))
    offsets[period[inside]] = numbers[inside]
    lacking = np.flatnonzero(np.isnan(offsets[:-1]) & np.isfinite(counts.values).any(1))
    if len(lacking):
        raise NearcastError(
            f"{path} lacks the period {_listed(list(map(timeline.label, lacking.tolist())))}. Give each an offset."
        )
    if next_needed and np.isnan(offsets[-1]):
        counts.notes.append(
            f"{path} has no offset for {timeline.label(len(offsets) - 1)}, so its season and trend were carried on."
        )
    return _filled(offsets, max(round(timeline.season or 1), 1))


def polygons_for(areas: Areas, path: Path, counts: Counts) -> Rows:
    """The polygon of each area, in the order of the counts."""
    return np.asarray(areas.shapes[counts.rows_of(list(areas.names), path)])
