"""The public data that the benchmarks use.

It is not in the repository: docs/explanation/benchmarks.md says where it goes.
"""

import os
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import numpy as np

from nearcast.model.compiled.definition import Model
from nearcast.model.data.grid import Grid, grid_over
from nearcast.model.data.incidents import Incidents
from nearcast.model.data.screen import Screen
from nearcast.model.data.times import HOUR
from nearcast.model.evaluate.backtest import CELL_COUNTS, scores_of
from nearcast.model.evaluate.scores import Scores
from nearcast.model.evaluate.walk import Walk, walk_forward
from nearcast.model.fit.flaws.kinds import MENDED
from nearcast.model.fit.training import prepare
from nearcast.model.fit.training_set import Training
from nearcast.service.moments import moment
from nearcast.service.reading.incident_file import read_incidents
from nearcast.service.reading.shapes.boundary_file import read_boundary

DATA = Path(os.environ.get("BENCH_DATA", Path(__file__).parents[2] / "shared" / "data"))


@dataclass(frozen=True)
class Case:
    """Fitted from `dates[0]` to `dates[1]`, and tested from there to `dates[2]`."""

    name: str
    timezone: str
    target: str
    dates: tuple[str, str, str]
    cell_m: float = 75
    earlier: str | None = None
    """The name of a file with the years before."""

    @property
    def events(self) -> Path:
        if not DATA.is_dir():
            raise SystemExit(f"No data at {DATA}. Set BENCH_DATA; docs/explanation/benchmarks.md lists the files.")
        return DATA / f"{self.name}.csv.gz"

    @property
    def boundary(self) -> Path:
        return DATA / f"{self.name}.boundary.geojson"

    @property
    def times(self) -> list[int]:
        return [moment(date, self.timezone) or 0 for date in self.dates]

    @property
    def rows(self) -> Incidents:
        return _read(self._files, self.timezone)[0]

    @property
    def incidents(self) -> Incidents:
        """Without rows that repeat another's time, place and type."""
        return _read(self._files, self.timezone)[1]

    @property
    def _files(self) -> tuple[Path, ...]:
        return (self.events,) if self.earlier is None else (DATA / f"{self.earlier}.csv.gz", self.events)

    def training(
        self,
        cell_m: float | None = None,
        incidents: Incidents | None = None,
        report_delay_s: int = 0,
        mended: bool = True,
    ) -> Training:
        incidents = self.incidents if incidents is None else incidents
        incidents = incidents[incidents.reported < self.times[1]]
        grid = _grid(self.boundary, cell_m or self.cell_m)
        screen = Screen(as_recorded=[] if mended else list(MENDED))
        return prepare(incidents, grid, self.timezone, self.target, *self.times[:2], report_delay_s, screen)


@cache
def _read(files: tuple[Path, ...], timezone: str) -> tuple[Incidents, Incidents]:
    rows = Incidents.joined([read_incidents(file, timezone).incidents for file in files])
    return rows, rows[np.unique(rows.rows[["time", "lon", "lat", "type_index"]], return_index=True)[1]]


@cache
def _grid(boundary: Path, cell_m: float) -> Grid:
    return grid_over(read_boundary(boundary), cell_m)


def evaluate(case: Case, model: Model, delay_s: int = 0) -> tuple[Walk, Scores]:
    """Hourly forecasts through the case's test period, scored at 1% and 10% of the cells."""
    start, split, end = case.times
    flat_rate = (
        len(model.counted(case.incidents).with_types([model.target]).between(start, split)) * HOUR / (split - start)
    )
    known = case.incidents.between(model.start, split - delay_s)
    later = case.incidents.between(split - delay_s, end)
    walk = walk_forward(model, known, later, split, end, delay_s)
    return walk, scores_of(model.name, walk, {CELL_COUNTS: walk}, flat_rate, (0.01, 0.1))


CHICAGO = Case("chicago", "America/Chicago", "burglary", ("2015-01-01", "2016-01-01", "2016-04-01"))
ST_LOUIS = Case("stlouis", "America/Chicago", "motor vehicle theft", ("2015-01-01", "2017-01-01", "2017-07-01"))
CASTELLON = Case("castellon", "Europe/Madrid", "robbery", ("2012-01-01", "2013-07-01", "2013-12-31"))
CHICAGO_LONG = replace(CHICAGO, dates=("2009-01-01", "2016-01-01", "2016-04-01"), earlier="chicago_2009_2013")
WASHINGTON = Case("dc", "America/New_York", "theft from auto", ("2017-01-01", "2017-09-01", "2017-12-01"))
WARD_8 = Case("dc_ward8", "America/New_York", "theft other", ("2013-01-01", "2016-10-01", "2017-10-01"))
MONTGOMERY = Case("montco", "America/New_York", "ems", ("2016-01-01", "2017-01-01", "2017-04-01"), 250)
BARCELONA = Case("barcelona", "Europe/Madrid", "slight injury", ("2014-01-01", "2019-01-01", "2019-07-01"))
