"""The command that forecasts how many incidents there will be."""

from pathlib import Path
from typing import Annotated, Any

import typer

from nearcast.model.data.errors import NearcastError
from nearcast.service.commands.fit_flags import fits_a_model
from nearcast.service.commands.model_sources import FIT_PERIOD, OwnTimezone, Using, model_sources
from nearcast.service.commands.options import Events, NameField
from nearcast.service.commands.reading import reads_incidents
from nearcast.service.output import terminal
from nearcast.service.output.escapes import printable
from nearcast.service.output.paths import refuse_overwriting
from nearcast.service.output.wording import renaming
from nearcast.service.workflows.reader import IncidentReader, Reading
from nearcast.service.workflows.user_log import UserLog


@reads_incidents
@fits_a_model(renamed=FIT_PERIOD, without=("decluster",))
def demand(
    reading: Reading,
    fitting: dict[str, Any],
    events: Events,
    timezone: OwnTimezone = None,
    target: Annotated[
        list[str] | None, typer.Option(metavar="TYPE", help="The incident type to count. Repeat it for their sum.")
    ] = None,
    using: Using = None,
    start: Annotated[
        str | None, typer.Option(metavar="LOCAL_TIME", help="Such as 2017-03-06. The default is the next hour or day.")
    ] = None,
    hours: Annotated[
        str, typer.Option(metavar="DURATION", help="How far to look, such as 48 or 14d. At most 28d.")
    ] = "7d",
    step: Annotated[str, typer.Option(metavar="DURATION", help="Each period: 1h, 8h, or 1d for a local day.")] = "1h",
    beats: Annotated[
        Path | None, typer.Option(metavar="POLYGONS", help="Give each of these beats its own rows.")
    ] = None,
    interval: Annotated[float, typer.Option(metavar="PERCENT", help="How often a range should hold.")] = 90,
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="Write .csv, or an .html page.")] = None,
    name_field: NameField = None,
) -> None:
    from nearcast.service.output.tables import write_table
    from nearcast.service.report.demand import wording
    from nearcast.service.workflows.demand_forecast import DemandChoices, forecast_demand

    if out is not None:
        if out.suffix.lower() not in (".csv", ".html"):
            raise NearcastError(f"The name {out.name} does not say which form to write. End it in .csv or .html.")
        refuse_overwriting(out, events, using, beats, reading["type_map"], *fitting.values())
    choices = DemandChoices.of(hours, step, beats, name_field, interval)
    reader = IncidentReader.of(reading, UserLog())
    sources = model_sources(using, target, None, timezone, reader, fitting)
    with renaming(**({} if using else FIT_PERIOD)):
        forecast = forecast_demand(sources, events, reader, start, choices, timezone)

    terminal.out.print(printable(wording.title_of(forecast)))
    terminal.out.print(wording.period_of(forecast))
    if out is None:
        # The table is plain text already, and the console would take seconds to lay out a long one.
        print(f"\n{wording.as_text(wording.rows_of(forecast, choices.step, by_beat=True))}\n", flush=True)
    elif out.suffix.lower() == ".csv":
        write_table(out, forecast.table)
    else:
        from nearcast.service.report.demand.page import write_demand_page

        write_demand_page(out, forecast)
    for sentence in wording.summary_of(forecast):
        terminal.out.print(printable(sentence))
    for message in dict.fromkeys(
        found.message for model in forecast.knowledge.targets.models for found in model.findings
    ):
        terminal.out.print(printable(f"Finding: {message}"))
    if out is not None:
        terminal.out.print(f"Wrote {out}.")
