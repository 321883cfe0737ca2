"""The time that lists of zones and blocks take in Chicago, and how their memory grows with the cells and the streets.

The data has no streets for Chicago, so it gets its real plan: a street every 200 m one way and every 100 m the other,
cut at each junction as a city's own file would be.
"""

import gc
from dataclasses import replace
from functools import partial
from itertools import count

import numpy as np
import shapely

from benchmarks.cities import CHICAGO
from benchmarks.measure import PAIRS, in_fresh_process, memory_mb, say_ratio, timed
from nearcast.model.data.areas import Areas
from nearcast.model.data.grid import Grid, grid_over
from nearcast.model.data.incidents import Incidents
from nearcast.model.data.times import HOUR
from nearcast.model.engine.engine import Engine
from nearcast.model.fit.default.method import fit_default
from nearcast.model.products.choices import ListChoices, UnitChoice
from nearcast.model.products.lists import draw_up
from nearcast.model.products.units.kinds import Unit
from nearcast.model.simulate.synthetic import City

CHOICES = {"zones": UnitChoice(Unit.ZONE, 160), "blocks": UnitChoice(Unit.STREET)}
VERTEX_EVERY_M = 100


def street_plan(grid: Grid, apart_m: tuple[float, float] = (100, 200)) -> Areas:
    region = grid.region_m()
    west, south, east, north = region.bounds
    northward = [shapely.LineString([(x, south), (x, north)]) for x in np.arange(west + 17, east, apart_m[0])]
    eastward = [shapely.LineString([(west, y), (east, y)]) for y in np.arange(south + 17, north, apart_m[1])]
    lines = shapely.segmentize(shapely.intersection([*northward, *eastward], region), VERTEX_EVERY_M)
    lines = lines[shapely.length(lines) > 0]
    return Areas(tuple(f"Street {number}" for number in range(len(lines))), grid.in_degrees(lines))


def times() -> None:
    model = fit_default(CHICAGO.training())
    streets = street_plan(model.grid)
    length_km = shapely.length(model.grid.all_in_metres(streets.shapes)).sum() / 1000
    print(f"{len(model.grid):,} cells, and {length_km:,.0f} km of streets")
    engine = Engine(model)
    engine.add(model.history)
    starts = count(model.end, HOUR)

    def seconds_for_a_list(rules, hours: int) -> float:
        return timed(lambda: [draw_up(engine.expected(next(starts), hours), rules) for _ in range(10)])[0] / 10

    cells = ListChoices(20).on(model.grid)
    for name, choice in CHOICES.items():
        build = partial(ListChoices(20, streets=streets, places=choice).on, model.grid, model.history)
        pairs = [(timed(build)[0], timed(lambda: fit_default(CHICAGO.training()))[0]) for _ in range(PAIRS)]
        say_ratio(f"Building {name}, against the fit", *map(list, zip(*pairs, strict=True)), "s")
        rules = build()
        for hours in (1, 8):
            pairs = [[1000 * seconds_for_a_list(each, hours) for each in (rules, cells)] for _ in range(PAIRS + 1)][1:]
            say_ratio(f"20 {name} for {hours} h, against 20 cells", *map(list, zip(*pairs, strict=True)), "ms")


def peak_mb(name: str, area: float, street_density: float) -> float:
    """What building the units and drawing up a list add to the peak, in a round city of 25,000 cells times `area`."""

    def inputs(radius_m: float):
        grid = grid_over(replace(City(), radius_m=radius_m).boundary(), 75)
        rng = np.random.default_rng(0)
        lon, lat = grid.centres(rng.integers(len(grid), size=len(grid)))
        past = Incidents.of(np.zeros(len(lon)), lon, lat, ["any"] * len(lon))
        streets = street_plan(grid, (300 / street_density, 600 / street_density))
        return ListChoices(20, streets=streets, places=CHOICES[name]), grid, past, rng.gamma(0.3, size=len(grid))

    def work(choices: ListChoices, grid: Grid, past: Incidents, surface) -> None:
        draw_up(surface, choices.on(grid, past))

    work(*inputs(700))  # loads the libraries and the kernels
    given = inputs(6700 * area**0.5)
    gc.collect()
    with open("/proc/self/clear_refs", "w") as file:
        file.write("5")  # resets the peak
    before_mb = memory_mb("VmRSS")
    work(*given)
    return memory_mb() - before_mb


def memory() -> None:
    for name, what, larger in (
        ("zones", "cells", (10, 1)),
        ("blocks", "cells and streets", (10, 1)),
        ("blocks", "streets", (1, 10)),
    ):
        small, large = (in_fresh_process(peak_mb, name, *size) for size in ((1, 1), larger))
        print(
            f"Memory of {name} at ten times the {what}: {large / small:.1f}×, from {small:,.0f} to {large:,.0f} MB",
            flush=True,
        )


if __name__ == "__main__":
    times()
    memory()
