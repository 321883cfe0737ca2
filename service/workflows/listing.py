"""Draws up the list of places for `nearcast.forecast`, and for the command of that name."""

import time
from dataclasses import dataclass, replace
from datetime import datetime
from typing import Any, Self

import numpy as np
import polars as pl

from nearcast.model.compiled.definition import Model
from nearcast.model.data.areas import Areas
from nearcast.model.data.arrays import Ints, top_cells
from nearcast.model.data.errors import NearcastError
from nearcast.model.data.grid import Grid
from nearcast.model.data.incidents import Incidents
from nearcast.model.data.times import DAY, HOUR, floor_hour, zone_named
from nearcast.model.engine.engine import Engine
from nearcast.model.engine.overlap import Overlap
from nearcast.model.engine.surfaces import CellForecasts
from nearcast.model.naming.addresses import places_from
from nearcast.model.naming.gazetteer import Gazetteer
from nearcast.service.reading.incident_file import IncidentFile
from nearcast.service.reading.shapes.boundary_file import read_areas
from nearcast.service.reading.shapes.streets_file import read_streets, streets_near
from nearcast.service.reading.sources import source_of
from nearcast.service.workflows.user_log import UserLog

_LONG_AGO_S = 14 * DAY
_WORTH_A_WARNING_S = 3 * DAY


@dataclass(frozen=True, eq=False)
class Geography:
    """The streets and the beats that a user gave. Either may be empty."""

    streets: Areas
    beats: Areas

    @classmethod
    def read(cls, streets: Any, street_field: str | None, beats: Any, name_field: str | None) -> Self:
        lines = Areas() if streets is None else read_streets(source_of(streets, "the streets"), street_field)
        return cls(lines, Areas() if beats is None else read_areas(source_of(beats, "the beats"), name_field))

    def near(self, grid: Grid) -> Self:
        """Without the streets that are far from a grid. It is an error if the streets or the beats all are."""
        if len(self.beats) and not any(map(len, self.beats.cells_in(grid))):
            raise NearcastError("None of the beats lies in the region. Check that longitude comes before latitude.")
        return replace(self, streets=streets_near(self.streets, grid, "--streets")) if len(self.streets) else self


@dataclass(frozen=True, eq=False)
class Listing:
    """A list of places for the `hours` from `start`. It was made from `facts`, which run up to `known_until`."""

    model: Model
    start: int
    hours: int
    table: pl.DataFrame
    expected_total: float
    facts: Incidents
    known_until: int
    warnings: list[str]


def refuse_hindsight(model: Model, start: int | None, zone: str) -> None:
    if start is not None and start < model.end:
        raise NearcastError(
            f"The model was fitted on incidents up to {_local(model.end, zone)}, so it has seen what happened after "
            f"{_local(start, zone)}. Start there or later, or fit with an earlier --end."
        )


def list_places(
    model: Model,
    file: IncidentFile | None,
    asked: int | None,
    hours: int,
    top: int,
    geography: Geography,
    zone: str,
    user_log: UserLog,
) -> Listing:
    """Without `asked`, it starts now, or at the end of incidents that ended long ago."""
    now = int(time.time()) // 60 * 60
    horizon = now if asked is None else asked
    past = np.zeros(0, np.int64) if file is None else file.incidents.time[file.incidents.reported < horizon]
    last = int(model.calendar.ended_by(past).max(initial=model.end - 1))
    known_until = max(model.end, floor_hour(last + HOUR, model.calendar.timezone))
    start = _default_start(model, now, known_until, zone, user_log) if asked is None else asked
    warnings = []
    if (silent_s := start - known_until) > _WORTH_A_WARNING_S:
        warnings.append(
            f"No incident is known from the {silent_s / DAY:.0f} days before the start, so recent ones may be missing."
        )
        user_log.say(f"Warning: {warnings[0]}")

    facts = model.history
    places = model.places
    if file is not None:
        # A start that nobody chose is the end of all that the file knows, so none of its reports is held back.
        known = file if asked is None else file.known_before(start)
        facts = Overlap(model).merged(Incidents.joined([known.incidents, known.withdrawals]))
        if known.addresses is not None and not len(geography.streets):
            cells = model.grid.cell_of(known.incidents.lon, known.incidents.lat)
            places = places.filled_from(places_from(cells, known.addresses.to_list()))
    engine = Engine(model)
    engine.add(facts)
    surface = engine.surface(start) if hours == 1 else next(engine.outlooks(start, [hours]))
    listed = surface.at(top_cells(surface.expected, top))
    table = _as_frame(model.grid, listed, Gazetteer(model.grid, places, geography.streets), geography.beats)
    return Listing(model, start, hours, table, float(surface.expected.sum()), facts, known_until, warnings)


def _default_start(model: Model, now: int, known_until: int, zone: str, user_log: UserLog) -> int:
    if now - known_until > _LONG_AGO_S:
        user_log.say(f"The incidents ended long ago, so this forecasts from their end, {_local(known_until, zone)}.")
        return known_until
    start = max(now, model.end)
    user_log.say(f"Forecasting from {'now' if start == now else 'the end of the fit'}, {_local(start, zone)}.")
    return start


def _local(seconds: int, zone: str) -> str:
    return datetime.fromtimestamp(seconds, zone_named(zone)).strftime("%Y-%m-%d %H:%M")


def _as_frame(grid: Grid, listed: CellForecasts, gazetteer: Gazetteer, beats: Areas) -> pl.DataFrame:
    lon, lat = grid.centres(listed.cells)
    columns = {
        "rank": np.arange(1, len(listed.cells) + 1),
        "place": pl.Series(gazetteer.names(listed.cells), dtype=pl.String),
        "cell": listed.cells,
        "lon": lon,
        "lat": lat,
        "expected": listed.expected,
        "probability": -np.expm1(-listed.expected),
        "recent_share": listed.recent_share,
    }
    if len(beats):
        columns["beat"] = pl.Series(_beats_of(listed.cells, grid, beats), dtype=pl.String)
    return pl.DataFrame(columns)


def _beats_of(cells: Ints, grid: Grid, beats: Areas) -> list[str | None]:
    beat_of = {cell: name for name, own in zip(beats.names, beats.cells_in(grid), strict=True) for cell in own.tolist()}
    return [beat_of.get(cell) for cell in cells.tolist()]
