"""Reads saved plans, also after a spreadsheet has saved them again.

A spreadsheet rewrites numbers and times. So all that a trial is measured by is kept in text that it leaves alone.
"""

import re
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
import polars as pl
import shapely
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from nearcast.model.data.arrays import Ints, Rows
from nearcast.model.data.errors import NearcastError
from nearcast.model.data.times import DAY, EARLIEST, HOUR, LATEST, WITH_OFFSET, from_local, zone_named
from nearcast.service.reading.choices import Choices
from nearcast.service.reading.formats.opening import open_table
from nearcast.service.reading.small_tables import rows_of
from nearcast.service.reading.sources import InMemory, Source, files_of, source_of
from nearcast.service.reading.values.stamps import parse_day, zone_abbreviations

_NEEDED = ("plan", "design", "start", "end", "visits", "geometry")
_OF_A_TRIAL = ("pair", "arm", "rank")
_LONGEST_SHIFT_S = 25 * HOUR
_AS_WRITTEN = "Give the plan as it was first written."


class Design(BaseModel):
    """The column `design`: which incidents a plan is about, and how they are counted. `version` is the format's."""

    model_config = ConfigDict(frozen=True)

    version: Literal[1]
    timezone: str
    targets: Annotated[tuple[str, ...], Field(min_length=1)]
    groups: tuple[tuple[str, str], ...]
    excluded_points: tuple[tuple[float, float], ...]
    ring_m: Annotated[float, Field(gt=0, le=10_000)]
    settle_hours: Annotated[int, Field(ge=0, le=10_000)]


@dataclass(frozen=True, eq=False)
class SavedPlans:
    """`rows` has `where` each is, and its `plan`, `start`, `end`, `visits`, `geometry`, `pair`, `arm` and `rank`.

    Times are in seconds. `repeated` counts the rows that were left out because they had been given before.
    """

    rows: pl.DataFrame
    designs: list[Design]
    repeated: int

    @cached_property
    def places(self) -> tuple[Rows, Ints]:
        """The distinct shapes, and the position of each row's."""
        texts = self.rows["geometry"].unique().sort()
        place_of = texts.search_sorted(self.rows["geometry"]).to_numpy().astype(np.int64)
        shapes = np.asarray(shapely.from_wkt(texts.to_numpy(), on_invalid="ignore"))
        is_sound = np.all(np.abs(shapely.bounds(shapes)) <= [360, 90, 360, 90], axis=1)
        for row in np.flatnonzero(~is_sound[place_of])[:1].tolist():
            raise NearcastError(f"The geometry in {self.rows['where'][row]} cannot be read. {_AS_WRITTEN}")
        return shapes, place_of


def read_plans(given: Any) -> SavedPlans:
    """`given` is a frame, a file or a folder, or a list of them."""
    sources = [source_of(one, "the plans") for one in (given if isinstance(given, list | tuple) else [given])]
    if not sources:
        raise NearcastError("No plan was given. Give the table of `plan`, or the CSV files that it wrote.")
    frames: list[Source] = [one for one in sources if not isinstance(one, Path)]
    rows = pl.concat(map(_rows_in, [*frames, *files_of([one for one in sources if isinstance(one, Path)])]))
    for name in _NEEDED:
        for where in rows.filter(pl.col(name).is_null())["where"][:1]:
            raise NearcastError(f"The {name} is empty in {where}. {_AS_WRITTEN}")
    designs = {text: _design(text, where) for text, where in rows.unique("design")["design", "where"].rows()}
    keys = ["plan", "design", "start", "end"]
    shifts = rows.unique(keys, maintain_order=True)
    periods = [_period(row, designs[row["design"]].timezone) for row in shifts.iter_rows(named=True)]
    seconds = pl.DataFrame(periods, {"first": pl.Int64, "last": pl.Int64}, orient="row")
    rows = rows.join(shifts[keys].hstack(seconds), keys, maintain_order="left").with_columns(
        pl.col("visits", "pair", "rank").str.replace(r"[.,]0*$", ""),
        start="first",
        end="last",
        arm=pl.col("arm").str.to_lowercase(),
    )
    for where in rows.filter(~pl.col("visits").str.contains("^[0-9]{1,4}$"))["where"][:1]:
        raise NearcastError(f"The visits in {where} are not a whole number. {_AS_WRITTEN}")
    rows = rows.with_columns(pl.col("visits", "rank").cast(pl.Int64, strict=False)).drop("first", "last", "design")
    distinct = rows.unique(["plan", "start", "end", "geometry", "pair", "arm"], keep="first", maintain_order=True)
    return SavedPlans(distinct, [designs[text] for text in sorted(designs)], len(rows) - len(distinct))


def _rows_in(source: Source) -> pl.DataFrame:
    names = (*_NEEDED, *_OF_A_TRIAL)
    if not isinstance(source, Path) and isinstance(source.value, pl.DataFrame):
        frame = source.value.select(name for name in names if name in source.value.columns)
        as_text = frame.with_columns(pl.selectors.datetime(time_zone="*").dt.to_string(WITH_OFFSET))
        source = InMemory(as_text if frame.width else source.value, source.name)
    table = open_table(source, lambda name: name.lower() in names, Choices(), "UTC", header_required=True)
    found = {name.lower(): name for name in table.sample.columns if name.lower() in names}
    if missing := [name for name in _NEEDED if name not in found]:
        raise NearcastError(
            f"There is no column {missing[0]} in {source}, so it is not a whole plan. Give the table of `plan`, or the "
            "CSV that it wrote. A list from `forecast` was not randomised, so it cannot show an effect."
        )
    rows = rows_of(table, source, found, "a place of a plan")
    return rows.select(
        *(pl.col(name) if name in found else pl.lit(None, pl.String).alias(name) for name in names),
        where=pl.format("{} {} of {}", pl.lit(table.unit), pl.nth(0), pl.lit(str(source))),
    )


def _design(text: str, where: str) -> Design:
    try:
        design = Design.model_validate_json(text)
    except ValidationError as error:
        is_later = any(fault["loc"] == ("version",) and fault["type"] == "literal_error" for fault in error.errors())
        remedy = "It may be from a later release, so upgrade nearcast." if is_later else _AS_WRITTEN
        raise NearcastError(f"The design in {where} cannot be read. {remedy}") from None
    zone_named(design.timezone)
    return design


def _period(row: dict[str, str], timezone: str) -> tuple[int, int]:
    """A date such as 3/4/17 has several meanings. The plan's own name begins with the right one."""
    starts, ends = (_meanings(row[name], timezone) for name in ("start", "end"))
    periods = {(start, end) for start in starts for end in ends if 0 < end - start <= _LONGEST_SHIFT_S}
    if len(periods) > 1 and (named := re.match(r"\d{4}-\d\d-\d\d", row["plan"])):
        midnights = _meanings(f"{named[0]} 00:00", timezone)
        periods = {own for own in periods if any(0 <= own[0] - midnight < _LONGEST_SHIFT_S for midnight in midnights)}
    if len(periods) != 1:
        raise NearcastError(
            f"In {row['where']}, {row['start'][:40]!r} to {row['end'][:40]!r} is not clearly one shift. Write each as "
            "2017-10-01 22:00, or give the plan as it was first written."
        )
    return periods.pop()


def _meanings(text: str, timezone: str) -> set[int]:
    date = parse_day(text, zone_abbreviations(timezone))
    if date is None or date.clock is None:
        return set()
    local = np.array([day * DAY + date.clock.seconds for day in date.readings.values()])
    local = local[(local >= EARLIEST) & (local < LATEST)]
    return set((from_local(local, timezone) if date.clock.offset is None else local - date.clock.offset).tolist())
