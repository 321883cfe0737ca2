"""`nearcast.forecast`."""

import time
from datetime import datetime
from typing import Any, Unpack

import numpy as np
import polars as pl

from nearcast.model.compiled.definition import Model
from nearcast.model.data.arrays import top_cells
from nearcast.model.data.errors import NearcastError
from nearcast.model.data.incidents import Incidents
from nearcast.model.data.times import DAY, HOUR, floor_hour, zone_named
from nearcast.model.engine.engine import Engine, Hotspots
from nearcast.model.engine.overlap import Overlap
from nearcast.service.durations import HowLong, horizon_hours
from nearcast.service.library.arguments import ModelOrPath, incidents_source, model_of
from nearcast.service.library.reader import Reader, Reading
from nearcast.service.library.voice import Voice, public
from nearcast.service.moments import When, moment

_LONG_AGO_S = 14 * DAY
_WORTH_A_WARNING_S = 3 * DAY


@public
def forecast(
    model: ModelOrPath,
    incidents: Any = None,
    *,
    start: When | None = None,
    hours: HowLong = 1,
    top: int | None = 20,
    timezone: str | None = None,
    quiet: bool = False,
    **reading: Unpack[Reading],
) -> pl.DataFrame:
    """List the cells in which the most target incidents are expected. It uses only the incidents from before `start`.

    Args:
        model: A model, or the path of its file.
        incidents: A table from `read_incidents`, or anything that it can read. It may overlap the fit, since those
            that the model already carries are not counted again. Without it, the model's own are all that is known.
        start: When the forecast begins, as text, a date or a datetime. A time without an offset is local. It must not
            be before the end of the fit. The default is now, or the end of the incidents if that is over 14 days ago.
        hours: The length of the forecast, in whole hours up to 31 days.
        top: How many cells to list, or None for all.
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
    voice = Voice(quiet)
    reader = Reader.of(reading, voice)
    model = model_of(model)
    zone = timezone or model.calendar.timezone
    length = horizon_hours(hours)
    if top is not None and (not isinstance(top, int | np.integer) or top < 1):
        raise NearcastError(f"--top is a number of cells, and not {top!r}. Give 1 or more.")
    asked = moment(start, zone)
    if asked is not None and asked < model.end:
        raise NearcastError(
            f"The model was fitted on incidents up to {_local(model.end, zone)}, so it has seen what happened after "
            f"{_local(asked, zone)}. Start there or later, or fit with an earlier --end."
        )
    facts = model.history
    if incidents is not None:
        file = reader.read(incidents_source(incidents), zone, model.grid, model.screen.excluded_types)
        facts = Overlap(model).merged(Incidents.joined([file.incidents, file.withdrawals]))
    begins = _chosen_start(model, facts, asked, zone, voice)

    engine = Engine(model)
    engine.add(facts)
    surface = engine.surface(begins) if length == 1 else next(engine.outlooks(begins, [length]))
    return _as_frame(model, surface.at(top_cells(surface.expected, top or len(model.grid))))


def _chosen_start(model: Model, facts: Incidents, asked: int | None, zone: str, voice: Voice) -> int:
    now = int(time.time()) // 60 * 60
    past = facts.time[facts.time < (now if asked is None else asked)]
    last = int(model.calendar.ended_by(past).max(initial=model.end - 1))
    known_until = max(model.end, floor_hour(last + HOUR, model.calendar.timezone))
    if asked is None and now - known_until > _LONG_AGO_S:
        voice.say(f"The incidents ended long ago, so this forecasts from their end, {_local(known_until, zone)}.")
        return known_until
    begins = max(now, model.end) if asked is None else asked
    if asked is None:
        voice.say(f"Forecasting from {'now' if begins == now else 'the end of the fit'}, {_local(begins, zone)}.")
    if begins - known_until > _WORTH_A_WARNING_S:
        days = (begins - known_until) / DAY
        voice.say(
            f"Warning: no incident is known from the {days:.0f} days before the start, so recent ones may be missing."
        )
    return begins


def _local(seconds: int, zone: str) -> str:
    return datetime.fromtimestamp(seconds, zone_named(zone)).strftime("%Y-%m-%d %H:%M")


def _as_frame(model: Model, top: Hotspots) -> pl.DataFrame:
    lon, lat = model.grid.centres(top.cells)
    columns = {
        "rank": np.arange(1, len(top.cells) + 1),
        "place": pl.repeat(None, len(top.cells), dtype=pl.String, eager=True),
        "cell": top.cells,
        "lon": lon,
        "lat": lat,
        "expected": top.expected,
        "probability": -np.expm1(-top.expected),
        "recent_share": top.recent_share,
    }
    return pl.DataFrame(columns)
