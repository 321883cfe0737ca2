"""The two commands that go from an export to a list of places: once, or for as long as exports come."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from nearcast.model.data.errors import NearcastError
from nearcast.service.commands.options import (
    AsRecorded,
    Boundary,
    Broker,
    Config,
    Events,
    ExcludePoint,
    ExcludeType,
    NameField,
    Prefix,
    StreetField,
    Streets,
    Timezone,
    region_name,
)
from nearcast.service.commands.reading import reads_incidents
from nearcast.service.durations import duration, horizon_hours
from nearcast.service.moments import moment
from nearcast.service.output import terminal
from nearcast.service.output.paths import refuse_overwriting
from nearcast.service.workflows.reader import IncidentReader, Reading
from nearcast.service.workflows.user_log import UserLog
from nearcast.streams.config import Clock

if TYPE_CHECKING:
    from nearcast.model.compiled.definition import Model

Beats = Annotated[Path | None, typer.Option(metavar="POLYGONS", help="Beats or districts, to list the places by.")]
CellSize = Annotated[float | None, typer.Option(metavar="METRES", help="The side of a cell. The default is 75.")]
ReportDelay = Annotated[str | None, typer.Option(metavar="DURATION", help="Fit for reports that come this late.")]


@reads_incidents
def forecast(
    reading: Reading,
    events: Events,
    timezone: Annotated[str | None, typer.Option(help="IANA zone of the local times, such as America/Chicago.")] = None,
    target: Annotated[str | None, typer.Option(metavar="TYPE", help="The incident type to forecast.")] = None,
    using: Annotated[
        Path | None, typer.Option(metavar="MODEL", help="Use this model, its zone and its target.")
    ] = None,
    start: Annotated[
        str | None, typer.Option(metavar="LOCAL_TIME", help="Such as '2017-10-01 22:00'. The default is now.")
    ] = None,
    hours: Annotated[str, typer.Option(metavar="N", help="The length of the forecast: 8 for a shift.")] = "1",
    top: Annotated[int, typer.Option(min=1, metavar="N", help="How many places to list.")] = 20,
    streets: Streets = None,
    beats: Beats = None,
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="Write .csv, .geojson or an .html briefing.")] = None,
    street_field: StreetField = None,
    name_field: NameField = None,
    boundary: Boundary = None,
    cell_size: CellSize = None,
    exclude_type: ExcludeType = None,
    exclude_point: ExcludePoint = None,
    as_recorded: AsRecorded = None,
    report_delay: ReportDelay = None,
) -> None:
    from nearcast.model.compiled.model_file import load_model
    from nearcast.service.briefing.briefing import Briefing
    from nearcast.service.briefing.making import fit_for, trial_of
    from nearcast.service.briefing.writing import terminal_table, writer_for
    from nearcast.service.workflows.fit_choices import FitChoices
    from nearcast.service.workflows.listing import Geography, list_places, refuse_hindsight

    write = None if out is None else writer_for(out)
    if out is not None:
        refuse_overwriting(out, events, using, streets, beats, boundary, reading["type_map"])
    length = horizon_hours(hours)
    geography = Geography.read(streets, street_field, beats, name_field)
    user_log = UserLog()
    reader = IncidentReader.of(reading, user_log)
    if using is not None:
        fit_choices = None
        model = load_model(using)
        _refuse_another_fit(model, target, boundary, cell_size, exclude_type, exclude_point, as_recorded, report_delay)
        zone = timezone or model.calendar.timezone
        asked = moment(start, zone)
        refuse_hindsight(model, asked, zone)
        file = reader.read_for(model, events, zone)
    elif timezone is None or target is None:
        raise typer.BadParameter("give --timezone and --target, or a model with --using")
    else:
        zone = timezone
        asked = moment(start, zone)
        fit_choices = FitChoices.of(
            target,
            zone,
            reader,
            boundary=boundary,
            cell_size=cell_size,
            exclude_type=exclude_type,
            exclude_point=exclude_point,
            as_recorded=as_recorded,
            report_delay=report_delay,
        )
        file = fit_choices.read(events, reader)
        model = fit_for(fit_choices, file, asked, user_log)
    geography = geography.near(model.grid)
    listing = list_places(model, file, asked, length, top, geography, zone, user_log)
    briefing = Briefing(listing, geography.streets, geography.beats, trial_of(listing, fit_choices, file, user_log))

    terminal.out.print(terminal.printable(briefing.title))
    terminal.out.print(briefing.period)
    if out is None or write is None:
        terminal.out.print(terminal_table(briefing))
        terminal.out.print("Chance is that of any incident. Recent is the part of it that recent incidents bring.")
    else:
        write(out, briefing)
    terminal.out.print("\n".join(briefing.worth()))
    for finding in model.findings:
        terminal.out.print(terminal.printable(f"Finding: {finding.message}"))
    if out is not None:
        terminal.out.print(f"Wrote {out}.")


def _refuse_another_fit(model: "Model", target: str | None, *fit_flags: object) -> None:
    from nearcast.model.data.incidents import normal_type

    if target is not None and normal_type(target) != model.target:
        raise NearcastError(f"That model forecasts {model.target!r}, not {target!r}. Leave out --target, or --using.")
    if any(flag is not None for flag in fit_flags):
        raise NearcastError(
            "Flags such as --boundary and --cell-size steer a fit, and --using has none. Leave them out."
        )


@reads_incidents
def watch(
    reading: Reading,
    exports: Annotated[Path, typer.Argument(metavar="FILE_OR_FOLDER", help="An export, or a folder that gets them.")],
    timezone: Timezone,
    target: Annotated[str, typer.Option(metavar="TYPE", help="The incident type to forecast.")],
    region: Annotated[str, typer.Option(callback=region_name, help="The region's name on the page.")] = "local",
    http: Annotated[str | None, typer.Option(metavar="HOST:PORT", help="Where to serve the page.")] = None,
    data: Annotated[Path | None, typer.Option(metavar="FOLDER", help="Where to keep what has been read.")] = None,
    streets: Streets = None,
    beats: Beats = None,
    refit_every: Annotated[str, typer.Option(metavar="DURATION", help="How often to try a new fit.")] = "24h",
    clock: Annotated[Clock | None, typer.Option(help="event follows old exports in their own time.")] = None,
    street_field: StreetField = None,
    name_field: NameField = None,
    boundary: Boundary = None,
    cell_size: CellSize = None,
    exclude_type: ExcludeType = None,
    exclude_point: ExcludePoint = None,
    as_recorded: AsRecorded = None,
    report_delay: ReportDelay = None,
    broker: Broker = None,
    prefix: Prefix = None,
    config: Config = None,
) -> None:
    from nearcast.service.output.logs import configure_logging
    from nearcast.service.settings import load_settings
    from nearcast.service.watch.folder import Folder
    from nearcast.service.watch.follower import WatchConfig
    from nearcast.service.watch.running import run_watch
    from nearcast.service.workflows.fit_choices import FitChoices
    from nearcast.service.workflows.listing import Geography
    from nearcast.streams.state.records import Role

    if not exports.exists():
        raise NearcastError(f"There is no {exports}. Give the export, or the folder in which exports arrive.")
    if not (refit_every_s := duration(refit_every)):
        raise NearcastError("--refit-every must be longer than zero. Give a duration such as 24h.")
    settings = load_settings(config, broker=broker, prefix=prefix, http=http, data=data, clock=clock)
    configure_logging(settings.log_format)
    reader = IncidentReader.of(reading, UserLog())
    fit_choices = FitChoices.of(
        target,
        timezone,
        reader,
        boundary=boundary,
        cell_size=cell_size,
        exclude_type=exclude_type,
        exclude_point=exclude_point,
        as_recorded=as_recorded,
        report_delay=report_delay,
    )
    geography = Geography.read(streets, street_field, beats, name_field)
    given = {Role.STREETS: geography.streets, Role.BEATS: geography.beats}
    watch_config = WatchConfig(
        region, fit_choices, {role: areas for role, areas in given.items() if len(areas)}, refit_every_s
    )
    others = [path for path in (streets, beats, boundary, config, reader.type_map_file) if path is not None]
    embedded = "broker" not in settings.model_fields_set
    raise typer.Exit(run_watch(watch_config, settings, Folder(exports, others), reader, embedded))
