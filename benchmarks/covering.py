"""Holds the covering solver against the optimum, and against spopt's MCLP with HiGHS.

Each problem draws its sites from a city's cells, and covers the forecast for the first week of the test period.
spopt is given the smallest form of it: points that the same sites reach are merged first, and that is not timed.
"""

import time

import numpy as np
import pulp
import shapely
from spopt.locate import MCLP

from benchmarks.cities import MONTGOMERY, ST_LOUIS, WASHINGTON
from benchmarks.measure import fastest
from nearcast.model.data.areas import Areas
from nearcast.model.engine.engine import Engine
from nearcast.model.fit.default.method import fit_default
from nearcast.model.products.choices import ListChoices, UnitChoice
from nearcast.model.products.lists import draw_up
from nearcast.model.products.units.kinds import Unit
from tests.support.covering import merged, reach_of

LIMIT_S = 60
# Each has a number of sites, a number of posts and a radius in metres.
PROBLEMS = {
    MONTGOMERY: [(100, 12, 4000), (200, 12, 4000), (100, 6, 6000), (200, 20, 3000), (400, 20, 2000), (600, 30, 1500)],
    WASHINGTON: [(100, 8, 1500), (200, 10, 1200), (500, 20, 500), (1500, 20, 160)],
    ST_LOUIS: [(100, 10, 1500), (200, 15, 1000), (600, 30, 500), (1500, 20, 160)],
}


def by_spopt(reach, weights, count):
    """The weight that it covers, or None if it has not proved that best in time, and the seconds that it took."""
    began = time.perf_counter()
    solved = MCLP.from_cost_matrix(np.where(reach, 0.0, 2.0), weights / weights.mean(), 1.0, count)
    solved.solve(pulp.HiGHS(msg=False, timeLimit=LIMIT_S, gapRel=1e-6), results=False)
    seconds = time.perf_counter() - began
    chosen = [site.value() > 0.5 for site in solved.fac_vars]
    is_proved = solved.problem.sol_status == pulp.LpSolutionOptimal
    return weights[reach[:, chosen].any(1)].sum() if is_proved else None, seconds


def main() -> None:
    rng = np.random.default_rng(2026)
    shares = []
    speeds = []
    for case, problems in PROBLEMS.items():
        model = fit_default(case.training())
        engine = Engine(model)
        engine.add(model.history)
        surface = engine.expected(model.end, 168)
        for sites, count, radius_m in problems:
            points = shapely.points(*model.grid.centres(rng.choice(len(model.grid), sites, replace=False)))
            choice = UnitChoice(Unit.ZONE, radius_m, Areas(("",) * sites, points))
            rules = ListChoices(count, places=choice).on(model.grid, model.history)
            (own_s,) = fastest(lambda rules=rules, surface=surface: draw_up(surface, rules), repeats=3)
            reach = reach_of(rules.units.problem)
            weights = rules.units.weights_on(surface)
            own = weights[reach[:, draw_up(surface, rules).numbers].any(1)].sum()
            best, spopt_s = by_spopt(*merged(reach, weights), count)
            what = f"{case.name}, {count} of {sites} sites, {radius_m} m"
            if best is None:
                print(f"{what}: spopt did not finish in {LIMIT_S} s", flush=True)
                continue
            shares.append(own / best)
            speeds.append(spopt_s / own_s)
            print(f"{what}: {shares[-1]:.2%} of the optimum, in {own_s:.3f} s against {spopt_s:.1f} s", flush=True)
    print(f"Of {len(shares)} optima: {np.mean(shares):.2%} on average, and {min(shares):.2%} at worst")
    print(f"As fast as spopt: {np.median(speeds):.0f}× at the median, and {min(speeds):.0f}× at worst")
    if np.mean(shares) < 0.99 or np.median(speeds) < 20:
        raise SystemExit("Missed: within 1% of the optimum on average, and 20 times as fast")


if __name__ == "__main__":
    main()
