"""Chooses the columns, from their names and from what the first rows hold."""

import re
from dataclasses import dataclass
from itertools import product

import numpy as np

from nearcast.model.data.errors import NearcastError
from nearcast.service.reading.choices import NONE, Choices
from nearcast.service.reading.columns import names
from nearcast.service.reading.columns.sample import Sample
from nearcast.service.reading.columns.time_layout import TimeChooser
from nearcast.service.reading.values.cells import as_numbers

_PAIR = re.compile(r"point\s*z?m?\s*\(|\(\s*-?\d+\.\d+\s*,\s*-?\d+\.\d+\s*\)|\d\.\d{3,}\s*[,; ]\s*-?\d+\.\d{3,}", re.I)
_CODE = re.compile(r"\S{0,3}\d\S*|[A-Z]{1,2}")
_YES_OR_NO = re.compile("y|n|yes|no|true|false", re.I)
_LARGE_PAIR = re.compile(r"(^|[(\s])-?\d{4,}[.\d]*[ ,]+-?\d{4,}")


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


def _place(sample: Sample, choices: Choices, projected: bool) -> tuple[str, ...]:
    if choices.point_column:
        return sample.named("--point-column", choices.point_column)[:1]
    if choices.lon_column and choices.lat_column:
        return sample.named("--lon-column", choices.lon_column)[0], sample.named("--lat-column", choices.lat_column)[0]
    if choices.lon_column or choices.lat_column:
        raise NearcastError("--lon-column and --lat-column go together. Give both, or --point-column.")
    axes = {name: axis for name in sample.columns if (axis := names.axis_named(name))}
    # In order: it holds places, in the expected units, in most rows, under matching names, of the plainest kind.
    ranks: dict[tuple[str, ...], tuple[float, ...]] = {}
    for (east, x), (north, y) in product(axes.items(), repeat=2):
        if y.north and not x.north and x.degrees == y.degrees:
            sizes = np.abs(np.concatenate([as_numbers(sample.values[name]) for name in (east, north)]))
            usable = sample.is_numeric(east) and sample.is_numeric(north) and (sizes > 1).any()
            large = 2 * (sizes > 360).sum() > (sizes > 1).sum()
            full = sample.fullness[east] > 0.5
            ranks[east, north] = usable, large == projected, full, x.stem == y.stem, x.degrees, -len(x.stem)
    for name in sample.columns:
        if sample.mostly(name, _PAIR.search):
            large = sample.mostly(name, _LARGE_PAIR.search)
            full = sample.fullness[name] > 0.5
            ranks[name,] = True, large == projected, full, True, 0.5, name == "geometry"
    if not ranks:
        remedy = "Name it with --lon-column and --lat-column, or --point-column. Addresses must be geocoded first."
        raise sample.lacks("a place", remedy)
    sample.refuse_twins(found := max(ranks, key=ranks.__getitem__), "--lon-column and --lat-column")
    return found


def _type_rank(sample: Sample, name: str) -> float:
    """Words are better than codes, and a code is better than nothing. A column named `type` counts even if empty."""
    rank = names.type_rank(name)
    full = sample.fullness[name]
    if rank != names.PLAIN_TYPE_RANK and (not rank or not full or sample.mostly(name, _YES_OR_NO.fullmatch)):
        return 0
    return rank / (1 + 3 * sample.mostly(name, _CODE.fullmatch) + 9 * (full < 0.5))


def _id_rank(sample: Sample, name: str) -> float:
    """`Incident` may also hold what happened, in words."""
    rank = names.id_rank(name)
    full = sample.fullness[name]
    if names.words_of(name) in ("incident", "complaint") and not sample.mostly(name, re.compile(r"\d{3}").search):
        return 0
    return rank * (1 if full > 0.5 else full / 10)


def _one(sample: Sample, given: str | None, flag: str, ranks: dict[str, float]) -> str | None:
    if given is not None:
        return None if given == NONE else sample.named(flag, given)[0]
    name = max((name for name, rank in ranks.items() if rank > 0), key=ranks.__getitem__, default=None)
    sample.refuse_twins([name] if name else [], flag)
    return name


def choose_layout(sample: Sample, choices: Choices, projected: bool, abbreviations: dict[str, int]) -> Layout:
    if len(sample.columns) < 2:
        raise sample.lacks("a time and a place", "Separate the columns with commas, semicolons, tabs or bars.")
    times = TimeChooser(sample, abbreviations)
    time = sample.named("--time-column", *choices.time_column) or times.start()
    if choices.end_column or choices.time_column:
        end = () if choices.end_column == (NONE,) else sample.named("--end-column", *choices.end_column)
    else:
        end = times.end(time)
    place = _place(sample, choices, projected)
    rest = [name for name in sample.columns if name not in (*time, *end, *place)]
    ids = {name: _id_rank(sample, name) for name in rest}
    kind = _one(sample, choices.type_column, "--type-column", {name: _type_rank(sample, name) for name in rest})
    markers = {role: name for name in reversed(rest) if (role := names.marker_named(name))}
    return Layout(time, end, place, kind, _one(sample, choices.id_column, "--id-column", ids), markers)
