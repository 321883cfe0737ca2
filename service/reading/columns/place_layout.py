"""Chooses the columns of an incident's point, and of its address."""

import re
from itertools import permutations, product
from typing import NamedTuple

import numpy as np

from nearcast.model.data.arrays import Floats
from nearcast.model.data.errors import NearcastError
from nearcast.model.data.phrases import Parameter, Phrase
from nearcast.service.reading.choices import Choices
from nearcast.service.reading.columns import names
from nearcast.service.reading.columns.sample import FEWEST_TO_DOUBT, RowSample
from nearcast.service.reading.values.cells import as_numbers
from nearcast.service.reading.values.where import BOTH_AXES, SEVERAL_POINTS, Landmark, coordinates_in

# A point in a cell: WKT, two decimals in brackets, or two numbers with three or more decimal places each.
PAIR = re.compile(r"point\s*z?m?\s*\(|\(\s*-?\d+\.\d+\s*,\s*-?\d+\.\d+\s*\)|\d\.\d{3,}\s*[,; ]\s*-?\d+\.\d{3,}", re.I)
LIKE_A_STREET = re.compile(r"\d|&|\b(st|street|ave?|avenue|rd|road)\b", re.I)
# Two numbers with four or more whole digits each, which cannot be degrees.
_LARGE_PAIR = re.compile(r"(^|[(\s])-?\d{4,}[.\d]*[ ,]+-?\d{4,}")
_DEGREES = re.compile(r"-?\d{1,3}[.,]\d{3,}")
_AXES = ("lon_column", "lat_column")
# The share of rows that must have an address, and of distinct values among those that do not look like streets.
_LEAST_ADDRESSED = 0.3
_LEAST_DISTINCT_ADDRESSES = 0.35
# Two columns give different places if they are this far apart in most rows. It is about 200 m.
_APART_DEGREES = 0.002
_MOST_COLUMNS_OF_DEGREES = 6
_PAIRS_OFFERED = 3
# Values of `_PlaceRank.form`.
_X_AND_Y, _POINT, _LON_AND_LAT = range(3)


class _PlaceRank(NamedTuple):
    """How good a candidate for the place is. The fields are compared in order, and higher is better."""

    holds_places: bool
    in_expected_units: bool
    """It has large numbers if the coordinate system is projected, and degrees otherwise."""
    mostly_filled: bool
    names_match: bool
    """The two names are the same but for the axis, as `start_lon` and `start_lat` are."""
    of_the_incident: bool
    """It is not named for a station, a home, a centre or a destination."""
    form: int
    plainness: int
    """Among pairs, shorter names are plainer. Among columns of points, the plainest is `geometry`."""


def _pair_ranks(sample: RowSample, projected: bool) -> dict[tuple[str, ...], _PlaceRank]:
    """Ranks each pair of columns that are named like an east and a north axis of the same kind."""
    axes = {name: axis for name in sample.columns if (axis := names.axis_named(name))}
    ranks: dict[tuple[str, ...], _PlaceRank] = {}
    for (east, east_axis), (north, north_axis) in product(axes.items(), repeat=2):
        if north_axis.north and not east_axis.north and east_axis.degrees == north_axis.degrees:
            sizes = np.abs(np.concatenate([as_numbers(sample.values[name]) for name in (east, north)]))
            # Sizes up to 1 are left out, as 0 and -1 are placeholders.
            telling = sizes > 1
            large = 2 * (sizes > 360).sum() > telling.sum()
            numeric = sample.is_numeric(east) and sample.is_numeric(north)
            # Columns that are called X and Y but hold words, counts or codes are no coordinates.
            coded = not numeric or (not large and telling.any() and not (sizes > np.floor(sizes)).any())
            if coded and not east_axis.degrees and len(sizes) >= 2 * FEWEST_TO_DOUBT:
                continue
            ranks[east, north] = _PlaceRank(
                holds_places=numeric and bool(telling.any()),
                in_expected_units=bool(large) == projected,
                mostly_filled=sample.fullness[east] > 0.5,
                names_match=east_axis.stem == north_axis.stem,
                of_the_incident=not names.names_another_place(east),
                form=_LON_AND_LAT if east_axis.degrees else _X_AND_Y,
                plainness=-len(east_axis.stem),
            )
    return ranks


def _point_ranks(sample: RowSample, projected: bool) -> dict[tuple[str, ...], _PlaceRank]:
    """Ranks each column that holds points or other shapes, whatever its name."""
    several = re.compile(SEVERAL_POINTS).search
    return {
        (name,): _PlaceRank(
            holds_places=not sample.mostly(name, several),
            in_expected_units=sample.mostly(name, _LARGE_PAIR.search) == projected,
            mostly_filled=sample.fullness[name] > 0.5,
            names_match=True,
            of_the_incident=not names.names_another_place(name),
            form=_POINT,
            plainness=int(name == "geometry"),
        )
        for name in sample.columns
        if sample.mostly(name, PAIR.search) or (sample.mostly(name, several) and name.startswith("geom"))
    }


def choose_place(sample: RowSample, choices: Choices, projected: bool, near: Landmark | None) -> tuple[str, ...]:
    """Returns the columns of the place: those that the user names, or else the best pair or column of points."""
    if choices.point_column:
        return sample.named("point_column", choices.point_column)[:1]
    if choices.lon_column and choices.lat_column:
        return sample.named("lon_column", choices.lon_column)[0], sample.named("lat_column", choices.lat_column)[0]
    if choices.lon_column or choices.lat_column:
        raise NearcastError(BOTH_AXES, " go together. Give both, or ", Parameter("point_column"), ".")
    ranks = _pair_ranks(sample, projected) | _point_ranks(sample, projected)
    if not ranks:
        if pairs := _pairs_of_degrees(sample, near):
            raise sample.unsure("no names say which columns are the longitude and the latitude", _AXES, pairs)
        remedy = Phrase(
            "Name it with ", BOTH_AXES, ", or ", Parameter("point_column"), ". Addresses must be geocoded first."
        )
        raise sample.lacks("a place", remedy)
    found = max(ranks, key=ranks.__getitem__)
    sample.refuse_twins(found, BOTH_AXES)
    if len(sample) >= FEWEST_TO_DOUBT and not projected and not names.names_the_incidents_place(found[0]):
        equals = [one for one, rank in ranks.items() if rank[:-1] == ranks[found][:-1] and _apart(sample, one, found)]
        if equals and not (own := [one for one in equals if names.names_the_incidents_place(one[0])]):
            parameters = _AXES if len(found) == 2 else "point_column"
            raise sample.unsure("several places could be the incident's", parameters, [found, *equals])
        if equals:
            return own[0]
    return found


def _apart(sample: RowSample, one: tuple[str, ...], other: tuple[str, ...]) -> bool:
    degrees = np.abs(points_of(sample, one, False) - points_of(sample, other, False)).sum(1)
    return bool(2 * (degrees > _APART_DEGREES).sum() > np.isfinite(degrees).sum())


def points_of(sample: RowSample, columns: tuple[str, ...], projected: bool) -> Floats:
    """Returns east and north for each row of the sample, in the file's units, with NaN where there is no point."""
    points = np.column_stack(coordinates_in(sample.rows, columns, projected))
    return np.where((np.abs(points) <= 1).all(1, keepdims=True) & (points == np.round(points)), np.nan, points)


def _pairs_of_degrees(sample: RowSample, near: Landmark | None) -> list[tuple[str, str]]:
    """Returns pairs of columns that could be a longitude and a latitude, with the nearest to the landmark first."""
    found = [name for name in sample.columns if sample.mostly(name, _DEGREES.fullmatch)][:_MOST_COLUMNS_OF_DEGREES]
    middles = {name: float(np.nanmedian(as_numbers(sample.values[name]))) for name in found}
    pairs = [(lon, lat) for lon, lat in permutations(found, 2) if abs(middles[lon]) <= 180 and abs(middles[lat]) <= 90]
    if near is not None:
        pairs.sort(key=lambda pair: near.km_to(middles[pair[0]], middles[pair[1]]))
    return pairs[:_PAIRS_OFFERED]


def address_rank(sample: RowSample, name: str) -> float:
    """An address is words that vary from row to row. A kind of premises, such as "residence", takes few values."""
    least_full = 0 if name == "place" else _LEAST_ADDRESSED
    if not (rank := names.address_rank(name)) or sample.fullness[name] < least_full:
        return 0
    if not sample.mostly(name, re.compile(r"[^\W\d]{3}").search) or sample.mostly(name, PAIR.search):
        return 0
    values = sample.values[name]
    varied = values.n_unique() > _LEAST_DISTINCT_ADDRESSES * len(values)
    return rank if varied or sample.mostly(name, LIKE_A_STREET.search) else 0
