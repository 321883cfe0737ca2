"""`nearcast.forecast`."""

from typing import Any, Unpack

import polars as pl

from nearcast.service.durations import HowLong
from nearcast.service.moments import When
from nearcast.service.workflows.arguments import ModelOrPath, model_of
from nearcast.service.workflows.geography import list_choices, streets_of
from nearcast.service.workflows.reader import IncidentReader, Reading
from nearcast.service.workflows.shift_list import list_places
from nearcast.service.workflows.user_log import UserLog


def forecast(
    model: ModelOrPath,
    incidents: Any = None,
    *,
    start: When | None = None,
    hours: HowLong = 1,
    top: int | None = 20,
    streets: Any = None,
    street_field: str | None = None,
    beats: Any = None,
    name_field: str | None = None,
    per_beat: int | None = None,
    exclusions: Any = None,
    timezone: str | None = None,
    quiet: bool = False,
    **reading: Unpack[Reading],
) -> pl.DataFrame:
    """List the cells in which the most target incidents are expected. It uses only what was reported before `start`.

    Args:
        model: A model, or the path of its file.
        incidents: A table from `read_incidents`, or anything that it can read. It may overlap the fit, since those
            that the model already carries are not counted again. Without it, the model's own are all that is known.
        start: When the forecast begins, as text, a date or a datetime. A time without an offset is local. It must not
            be before the end of the fit. The default is now, or the end of the incidents if that is over 14 days ago.
        hours: The length of the forecast, in whole hours up to 31 days.
        top: How many cells to list, or None for all.
        streets: Named street lines, as a path or a GeoDataFrame. A cell is then named by its junction, or by its
            street and cross street. Without them it is named by the block of its incidents, if they have addresses.
        street_field: The property that names each street, if it cannot be told.
        beats: Polygons of beats or districts, as a path or a GeoDataFrame. The table then has a column `beat`.
        name_field: The property that names each beat, if it cannot be told.
        per_beat: How many cells to list in each of the `beats`. With it, `top` is not used.
        exclusions: Polygons of ground that must never be listed, such as schools, as a path or a GeoDataFrame. A
            cell is left out if any part of it lies in one.
        timezone: The zone of the incidents' times and of `start`, if it is not the model's.
        quiet: Whether to leave out the account, on standard error, of what was read and which start was taken.
        **reading: The keywords of `read_incidents`.

    Returns:
        A polars frame with a row for each cell, by `rank`. `cell` is its position in the model's grid, and `lon` and
        `lat` are its centre. `place` is its name, or null where none is known. `expected` is the expected number of
        incidents, and `probability` is the chance of at least one. `recent_share` is the part of the risk that comes
        from recent incidents, and will fade. With `per_beat`, the rows come beat by beat, and `rank` counts within
        each beat.

    Example:
        >>> table = nearcast.forecast(model, incidents, start="2016-04-01 22:00", hours=8, top=20)
        >>> table.columns
        ['rank', 'place', 'cell', 'lon', 'lat', 'expected', 'probability', 'recent_share']
    """
    return list_places(
        model_of(model),
        incidents,
        IncidentReader.of(reading, UserLog(quiet)),
        start=start,
        hours=hours,
        choices=list_choices(top, per_beat, beats, name_field, exclusions),
        streets=streets_of(streets, street_field),
        timezone=timezone,
    ).table
