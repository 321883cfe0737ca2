"""Commands that work on files alone."""

from pathlib import Path
from typing import Annotated, Any

import typer

from nearcast.model.compiled.model_file import load_model
from nearcast.model.products.units.kinds import Unit
from nearcast.service.commands.fit_flags import fits_a_model
from nearcast.service.commands.options import (
    Beats,
    End,
    Events,
    Exclusions,
    Horizon,
    Json,
    Length,
    ListUnit,
    ModelFile,
    NameField,
    PerBeat,
    Radius,
    Resolution,
    Sites,
    Start,
    StreetField,
    Streets,
    Timezone,
    Weights,
)
from nearcast.service.commands.reading import reads_incidents
from nearcast.service.output import terminal
from nearcast.service.output.paths import refuse_overwriting
from nearcast.service.workflows.reader import Reading


@reads_incidents
@fits_a_model()
def fit(
    reading: Reading,
    fitting: dict[str, Any],
    events: Events,
    timezone: Timezone,
    target: Annotated[str, typer.Option(metavar="TYPE", help="The incident type to forecast.")],
    out: Annotated[Path, typer.Option(metavar="MODEL", help="Where to write the model.")],
) -> None:
    from nearcast.service.workflows.fitting import fit as run

    refuse_overwriting(out, events, *fitting.values(), reading["type_map"])
    model = run(events, target, timezone=timezone, **fitting, **reading)
    model.save(out)
    terminal.out.print(f"{model}\nWrote {out}.")


def inspect(model: ModelFile, json: Json = False) -> None:
    from nearcast.model.compiled.definition import model_lines
    from nearcast.model.evaluate.scores import Estimate, with_interval
    from nearcast.service.output.describe import calendar_lines, model_json

    loaded = load_model(model)
    if json:
        terminal.print_json(model_json(loaded))
        return
    width = max(map(len, loaded.fit.parameters), default=0)
    parameters = [
        f"  {name:<{width}}  {with_interval(Estimate(**value), '.4g')}"
        for name, value in model_json(loaded)["parameters"].items()
    ]
    terminal.out.print("\n".join([*model_lines(loaded), *calendar_lines(loaded), "Parameters:", *parameters]))


@reads_incidents
def backtest(
    reading: Reading,
    model: ModelFile,
    events: Events,
    start: Start = None,
    end: End = None,
    report_delay: Annotated[
        str, typer.Option(metavar="DURATION", help="Hold each incident back this long, such as 24h.")
    ] = "0h",
    horizon: Horizon = "1h",
    coverage: Annotated[
        list[float] | None, typer.Option(metavar="PERCENT", help="Share of cells to score. Repeat it for several.")
    ] = None,
    top: Annotated[int, typer.Option(min=1, metavar="N", help="Places on the list that people are given.")] = 100,
    unit: ListUnit = Unit.CELL,
    radius: Radius = None,
    sites: Sites = None,
    length: Length = None,
    resolution: Resolution = None,
    also: Annotated[
        list[Path] | None, typer.Option(metavar="MODEL", help="Score one list of this target too. Repeat it.")
    ] = None,
    weights: Weights = None,
    streets: Streets = None,
    street_field: StreetField = None,
    beats: Beats = None,
    name_field: NameField = None,
    per_beat: PerBeat = None,
    exclusions: Exclusions = None,
    timezone: Annotated[str | None, typer.Option(help="Zone of the file's times, if not the model's.")] = None,
    json: Json = False,
) -> None:
    from nearcast.model.evaluate.scores import TERMS
    from nearcast.service.output.describe import backtest_tables
    from nearcast.service.workflows import backtesting

    result = backtesting.backtest(
        [model, *(also or ())],
        events,
        start=start,
        end=end,
        report_delay=report_delay,
        horizon=horizon,
        coverage=coverage,
        top=top,
        unit=unit,
        radius=radius,
        sites=sites,
        length=length,
        resolution=resolution,
        weights=weights,
        streets=streets,
        street_field=street_field,
        beats=beats,
        name_field=name_field,
        per_beat=per_beat,
        exclusions=exclusions,
        timezone=timezone,
        **reading,
    )
    if json:
        terminal.print_json(result)
        return
    terminal.out.print("\n".join([*result.verdict, "", result.headline()]))
    for table in backtest_tables(result):
        terminal.out.print(table)
    terminal.out.print("\n".join(TERMS))
