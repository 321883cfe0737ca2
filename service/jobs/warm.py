"""Compiles every kernel into numba's cache, so that a new container starts quickly."""

import numpy as np

from nearcast.model.data.areas import Areas
from nearcast.model.data.grid import grid_over
from nearcast.model.data.times import DAY, EARLIEST
from nearcast.model.engine.attribution import Attribution
from nearcast.model.engine.engine import Engine
from nearcast.model.fit.default.method import fit_default
from nearcast.model.fit.training import prepare
from nearcast.model.products.choices import ListChoices, UnitChoice
from nearcast.model.products.demand.counts import counts_of
from nearcast.model.products.demand.forecasting import demand_later
from nearcast.model.products.lists import draw_up
from nearcast.model.products.patrols.routes import Dose, Tour
from nearcast.model.products.units.kinds import Unit
from nearcast.model.scanning.daily import DailyScans
from nearcast.model.simulate.synthetic import City


def warm() -> None:
    """Fit, forecast, list, plan, scan and explain a tiny simulated city, so that their kernels are compiled."""
    city = City(radius_m=500)
    start = EARLIEST + 30 * DAY
    incidents = city.simulate(start, start + 30 * DAY, seed=0)
    grid = grid_over(city.boundary(), 75)
    model = fit_default(prepare(incidents, grid, city.timezone, "burglary", None, None))
    whole_city = Areas(("",), np.array([city.boundary()]))
    engine = Engine(model)
    engine.add(model.history)
    engine.expected(model.end, hours=2)
    for choices in (ListChoices(2, places=UnitChoice(Unit.ZONE)), ListChoices(None, 1, whole_city)):
        draw_up(engine.expected(model.end), choices.on(grid, model.history))
    counts_of([demand_later(engine, model.end, model.end + DAY, model.end)()], model.end + np.array([0, DAY]))
    Tour(np.zeros((1, 2)), Dose(1, 15, 25)).timed([0], np.ones((1, 1)), 60, np.random.default_rng(0))
    scans = DailyScans(model, model.history, np.zeros((0, 2)))
    scans.scan(scans.window(model.end))
    Attribution(model, model.history).of(0, model.end)


if __name__ == "__main__":
    warm()
