"""From incidents to a list of places for an hour or a shift. `nearcast.forecast` and its command both call this."""

import re
import time
from dataclasses import dataclass
from datetime import datetime
from typing import Any

import numpy as np
import polars as pl

from nearcast.model.compiled.definition import Model
from nearcast.model.data.areas import Areas
from nearcast.model.data.errors import NearcastError
from nearcast.model.data.incidents import Incidents
from nearcast.model.data.phrases import Parameter
from nearcast.model.data.times import DAY, HOUR, floor_hour, zone_named
from nearcast.model.engine.engine import Engine
from nearcast.model.engine.overlap import Overlap
from nearcast.model.engine.surfaces import Surface
from nearcast.model.naming.addresses import places_from
from nearcast.model.naming.gazetteer import Gazetteer
from nearcast.model.products.choices import ListChoices, short_beats
from nearcast.model.products.lists import ListRules, PlaceList, draw_up
from nearcast.service.durations import HowLong, horizon_hours
from nearcast.service.moments import When, moment
from nearcast.service.reading.incident_file import IncidentFile
from nearcast.service.workflows.arguments import incidents_source
from nearcast.service.workflows.fit_choices import FitChoices
from nearcast.service.workflows.geography import rules_on, streets_on
from nearcast.service.workflows.reader import IncidentReader
from nearcast.service.workflows.user_log import UserLog

_LONG_AGO_S = 14 * DAY
_WORTH_A_WARNING_S = 3 * DAY


@dataclass(frozen=True, eq=False)
class ShiftList:
    """The list that `rules` give for the `hours` from `start`, with a row of `table` for each place.

    It was made from `facts`, which come from the model and from `file`, and run up to `known_until`.
    """

    model: Model
    start: int
    hours: int
    rules: ListRules
    table: pl.DataFrame
    expected_total: float
    streets: Areas
    file: IncidentFile | None
    facts: Incidents
    known_until: int
    warnings: list[str]


def list_places(
    model: Model | FitChoices,
    incidents: Any,
    reader: IncidentReader,
    *,
    start: When | None,
    hours: HowLong,
    choices: ListChoices,
    streets: Areas,
    timezone: str | None,
) -> ShiftList:
    """List the places by a model, or by one that is first fitted on what was known before the start.

    Without a `start`, it starts now, or at the end of incidents that ended long ago.
    """
    user_log = reader.user_log
    length = horizon_hours(hours)
    zone = timezone or (model.calendar.timezone if isinstance(model, Model) else model.timezone)
    asked = moment(start, zone)
    _refuse_hindsight(model.end, asked, zone)
    file = None
    if isinstance(model, FitChoices):
        file = model.read(incidents_source(incidents), reader)
        model = model.fit_before(asked, file, user_log)
    rules = rules_on(model.grid, choices, user_log)
    streets = streets_on(model.grid, streets)
    if file is None and incidents is not None:
        file = reader.read_for(model, incidents_source(incidents), zone)

    now = int(time.time()) // 60 * 60
    known_until = _known_until(model, file, now if asked is None else asked)
    first = _default_start(model, now, known_until, zone, user_log) if asked is None else asked
    warnings = short_beats(rules)
    if (silent_s := first - known_until) > _WORTH_A_WARNING_S:
        warnings.append(
            f"No incident is known from the {silent_s / DAY:.0f} days before the start, so recent ones may be missing."
        )
        user_log.say(f"Warning: {warnings[-1]}")

    facts = model.history
    names = model.places
    if file is not None:
        # A start that nobody chose is the end of all that the file knows, so none of its reports is held back.
        known = file if asked is None else file.known_before(first)
        facts = Overlap(model).merged(Incidents.joined([known.incidents, known.withdrawals]))
        if known.addresses is not None and not len(streets):
            cells = model.grid.cell_of(known.incidents.lon, known.incidents.lat)
            names = names.filled_from(places_from(cells, known.addresses.to_list()))
    engine = Engine(model)
    engine.add(facts)
    surface = engine.surface(first) if length == 1 else next(engine.outlooks(first, [length]))
    table = _as_frame(draw_up(surface.expected, rules), surface, Gazetteer(model.grid, names, streets))
    total = float(surface.expected.sum())
    return ShiftList(model, first, length, rules, table, total, streets, file, facts, known_until, warnings)


def _refuse_hindsight(fit_end: int | None, start: int | None, zone: str) -> None:
    if start is not None and fit_end is not None and start < fit_end:
        raise NearcastError(
            f"The model was fitted on incidents up to {_local(fit_end, zone)}, so it has seen what happened after "
            f"{_local(start, zone)}. Start there or later, or fit with an earlier ",
            Parameter("end"),
            ".",
        )


def _known_until(model: Model, file: IncidentFile | None, reported_before: int) -> int:
    """The end of the hour of the last incident that had been reported, or of the fit if that is later."""
    past = np.zeros(0, np.int64) if file is None else file.incidents.time[file.incidents.reported < reported_before]
    last = int(model.calendar.ended_by(past).max(initial=model.end - 1))
    return max(model.end, floor_hour(last + HOUR, model.calendar.timezone))


def _default_start(model: Model, now: int, known_until: int, zone: str, user_log: UserLog) -> int:
    if now - known_until > _LONG_AGO_S:
        user_log.say(f"The incidents ended long ago, so this forecasts from their end, {_local(known_until, zone)}.")
        return known_until
    start = max(now, model.end)
    user_log.say(f"Forecasting from {'now' if start == now else 'the end of the fit'}, {_local(start, zone)}.")
    return start


def _local(seconds: int, zone: str) -> str:
    return datetime.fromtimestamp(seconds, zone_named(zone)).strftime("%Y-%m-%d %H:%M")


def _as_frame(places: PlaceList, surface: Surface, gazetteer: Gazetteer) -> pl.DataFrame:
    ground = places.rules.ground
    listed = surface.at(places.cells)
    lon, lat = ground.grid.centres(places.cells)
    columns = {
        "rank": places.ranks,
        "place": pl.Series(gazetteer.names(places.cells), dtype=pl.String),
        "cell": places.cells,
        "lon": lon,
        "lat": lat,
        "expected": listed.expected,
        "probability": -np.expm1(-listed.expected),
        "recent_share": listed.recent_share,
    }
    if ground.beat_names:
        columns["beat"] = pl.Series(places.beats, dtype=pl.String)
    table = pl.DataFrame(columns)
    if places.rules.per_beat is None:
        return table
    positions = {name: position for position, name in enumerate(sorted(ground.beat_names, key=_natural_order))}
    return table.sort(pl.col("beat").replace_strict(positions), "rank")


def _natural_order(name: str) -> list[tuple[int, str]]:
    """A key that puts "Beat 2" before "Beat 10". A longer run of digits is a larger number."""
    parts = re.split(r"([0-9]+)", name.casefold())
    return [(len(part.lstrip("0")), part.lstrip("0")) if i % 2 else (0, part) for i, part in enumerate(parts)]
