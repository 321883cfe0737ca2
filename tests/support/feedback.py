"""A town whose two halves have the same true incidents, and whose patrols follow the forecasts.

The west is the mirror image of the east, address for address. The public reports some incidents. One that is
not reported is discovered if a patrol is in its cell in its hour. Before forecasting begins, patrols keep to the west.
"""

from dataclasses import dataclass

import numpy as np

from nearcast.model.data.arrays import top_cells
from nearcast.model.data.grid import grid_over
from nearcast.model.data.incidents import Incidents
from nearcast.model.data.screen import Screen
from nearcast.model.data.times import DAY, HOUR
from nearcast.model.engine.engine import Engine
from nearcast.model.fit.default.method import fit_default
from nearcast.model.fit.training import prepare
from nearcast.model.simulate.synthetic import City
from tests.support.town import START

CITY = City(radius_m=1500)
ADDRESSES = 200
PER_DAY = 30
PATROLS = 40
HISTORY_DAYS = 90
REFIT_DAYS = 30


@dataclass(frozen=True)
class Month:
    """Shares of the flags in the west, of true incidents in flagged cells, and of recorded ones in flagged cells."""

    west: float
    true_hits: float
    recorded_hits: float


def simulate(seed, months, counts_discovered, reported=(0.3, 0.3)):
    """`reported` is the chance of a report in the west and in the east."""
    rng = np.random.default_rng(seed)
    grid = grid_over(CITY.boundary(), 75)
    places = 0.95 * CITY.radius_m * np.sqrt(rng.random(ADDRESSES)) * np.exp(1j * rng.uniform(-1.5, 1.5, ADDRESSES))
    lon, lat = CITY._degrees(np.concatenate([-places.conj(), places])).T
    appeal = np.tile(rng.gamma(4, size=ADDRESSES), 2)
    cells = grid.cell_of(lon, lat)
    in_west = grid.centres()[0] < CITY.lon
    split = START + HISTORY_DAYS * DAY
    end = split + months * REFIT_DAYS * DAY
    times = np.sort(rng.integers(START, end, rng.poisson(PER_DAY * (end - START) / DAY)))
    at = rng.choice(len(appeal), len(times), p=appeal / appeal.sum())
    unreported = rng.random(len(times)) > np.where(at < ADDRESSES, *reported)
    incidents = Incidents.of(times, lon[at], lat[at], ["incident"] * len(times), discovered=unreported)
    patrolled = np.isin(at, rng.choice(ADDRESSES, PATROLS, replace=False)) & (times < split)

    found = []
    for start in range(split, end, REFIT_DAYS * DAY):
        records = incidents[~unreported | patrolled]
        training = prepare(records, grid, CITY.timezone, "incident", START, start, screen=Screen(counts_discovered))
        engine = Engine(fit_default(training))
        west = []
        engine.add(training.history)
        for hour in range(start, start + REFIT_DAYS * DAY, HOUR):
            flags = top_cells(engine.expected(hour), PATROLS)
            now = slice(*np.searchsorted(times, [hour, hour + HOUR]))
            patrolled[now] = np.isin(cells[at[now]], flags)
            engine.add(incidents[now][~unreported[now] | patrolled[now]])
            west.append(in_west[flags].mean())
        own = (times >= start) & (times < start + REFIT_DAYS * DAY)
        found.append(Month(np.mean(west), patrolled[own].mean(), patrolled[own & (~unreported | patrolled)].mean()))
    return found
