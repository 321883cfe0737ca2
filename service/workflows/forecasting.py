"""`nearcast.forecast`."""

from typing import Any, Unpack

import polars as pl

from nearcast.service.durations import HowLong, horizon_hours
from nearcast.service.moments import When, moment
from nearcast.service.workflows.arguments import ModelOrPath, incidents_source, model_of, require_list_length
from nearcast.service.workflows.listing import Geography, list_places, refuse_hindsight
from nearcast.service.workflows.reader import IncidentReader, Reading
from nearcast.service.workflows.user_log import UserLog, public


@public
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
        timezone: The zone of the incidents' times and of `start`, if it is not the model's.
        quiet: Whether to leave out the account, on standard error, of what was read and which start was taken.
        **reading: The keywords of `read_incidents`.

    Returns:
        A polars frame with a row for each cell, by `rank`. `cell` is its position in the model's grid, and `lon` and
        `lat` are its centre. `place` is its name, or null where none is known. `expected` is the expected number of
        incidents, and `probability` is the chance of at least one. `recent_share` is the part of the risk that comes
        from recent incidents, and will fade.

    Example:
        >>> table = nearcast.forecast(model, incidents, start="2016-04-01 22:00", hours=8, top=20)
        >>> table.columns
        ['rank', 'place', 'cell', 'lon', 'lat', 'expected', 'probability', 'recent_share']
    """
    user_log = UserLog(quiet)
    reader = IncidentReader.of(reading, user_log)
    model = model_of(model)
    zone = timezone or model.calendar.timezone
    length = horizon_hours(hours)
    if top is not None:
        require_list_length(top)
    asked = moment(start, zone)
    refuse_hindsight(model, asked, zone)
    geography = Geography.read(streets, street_field, beats, name_field).near(model.grid)
    file = None
    if incidents is not None:
        file = reader.read_for(model, incidents_source(incidents), zone)
    return list_places(model, file, asked, length, top or len(model.grid), geography, zone, user_log).table
