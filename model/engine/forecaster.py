"""The library's way into the engine."""

import numpy as np
from numpy.typing import ArrayLike

from nearcast.model.compiled.definition import Model
from nearcast.model.data.arrays import Floats, Ints
from nearcast.model.data.errors import NearcastError
from nearcast.model.data.incidents import Incidents
from nearcast.model.data.times import to_seconds
from nearcast.model.engine.engine import Engine
from nearcast.model.engine.overlap import Overlap


def incidents_from(times: ArrayLike, lon: ArrayLike, lat: ArrayLike, types: ArrayLike) -> Incidents:
    """Incidents from a caller's columns, which must be of one length. Single values stand for one incident."""
    columns = [np.atleast_1d(column) for column in (to_seconds(times), lon, lat, types)]
    if len({column.shape for column in columns}) > 1 or columns[0].ndim > 1:
        shapes = ", ".join(str(column.shape) for column in columns)
        raise NearcastError(f"times, lon, lat and types need one entry for each incident, not {shapes}.")
    seconds, longitudes, latitudes, names = columns
    return Incidents.of(seconds, longitudes, latitudes, names.astype(str).tolist())


class Forecaster:
    """Forecasts for every cell, from a model that is given incidents as they come. Its times are datetime64 in UTC.

    It starts where the fit ended, with the fit's incidents applied.

    Args:
        model: A fitted model.

    Example:
        >>> forecaster = nearcast.model.Forecaster(model)
    """

    def __init__(self, model: Model) -> None:
        self._overlap = Overlap(model)
        self._engine = Engine(model)
        self._engine.add(model.history)
        self._engine.advance(model.end)

    def observe(
        self, times: ArrayLike, lon: ArrayLike, lat: ArrayLike, types: ArrayLike, reported: ArrayLike | None = None
    ) -> None:
        """Add incidents, in any order.

        Places outside the grid, types that the model does not use, and times before the fit's period are ignored.
        So is an incident with the same second, cell and type as one that the model was fitted on. You may therefore
        pass a whole file that overlaps the fit. An incident from after the fit counts each time that it is given.

        Args:
            times: When each incident happened.
            lon: Longitudes, in WGS 84 degrees.
            lat: Latitudes, likewise.
            types: The type of each, as text. Case and spacing do not matter.
            reported: When each report was made. A forecast uses only those made before its start. Without this, or
                where it is NaT, a report counts as made when the incident happened.

        Example:
            >>> forecaster = nearcast.model.Forecaster(model)
            >>> lon, lat = model.grid.centres()
            >>> forecaster.observe(np.array(["2016-03-10T09:15"], "datetime64[m]"), lon[:1], lat[:1], ["burglary"])
        """
        incidents = incidents_from(times, lon, lat, types)
        if reported is not None:
            incidents.rows["reported"] = _report_times(reported, incidents)
        self._engine.add(incidents[self._overlap.is_news(incidents)])

    def expected(self, start: np.datetime64, hours: int = 1, *, known_until: np.datetime64 | None = None) -> Floats:
        """The expected number of target incidents in each cell, given what was known before `start`.

        Incidents that were observed for `start` or later are held until a later forecast needs them. Once one has
        been used, forecasts cannot go back before it. So ask for hours in order.

        Args:
            start: When the forecast begins. It must not be before the end of the fit.
            hours: Its length. A longer one counts the offspring of incidents that have not happened yet.
            known_until: When the observed records end, if that is before `start`. The hours between are then taken as
                unknown. Without it, an hour from which nothing was observed had no incident.

        Returns:
            One number for each cell, in the order of `model.grid.centres()`.

        Example:
            >>> forecaster = nearcast.model.Forecaster(model)
            >>> forecaster.expected(np.datetime64("2016-03-10T10:00"), hours=8).shape == (len(model.grid),)
            True
        """
        records_end = None if known_until is None else int(to_seconds(known_until))
        return self._engine.expected(int(to_seconds(start)), hours, records_end)


def _report_times(reported: ArrayLike, incidents: Incidents) -> Ints:
    """When each incident was reported, in seconds. Where `reported` is NaT, that is when the incident happened."""
    given = np.atleast_1d(reported)
    if given.shape != incidents.time.shape:
        raise NearcastError(f"reported needs one entry for each of the {len(incidents)} incidents, not {given.shape}.")
    known = ~np.isnat(given) if given.dtype.kind == "M" else np.ones(len(given), bool)
    seconds = incidents.time.copy()
    seconds[known] = to_seconds(given[known])
    return seconds
