"""Reads what a user gave to shape a list, such as streets, beats and sites, and lays it on a model's grid."""

from dataclasses import replace
from typing import Any

from nearcast.model.data.areas import Areas
from nearcast.model.data.errors import NearcastError
from nearcast.model.data.grid import Grid
from nearcast.model.data.phrases import Parameter
from nearcast.model.products.choices import ListChoices, UnitChoice, warnings_of
from nearcast.model.products.lists import ListRules
from nearcast.model.products.targets import Targets
from nearcast.model.products.units.kinds import Unit
from nearcast.service.reading.shapes.boundary_file import read_areas
from nearcast.service.reading.shapes.sites_file import read_sites
from nearcast.service.reading.shapes.streets_file import read_streets, streets_near
from nearcast.service.reading.sources import source_of
from nearcast.service.workflows.user_log import UserLog


def unit_choice(
    unit: str, radius: float | None, sites: Any, length: float | None, resolution: int | None
) -> UnitChoice:
    """`sites` is a path or a frame, or None where it was not given."""
    if not isinstance(unit, str) or unit.lower() not in list(Unit):
        raise NearcastError(f"There is no unit {unit!r}. Give ", Parameter("unit"), f" one of: {', '.join(Unit)}.")
    points = Areas() if sites is None else read_sites(source_of(sites, "the frame of sites"))
    return UnitChoice(Unit(unit.lower()), radius, points, length, resolution)


def list_choices(
    top: int | None,
    per_beat: int | None,
    beats: Any,
    name_field: str | None,
    exclusions: Any,
    streets: Areas | None = None,
    places: UnitChoice | None = None,
) -> ListChoices:
    """`beats` and `exclusions` are paths or GeoDataFrames, or None where they were not given."""
    named = beats_of(beats, name_field)
    barred = Areas() if exclusions is None else read_areas(source_of(exclusions, "the exclusions"), named=False)
    return ListChoices(top, per_beat, named, barred, streets or Areas(), places or UnitChoice())


def rules_on(targets: Targets, choices: ListChoices, user_log: UserLog, insists: bool = True) -> ListRules:
    """The rules of the list on the models' grid. It warns of whatever is left out, such as a beat with too few places.

    Exclusion areas that miss the region are an error if it `insists`, because swapped axes would else go unnoticed.
    """
    grid = targets.grid
    rules = replace(choices, streets=streets_on(grid, choices.streets)).on(grid, targets.past)
    warnings = warnings_of(rules)
    if (idle := choices.idle_exclusions(rules)) is not None:
        if insists:
            raise NearcastError(idle, " Or leave out ", Parameter("exclusions"), ".")
        warnings.append(idle)
    for warning in warnings:
        user_log.say(f"Warning: {warning}")
    return rules


def beats_of(beats: Any, name_field: str | None) -> Areas:
    return Areas() if beats is None else read_areas(source_of(beats, "the beats"), name_field)


def streets_of(streets: Any, street_field: str | None) -> Areas:
    return Areas() if streets is None else read_streets(source_of(streets, "the streets"), street_field)


def streets_on(grid: Grid, streets: Areas) -> Areas:
    """Without the streets that are far from a grid. It is an error if all are."""
    return streets_near(streets, grid, Parameter("streets")) if len(streets) else streets
