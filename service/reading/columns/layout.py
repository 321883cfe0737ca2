"""Chooses the columns, from their names and from what the first rows hold."""

import re
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np

from nearcast.model.data.errors import NearcastError
from nearcast.service.reading.choices import NONE, Choices
from nearcast.service.reading.columns import names
from nearcast.service.reading.columns.sample import Sample
from nearcast.service.reading.columns.time_layout import TimeChooser
from nearcast.service.reading.values.cells import as_numbers

# A point in a cell: WKT, two decimals in brackets, or two numbers with three or more decimal places each.
_PAIR = re.compile(r"point\s*z?m?\s*\(|\(\s*-?\d+\.\d+\s*,\s*-?\d+\.\d+\s*\)|\d\.\d{3,}\s*[,; ]\s*-?\d+\.\d{3,}", re.I)
# Two numbers with four or more whole digits each, which cannot be degrees.
_LARGE_PAIR = re.compile(r"(^|[(\s])-?\d{4,}[.\d]*[ ,]+-?\d{4,}")
# A code, such as 459, 13A or BU: one word with a digit among its first four characters, or one or two capitals.
_CODE = re.compile(r"\S{0,3}\d\S*|[A-Z]{1,2}")
_YES_OR_NO = re.compile("y|n|yes|no|true|false", re.I)
# These are added to the divisor of a type column's rank, if it holds codes and if it is mostly empty.
_CODE_PENALTY = 3
_SPARSE_PENALTY = 9
# The share of rows that must have an address, and of distinct values among those that do not look like streets.
_LEAST_ADDRESSED = 0.3
_LEAST_DISTINCT_ADDRESSES = 0.35
# Values of `_PlaceRank.form`.
_X_AND_Y, _POINT, _LON_AND_LAT = range(3)


@dataclass(frozen=True)
class Layout:
    """The names of the columns that hold each part of an incident.

    `time` and `end` are each one column, a date and a clock, or a year, month and day with any clock. `place` is one
    column of points, or east and north. `markers` gives, by role, the columns that change what a row means, such as
    `retracted` (see `names.marker_named`).
    """

    time: tuple[str, ...]
    end: tuple[str, ...]
    place: tuple[str, ...]
    type: str | None
    id: str | None
    markers: dict[str, str]
    reported: tuple[str, ...] = ()
    address: str | None = None

    @property
    def columns(self) -> list[str]:
        """Every chosen column, once each."""
        chosen = (
            *self.time,
            *self.end,
            *self.place,
            self.type,
            self.id,
            *self.markers.values(),
            *self.reported,
            self.address,
        )
        return [name for name in dict.fromkeys(chosen) if name is not None]

    def described(self) -> str:
        """Returns the choices as one line for the user."""
        roles = {"time": self.time, "until": self.end, "place": self.place, "type": [self.type], "id": [self.id]}
        roles |= {"reported": self.reported, "address": [self.address]}
        roles |= {role: [name] for role, name in self.markers.items()}
        return "; ".join(f"{role} = {' + '.join(map(repr, chosen))}" for role, chosen in roles.items() if any(chosen))


class _PlaceRank(NamedTuple):
    """How good a candidate for the place is. The fields are compared in order, and higher is better."""

    holds_places: bool
    in_expected_units: bool
    """It has large numbers if the coordinate system is projected, and degrees otherwise."""
    mostly_filled: bool
    names_match: bool
    """The two names are the same but for the axis, as `start_lon` and `start_lat` are."""
    form: int
    plainness: int
    """Among pairs, shorter names are plainer. Among columns of points, the plainest is `geometry`."""


def _pair_ranks(sample: Sample, projected: bool) -> dict[tuple[str, ...], _PlaceRank]:
    """Ranks each pair of columns that are named like an east and a north axis of the same kind."""
    axes = {name: axis for name in sample.columns if (axis := names.axis_named(name))}
    ranks: dict[tuple[str, ...], _PlaceRank] = {}
    for (east, east_axis), (north, north_axis) in product(axes.items(), repeat=2):
        if north_axis.north and not east_axis.north and east_axis.degrees == north_axis.degrees:
            sizes = np.abs(np.concatenate([as_numbers(sample.values[name]) for name in (east, north)]))
            # Sizes up to 1 are left out, as 0 and -1 are placeholders.
            telling = sizes > 1
            large = 2 * (sizes > 360).sum() > telling.sum()
            ranks[east, north] = _PlaceRank(
                holds_places=sample.is_numeric(east) and sample.is_numeric(north) and bool(telling.any()),
                in_expected_units=bool(large) == projected,
                mostly_filled=sample.fullness[east] > 0.5,
                names_match=east_axis.stem == north_axis.stem,
                form=_LON_AND_LAT if east_axis.degrees else _X_AND_Y,
                plainness=-len(east_axis.stem),
            )
    return ranks


def _point_ranks(sample: Sample, projected: bool) -> dict[tuple[str, ...], _PlaceRank]:
    """Ranks each column that holds points, whatever its name."""
    return {
        (name,): _PlaceRank(
            holds_places=True,
            in_expected_units=sample.mostly(name, _LARGE_PAIR.search) == projected,
            mostly_filled=sample.fullness[name] > 0.5,
            names_match=True,
            form=_POINT,
            plainness=int(name == "geometry"),
        )
        for name in sample.columns
        if sample.mostly(name, _PAIR.search)
    }


def _place(sample: Sample, choices: Choices, projected: bool) -> tuple[str, ...]:
    """Returns the columns of the place: those that flags name, or else the best pair or column of points."""
    if choices.point_column:
        return sample.named("--point-column", choices.point_column)[:1]
    if choices.lon_column and choices.lat_column:
        return sample.named("--lon-column", choices.lon_column)[0], sample.named("--lat-column", choices.lat_column)[0]
    if choices.lon_column or choices.lat_column:
        raise NearcastError("--lon-column and --lat-column go together. Give both, or --point-column.")
    ranks = _pair_ranks(sample, projected) | _point_ranks(sample, projected)
    if not ranks:
        remedy = "Name it with --lon-column and --lat-column, or --point-column. Addresses must be geocoded first."
        raise sample.lacks("a place", remedy)
    found = max(ranks, key=ranks.__getitem__)
    sample.refuse_twins(found, "--lon-column and --lat-column")
    return found


def _type_rank(sample: Sample, name: str) -> float:
    """Returns a column's rank as the type, from its name and its values. Zero rules it out.

    Words rank above codes. A column that is empty or holds yes and no is ruled out, unless it is named `type`.
    """
    rank = names.type_rank(name)
    full = sample.fullness[name]
    if rank != names.PLAIN_TYPE_RANK and (not rank or not full or sample.mostly(name, _YES_OR_NO.fullmatch)):
        return 0
    return rank / (1 + _CODE_PENALTY * sample.mostly(name, _CODE.fullmatch) + _SPARSE_PENALTY * (full < 0.5))


def _id_rank(sample: Sample, name: str) -> float:
    """Returns a column's rank as the id, from its name and its values. Zero rules it out."""
    rank = names.id_rank(name)
    full = sample.fullness[name]
    # A column with such a name may describe what happened in words, so it must show a run of digits.
    if names.words_of(name) in ("incident", "complaint") and not sample.mostly(name, re.compile(r"\d{3}").search):
        return 0
    # A column that is half empty or worse ranks below every fuller one.
    return rank * (1 if full > 0.5 else full / 10)


def _address_rank(sample: Sample, name: str) -> float:
    """An address is words that vary from row to row. A kind of premises, such as "residence", takes few values."""
    values = sample.values[name]
    worded = sample.mostly(name, re.compile(r"[^\W\d]{3}").search) and not sample.mostly(name, _PAIR.search)
    if not (rank := names.address_rank(name)) or not worded or sample.fullness[name] < _LEAST_ADDRESSED:
        return 0
    like_streets = sample.mostly(name, re.compile(r"\d|&|\b(st|street|ave?|avenue|rd|road)\b", re.I).search)
    return rank if like_streets or values.n_unique() > _LEAST_DISTINCT_ADDRESSES * len(values) else 0


def _one(sample: Sample, given: str | None, flag: str, ranks: dict[str, float]) -> str | None:
    """Returns the column that the flag names, or else the one with the highest rank above zero, or None."""
    if given is not None:
        return None if given == NONE else sample.named(flag, given)[0]
    name = max((name for name, rank in ranks.items() if rank > 0), key=ranks.__getitem__, default=None)
    sample.refuse_twins([name] if name else [], flag)
    return name


def choose_layout(sample: Sample, choices: Choices, projected: bool, abbreviations: dict[str, int]) -> Layout:
    """Chooses every column that `choices` leaves open.

    `projected` says whether projected coordinates are expected. `abbreviations` are those of the time zone.
    """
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
    id_ranks = {name: _id_rank(sample, name) for name in rest}
    kind = _one(sample, choices.type_column, "--type-column", {name: _type_rank(sample, name) for name in rest})
    # Reversed, so that the first column with a role is the one that stays.
    markers = {role: name for name in reversed(rest) if (role := names.marker_named(name))}
    id_column = _one(sample, choices.id_column, "--id-column", id_ranks)
    if choices.reported_column:
        reported = (
            () if choices.reported_column == (NONE,) else sample.named("--reported-column", *choices.reported_column)
        )
    else:
        reported = times.report(time)
    unused = [name for name in rest if name not in (kind, id_column, *markers.values(), *reported)]
    address = _one(
        sample, choices.place_column, "--place-column", {name: _address_rank(sample, name) for name in unused}
    )
    return Layout(time, end, place, kind, id_column, markers, reported, address)
