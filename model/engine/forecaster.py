"""The library's way into the engine."""

import numpy as np
from numpy.typing import ArrayLike

from nearcast.model.compiled.definition import Model
from nearcast.model.data.arrays import Floats
from nearcast.model.data.errors import NearcastError
from nearcast.model.data.incidents import Incidents
from nearcast.model.data.times import to_seconds
from nearcast.model.engine.engine import Engine


def incidents_from(times: ArrayLike, lon: ArrayLike, lat: ArrayLike, types: ArrayLike) -> Incidents:
    columns = [np.atleast_1d(column) for column in (to_seconds(times), lon, lat, types)]
    if len({column.shape for column in columns}) > 1 or columns[0].ndim > 1:
        shapes = ", ".join(str(column.shape) for column in columns)
        raise NearcastError(f"times, lon, lat and types need one entry for each incident, not {shapes}.")
    return Incidents.of(columns[0], columns[1], columns[2], columns[3].astype(str).tolist())


class Forecaster:
    """Hourly forecasts from a model. It starts where the fit ended, with the fit's incidents applied."""

    def __init__(self, model: Model) -> None:
        self._engine = Engine(model)
        self._engine.add(model.history)
        self._engine.advance(model.end)

    def observe(self, times: ArrayLike, lon: ArrayLike, lat: ArrayLike, types: ArrayLike) -> None:
        """Add incidents, in any order. `times` are datetime64 in UTC.

        Places outside the grid and types that the model does not use are ignored.
        """
        self._engine.add(incidents_from(times, lon, lat, types))

    def expected(self, start: np.datetime64, hours: int = 1) -> Floats:
        """Expected target incidents in each cell in the `hours` from `start`, given those before `start`.

        A horizon of more than an hour counts the offspring of incidents that have not happened yet.
        Incidents observed for `start` or later are held until a later forecast needs them. Once one has
        been used, forecasts cannot go back before it.
        """
        return self._engine.expected(int(to_seconds(start)), hours)
