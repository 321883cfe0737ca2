"""Commands that work on files alone."""

from pathlib import Path
from typing import Annotated

import typer

from nearcast.model.compiled.model_file import load_model
from nearcast.model.fit.registry import DEFAULT, MODULES
from nearcast.service.commands.options import (
    AsRecorded,
    Boundary,
    End,
    Events,
    ExcludePoint,
    ExcludeType,
    Json,
    ModelFile,
    Start,
    Timezone,
)
from nearcast.service.commands.reading import reads_incidents
from nearcast.service.output import terminal
from nearcast.service.output.paths import refuse_overwriting
from nearcast.service.workflows.reader import Reading


@reads_incidents
def fit(
    reading: Reading,
    events: Events,
    timezone: Timezone,
    target: Annotated[str, typer.Option(metavar="TYPE", help="The incident type to forecast.")],
    out: Annotated[Path, typer.Option(metavar="MODEL", help="Where to write the model.")],
    boundary: Boundary = None,
    cell_size: Annotated[float, typer.Option(metavar="METRES", help="The side of a cell.")] = 75,
    start: Start = None,
    end: End = None,
    report_delay: Annotated[
        str, typer.Option(metavar="DURATION", help="Use incidents only from this long after they happen.")
    ] = "0h",
    exclude_type: ExcludeType = None,
    exclude_point: ExcludePoint = None,
    as_recorded: AsRecorded = None,
    include_discovered: Annotated[
        bool, typer.Option("--include-discovered", help="Also learn from what patrols found. It feeds back.")
    ] = False,
    name: Annotated[str, typer.Option("--model", metavar="NAME", help=f"One of: {', '.join(MODULES)}.")] = DEFAULT,
    options: Annotated[
        list[str] | None, typer.Option("--set", metavar="NAME=VALUE", help="An option of that model. Repeat it.")
    ] = None,
    covariates: Annotated[
        Path | None, typer.Option(metavar="POLYGONS", help="Polygons for reinhart's background.")
    ] = None,
    decluster: Annotated[
        Path | None, typer.Option(metavar="CSV", help="Write each incident's likeliest origin.")
    ] = None,
) -> None:
    from nearcast.service.workflows import fitting

    refuse_overwriting(out, events, boundary, covariates, decluster, reading["type_map"])
    assignments = (option.partition("=") for option in options or ())
    model = fitting.fit(
        events,
        target,
        timezone=timezone,
        boundary=boundary,
        cell_size=cell_size,
        start=start,
        end=end,
        report_delay=report_delay,
        exclude_type=exclude_type,
        exclude_point=exclude_point,
        as_recorded=as_recorded,
        include_discovered=include_discovered,
        model=name,
        options={key.strip().replace("-", "_"): value.strip() for key, _, value in assignments},
        covariates=covariates,
        decluster=decluster,
        **reading,
    )
    model.save(out)
    terminal.out.print(f"{model}\nWrote {out}.")


def inspect(model: ModelFile, json: Json = False) -> None:
    from nearcast.model.compiled.summary import model_lines
    from nearcast.model.evaluate.scores import Estimate, with_interval
    from nearcast.service.output.describe import model_json

    loaded = load_model(model)
    if json:
        terminal.print_json(model_json(loaded))
        return
    width = max(map(len, loaded.fit.parameters), default=0)
    parameters = [
        f"  {name:<{width}}  {with_interval(Estimate(**value), '.4g')}"
        for name, value in model_json(loaded)["parameters"].items()
    ]
    terminal.out.print("\n".join([*model_lines(loaded), "Parameters:", *parameters]))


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
    horizon: Annotated[str, typer.Option(metavar="DURATION", help="The length of each forecast, such as 8h.")] = "1h",
    coverage: Annotated[
        list[float] | None, typer.Option(metavar="PERCENT", help="Share of cells to flag. Repeat it for several.")
    ] = None,
    top: Annotated[int, typer.Option(min=1, metavar="N", help="Cells on the list that people are given.")] = 100,
    timezone: Annotated[str | None, typer.Option(help="Zone of the file's times, if not the model's.")] = None,
    json: Json = False,
) -> None:
    from nearcast.model.evaluate.scores import TERMS
    from nearcast.service.output.describe import backtest_tables
    from nearcast.service.workflows import backtesting

    result = backtesting.backtest(
        model,
        events,
        start=start,
        end=end,
        report_delay=report_delay,
        horizon=horizon,
        coverage=coverage,
        top=top,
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
