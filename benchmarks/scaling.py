"""Time and memory at ten times the incidents and ten times the cells, and the cost of an incident over the years."""

from dataclasses import replace

import numpy as np

from benchmarks.measure import fastest, in_fresh_process, memory_mb, timed
from nearcast.model.compiled.definition import Model
from nearcast.model.data.grid import grid_over
from nearcast.model.data.times import DAY
from nearcast.model.engine.engine import Engine
from nearcast.model.fit.default.method import fit_default
from nearcast.model.fit.training import prepare
from nearcast.model.simulate.synthetic import City
from nearcast.service.jobs.warm import warm
from tests.support.town import hotspots

START = 1_420_092_000
YEAR = 365 * DAY
BASE = City(radius_m=13_400, addresses=25_000, burglaries_per_day=40, thefts_per_day=500, complaints_per_day=50)
BUSY = replace(BASE, burglaries_per_day=400, thefts_per_day=5000, complaints_per_day=500)
WIDE = replace(BASE, radius_m=BASE.radius_m * 10**0.5)


def fitted(city: City) -> Model:
    incidents = city.simulate(START, START + YEAR, 1)
    grid = grid_over(city.boundary(), 75)
    return fit_default(prepare(incidents, grid, city.timezone, "burglary", START, START + YEAR))


def costs(city: City) -> dict[str, float]:
    warm()
    before = memory_mb("VmRSS")
    seconds, model = timed(lambda: fitted(city))
    peak = memory_mb()
    engine = applied(model)
    return {
        "incidents": len(model.history),
        "cells": len(model.grid),
        "fit s": seconds,
        "fit MB": peak - before,
        "apply s": fastest(lambda: applied(model), repeats=5)[0],
        "forecast ms": 1e3 * fastest(lambda: hotspots(engine, model.end, 100), repeats=50)[0],
    }


def applied(model: Model) -> Engine:
    engine = Engine(model)
    engine.add(model.history)
    engine.advance(model.end)
    return engine


def ageing() -> None:
    """A new engine and a nine-year-old one take the same incidents, in turns."""
    model = fitted(BASE)
    later = BASE.simulate(model.end, model.end + 10 * YEAR, 2)
    young = applied(model)
    old = applied(model)
    seconds = []
    for start in range(model.end, model.end + 10 * YEAR, 5 * DAY):
        batch = later.between(start, start + 5 * DAY)
        end = start + 5 * DAY
        engines = (old,) if start < model.end + 9 * YEAR else (young, old)
        times = [timed(lambda e=e, b=batch, t=end: (e.add(b), e.advance(t)))[0] / len(batch) for e in engines]
        seconds += [times] * (len(times) == 2)
    first, last = np.median(seconds, axis=0)
    print(f"An incident costs {1e6 * first:.1f} µs when new and {1e6 * last:.1f} µs in year 10: {last / first:.2f}×")


if __name__ == "__main__":
    base = in_fresh_process(costs, BASE)
    print("Base:", ", ".join(f"{name} {value:,.5g}" for name, value in base.items()))
    for label, larger in (("More incidents", BUSY), ("More cells", WIDE)):
        found = in_fresh_process(costs, larger)
        print(
            f"{label}:", ", ".join(f"{name} {value:,.5g} ({value / base[name]:.1f}×)" for name, value in found.items())
        )
    ageing()
