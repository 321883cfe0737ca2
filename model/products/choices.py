"""What a user asks of a list. It is checked at once, and becomes rules when the model's grid is known."""

import sys
from dataclasses import dataclass, field
from numbers import Integral, Real

from nearcast.model.data.areas import Areas
from nearcast.model.data.errors import NearcastError
from nearcast.model.data.grid import MIN_CELL_M, Grid
from nearcast.model.data.incidents import Incidents
from nearcast.model.data.phrases import Parameter, some_of
from nearcast.model.products.ground import CHECK_AXES, Ground
from nearcast.model.products.lists import ListRules, PlaceList
from nearcast.model.products.units.cells import CellUnits
from nearcast.model.products.units.interface import Units
from nearcast.model.products.units.kinds import Unit

DEFAULT_RADIUS_M = 160
DEFAULT_RESOLUTION = 9
MAX_RADIUS_M = 20_000
MIN_LENGTH_M = 50
MAX_LENGTH_M = 5_000
MAX_RESOLUTION = 15
MAX_SITES = 5_000
MAX_ZONES = 1_000
MAX_PLACES = 100_000
"""Of streets, hexagons or beats. A list of cells may be as long as its grid."""
_LEAST_POST_RADIUS_M = 1000


@dataclass(frozen=True, eq=False)
class UnitChoice:
    """What each place is. `radius_m` and `sites` are for zones, `length_m` for streets, and `resolution` for h3."""

    unit: Unit = Unit.CELL
    radius_m: float | None = None
    sites: Areas = field(default_factory=Areas)
    length_m: float | None = None
    resolution: int | None = None

    def __post_init__(self) -> None:
        given = {
            "radius": (self.radius_m is not None, Unit.ZONE),
            "sites": (bool(len(self.sites)), Unit.ZONE),
            "length": (self.length_m is not None, Unit.STREET),
            "resolution": (self.resolution is not None, Unit.H3),
        }
        for name, (is_given, unit) in given.items():
            if is_given and unit is not self.unit:
                raise NearcastError(
                    Parameter(name), " goes with ", Parameter("unit", unit.value), ". Give that too, or leave it out."
                )
        check_range("radius", self.radius_m, Real, MIN_CELL_M, MAX_RADIUS_M, "a distance in metres")
        check_range("length", self.length_m, Real, MIN_LENGTH_M, MAX_LENGTH_M, "a distance in metres")
        check_range("resolution", self.resolution, Integral, 0, MAX_RESOLUTION, "a whole number")
        if len(self.sites) and self.radius_m is None:
            raise NearcastError(
                "How far does each of the ",
                Parameter("sites"),
                " reach? Give a straight-line distance in metres, such as ",
                Parameter("radius", 4000),
                ".",
            )
        if len(self.sites) > MAX_SITES:
            raise NearcastError(
                f"There are {len(self.sites):,} sites, and the limit is {MAX_SITES:,}. Give fewer, or leave out ",
                Parameter("sites"),
                " so that a zone may be centred on any cell.",
            )

    def check_cell_size(self, cell_m: float) -> None:
        """Refuse units that do not suit cells of this size. It needs no model, so it can come before a fit."""
        if self.unit is Unit.ZONE:
            from nearcast.model.products.units.zones import check_radius

            check_radius(self.zone_radius_m, cell_m)
        elif self.unit is Unit.H3:
            from nearcast.model.products.units.hexagons import check_resolution

            check_resolution(self.h3_resolution, cell_m)

    def on(self, ground: Ground, past: Incidents, streets: Areas) -> Units:
        """Build the units. Each kind is imported only here, because a worker that lists cells needs none of them."""
        self.check_cell_size(ground.grid.cell_m)
        match self.unit:
            case Unit.CELL:
                return CellUnits(ground)
            case Unit.ZONE:
                from nearcast.model.products.units.zones import ZoneUnits

                return ZoneUnits(ground, past, self.zone_radius_m, self.sites)
            case Unit.STREET:
                from nearcast.model.products.units.streets import StreetUnits

                return StreetUnits(ground, past, streets, self.length_m)
            case Unit.H3:
                from nearcast.model.products.units.hexagons import HexagonUnits

                return HexagonUnits(ground, past, self.h3_resolution)
            case Unit.BEAT:
                from nearcast.model.products.units.beats import BeatUnits

                return BeatUnits(ground, past)

    @property
    def are_posts(self) -> bool:
        """Whether the zones are places to wait at, which reach far, and not ground to patrol."""
        return bool(len(self.sites)) or (self.radius_m or 0) >= _LEAST_POST_RADIUS_M

    @property
    def zone_radius_m(self) -> float:
        return float(DEFAULT_RADIUS_M if self.radius_m is None else self.radius_m)

    @property
    def h3_resolution(self) -> int:
        return int(DEFAULT_RESOLUTION if self.resolution is None else self.resolution)


@dataclass(frozen=True, eq=False)
class ListChoices:
    """The region's `top` places, or all of them if that is None, or else `per_beat` places in each of the `beats`.

    The `streets` name the places, and are the places themselves if the unit is a street.
    """

    top: int | None
    per_beat: int | None = None
    beats: Areas = field(default_factory=Areas)
    exclusions: Areas = field(default_factory=Areas)
    streets: Areas = field(default_factory=Areas)
    places: UnitChoice = field(default_factory=UnitChoice)

    def __post_init__(self) -> None:
        unit = self.places.unit
        for name, count in (("top", self.top), ("per_beat", self.per_beat)):
            if count is not None and (isinstance(count, bool) or not isinstance(count, Integral) or count < 1):
                counted = "cells" if unit is Unit.CELL else "places"
                raise NearcastError(Parameter(name), f" is a number of {counted}, and not {count!r}. Give 1 or more.")
        give_beats = "Give the beats' polygons with ", Parameter("beats"), "."
        if self.per_beat is not None and not len(self.beats):
            raise NearcastError(Parameter("per_beat"), " lists places in each beat. ", *give_beats)
        if unit is Unit.BEAT and not len(self.beats):
            raise NearcastError(Parameter("unit", unit.value), " lists your own polygons. ", *give_beats)
        if unit is Unit.STREET and not len(self.streets):
            raise NearcastError(
                Parameter("unit", unit.value),
                " lists blocks of street. Give their named centre lines with ",
                Parameter("streets"),
                ".",
            )
        if unit is not Unit.CELL:
            self._check_length(MAX_ZONES if unit is Unit.ZONE else MAX_PLACES)

    def on(self, grid: Grid, past: Incidents | None = None, ground: Ground | None = None) -> ListRules:
        """The rules for one grid. It is an error if they would list nothing.

        `past` are the incidents by which a cell's risk is shared among units. `ground` saves laying the areas again.
        """
        ground = ground or Ground(grid, self.beats, self.exclusions)
        if len(self.beats) and not any(map(len, ground.cells_of_beats)):
            raise NearcastError(f"None of the beats lies in the region. {CHECK_AXES}")
        units = self.places.on(ground, Incidents.joined([]) if past is None else past, self.streets)
        # A larger number might not fit the arrays.
        per_beat = None if self.per_beat is None else min(int(self.per_beat), sys.maxsize)
        rules = ListRules(ground, min(int(self.top or sys.maxsize), sys.maxsize), per_beat, units)
        if not rules.length and not ground.has_exclusions:
            raise NearcastError(
                f"No beat holds the centre of any of the {units.noun(0)}. Give smaller units, or leave out ",
                Parameter("per_beat"),
                ".",
            )
        if not rules.length:
            where = "the region" if per_beat is None else "every beat"
            reason = f"cover {where}" if rules.lists_cells else f"reach into all the {units.noun(0)}"
            raise NearcastError(f"No place could be listed, because the exclusion areas {reason}. Give smaller ones.")
        return rules

    def idle_exclusions(self, rules: ListRules) -> str | None:
        """A sentence that says so, if exclusion areas were given and none of them reaches into the region."""
        if len(self.exclusions) and not rules.ground.has_exclusions:
            return (
                f"None of the exclusion areas lies in the region, so they would keep no place off a list. {CHECK_AXES}"
            )
        return None

    def _check_length(self, limit: int) -> None:
        unit = self.places.unit
        if self.per_beat is None and self.top is None and unit is Unit.ZONE and not len(self.places.sites):
            raise NearcastError("Zones overlap, so there is no list of them all. Give ", Parameter("top"), " a number.")
        name = "top" if self.per_beat is None else "per_beat"
        asked = (self.top or len(self.places.sites)) if self.per_beat is None else self.per_beat * len(self.beats)
        if asked > limit:
            raise NearcastError(
                f"That asks for {asked:,} places, and the limit for the unit {unit} is {limit:,}. Give a lower ",
                Parameter(name),
                ".",
            )


def check_range(name: str, value: object, kind: type, least: int, most: int, what: str) -> None:
    is_a_number = isinstance(value, kind) and not isinstance(value, bool)
    if value is not None and not (is_a_number and least <= value <= most):  # type: ignore[operator]
        shown = f"{value:g}" if isinstance(value, float) else repr(value)
        raise NearcastError(Parameter(name), f" is {what}, and not {shown}. Give one from {least} to {most:,}.")


def warnings_of(rules: ListRules) -> list[str]:
    """Sentences on what the rules leave out of every list, such as a beat with too few places."""
    return [*short_beats(rules), *rules.units.warnings]


def short_beats(rules: ListRules) -> list[str]:
    """Sentences that name the beats which get fewer places than were asked for, and say why."""
    if rules.per_beat is None:
        return []
    ground = rules.ground
    asked = 1 if rules.units.kind is Unit.BEAT else rules.per_beat
    outside = []
    short = []
    for name, cells, length in zip(ground.beat_names, ground.cells_of_beats, rules.section_lengths, strict=True):
        if not len(cells) and not length:
            outside.append(name)
        elif length < asked:
            short.append(name)
    reasons = {
        "These beats lie outside the model's region, and get no places": outside,
        f"These beats have fewer than {asked:,} {rules.units.noun(asked)} that may be listed": short,
    }
    return [f"{reason}: {some_of(names)}." for reason, names in reasons.items() if names]


def shortfall(places: PlaceList) -> list[str]:
    """A sentence that says why, if a list of zones or of streets has fewer places than its rules allow."""
    rules = places.rules
    if len(places) == rules.length or rules.top == sys.maxsize:
        return []
    reason = "no other would cover any more" if rules.units.kind is Unit.ZONE else "no other fits between them"
    return [
        f"The list has {len(places):,} {rules.units.noun(len(places))}, and not {rules.length:,}, because {reason}."
    ]
