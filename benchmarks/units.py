"""What lists of zones, blocks and posts catch in each city's test period, beside the same method on past counts.

Each hit is counted here from the published centres and shapes, and not by the units' own code.
"""

from dataclasses import replace

import numpy as np
import shapely
from pyproj import Geod

from benchmarks.cities import BARCELONA, CASTELLON, CHICAGO, DATA, MONTGOMERY, ST_LOUIS, WASHINGTON, Case
from nearcast.model.evaluate.backtest import backtest
from nearcast.model.evaluate.period import Period
from nearcast.model.evaluate.simple_maps import CountMap
from nearcast.model.fit.default.method import fit_default
from nearcast.model.products.choices import ListChoices, UnitChoice
from nearcast.model.products.lists import ListRules, draw_up
from nearcast.model.products.units.kinds import Unit
from nearcast.service.reading.shapes.streets_file import read_streets

SHIFT_HOURS = 8
BLOCKS_KM = 20
GEOD = Geod(ellps="WGS84")
# The least percentage to catch. The other cases have none, and were never looked at while the method was made.
ZONES = {WASHINGTON: 12.0, CHICAGO: 3.9, ST_LOUIS: 5.4, CASTELLON: None, BARCELONA: None}
BLOCKS = {
    WASHINGTON: 13.5,
    ST_LOUIS: 8.8,
    replace(WASHINGTON, target="theft other"): None,
    replace(ST_LOUIS, target="aggravated assault"): None,
}
POSTS = 76.5
misses: list[str] = []


def judged(what: str, value: float, least: float | None, most: float = np.inf) -> str:
    if least is None:
        return ""
    if not least <= value <= most:
        misses.append(what)
    return f" [{'met' if least <= value <= most else 'MISSED'}: {least}{f' to {most}' * (most < np.inf)}]"


def shifts(case: Case, rules_of):
    """The rules, and for each shift the model's surface, the map of counts and the target incidents."""
    model = fit_default(case.training())
    period = replace(Period.of(model, case.incidents, *case.times[1:]), hours=SHIFT_HOURS)
    own = period.series(model)
    counts = period.series(model, CountMap(model, (model.target,), period.start))
    walk = (
        (own.expected(number) * period.reported[number], counts.expected(number), own.targets[own.periods == number])
        for number in range(period.forecast_count)
    )
    return model, rules_of(model), walk


def in_reach(rules: ListRules, numbers, incidents, radius_m: float) -> int:
    lon, lat = rules.units.points(numbers)
    pairs = np.broadcast_arrays(lon[:, None], lat[:, None], incidents.lon, incidents.lat)
    return int((GEOD.inv(*pairs)[2] <= radius_m).any(0).sum()) if len(incidents) else 0


def zones(case: Case, count: int, radius_m: float, least: float | None) -> None:
    choices = ListChoices(count, places=UnitChoice(Unit.ZONE, radius_m))
    model, rules, walk = shifts(case, lambda model: choices.on(model.grid, model.history))
    totals = np.zeros(4)
    for surface, counts, happened in walk:
        own, rival = draw_up(surface, rules), draw_up(counts, rules)
        hits = [in_reach(rules, places.numbers, happened, radius_m) for places in (own, rival)]
        totals += [*hits, own.total(surface), len(happened)]
    percent, by_counts = 100 * totals[:2] / totals[3]
    ratio = totals[0] / totals[2]
    what = f"{case.name}, {count} zones of {radius_m} m"
    print(
        f"{what}: {percent:.1f}% of {totals[3]:,.0f}{judged(what, percent, least)}, and counts {by_counts:.1f}%. "
        f"Observed ÷ expected {ratio:.3f}{judged(f'{what}, calibration', ratio, least and 0.9, 1.1)}",
        flush=True,
    )
    if case is MONTGOMERY:
        scores = backtest(model, case.incidents, *case.times[1:], hours=SHIFT_HOURS, rules=rules)
        print("", *scores.verdict, sep="\n  ")


def blocks(case: Case, least: float | None) -> None:
    streets = read_streets(DATA / f"{case.name}.streets.geojson.gz")
    choices = ListChoices(None, streets=streets, places=UnitChoice(Unit.STREET))
    model, rules, walk = shifts(case, lambda model: choices.on(model.grid, model.history))
    lines_m = model.grid.all_in_metres(rules.units.shapes(np.arange(rules.length)))
    tree = shapely.STRtree(lines_m)
    totals = np.zeros(4)
    for surface, counts, happened in walk:
        own, rival = (draw_up(each, rules, np.array([BLOCKS_KM])) for each in (surface, counts))
        nearest = tree.nearest(shapely.points(model.grid.metres(happened.lon, happened.lat)))
        hits = [np.isin(nearest, places.numbers).sum() for places in (own, rival)]
        totals += [*hits, own.total(surface), len(happened)]
        assert abs(shapely.length(lines_m[own.numbers]).sum() / 1000 - BLOCKS_KM) < 0.5
    percent, by_counts = 100 * totals[:2] / totals[3]
    what = f"{case.name} {case.target}, {BLOCKS_KM} km of blocks"
    print(
        f"{what}: {percent:.1f}% of {totals[3]:,.0f}{judged(what, percent, least)}, and counts {by_counts:.1f}%. "
        f"Observed ÷ expected {totals[0] / totals[2]:.3f}",
        flush=True,
    )


if __name__ == "__main__":
    for city, target in ZONES.items():
        zones(city, 20, 160, target)
    for city, target in BLOCKS.items():
        blocks(city, target)
    zones(MONTGOMERY, 12, 4000, POSTS)
    if misses:
        print(f"Missed: {'; '.join(misses)}")
