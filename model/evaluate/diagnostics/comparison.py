"""A model beside the baselines and other models."""

from collections.abc import Sequence
from dataclasses import asdict

import numpy as np
import shapely

from nearcast.model.compiled.definition import Model
from nearcast.model.data.errors import NearcastError
from nearcast.model.data.progress import Progress, silent
from nearcast.model.data.times import HOUR, rfc3339
from nearcast.model.evaluate.backtest import COVERAGES, PROSPECTIVE, baselines_of, ratio_estimate, scores_of
from nearcast.model.evaluate.diagnostics.plain import Section, listed
from nearcast.model.evaluate.diagnostics.run import Run
from nearcast.model.evaluate.direct import prospective_map
from nearcast.model.fit.papers.catalogue import catalogue_of
from nearcast.model.fit.training import Training
from nearcast.model.fit.zones import Zones

_CURVE = np.geomspace(0.001, 1, 46)
FLAT = "flat rate"


def check_comparable(model: Model, other: Model, start: int) -> None:
    """Scores are paired incident by incident, so both must score the same ones."""
    same_grid = all(
        np.array_equal(getattr(model.grid, n), getattr(other.grid, n)) for n in ("lon_edges", "lat_edges", "mask")
    )
    same_hours = (model.end - other.end) % HOUR == 0 and model.calendar.dates_only == other.calendar.dates_only
    if other.target != model.target or not same_grid or not same_hours or other.screen != model.screen:
        raise NearcastError(
            f"Model {other.id} cannot be compared with {model.id}. Fit both with the same target, boundary, cell "
            "size, time zone and exclusions."
        )
    if other.start > start:
        raise NearcastError(f"Model {other.id} begins at {rfc3339(other.start)}. Start the report there or later.")


def _likelihood_of(model: Model) -> tuple[object, ...]:
    """What two likelihoods must share to be compared."""
    options = model.recipe.get("options", {})
    scored = [options.get(name) for name in ("buffer_m", "buffer_days")] if options.get("edges") == "buffer" else None
    return model.start, model.end, model.fit.incidents, scored


def _aics(model: Model, others: dict[str, Model], training: Training) -> dict[str, float]:
    """Only a parametric model has an AIC, and only fits to the same incidents can be set side by side."""
    if model.fit.aic is None:
        return {}
    same = {name: m for name, m in others.items() if _likelihood_of(m) == _likelihood_of(model)}
    aics = {name: m.fit.aic for name, m in same.items() if m.fit.aic is not None}
    if _likelihood_of(model)[-1] is None:
        zones = model.recipe.get("zones") and Zones.from_stored(model.recipe["zones"]).polygons
        within = None if zones is None else shapely.union_all([model.grid.in_metres(polygon) for polygon in zones])
        catalogue = catalogue_of(training, within)
        count = len(catalogue.targets)
        aics[FLAT] = 2 - 2 * count * (np.log(count / (catalogue.region.area * catalogue.span)) - 1)
    return {name: float(aic - model.fit.aic) for name, aic in aics.items()}


def comparison(run: Run, others: Sequence[Model], progress: Progress = silent) -> Section:
    model = run.model
    period = run.period
    named = {f"{m.name} {m.id}": m for m in (model, *others)}
    training, baselines, flat_rate = baselines_of(model)
    walks = {name: run.walk if m is model else period.walk(m, progress) for name, m in (named | baselines).items()}
    walks[PROSPECTIVE] = period.walk(model, progress, prospective_map(model))
    own = run.walk.log_likelihoods()
    observed = run.walk.by_period()

    def entry(name: str) -> Section:
        walk = walks[name]
        behind = (
            None if name == PROSPECTIVE or walk is run.walk else ratio_estimate(own - walk.log_likelihoods(), observed)
        )
        return asdict(scores_of(name, walk, walks["cell counts"], flat_rate, COVERAGES)) | {
            "nats_behind": behind and asdict(behind),
            "in_sample": period.start < named.get(name, model).end,
            "hit_rates": listed([walk.hits(coverage).mean() for coverage in _CURVE]),
        }

    return {
        "coverages": listed([run.walk.flagged(coverage) / run.walk.cell_count for coverage in _CURVE]),
        "forecasts": [entry(name) for name in walks],
        "delta_aic": _aics(model, named, training),
    }
