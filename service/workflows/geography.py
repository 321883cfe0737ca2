"""Reads the streets, beats and exclusion areas that a user gave, and lays them on a model's grid."""

from typing import Any

from nearcast.model.data.areas import Areas
from nearcast.model.data.errors import NearcastError
from nearcast.model.data.grid import Grid
from nearcast.model.data.phrases import Parameter
from nearcast.model.products.choices import ListChoices, short_beats
from nearcast.model.products.lists import ListRules
from nearcast.service.reading.shapes.boundary_file import read_areas
from nearcast.service.reading.shapes.streets_file import read_streets, streets_near
from nearcast.service.reading.sources import source_of
from nearcast.service.workflows.user_log import UserLog


def list_choices(
    top: int | None, per_beat: int | None, beats: Any, name_field: str | None, exclusions: Any
) -> ListChoices:
    """`beats` and `exclusions` are paths or GeoDataFrames, or None where they were not given."""
    named = Areas() if beats is None else read_areas(source_of(beats, "the beats"), name_field)
    barred = Areas() if exclusions is None else read_areas(source_of(exclusions, "the exclusions"), named=False)
    return ListChoices(top, per_beat, named, barred)


def rules_on(grid: Grid, choices: ListChoices, user_log: UserLog, insists: bool = True) -> ListRules:
    """The rules of the list on a grid. It warns of beats that will get fewer places than were asked for.

    Exclusion areas that miss the region are an error if it `insists`, because swapped axes would else go unnoticed.
    """
    rules = choices.on(grid)
    warnings = short_beats(rules)
    if (idle := choices.idle_exclusions(rules)) is not None:
        if insists:
            raise NearcastError(idle, " Or leave out ", Parameter("exclusions"), ".")
        warnings.append(idle)
    for warning in warnings:
        user_log.say(f"Warning: {warning}")
    return rules


def streets_of(streets: Any, street_field: str | None) -> Areas:
    return Areas() if streets is None else read_streets(source_of(streets, "the streets"), street_field)


def streets_on(grid: Grid, streets: Areas) -> Areas:
    """Without the streets that are far from a grid. It is an error if all are."""
    return streets_near(streets, grid, Parameter("streets")) if len(streets) else streets
