"""Hourly hit rates of a nonparametric model, as it is served and with its exact trigger."""

from benchmarks.cities import Case
from nearcast.model.compiled.definition import Model
from nearcast.model.evaluate.direct import DirectSum
from nearcast.model.evaluate.walk import walk_forward
from nearcast.model.fit.papers.serving import Trigger

COVERAGES = (0.01, 0.05, 0.1, 0.2, 0.4)


def hit_curve(case: Case, model: Model, direct: DirectSum | None = None) -> str:
    _, split, end = case.times
    walk = walk_forward(model, model.history, case.incidents.between(split, end), split, end, direct=direct)
    return " ".join(f"{100 * walk.hits(coverage).mean():5.1f}" for coverage in COVERAGES)


def describe_serving(case: Case, model: Model, trigger: Trigger) -> str:
    exact = DirectSum(model, model.background, trigger.by_cell(model.grid.cell_m), trigger.edges_days)
    return (
        f"    hit % in the top 1, 5, 10, 20, 40%: served {hit_curve(case, model)}, "
        f"exact {hit_curve(case, model, exact)}; "
        f"{len(model.layers)} exponentials mistime {model.fit.serving_error:.1%}"
    )
