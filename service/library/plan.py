"""The choices of a fit, checked once, so that one file can be fitted up to several times."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from difflib import get_close_matches
from pathlib import Path
from typing import Any, Self

import polars as pl

from nearcast.model.data.errors import NearcastError
from nearcast.model.data.grid import Grid, grid_around, grid_over
from nearcast.model.data.incidents import Incidents, normal_type
from nearcast.model.data.screen import Screen
from nearcast.model.data.times import EARLIEST, LATEST, zone_named
from nearcast.model.fit.fitting import Recipe, fit_model
from nearcast.model.fit.interface import Fitted
from nearcast.model.fit.training import Training, prepare
from nearcast.model.naming.addresses import places_from
from nearcast.service.durations import HowLong, duration
from nearcast.service.library.reader import Reader, as_names
from nearcast.service.library.voice import Voice
from nearcast.service.reading.incident_file import IncidentFile
from nearcast.service.reading.shapes.boundary_file import read_boundary
from nearcast.service.reading.sources import Source, source_of

DEFAULT_CELL_M = 75


@dataclass(frozen=True, eq=False)
class Plan:
    """Without a `grid`, one of `cell_m` is laid around the incidents."""

    target: str
    timezone: str
    grid: Grid | None
    cell_m: float
    screen: Screen
    report_delay_s: int
    recipe: Recipe = field(default_factory=Recipe)

    @classmethod
    def of(
        cls,
        target: str,
        timezone: str,
        reader: Reader,
        *,
        boundary: Any,
        cell_size: float | None,
        exclude_type: str | Sequence[str] | None,
        report_delay: HowLong | None,
        include_discovered: bool = False,
    ) -> Self:
        """From the arguments of `nearcast.fit`, where None stands for the default."""
        zone_named(timezone)
        cell_m = DEFAULT_CELL_M if cell_size is None else cell_size
        excluded = sorted(set(map(normal_type, as_names(exclude_type))))
        screen = Screen(include_discovered, excluded, reader.groups(timezone))
        grid = None if boundary is None else grid_over(read_boundary(source_of(boundary, "the boundary")), cell_m)
        return cls(normal_type(target), timezone, grid, cell_m, screen, duration(report_delay or 0))

    def read(self, source: Source | list[Path], reader: Reader) -> IncidentFile:
        file = reader.read(source, self.timezone, self.grid, self.screen.excluded_types, self.target)
        _warn_of_absent_types(self.screen.excluded_types, file.incidents, reader.voice)
        if not len(file.incidents):
            raise NearcastError("Every report is withdrawn. Give a file with incidents.")
        return file

    def fit(self, file: IncidentFile, voice: Voice, start: int | None = None, end: int | None = None) -> Fitted:
        """With an `end`, the model learns only what had been reported by then."""
        if end is not None and (late := (file.incidents.time < end) & (file.report_times >= end)).any():
            voice.say(f"Leaving out {late.sum():,} that were reported only after the end.")
            file = file.only(~late)
        return self.fit_incidents(file.incidents, file.addresses, voice, start, end)

    def fit_incidents(
        self,
        incidents: Incidents,
        addresses: pl.Series | None,
        voice: Voice,
        start: int | None = None,
        end: int | None = None,
    ) -> Fitted:
        grid = self.grid or _grid_around(incidents, self.screen, start, end, self.cell_m)
        training = prepare(incidents, grid, self.timezone, self.target, start, end, self.report_delay_s, self.screen)
        _say_what_is_left_out(incidents, training, voice)
        with voice.progress() as progress:
            fitted = fit_model(training, self.recipe, progress=progress)
        if addresses is None:
            return fitted
        past = incidents.time < training.end
        places = places_from(grid.cell_of(incidents.lon[past], incidents.lat[past]), addresses.filter(past).to_list())
        return replace(fitted, model=replace(fitted.model, places=places))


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
