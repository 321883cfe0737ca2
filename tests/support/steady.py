"""A town whose hourly rate is known exactly, for the tests of counts. Its incidents lie anywhere, and breed nothing."""

import numpy as np

from nearcast.model.data.incidents import Incidents
from nearcast.model.data.times import DAY, HOUR, to_local
from nearcast.model.fit.default.method import fit_default
from nearcast.model.fit.training import prepare
from tests.support import town
from tests.support.sharing import built_once

RATE = 2.5  # for each hour
START = town.local("2015-06-01")
SPLIT = town.local("2016-03-01")
CELL_M = 400


def incidents(multipliers=np.ones_like, start=START, end=SPLIT, seed=0):
    """`multipliers` takes the starts of the hours. Whatever the end, the hours before `SPLIT` come out the same."""
    counts_rng, places_rng = np.random.default_rng(seed).spawn(2)
    hours = np.arange(start, end, HOUR)
    times = np.repeat(hours, counts_rng.poisson(RATE * multipliers(hours)))
    east, north, within = places_rng.random((len(times), 3)).T
    lon, lat = town.CITY.lon + (east - 0.5) / 70, town.CITY.lat + (north - 0.5) / 90
    return Incidents.of(times + (within * HOUR).astype(int), lon, lat, ["call"] * len(times))


def days_of(hours):
    return to_local(hours, town.CITY.timezone) // DAY


def on_days(factors):
    """Multipliers with a factor for each of some dates, as in {"2015-12-25": 0.3}."""
    by_day = {int(np.datetime64(date).astype(int)): factor for date, factor in factors.items()}
    return lambda hours: np.array([by_day.get(day, 1) for day in days_of(hours).tolist()])


def training(incidents, start=START, end=SPLIT, timezone=town.CITY.timezone, **choices):
    return prepare(incidents, town.grid(CELL_M), timezone, "call", start, end, advises=False, **choices)


@built_once
def model():
    return fit_default(training(incidents()))
