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

_AREA = r"(area|beat|tract|zone|district|region|unit)( id| name)?|geoid|id"
_PERIOD = "period|month|week|date|quarter|year|time"


def _key(area: str) -> str:
    """Spreadsheets drop leading zeros and add decimals, so 007, 7 and 7.0 are one area."""
    match = re.fullmatch(r"0*(\d+)(?:[.,]0+)?", area)
    return match[1] if match else normal_type(area)


def _listed(names: list[str]) -> str:
    return ", ".join(map(repr, names[:5])) + f" and {len(names) - 5:,} more" * (len(names) > 5)


def _refuse(path: Path, table: pl.DataFrame, bad: Rows | pl.Series, column: str, problem: str) -> None:
    if len(rows := table.filter(np.asarray(bad))):
        others = f" ({len(rows) - 1:,} more lines are like it)" * (len(rows) > 1)
        raise NearcastError(
            f"Line {rows[LINE][0]} of {path} has {column} {rows[column][0] or ''!r}{others}: {problem}."
        )


def _coded(path: Path, table: pl.DataFrame, column: str) -> tuple[list[str], Ints]:
    """The distinct texts in order of first use, and each row's among them."""
    _refuse(path, table, table[column].is_null(), column, "fill it in, or remove the line")
    texts = table[column].unique(maintain_order=True)
    return texts.to_list(), table[column].cast(pl.Enum(texts)).to_physical().to_numpy().astype(np.int64)


def _repeats(keys: Ints) -> Rows:
    return np.asarray(~pl.Series(keys).is_first_distinct().to_numpy())


@dataclass(frozen=True, eq=False)
class Counts:
    """`notes` gathers what the user should know of this file and of those that are joined to it."""

    areas: tuple[str, ...]
    timeline: Timeline
    values: Floats
    notes: list[str] = field(default_factory=list)

    def positions(self, names: list[str]) -> Ints:
        """-1 for an area that has no counts."""
        known = {_key(area): number for number, area in enumerate(self.areas)}
        return np.array([known.get(_key(name), -1) for name in names], np.int64)

    def rows_of(self, names: list[str], path: Path) -> Ints:
        """For each area, its place among `names`."""
        positions = self.positions(names)
        rows = np.full(len(self.areas), -1)
        rows[positions[positions >= 0]] = np.flatnonzero(positions >= 0)
        extra = [name for name, position in zip(names, positions, strict=True) if position < 0]
        if twice := [names[row] for row in np.flatnonzero(_repeats(positions) & (positions >= 0))]:
            raise NearcastError(f"{path} has the area {_listed(twice)} more than once. Keep one of each.")
        if lacking := [self.areas[number] for number in np.flatnonzero(rows < 0)]:
            unmatched = f" It has {_listed(extra)}, which the counts lack." * bool(extra)
            raise NearcastError(f"{path} lacks the area {_listed(lacking)}.{unmatched} Use the same ids in every file.")
        if extra:
            self.notes.append(f"{path} also has {_listed(extra)}, which the counts lack.")
        return rows


def read_counts(path: Path, absent: Absent | None) -> Counts:
    table = read_columns(path, {"area": _AREA, "period": _PERIOD, "count": "counts?|n|incidents|total"})
    numbers = as_numbers(table["count"], large=True)
    blank = table["count"].fill_null("").str.to_lowercase().is_in(NOTHING).to_numpy()
    _refuse(path, table, numbers < 0, "count", "a count cannot be negative. Leave the cell empty if it is unknown")
    _refuse(
        path,
        table,
        ~blank & ~((numbers == np.rint(numbers)) & (numbers < 1e9)),
        "count",
        "give a whole number, or leave the cell empty if it is unknown",
    )
    (names, name_of) = _coded(path, table, "area")
    (labels, label_of) = _coded(path, table, "period")
    areas = {key: name for name in reversed(names) if (key := _key(name))}
    areas = dict(
        sorted(areas.items(), key=lambda item: (not item[0].isdecimal(), len(item[0]) * item[0].isdecimal(), item[0]))
    )
    unit, moments = parse_periods(labels, path)
    timeline = Timeline(unit, int(moments.min()), max(int(np.gcd.reduce(moments - moments.min())), 1))
    period = ((moments - timeline.first) // timeline.step)[label_of]
    length = int(period.max()) + 1
    listed = np.unique(period)
    if 2 * len(listed) < length:
        raise NearcastError(
            f"{path} runs from {timeline.label(0)} to {timeline.label(length - 1)}, but has only {len(listed)} of "
            f"those {length:,} periods. Look for a mistyped period, and give periods of one length."
        )
    check_size(length, len(areas))
    counts = Counts(tuple(areas.values()), timeline, np.full((length, len(areas)), np.nan))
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
    """Each pair once, however it is listed. An area with an empty neighbour is an island."""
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
    numbers = numbers_in(path, table, column)
    _refuse(path, table, ~np.isfinite(numbers), column, "give a number, or remove the column")
    return numbers


def read_covariates(path: Path, counts: Counts) -> dict[str, Floats]:
    table = read_columns(path, {"area": _AREA}, rest=True)
    _coded(path, table, "area")
    table = table[counts.rows_of(table["area"].to_list(), path)]
    names = [
        name
        for name in table.columns[2:]
        if not (name.startswith("column ") and table[name].null_count() == len(table))
    ]
    if not names:
        raise NearcastError(f"{path} has no column but the area. Add one for each covariate.")
    return {name: _numbers(path, table, name) for name in names}


def read_offsets(path: Path, counts: Counts, next_needed: bool) -> Floats:
    """One for each period and the next. Those that no count needs may be left out, and follow from the rest."""
    table = read_columns(path, {"period": _PERIOD, "log_offset": "(log )?offset"})
    timeline = counts.timeline
    labels, label_of = _coded(path, table, "period")
    unit, moments = parse_periods(labels, path)
    period, apart = np.divmod(moments[label_of] - timeline.first, timeline.step)
    _refuse(
        path,
        table,
        (apart != 0) | (unit != timeline.unit),
        "period",
        f"the counts have periods such as {timeline.label(0)}",
    )
    _refuse(path, table, _repeats(period), "period", "it came before. Keep one")
    offsets = np.full(len(counts.values) + 1, np.nan)
    numbers = _numbers(path, table, "log_offset")
    _refuse(
        path,
        table,
        np.abs(numbers) > 25,
        "log_offset",
        "that is no logarithm. Give the natural log of each period's factor",
    )
    inside = (period >= 0) & (period < len(offsets))
    offsets[period[inside]] = numbers[inside]
    if len(lacking := np.flatnonzero(np.isnan(offsets[:-1]) & np.isfinite(counts.values).any(1))):
        raise NearcastError(
            f"{path} lacks the period {_listed(list(map(timeline.label, lacking.tolist())))}. Give each an offset."
        )
    if next_needed and np.isnan(offsets[-1]):
        counts.notes.append(
            f"{path} has no offset for {timeline.label(len(offsets) - 1)}, so its season and trend were carried on."
        )
    time = np.arange(len(offsets))
    cycle = round(timeline.season or 1)
    design = np.column_stack(
        [time, np.eye(cycle)[time % cycle] if 2 * cycle < np.isfinite(offsets).sum() else np.ones(len(time))]
    )
    known = np.isfinite(offsets)
    return np.where(known, offsets, design @ np.linalg.lstsq(design[known], offsets[known])[0])


def polygons_for(areas: Areas, path: Path, counts: Counts) -> Rows:
    return np.asarray(areas.polygons[counts.rows_of(list(areas.names), path)])
