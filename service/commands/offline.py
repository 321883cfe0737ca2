"""Commands that work on files alone."""

from difflib import get_close_matches
from pathlib import Path
from typing import Annotated

import typer

from nearcast.model.compiled.model_file import load_model, save_model
from nearcast.model.data.errors import NearcastError
from nearcast.service.commands.options import End, Events, Json, ModelFile, Start, Timezone, moment, refuse_overwriting
from nearcast.service.commands.reading import Reader, reads_incidents
from nearcast.service.durations import duration, horizon_hours
from nearcast.service.output import terminal


@reads_incidents
def fit(
    reader: Reader,
    events: Events,
    timezone: Timezone,
    target: Annotated[str, typer.Option(metavar="TYPE", help="The incident type to forecast.")],
    out: Annotated[Path, typer.Option(metavar="MODEL", help="Where to write the model.")],
    boundary: Annotated[
        Path | None, typer.Option(metavar="POLYGONS", help="The region. Without it, the incidents' own extent.")
    ] = None,
    cell_size: Annotated[float, typer.Option(metavar="METRES", help="The side of a cell.")] = 75,
    start: Start = None,
    end: End = None,
    report_delay: Annotated[
        str, typer.Option(metavar="DURATION", help="Use incidents only from this long after they happen.")
    ] = "0h",
    exclude_type: Annotated[
        list[str] | None, typer.Option(metavar="TYPE", help="Never learn from this type. Repeat it for several.")
    ] = None,
    include_discovered: Annotated[
        bool, typer.Option("--include-discovered", help="Also learn from what patrols found. It feeds back.")
    ] = False,
    name: Annotated[
        str, typer.Option("--model", metavar="NAME", help="Or reinhart, mohler, zhuang-mateu or gilmour-higham.")
    ] = "default",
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
    """Fit a model to past incidents."""
    from nearcast.model.data.grid import grid_around, grid_over
    from nearcast.model.data.incidents import normal_type
    from nearcast.model.data.screen import Screen
    from nearcast.model.data.times import EARLIEST, LATEST
    from nearcast.model.fit.fitting import Recipe, fit_model
    from nearcast.model.fit.registry import DEFAULT
    from nearcast.model.fit.training import prepare
    from nearcast.service.output.describe import model_lines
    from nearcast.service.output.tables import write_declustering
    from nearcast.service.reading.boundary_file import read_boundary, read_zones

    refuse_overwriting(out, events, boundary, covariates, decluster, reader.type_map)
    given = {
        key.strip().replace("-", "_"): value.strip() for key, _, value in (o.partition("=") for o in options or ())
    }
    recipe = Recipe.checked(name, given, read_zones(covariates) if covariates else None)
    if decluster is not None:
        refuse_overwriting(decluster, events, boundary, covariates)
        if name == DEFAULT:
            raise NearcastError("The default model has no parents and offspring. Choose a published one with --model.")
    first, last = moment(start, timezone), moment(end, timezone)
    screen = Screen(
        include_discovered, sorted({normal_type(name) for name in exclude_type or ()}), reader.groups(timezone)
    )
    grid = None if boundary is None else grid_over(read_boundary(boundary), cell_size)
    file = reader.read(events, timezone, grid, screen.excluded_types)
    incidents = file.incidents
    for absent in set(screen.excluded_types) - set(incidents.types):
        near = "".join(f" Did you mean {name!r}?" for name in get_close_matches(absent, incidents.types, 1))
        terminal.err.print(f"Warning: no incident has the type {absent!r}. It stays excluded from refits.{near}")
    if not len(incidents):
        raise NearcastError(f"Every report in {events} is withdrawn. Give a file with incidents.")
    counted = screen(incidents)
    in_period = counted.between(first or EARLIEST, last or LATEST)
    if grid is None:
        extent = in_period if len(in_period) else incidents
        grid = grid_around(extent.lon, extent.lat, cell_size)
    training = prepare(incidents, grid, timezone, target, first, last, duration(report_delay), screen)
    if screened := len(incidents) - len(counted):
        terminal.err.print(f"Leaving out {screened:,} that patrols discovered or that are of excluded types.")
    incidents = counted
    in_period = incidents.between(training.start, training.end)
    outside = int((grid.cell_of(in_period.lon, in_period.lat) < 0).sum())
    terminal.err.print(
        f"Using {len(training.history):,}. Left out: {len(incidents) - len(in_period):,} outside the period, "
        f"{outside:,} outside the region, {len(in_period) - outside - len(training.history):,} of rare types."
    )
    if not training.recorded.all():
        terminal.err.print(f"Ignoring {(~training.recorded).sum() / 24:.0f} days in which nothing was recorded.")
    with terminal.showing_progress() as progress:
        fitted = fit_model(training, recipe, progress=progress)
    model = fitted.model
    declustering = fitted.declustering
    save_model(model, out)
    if decluster is not None and declustering is not None:
        write_declustering(decluster, declustering, file)
    terminal.out.print("\n".join([*model_lines(model), f"Wrote {out}."]))


def inspect(model: ModelFile, json: Json = False) -> None:
    """Show a model's fit and parameters."""
    from nearcast.model.evaluate.backtest import Estimate
    from nearcast.service.output.describe import model_json, model_lines, with_interval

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
    reader: Reader,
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
    timezone: Annotated[str | None, typer.Option(help="Zone of the file's times, if not the model's.")] = None,
    json: Json = False,
) -> None:
    """Score a model hour by hour on the incidents after its fit, beside three baselines."""
    from nearcast.model.evaluate.backtest import COVERAGES
    from nearcast.model.evaluate.backtest import backtest as run
    from nearcast.service.output.describe import backtest_tables

    if not all(0 < percent <= 100 for percent in coverage or ()):
        raise NearcastError("--coverage is a percentage of the cells. Give more than 0 and at most 100.")
    loaded = load_model(model)
    zone = timezone or loaded.calendar.timezone
    first, last, delay_s = moment(start, zone), moment(end, zone), duration(report_delay)
    coverages = tuple(percent / 100 for percent in coverage) if coverage else COVERAGES
    incidents = reader.read(events, zone, loaded.grid, loaded.screen.excluded_types).incidents
    with terminal.showing_progress() as progress:
        result = run(loaded, incidents, first, last, delay_s, coverages, horizon_hours(horizon), progress)
    if json:
        terminal.print_json(result)
        return
    terminal.out.print(
        f"{result.incidents:,} incidents of {result.target} in {result.hours:,} hours from {result.start}. "
        "Intervals are 95%."
    )
    for table in backtest_tables(result):
        terminal.out.print(table)
