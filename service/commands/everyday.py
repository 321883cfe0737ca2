"""The two commands that go from an export to a list of places: once, or for as long as exports come."""

from functools import cache, partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from nearcast.model.data.errors import NearcastError
from nearcast.model.data.phrases import Parameter
from nearcast.service.commands.fit_flags import fits_a_model
from nearcast.service.commands.options import (
    Beats,
    Broker,
    Config,
    Events,
    Exclusions,
    NameField,
    PerBeat,
    Prefix,
    StreetField,
    Streets,
    Timezone,
    region_name,
)
from nearcast.service.commands.reading import reads_incidents
from nearcast.service.durations import duration
from nearcast.service.output import terminal
from nearcast.service.output.escapes import printable
from nearcast.service.output.paths import refuse_overwriting
from nearcast.service.output.wording import as_flags, renaming
from nearcast.service.workflows.reader import IncidentReader, Reading
from nearcast.service.workflows.user_log import UserLog
from nearcast.streams.config import Clock

if TYPE_CHECKING:
    from nearcast.model.compiled.definition import Model

# In `forecast`, --start is when the forecast begins.
_FIT_PERIOD = {"start": "fit_start", "end": "fit_end"}


@reads_incidents
@fits_a_model(renamed=_FIT_PERIOD)
def forecast(
    reading: Reading,
    fitting: dict[str, Any],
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
    per_beat: PerBeat = None,
    exclusions: Exclusions = None,
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="Write .csv, .geojson or an .html briefing.")] = None,
    street_field: StreetField = None,
    name_field: NameField = None,
) -> None:
    from nearcast.service.briefing.briefing import Briefing
    from nearcast.service.briefing.trial import trial_of
    from nearcast.service.briefing.writing import terminal_table, writer_for
    from nearcast.service.workflows.fit_choices import FitChoices
    from nearcast.service.workflows.geography import list_choices, streets_of
    from nearcast.service.workflows.shift_list import list_places

    write = None if out is None else writer_for(out)
    inputs = events, using, streets, beats, exclusions, reading["type_map"]
    if out is not None:
        refuse_overwriting(out, *inputs, *fitting.values())
    if "decluster" in fitting:
        refuse_overwriting(fitting["decluster"], *inputs)
    reader = IncidentReader.of(reading, UserLog())
    source: Model | FitChoices
    if using is not None:
        source = _model_in_use(using, target, fitting)
    elif timezone is None or target is None:
        raise typer.BadParameter("give --timezone and --target, or a model with --using")
    else:
        source = FitChoices.of(target, timezone, reader, **fitting)
    choices = list_choices(top, per_beat, beats, name_field, exclusions)
    lines = streets_of(streets, street_field)
    with renaming(**(_FIT_PERIOD if using is None else {})):
        listed = list_places(
            source, events, reader, start=start, hours=hours, choices=choices, streets=lines, timezone=timezone
        )
    briefing = Briefing(listed, choices.beats, trial_of(listed, source, reader.user_log))

    terminal.out.print(printable(briefing.title))
    terminal.out.print(briefing.period)
    if out is None or write is None:
        terminal.out.print(terminal_table(briefing))
        terminal.out.print(
            "Chance is that of at least one incident. "
            "Recent is the share of a place's risk that comes from recent incidents."
        )
    else:
        write(out, briefing)
    terminal.out.print("\n".join(briefing.worth()))
    for finding in listed.model.findings:
        terminal.out.print(printable(f"Finding: {finding.message}"))
    if out is not None:
        terminal.out.print(f"Wrote {out}.")


def _model_in_use(path: Path, target: str | None, fitting: dict[str, Any]) -> "Model":
    """Open the model that --using names, and refuse flags that ask for another."""
    from nearcast.model.compiled.model_file import load_model
    from nearcast.model.data.incidents import normal_type

    model = load_model(path)
    if target is not None and normal_type(target) != model.target:
        raise NearcastError(f"That model forecasts {model.target!r}, not {target!r}. Leave out --target, or --using.")
    if fitting:
        flags = " and ".join(as_flags(Parameter(_FIT_PERIOD.get(keyword, keyword))) for keyword in fitting)
        raise NearcastError(f"Flags such as {flags} steer a fit, and --using has none. Leave them out.")
    return model


@reads_incidents
@fits_a_model(without=("start", "end", "decluster"))
def watch(
    reading: Reading,
    fitting: dict[str, Any],
    exports: Annotated[Path, typer.Argument(metavar="FILE_OR_FOLDER", help="An export, or a folder that gets them.")],
    timezone: Timezone,
    target: Annotated[str, typer.Option(metavar="TYPE", help="The incident type to forecast.")],
    region: Annotated[str, typer.Option(callback=region_name, help="The region's name on the page.")] = "local",
    http: Annotated[str | None, typer.Option(metavar="HOST:PORT", help="Where to serve the page.")] = None,
    data: Annotated[Path | None, typer.Option(metavar="FOLDER", help="Where to keep what has been read.")] = None,
    top: Annotated[int | None, typer.Option(min=1, metavar="N", help="Places on the region's own list.")] = None,
    streets: Streets = None,
    beats: Beats = None,
    per_beat: PerBeat = None,
    exclusions: Exclusions = None,
    refit_every: Annotated[str, typer.Option(metavar="DURATION", help="How often to try a new fit.")] = "24h",
    clock: Annotated[Clock | None, typer.Option(help="event follows old exports in their own time.")] = None,
    street_field: StreetField = None,
    name_field: NameField = None,
    broker: Broker = None,
    prefix: Prefix = None,
    config: Config = None,
) -> None:
    from nearcast.service.output.logs import configure_logging
    from nearcast.service.settings import load_settings
    from nearcast.service.watch.folder import Folder
    from nearcast.service.watch.running import run_watch
    from nearcast.service.watch.supplier import WatchConfig
    from nearcast.service.workflows.fit_choices import FitChoices
    from nearcast.service.workflows.geography import list_choices, streets_of
    from nearcast.streams.limits import places_for_each_beat

    if not (refit_every_s := duration(refit_every)):
        raise NearcastError("--refit-every must be longer than zero. Give a duration such as 24h.")
    choices = list_choices(top, per_beat, beats, name_field, exclusions)
    settings = load_settings(
        config, broker=broker, prefix=prefix, http=http, data=data, clock=clock, top_n=top, per_beat=per_beat
    )
    if per_beat is not None and per_beat > (room := places_for_each_beat(len(choices.beats), settings.top_n)):
        raise NearcastError(
            f"One message has room for {max(room, 0)} places in each of {len(choices.beats):,} beats, "
            f"beside the region's {settings.top_n:,}. Lower --per-beat or --top."
        )
    configure_logging(settings.log_format)
    reader = IncidentReader.of(reading, UserLog())
    fit_choices = FitChoices.of(target, timezone, reader, **fitting)
    read_streets = cache(partial(streets_of, streets, street_field))
    watch_config = WatchConfig(region, fit_choices, choices, read_streets, refit_every_s)
    given = streets, beats, exclusions, config, reader.type_map_file, *fitting.values()
    others = [path for path in given if isinstance(path, Path)]
    raise typer.Exit(run_watch(watch_config, settings, Folder(exports, others), reader))
