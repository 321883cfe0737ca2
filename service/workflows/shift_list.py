"""From incidents to a list of places for an hour or a shift. `nearcast.forecast` and its command both call this."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from functools import partial
from typing import Any

import numpy as np
import polars as pl

from nearcast.model.compiled.definition import Model
from nearcast.model.data.areas import Areas
from nearcast.model.data.arrays import Floats
from nearcast.model.data.errors import NearcastError
from nearcast.model.data.incidents import Incidents
from nearcast.model.data.phrases import Parameter
from nearcast.model.data.times import DAY, HOUR, floor_hour, zone_named
from nearcast.model.engine.engine import Engine
from nearcast.model.engine.overlap import Overlap
from nearcast.model.engine.surfaces import Surface
from nearcast.model.naming.addresses import places_from
from nearcast.model.naming.gazetteer import Gazetteer
from nearcast.model.products.choices import ListChoices, shortfall, warnings_of
from nearcast.model.products.lists import ListRules
from nearcast.model.products.place_table import PlaceTable, tabulate
from nearcast.model.products.targets import Targets, check_targets, summed
from nearcast.model.products.usual import usual_of
from nearcast.service.durations import HowLong, horizon_hours
from nearcast.service.moments import When, moment
from nearcast.service.reading.incident_file import IncidentFile
from nearcast.service.workflows.arguments import check_weights, incidents_source
from nearcast.service.workflows.fit_choices import FitChoices
from nearcast.service.workflows.geography import rules_on, streets_on
from nearcast.service.workflows.reader import IncidentReader
from nearcast.service.workflows.user_log import UserLog

_LONG_AGO_S = 14 * DAY
_WORTH_A_WARNING_S = 3 * DAY


@dataclass(frozen=True, eq=False)
class ShiftList:
    """The list that `choices` give for the `hours` from `start`, with a row of `table` for each place.

    `surfaces` and `facts` have an entry for each target. The facts come from its model and from `file`, and run up to
    `known_until`. `usual` is a surface of all the targets together.
    """

    targets: Targets
    start: int
    hours: int
    choices: ListChoices
    places: PlaceTable
    table: pl.DataFrame
    surfaces: list[Floats]
    usual: Floats
    file: IncidentFile | None
    facts: list[Incidents]
    known_until: int
    warnings: list[str]

    @property
    def rules(self) -> ListRules:
        return self.places.places.rules


def list_places(
    sources: Sequence[Model] | Sequence[FitChoices],
    incidents: Any,
    reader: IncidentReader,
    *,
    start: When | None,
    hours: HowLong,
    choices: ListChoices,
    weights: Mapping[str, float] | None,
    timezone: str | None,
) -> ShiftList:
    """List the places by a model for each target, or by ones that are first fitted on what was known before the start.

    Without a `start`, it starts now, or at the end of incidents that ended long ago.
    """
    user_log = reader.user_log
    length = horizon_hours(hours)
    names = [source.target for source in sources]
    check_targets(names, None)
    first = sources[0]
    zone = timezone or (first.calendar.timezone if isinstance(first, Model) else first.timezone)
    asked = moment(start, zone)
    for source in sources:
        _refuse_hindsight(source.end, asked, zone)
    choices.places.check_cell_size(first.grid.cell_m if isinstance(first, Model) else first.cell_m)
    if isinstance(first, FitChoices):
        file: IncidentFile | None = first.read(incidents_source(incidents), reader)
    else:
        file = None if incidents is None else reader.read_for(first, incidents_source(incidents), zone)
    models = [source for source in sources if isinstance(source, Model)]
    known_types = {*(file.incidents.types if file else ()), *(name for model in models for name in model.types)}
    check_weights(weights, names, known_types, user_log)
    if file is not None and not models:
        for source in sources:
            assert isinstance(source, FitChoices)
            models.append(
                replace(source, grid=models[0].grid if models else source.grid).fit_before(asked, file, user_log)
            )
    targets = Targets.of(models, weights)
    choices = replace(choices, streets=streets_on(targets.grid, choices.streets))
    rules = rules_on(targets, choices, user_log)

    now = int(time.time()) // 60 * 60
    known_until = max(_known_until(model, file, now if asked is None else asked) for model in models)
    begin = _default_start(targets.end, now, known_until, zone, user_log) if asked is None else asked
    # A start that nobody chose is the end of all that the file knows, so none of its reports is held back.
    known = file if file is None or asked is None else file.known_before(begin)
    reports = None if known is None else Incidents.joined([known.incidents, known.withdrawals])
    facts = [model.history if reports is None else Overlap(model).merged(reports) for model in targets.models]
    surfaces, usuals = zip(*map(partial(_forecast, begin, length), targets.models, facts), strict=True)
    usual = summed(usuals)
    places = tabulate(targets, surfaces, usual, rules, _gazetteer(targets, known, choices.streets))

    late_warnings = shortfall(places.places)
    if (silent_s := begin - known_until) > _WORTH_A_WARNING_S:
        late_warnings.append(
            f"No incident is known from the {silent_s / DAY:.0f} days before the start, so recent ones may be missing."
        )
    for warning in late_warnings:
        user_log.say(f"Warning: {warning}")
    return ShiftList(
        targets=targets,
        start=begin,
        hours=length,
        choices=choices,
        places=places,
        table=_as_frame(places),
        surfaces=[surface.expected for surface in surfaces],
        usual=usual,
        file=file,
        facts=facts,
        known_until=known_until,
        warnings=[*warnings_of(rules), *late_warnings],
    )


def _forecast(start: int, hours: int, model: Model, facts: Incidents) -> tuple[Surface, Floats]:
    """One target's forecast, and what is usual in the same hours."""
    engine = Engine(model)
    engine.add(facts)
    usual = usual_of(engine, start).expected(start, hours)
    return engine.surface(start) if hours == 1 else next(engine.outlooks(start, [hours])), usual


def _gazetteer(targets: Targets, known: IncidentFile | None, streets: Areas) -> Gazetteer:
    """It names cells by the streets, or else by the addresses of the fit and of the file."""
    names = targets.models[0].places
    if known is not None and known.addresses is not None and not len(streets):
        cells = targets.grid.cell_of(known.incidents.lon, known.incidents.lat)
        names = names.filled_from(places_from(cells, known.addresses.to_list()))
    return Gazetteer(targets.grid, names, streets)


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


def _default_start(fit_end: int, now: int, known_until: int, zone: str, user_log: UserLog) -> int:
    if now - known_until > _LONG_AGO_S:
        user_log.say(f"The incidents ended long ago, so this forecasts from their end, {_local(known_until, zone)}.")
        return known_until
    start = max(now, fit_end)
    user_log.say(f"Forecasting from {'now' if start == now else 'the end of the fit'}, {_local(start, zone)}.")
    return start


def _local(seconds: int, zone: str) -> str:
    return datetime.fromtimestamp(seconds, zone_named(zone)).strftime("%Y-%m-%d %H:%M")


def _as_frame(places: PlaceTable) -> pl.DataFrame:
    columns = places.columns.items()
    return pl.DataFrame(
        {name: pl.Series(own.tolist(), dtype=pl.String) if own.dtype == object else own for name, own in columns}
    )
