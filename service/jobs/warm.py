"""Compiles every kernel into numba's cache, so that a new container starts quickly."""

from nearcast.model.data.grid import grid_over
from nearcast.model.data.times import DAY, EARLIEST
from nearcast.model.engine.attribution import Attribution
from nearcast.model.engine.engine import Engine
from nearcast.model.fit.default.method import fit_default
from nearcast.model.fit.training import prepare
from nearcast.model.simulate.synthetic import City


def warm() -> None:
    """Fit, forecast and explain a tiny simulated city, so that the kernels on those paths are compiled."""
    city = City(radius_m=500)
    start = EARLIEST + 30 * DAY
    incidents = city.simulate(start, start + 30 * DAY, seed=0)
    grid = grid_over(city.boundary(), 75)
    model = fit_default(prepare(incidents, grid, city.timezone, "burglary", None, None))
    engine = Engine(model)
    engine.add(model.history)
    engine.expected(model.end, hours=2)
    Attribution(model, model.history).of(0, model.end)


if __name__ == "__main__":
    warm()
