"""The town's incidents with times of report, whose true distributions are known."""

import numpy as np
from scipy.stats import lognorm

from nearcast.model.data.times import DAY, HOUR, from_local, to_local
from tests.support import town
from tests.support.sharing import built_once

MEDIAN_HOURS = {"burglary": 12, "theft": 2, "noise": 0.2}
BATCH_HOUR = 6


def truth(name):
    """The distribution of a type's delays, in hours."""
    return lognorm(1.5, scale=MEDIAN_HOURS.get(name, 0.2))


def slowly(incidents, seed=0):
    medians = np.array([truth(name).median() for name in incidents.types])[incidents.rows["type_index"]]
    hours = medians * np.random.default_rng(seed).lognormal(0, 1.5, len(incidents))
    return town.changed(incidents, reported=incidents.time + hours * HOUR)


def nightly(incidents, days_behind=0):
    """Each day's incidents come together the next morning."""
    days = to_local(incidents.time, town.CITY.timezone) // DAY + 1 + days_behind
    return town.changed(incidents, reported=from_local(days * DAY + BATCH_HOUR * HOUR, town.CITY.timezone))


def weekly_lag(incidents):
    return nightly(incidents, days_behind=6)


@built_once
def incidents(how):
    return how(town.incidents())


@built_once
def model(how):
    """It is fitted on what had been reported by the split."""
    return town.fit(incidents(how)[incidents(how).reported < town.SPLIT], cell_m=150)
