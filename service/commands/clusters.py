"""The command that says what has changed."""

from pathlib import Path
from typing import Annotated, Any

import typer

from nearcast.model.data.errors import NearcastError
from nearcast.service.commands.fit_flags import fits_a_model
from nearcast.service.commands.model_sources import FIT_PERIOD, OwnTimezone, model_sources
from nearcast.service.commands.options import Events, NameField, StreetField, Streets
from nearcast.service.commands.reading import reads_incidents
from nearcast.service.output import terminal
from nearcast.service.output.escapes import printable
from nearcast.service.output.paths import refuse_overwriting
from nearcast.service.output.wording import renaming
from nearcast.service.workflows.reader import IncidentReader, Reading
from nearcast.service.workflows.user_log import UserLog


@reads_incidents
@fits_a_model(renamed=FIT_PERIOD, without=("decluster",))
def clusters(
    reading: Reading,
    fitting: dict[str, Any],
    events: Events,
    timezone: OwnTimezone = None,
    target: Annotated[str | None, typer.Option(metavar="TYPE", help="The incident type to scan.")] = None,
    using: Annotated[
        Path | None, typer.Option(metavar="MODEL", help="Use this model, its zone and its target.")
    ] = None,
    at: Annotated[
        str | None, typer.Option(metavar="LOCAL_TIME", help="Look back from then. The default is now.")
    ] = None,
    recurrence: Annotated[
        str, typer.Option(metavar="DURATION", help="Show clusters as rare as one in so long.")
    ] = "30d",
    streets: Streets = None,
    beats: Annotated[
        Path | None, typer.Option(metavar="POLYGONS", help="Compare each beat with what it expected.")
    ] = None,
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="Write .csv, or the weekly brief as .html.")] = None,
    street_field: StreetField = None,
    name_field: NameField = None,
) -> None:
    import polars as pl

    from nearcast.service.briefing.weekly import WeeklyBrief, write_weekly_page
    from nearcast.service.output.tables import write_table
    from nearcast.service.workflows.cluster_scan import prepare_search
    from nearcast.service.workflows.geography import beats_of, streets_of

    if out is not None:
        if out.suffix.lower() not in (".csv", ".html"):
            raise NearcastError(f"The name {out.name} does not say which form to write. End it in .csv or .html.")
        refuse_overwriting(out, events, using, streets, beats, reading["type_map"], *fitting.values())
    reader = IncidentReader.of(reading, UserLog())
    sources = model_sources([using] if using else None, [target] if target else None, None, timezone, reader, fitting)
    named_beats = beats_of(beats, name_field)
    with renaming(**({} if using else FIT_PERIOD)):
        search = prepare_search(sources, events, reader, at, recurrence, streets_of(streets, street_field), timezone)
    brief = WeeklyBrief(search, named_beats)
    lines = [
        brief.title,
        brief.period,
        brief.headline(),
        *brief.cluster_lines(),
        *brief.hotspot_lines(),
        *brief.beat_lines(),
    ]
    for note in brief.scanned.notes:
        reader.user_log.say(f"Warning: {note}")
    for line in lines:
        terminal.out.print(printable(line))
    if out is None:
        return
    if out.suffix.lower() == ".html":
        write_weekly_page(out, brief)
    else:
        lives = brief.scanned.current
        table = search.table_of([life.cluster for life in lives]).with_columns(
            pl.col("ids").list.join("; "),
            cluster=pl.Series([life.id for life in lives], dtype=pl.String),
            stage=pl.Series([life.stage.value for life in lives], dtype=pl.String),
        )
        write_table(out, table)
    terminal.out.print(f"Wrote {out}.")
