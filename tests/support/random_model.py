"""Models with arbitrary numbers, which exercise every part of the engine."""

import numpy as np
import shapely

from nearcast.model.compiled.calendar import Calendar, daily
from nearcast.model.compiled.definition import Model
from nearcast.model.compiled.parts import FitSummary, Layer, Level
from nearcast.model.compiled.stencils import gaussian_stencil
from nearcast.model.data.grid import grid_over
from nearcast.model.data.incidents import Incidents
from nearcast.model.data.times import DAY, HOUR
from tests.support import town

RING = shapely.Point(10, 50).buffer(0.005).difference(shapely.Point(10.001, 50).buffer(0.002))
GRID = grid_over(RING, 75)
T0 = town.local("2016-03-01")


def random_incidents(rng, count, start, end):
    lon, lat = rng.uniform(-0.006, 0.006, (2, count)) + np.array([[10], [50]])
    times = rng.integers(start, end, count)
    times[::2] -= times[::2] % HOUR
    return Incidents.of(times, lon, lat, rng.choice(["a", "b", "unused"], count).tolist())


def random_model(rng, timezone="America/Chicago", product=True, delay_s=0):
    def weights():
        return rng.random((2, 3)) * (rng.random((2, 3)) < 0.7)

    layers = [Layer(weights(), decay) for decay in (0.05, 1, 45)]
    layers += [Layer(weights(), rate=0.3), Layer(weights(), rate=0.2, takes=daily(4, 16), reads=daily(2, 20))]
    layers += [Layer(weights(), rate=50.0, factor=1), Layer(300 * weights(), 3, factor=2)] if product else []
    slots = np.array([daily(), daily(), daily(6, 12)])
    level = Level(0.1, np.array([0.2, 5, 30]), rng.random((3, 2)) / 5, slots, rng.random(3) / 9, np.full(2, 0.1), 2)
    return Model(
        name="random",
        target="a",
        grid=GRID,
        calendar=Calendar(timezone, rng.uniform(0.2, 2, 168), False, delay_s, T0 // DAY + np.arange(0, 60, 3), 5),
        background=rng.uniform(1e-6, 1e-5, len(GRID)),
        stencils=(np.ones((1, 1)), rng.random((3, 3)), gaussian_stencil(150, 75)),
        layers=tuple(layers),
        history=random_incidents(rng, 30, T0 - 9 * DAY, T0).with_types(["a", "b"]),
        start=T0 - 10 * DAY,
        end=T0,
        fit=FitSummary(),
        powers=(0.6, -1.5, 0.8) if product else (1.0,),
        level=level if product else None,
    )
