"""`nearcast.fit`."""

import os
from collections.abc import Mapping, Sequence
from difflib import get_close_matches
from pathlib import Path
from typing import Any, Unpack

from nearcast.model.compiled.definition import Model
from nearcast.model.data.errors import NearcastError
from nearcast.model.data.grid import Grid, grid_around, grid_over
from nearcast.model.data.incidents import Incidents, normal_type
from nearcast.model.data.screen import Screen
from nearcast.model.data.times import EARLIEST, LATEST
from nearcast.model.fit.fitting import Recipe, fit_model
from nearcast.model.fit.registry import DEFAULT, method_named
from nearcast.model.fit.training import Training, prepare
from nearcast.service.durations import HowLong, duration
from nearcast.service.library.arguments import incidents_source, timezone_of
from nearcast.service.library.reader import Reader, Reading, as_names
from nearcast.service.library.voice import Voice, public
from nearcast.service.moments import When, moment
from nearcast.service.output.paths import refuse_overwriting
from nearcast.service.output.tables import write_declustering
from nearcast.service.reading.boundary_file import read_boundary, read_zones
from nearcast.service.reading.sources import source_of


@public
def fit(
    incidents: Any,
    target: str,
    *,
    timezone: str | None = None,
    boundary: Any = None,
    cell_size: float = 75,
    start: When | None = None,
    end: When | None = None,
    report_delay: HowLong = "0h",
    exclude_type: str | Sequence[str] | None = None,
    include_discovered: bool = False,
    model: str = DEFAULT,
    options: Mapping[str, Any] | None = None,
    covariates: Any = None,
    decluster: str | os.PathLike[str] | None = None,
    quiet: bool = False,
    **reading: Unpack[Reading],
) -> Model:
    """Fit a model of one type of incident. It learns from the other types too.

    A fit needs at least 50 incidents of the target type over 14 days.

    Args:
        incidents: A table from `read_incidents`, or anything that it can read.
        target: The type to forecast. Case and spacing do not matter.
        timezone: The region's IANA zone. It may be left out for a table whose times carry it.
        boundary: The region, as the path of a file of polygons, a GeoDataFrame, or a shapely polygon in degrees.
            Without it, the region is the incidents' own extent.
        cell_size: The side of a cell, in metres.
        start: The first time to learn from, as text, a date or a datetime. A time without an offset is local.
        end: The time to stop before, likewise. Forecasts begin there. The default is the end of the incidents.
        report_delay: How long after it happens an incident is first used, such as "12h" or a timedelta.
        exclude_type: A type, or several, that the model must never learn from.
        include_discovered: Whether to learn from what patrols found too. Forecasts then feed back into themselves.
        model: The method: "default", "reinhart", "mohler", "zhuang-mateu" or "gilmour-higham".
        options: That method's options by name, as `nearcast fit --set` takes them.
        covariates: Polygons with numeric properties for the background of "reinhart", as a path or a GeoDataFrame.
        decluster: A CSV to write with each incident's likeliest origin. The default method has none.
        quiet: Whether to leave out the account, on standard error, of what was used and what was left out.
        **reading: The keywords of `read_incidents`.

    Returns:
        The model. Printing it says how the fit went.

    Example:
        >>> model = nearcast.fit(incidents, target="burglary", end="2016-03-10")
        >>> model.target
        'burglary'
    """
    voice = Voice(quiet)
    reader = Reader.of(reading, voice)
    source = incidents_source(incidents)
    zone = timezone_of(source, timezone, voice)
    outline = None if boundary is None else source_of(boundary, "the boundary")
    polygons = None if covariates is None else source_of(covariates, "the covariates")
    recipe = Recipe.checked(model, dict(options or {}), None if polygons is None else read_zones(polygons))
    if decluster is not None:
        refuse_overwriting(Path(decluster), source, outline, polygons, reader.type_map_file)
        if not method_named(model).declusters:
            raise NearcastError(f"The {model} model has no parents and offspring. Choose a published one with --model.")
    first = moment(start, zone)
    last = moment(end, zone)
    delay_s = duration(report_delay)
    screen = Screen(include_discovered, sorted(set(map(normal_type, as_names(exclude_type)))), reader.groups(zone))
    grid = None if outline is None else grid_over(read_boundary(outline), cell_size)

    file = reader.read(source, zone, grid, screen.excluded_types)
    _warn_of_absent_types(screen.excluded_types, file.incidents, voice)
    if not len(file.incidents):
        raise NearcastError(f"Every report in {source} is withdrawn. Give a file with incidents.")
    grid = grid or _grid_around(file.incidents, screen, first, last, cell_size)
    training = prepare(file.incidents, grid, zone, target, first, last, delay_s, screen)
    _say_what_is_left_out(file.incidents, training, voice)
    with voice.progress() as progress:
        fitted = fit_model(training, recipe, progress=progress)
    if decluster is not None and fitted.declustering is not None:
        write_declustering(Path(decluster), fitted.declustering, file)
    return fitted.model


def _grid_around(incidents: Incidents, screen: Screen, first: int | None, last: int | None, cell_m: float) -> Grid:
    """Around the incidents that the fit will use. If there are none, `prepare` will say why."""
    used = screen(incidents).between(first or EARLIEST, last or LATEST)
    extent = used if len(used) else incidents
    return grid_around(extent.lon, extent.lat, cell_m)


def _warn_of_absent_types(excluded: list[str], incidents: Incidents, voice: Voice) -> None:
    for absent in sorted(set(excluded) - set(incidents.types)):
        near = "".join(f" Did you mean {name!r}?" for name in get_close_matches(absent, incidents.types, 1))
        voice.say(f"Warning: no incident has the type {absent!r}. It stays excluded from refits.{near}")


def _say_what_is_left_out(incidents: Incidents, training: Training, voice: Voice) -> None:
    counted = training.screen(incidents)
    if screened := len(incidents) - len(counted):
        voice.say(f"Leaving out {screened:,} that patrols discovered or that are of excluded types.")
    in_period = counted.between(training.start, training.end)
    outside = int((training.grid.cell_of(in_period.lon, in_period.lat) < 0).sum())
    voice.say(
        f"Using {len(training.history):,}. Left out: {len(counted) - len(in_period):,} outside the period, "
        f"{outside:,} outside the region, {len(in_period) - outside - len(training.history):,} of rare types."
    )
    if not training.recorded.all():
        voice.say(f"Ignoring {(~training.recorded).sum() / 24:.0f} days in which nothing was recorded.")
