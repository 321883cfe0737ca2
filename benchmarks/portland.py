"""The NIJ challenge's two-week forecast of Portland's street crimes, from one map made before it began."""

from pyproj import Geod

from benchmarks.cities import Case
from nearcast.model.data.times import HOUR
from nearcast.model.evaluate.backtest import BASELINES_M, best_possible_hits
from nearcast.model.evaluate.walk import walk_forward
from nearcast.model.fit.default.method import fit_default, fit_density
from nearcast.model.products.lists import ListRules
from nearcast.service.reading.shapes.boundary_file import read_boundary

PORTLAND = Case("portland", "America/Los_Angeles", "street crimes", ("2016-08-01", "2017-03-01", "2017-03-15"))
CELLS_M = (76.2, 182.9)  # 250 and 600 ft
FLAGGED_SHARE = 0.0018


def score(cell_m: float) -> None:
    _, split, end = PORTLAND.times
    # With dates alone, two calls from one place on one day are two calls, so no row is dropped.
    training = PORTLAND.training(cell_m, PORTLAND.rows)
    later = PORTLAND.rows.between(split, end)
    area = abs(Geod(ellps="WGS84").geometry_area_perimeter(read_boundary(PORTLAND.boundary))[0])
    cells = round(FLAGGED_SHARE * area / cell_m**2)
    share = cells * cell_m**2 / area
    for model in [fit_default(training), *(fit_density(training, *baseline) for baseline in BASELINES_M.items())]:
        walk = walk_forward(model, training.history, later, split, end + HOUR, hours=14 * 24)
        hits = walk.hits((cells + 0.5) / walk.cell_count).sum()
        pai = hits / len(walk.cells) / share
        pei = hits / best_possible_hits(walk, ListRules(walk.rules.ground, cells)).sum()
        listed = f"{cells} cells of {cell_m} m ({share:.3%} of the area)"
        print(f"{model.name:<15} {hits:.0f} of {len(walk.cells):,} in {listed}: PAI {pai:.2f}, PEI {pei:.3f}")


if __name__ == "__main__":
    for size in CELLS_M:
        score(size)
