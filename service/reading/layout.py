"""Chooses the columns, from their names and from what the first rows hold."""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from difflib import get_close_matches
from functools import cache
from pathlib import Path

import numpy as np
import polars as pl

from nearcast.model.errors import NearcastError
from nearcast.service.reading import names
from nearcast.service.reading.cells import NOTHING, as_numbers, as_text
from nearcast.service.reading.choices import NONE, Choices
from nearcast.service.reading.names import Moment
from nearcast.service.reading.stamps import is_coarse, month_number, parse_clock, parse_day, plain, split_stamp
from nearcast.service.reading.time_columns import number_scale
from nearcast.service.reading.when import months_alone

_TRIED = 200
_PAIR = re.compile(r"point\s*z?m?\s*\(|\(\s*-?\d+\.\d+\s*,\s*-?\d+\.\d+\s*\)|\d\.\d{3,}\s*[,; ]\s*-?\d+\.\d{3,}")


@dataclass(frozen=True)
class Layout:
    """A time is one column, a date and a clock, or year, month, day and on. A place is a point, or east and north."""

    time: tuple[str, ...]
    end: tuple[str, ...]
    place: tuple[str, ...]
    type: str | None
    id: str | None
    markers: dict[str, str]

    @property
    def columns(self) -> list[str]:
        chosen = (*self.time, *self.end, *self.place, self.type, self.id, *self.markers.values())
        return [name for name in dict.fromkeys(chosen) if name is not None]

    def described(self) -> str:
        roles = {"time": self.time, "until": self.end, "place": self.place, "type": [self.type], "id": [self.id]}
        roles |= {role: [name] for role, name in self.markers.items()}
        return "; ".join(f"{role} = {' + '.join(map(repr, chosen))}" for role, chosen in roles.items() if any(chosen))


class _Chooser:
    def __init__(self, path: Path, sample: pl.DataFrame, choices: Choices, abbreviations: dict[str, int]) -> None:
        self.path, self.choices, self.abbreviations, self.columns = path, choices, abbreviations, sample.columns
        cells = [as_text(column) for column in sample]
        rows = int(np.logical_or.reduce([column.is_not_null().to_numpy() for column in cells]).sum())
        if not rows:
            raise NearcastError(f"{path} has no rows below its header. Give a file with incidents.")
        filled = {c.name: c.filter(~c.str.to_lowercase().is_in(NOTHING)).drop_nulls() for c in cells}
        self.fullness = {name: len(values) / rows for name, values in filled.items()}
        self.values = {name: values.gather_every(len(values) // _TRIED + 1) for name, values in filled.items()}
        self.dated = cache(self._dated)

    def mostly(self, name: str, test: Callable[[str], object]) -> bool:
        return 2 * sum(bool(test(value)) for value in self.values[name]) >= max(len(self.values[name]), 1)

    def numeric(self, name: str) -> bool:
        return bool(len(self.values[name]) and np.isfinite(as_numbers(self.values[name])).mean() >= 0.5)

    def missing(self, what: str, remedy: str) -> NearcastError:
        listed = ", ".join(self.columns)
        return NearcastError(
            f"{self.path} has no column that looks like {what}. {remedy} Its columns are: {listed[:700]}."
        )

    def given(self, flag: str, *wanted: str) -> tuple[str, ...]:
        """Names match regardless of case and spacing. Several may be joined by commas."""
        known = {plain(name): name for name in reversed(self.columns)} | {name: name for name in self.columns}
        found = []
        for name in (part for text in wanted for part in ([text] if plain(text) in known else text.split(","))):
            if name not in known and plain(name) not in known:
                near = [known[other] for other in get_close_matches(plain(name), known)] or self.columns
                raise NearcastError(
                    f"{self.path} has no column {name!r}. Give {flag} one of: {', '.join(dict.fromkeys(near))[:700]}."
                )
            found.append(known.get(name) or known[plain(name)])
        return tuple(found)

    def best(self, ranks: dict[str, float], flag: str) -> str | None:
        name = max((name for name, rank in ranks.items() if rank > 0), key=ranks.__getitem__, default=None)
        self.refuse_twins([name] if name else [], flag)
        return name

    def refuse_twins(self, chosen: Iterable[str], flag: str) -> None:
        for name in chosen:
            twins = [
                other
                for other in self.columns
                if plain(re.sub(r" #\d+$", "", other)) == plain(re.sub(r" #\d+$", "", name))
            ]
            if len({tuple(self.values[twin]) for twin in twins}) > 1:
                raise NearcastError(
                    f"{self.path} has several columns named {name!r}. Give {flag} one of: {', '.join(twins)}."
                )

    def _dated(self, name: str) -> int:
        """0 for no dates, 1 for dates alone, and 2 for dates with times of day."""
        if not self.mostly(name, lambda value: parse_day(split_stamp(value)[0], self.abbreviations)):
            numbers = names.is_timely(name) and not names.id_rank(name) and number_scale(self.values[name])
            return 0 if not numbers else 1 + bool((as_numbers(self.values[name]) * numbers % 3600).any())
        if self.numeric(name) and not names.is_timely(name):
            return 0
        days = [(parse_day(day, self.abbreviations), clock) for day, clock in map(split_stamp, self.values[name])]
        clocks = {parse_clock(clock, self.abbreviations) if clock else day and day.clock for day, clock in days} - {
            None
        }
        # Dates that were stored as instants are all at one hour, or at two across daylight saving.
        return 1 + any(c and (c.seconds % 3600 or len(clocks) > 2) for c in clocks)

    def is_clock(self, name: str) -> bool:
        def on_no_real_day(value: str) -> bool:
            day, clock = split_stamp(value)
            return clock is not None and (
                not day or day.startswith(("1899", "1900", "1970", "12/30/1899", "30/12/1899"))
            )

        def bare(value: str) -> bool:
            # Even one that cannot be read: to pass it over would put every incident at midnight.
            return bool(re.search(r"\d", value))

        return self.mostly(name, on_no_real_day) or (
            names.names_a_clock(name) and self.mostly(name, bare) and not self.dated(name)
        )

    def time(self, moments: tuple[Moment, ...], least_full: float) -> tuple[str, ...]:
        """The best columns of the first of these moments that has any."""
        moment_of = {name: names.moment_of(name) for name in self.columns if self.fullness[name] > least_full}
        clocks = [name for name in moment_of if self.is_clock(name)]
        dates = [name for name in moment_of if name not in clocks and self.dated(name)]
        for moment in moments:
            own = sorted(
                (name for name in dates if moment_of[name] is moment),
                key=lambda n: (-self.dated(n), not names.is_timely(n)),
            )
            # A clock that does not say what it times goes with any date but an end's, and the reverse.
            kin = [moment] + [Moment.UNSAID] * (moment is not Moment.END)
            kin += [m for m in moments if moment is Moment.UNSAID and m not in map(moment_of.get, dates)]
            fitting = sorted(
                (n for n in clocks if moment_of[n] in kin),
                key=lambda n: (kin.index(moment_of[n]), -self.values[n].n_unique()),
            )
            parts = self.parts([name for name in moment_of if moment_of[name] is moment])
            if not own and parts.keys() >= {"year", "month", "day"}:
                own_clock = [parts[p] for p in ("hour", "minute", "second") if p in parts and "hour" in parts]
                return (parts["year"], parts["month"], parts["day"], *(own_clock if "minute" in parts else fitting[:1]))
            if own and (self.dated(own[0]) == 2 or not fitting):
                return (own[0],)
            if own:
                return (
                    own[0],
                    fitting[0],
                    *([parts["minute"]] if parts.get("hour") == fitting[0] and "minute" in parts else []),
                )
        return ()

    def parts(self, among: list[str]) -> dict[str, str]:
        def fits(name: str, part: str | None) -> bool:
            return self.mostly(
                name, lambda v: re.fullmatch(r"\d{1,4}(\.0)?", v) or (part == "month" and month_number(plain(v)))
            )

        return {part: name for name in reversed(among) if (part := names.part_named(name)) and fits(name, part)}

    def start(self) -> tuple[str, ...]:
        if self.choices.time_column:
            return self.given("--time-column", *self.choices.time_column)
        wanted = (Moment.OCCURRENCE, Moment.UNSAID, Moment.REPORT)
        if found := self.time(wanted, 0.5) or self.time(wanted, 0):
            self.refuse_twins(found, "--time-column")
            return found
        timely = [
            name
            for name in self.columns
            if len(self.values[name]) and (names.is_timely(name) or names.part_named(name))
        ]
        timely = sorted((name for name in timely if names.moment_of(name) in wanted), key=names.moment_of, reverse=True)
        if unread := [
            name
            for name in timely
            if not names.part_named(name)
            and not self.mostly(name, is_coarse)
            and not self.is_clock(name)
            and names.is_familiar(name)
        ]:
            return (unread[0],)
        if coarse := [name for name in timely if self.mostly(name, is_coarse)]:
            column = max(coarse, key=lambda name: len(self.values[name][0]))
            raise months_alone(column, self.values[column][0])
        raise self.missing(
            "the time of the incident", "Name it with --time-column, or a date and a clock with that flag twice."
        )

    def end(self, start: tuple[str, ...]) -> tuple[str, ...]:
        if self.choices.end_column or self.choices.time_column or names.moment_of(start[0]) is Moment.REPORT:
            return (
                () if self.choices.end_column in ((), (NONE,)) else self.given("--end-column", *self.choices.end_column)
            )
        ends = [name for name in self.columns if names.moment_of(name) is Moment.END]
        clocks = [name for name in ends if self.is_clock(name)]
        empty = [name for name in ends if not len(self.values[name]) and names.is_familiar(name)]
        return self.time((Moment.END,), 0) or tuple(clocks[:1] or (empty if len(empty) == 1 else ()))

    def place(self, projected: bool) -> tuple[str, ...]:
        choices = self.choices
        if choices.point_column:
            return self.given("--point-column", choices.point_column)[:1]
        if choices.lon_column and choices.lat_column:
            return self.given("--lon-column", choices.lon_column)[0], self.given("--lat-column", choices.lat_column)[0]
        if choices.lon_column or choices.lat_column:
            raise NearcastError("--lon-column and --lat-column go together. Give both, or --point-column.")
        axes = {name: axis for name in self.columns if (axis := names.axis_named(name))}
        ranks: dict[tuple[str, ...], tuple[float, ...]] = {}
        for east, north in ((a, b) for a in axes for b in axes if not axes[a].north and axes[b].north):
            if axes[east].degrees == axes[north].degrees:
                numbers = np.abs(np.concatenate([as_numbers(self.values[name]) for name in (east, north)]))
                usable = self.numeric(east) and self.numeric(north) and (numbers > 1).any()
                large = (numbers > 360).sum() > ((numbers > 1) & (numbers <= 360)).sum()
                same = axes[east].stem == axes[north].stem
                ranks[east, north] = (
                    usable,
                    large == projected,
                    self.fullness[east] > 0.5,
                    same,
                    axes[east].degrees,
                    -len(axes[east].stem),
                )
        for name in self.columns:
            if self.mostly(name, lambda value: _PAIR.search(value.lower())):
                large = self.mostly(name, lambda value: re.search(r"(^|[(\s])-?\d{4,}[.\d]*[ ,]+-?\d{4,}", value))
                ranks[name,] = True, large == projected, self.fullness[name] > 0.5, True, 0.5, name == "geometry"
        if not ranks:
            raise self.missing(
                "a place",
                "Name it with --lon-column and --lat-column, or --point-column. Addresses must be geocoded first.",
            )
        self.refuse_twins(found := max(ranks, key=ranks.__getitem__), "--lon-column and --lat-column")
        return found

    def type(self, taken: tuple[str, ...]) -> str | None:
        if self.choices.type_column:
            return (
                None if self.choices.type_column == NONE else self.given("--type-column", self.choices.type_column)[0]
            )
        ranks = {name: names.type_rank(name) for name in self.columns if name not in taken}
        # Words are better than codes, and a code is better than nothing.
        ranks = {
            n: r if r == 10 else r / (1 + 3 * self.numeric(n) + 9 * (self.fullness[n] < 0.5)) * bool(self.fullness[n])
            for n, r in ranks.items()
            if r
        }
        return self.best(
            {
                name: rank
                for name, rank in ranks.items()
                if not self.mostly(name, lambda v: plain(v) in ("y", "n", "true", "false", "feature")) or rank == 10
            },
            "--type-column",
        )

    def id(self) -> str | None:
        if self.choices.id_column:
            return None if self.choices.id_column == NONE else self.given("--id-column", self.choices.id_column)[0]
        return self.best(
            {n: names.id_rank(n) * (1 if full > 0.5 else full / 10) for n, full in self.fullness.items()}, "--id-column"
        )

    def markers(self) -> dict[str, str]:
        return {role: name for name in reversed(self.columns) if (role := names.marker_named(name))}


def choose_layout(
    path: Path, sample: pl.DataFrame, choices: Choices, projected: bool, abbreviations: dict[str, int]
) -> Layout:
    chooser = _Chooser(path, sample, choices, abbreviations)
    if sample.width < 2:
        raise chooser.missing("a time and a place", "Separate the columns with commas, semicolons, tabs or bars.")
    time = chooser.start()
    end, place = chooser.end(time), chooser.place(projected)
    return Layout(time, end, place, chooser.type((*time, *end, *place)), chooser.id(), chooser.markers())
