"""The public data that the benchmarks use. It is not in the repository: docs/benchmarks.md says where it goes."""

import os
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from nearcast.model.grid import Grid, grid_over
from nearcast.model.incidents import Incidents
from nearcast.model.training import Training, prepare
from nearcast.service.boundary_file import read_boundary
from nearcast.service.commands.options import moment
from nearcast.service.incident_file import read_incidents

DATA = Path(os.environ.get("BENCH_DATA", Path(__file__).parents[2] / "shared" / "data"))


@dataclass(frozen=True)
class Case:
    """Fitted from `dates[0]` to `dates[1]`, and tested from there to `dates[2]`."""

    name: str
    timezone: str
    target: str
    dates: tuple[str, str, str]

    @property
    def events(self) -> Path:
        if not DATA.is_dir():
            raise SystemExit(f"No data at {DATA}. Set BENCH_DATA; docs/benchmarks.md lists the files.")
        return DATA / f"{self.name}.csv.gz"

    @property
    def boundary(self) -> Path:
        return DATA / f"{self.name}.boundary.geojson"

    @property
    def times(self) -> list[int]:
        return [moment(date, self.timezone) or 0 for date in self.dates]

    @cached_property
    def rows(self) -> Incidents:
        return read_incidents(self.events, self.timezone).incidents

    @cached_property
    def incidents(self) -> Incidents:
        """Without rows that repeat another's time, place and type."""
        first = np.unique(self.rows.rows[["time", "lon", "lat", "kind"]], return_index=True)[1]
        return self.rows[first]

    def grid(self, cell_m: float = 75) -> Grid:
        return grid_over(read_boundary(self.boundary), cell_m)

    def training(self, cell_m: float = 75, incidents: Incidents | None = None) -> Training:
        incidents = self.incidents if incidents is None else incidents
        return prepare(incidents, self.grid(cell_m), self.timezone, self.target, *self.times[:2])


CHICAGO = Case("chicago", "America/Chicago", "burglary", ("2015-01-01", "2016-01-01", "2016-04-01"))
ST_LOUIS = Case("stlouis", "America/Chicago", "motor vehicle theft", ("2015-01-01", "2017-01-01", "2017-07-01"))
CASTELLON = Case("castellon", "Europe/Madrid", "robbery", ("2012-01-01", "2013-07-01", "2013-12-31"))
