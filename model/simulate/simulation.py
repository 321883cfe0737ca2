"""Simulated incidents from a fitted model, or from a few parameters."""

import numpy as np

from nearcast.model.compiled.definition import Model
from nearcast.model.compiled.stencils import blend
from nearcast.model.data.arrays import Floats, Ints
from nearcast.model.data.errors import NearcastError
from nearcast.model.data.grid import Grid
from nearcast.model.data.incidents import Incidents
from nearcast.model.data.times import DAY, HOUR
from nearcast.model.engine.engine import Engine
from nearcast.model.simulate.cluster_process import Breed, Offspring, check_size, descend, uniform_in


def _incidents(grid: Grid, start: int, days: Floats, places: Floats, name: str) -> Incidents:
    return Incidents.of(start + np.floor(days * DAY), *grid.degrees(places), [name] * len(days))


def _within_cells(rng: np.random.Generator, grid: Grid, cells: Ints) -> Floats:
    return np.asarray((grid.positions[cells, ::-1] + rng.uniform(0.001, 0.999, (len(cells), 2))) * grid.cell_m)


def _require_stable(branching_ratio: float) -> None:
    if branching_ratio >= 1:
        raise NearcastError(f"A branching ratio of {branching_ratio:.2f} is explosive. Give one under 1.")


def simulate_uniform(
    grid: Grid, start: int, end: int, per_day: float, offspring: Offspring, name: str, seed: int
) -> Incidents:
    """`per_day` founders, spread evenly over the region."""
    _require_stable(offspring.branching_ratio)
    rng = np.random.default_rng(seed)
    span = (end - start) / DAY
    region = grid.region_m()
    check_size(per_day * span)
    count = rng.poisson(per_day * span)
    days, places, _ = descend(rng, rng.uniform(0, span, count), uniform_in(rng, region, count), offspring, region, span)
    return _incidents(grid, start, days, places, name)


def _from_layers(model: Model, kind: int) -> Breed:
    stencils = [blend(model.stencils, layer.weights[kind]) for layer in model.layers]

    def breed(rng: np.random.Generator, parents: int) -> tuple[Ints, Floats, Floats]:
        found = [(np.zeros(0, np.int64), np.zeros(0), np.zeros((0, 2)))]
        for layer, stencil in zip(model.layers, stencils, strict=True):
            if stencil.any() and layer.decay_days is not None:
                parent = np.repeat(np.arange(parents), rng.poisson(stencil.sum(), parents))
                north, east = np.divmod(
                    rng.choice(stencil.size, len(parent), p=stencil.ravel() / stencil.sum()), len(stencil)
                )
                cells = np.column_stack([east, north]) - len(stencil) // 2 + rng.uniform(-0.5, 0.5, (len(parent), 2))
                found.append((parent, rng.exponential(layer.decay_days, len(parent)), cells * model.grid.cell_m))
        parent, delays, offsets = (np.concatenate(column) for column in zip(*found, strict=True))
        return parent, delays, offsets

    return breed


def simulate_model(model: Model, start: int, end: int, seed: int, offspring: Offspring | None = None) -> Incidents:
    """Other types go on at their rates and places in the fit. `offspring` replaces the target's own trigger."""
    rng = np.random.default_rng(seed)
    grid = model.grid
    span = (end - start) / DAY
    pool = model.history[model.history.rows["kind"] != model.types.index(model.target)]
    check_size(len(model.history) * (end - start) / (model.end - model.start))
    others = pool[
        rng.integers(max(len(pool), 1), size=rng.poisson(len(pool) * (end - start) / (model.end - model.start)))
    ]
    others.rows["time"] = rng.integers(start, end, len(others))
    if model.level is not None or "branching_ratio" not in model.fit.parameters:
        if offspring is not None:
            raise NearcastError(f"The {model.name} model is no cluster process, so its offspring cannot be replaced.")
        return _hour_by_hour(rng, model, others.by_time(), start, end)

    _require_stable(model.fit.parameters["branching_ratio"] if offspring is None else offspring.branching_ratio)
    hours = np.arange(start, end, HOUR)
    counts = rng.poisson(model.calendar.factors[model.calendar.slots(hours)] * model.background.sum())
    days = [(np.repeat(hours - start, counts) + rng.uniform(0, HOUR, counts.sum())) / DAY]
    places = [
        _within_cells(rng, grid, rng.choice(len(grid), counts.sum(), p=model.background / model.background.sum()))
    ]
    # The fit's own incidents still have offspring to come, and so do the indicators.
    parents = Incidents.joined([model.history.between(0, start), others])
    breed = offspring or _from_layers(model, 0)
    for kind in range(len(model.types)):
        some = parents[parents.rows["kind"] == kind]
        parent, delays, offsets = (_from_layers(model, kind) if kind else breed)(rng, len(some))
        days.append((some.time[parent] - start) / DAY + delays)
        places.append(grid.metres(some.lon, some.lat)[parent] + offsets)
    first_days = np.concatenate(days)
    first_places = np.vstack(places)
    kept = (first_days >= 0) & (first_days < span) & (grid.cell_of(*grid.degrees(first_places)) >= 0)
    found = descend(rng, first_days[kept], first_places[kept], breed, grid.region_m(), span)
    return Incidents.joined([_incidents(grid, start, *found[:2], model.target), others]).by_time()


def _hour_by_hour(rng: np.random.Generator, model: Model, others: Incidents, start: int, end: int) -> Incidents:
    """Each hour's incidents are drawn from that hour's forecast, which follows on from the fit."""
    engine = Engine(model)
    parts = [others]
    engine.add(model.history)
    engine.add(others)
    for hour in range(start, end, HOUR):
        running = np.cumsum(engine.expected(hour))
        check_size(running[-1] * (end - hour) / HOUR)
        cells = np.searchsorted(running, running[-1] * rng.random(rng.poisson(running[-1])))
        if len(cells):
            days = rng.random(len(cells)) / 24
            places = _within_cells(rng, model.grid, cells)
            parts.append(_incidents(model.grid, hour, days, places, model.target))
            engine.add(parts[-1])
    return Incidents.joined(parts).between(start, end).by_time()
