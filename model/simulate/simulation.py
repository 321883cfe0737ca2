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

_TARGET_TYPE_INDEX = 0  # a fitted model lists its target first among its types
_CELL_MARGIN = 0.001  # the share of a cell's width by which a place keeps clear of its edges


def _incidents(grid: Grid, start: int, days: Floats, places: Floats, name: str) -> Incidents:
    """Incidents of one type, from their days since `start` and their places in the grid's metres."""
    lon, lat = grid.degrees(places)
    return Incidents.of(start + np.floor(days * DAY), lon, lat, [name] * len(days))


def _within_cells(rng: np.random.Generator, grid: Grid, cells: Ints) -> Floats:
    """A random place in each of the cells, in metres east and north."""
    corners = grid.positions[cells, ::-1]
    within = rng.uniform(_CELL_MARGIN, 1 - _CELL_MARGIN, (len(cells), 2))
    return np.asarray((corners + within) * grid.cell_m)


def _require_stable(branching_ratio: float) -> None:
    if branching_ratio >= 1:
        raise NearcastError(f"A branching ratio of {branching_ratio:.2f} is explosive. Give one under 1.")


def simulate_uniform(
    grid: Grid, start: int, end: int, per_day: float, offspring: Offspring, name: str, seed: int
) -> Incidents:
    """Incidents of the type `name`: an even background of `per_day` a day over the region, and its descendants."""
    _require_stable(offspring.branching_ratio)
    rng = np.random.default_rng(seed)
    span_days = (end - start) / DAY
    region = grid.region_m()
    check_size(per_day * span_days)
    count = rng.poisson(per_day * span_days)
    background_days = rng.uniform(0, span_days, count)
    background_places = uniform_in(rng, region, count)
    days, places, _ = descend(rng, background_days, background_places, offspring, region, span_days)
    return _incidents(grid, start, days, places, name)


def _from_layers(model: Model, type_index: int) -> Breed:
    """The `Breed` by which the model's decaying layers give target offspring to parents of one type index."""
    stencils = [blend(model.stencils, layer.weights[type_index]) for layer in model.layers]

    def breed(rng: np.random.Generator, parents: int) -> tuple[Ints, Floats, Floats]:
        found = [(np.zeros(0, np.int64), np.zeros(0), np.zeros((0, 2)))]
        for layer, stencil in zip(model.layers, stencils, strict=True):
            if stencil.any() and layer.decay_days is not None:
                parent = np.repeat(np.arange(parents), rng.poisson(stencil.sum(), parents))
                entries = rng.choice(stencil.size, len(parent), p=stencil.ravel() / stencil.sum())
                north, east = np.divmod(entries, len(stencil))
                whole_cells = np.column_stack([east, north]) - len(stencil) // 2
                offsets_m = (whole_cells + rng.uniform(-0.5, 0.5, (len(parent), 2))) * model.grid.cell_m
                delays_days = rng.exponential(layer.decay_days, len(parent))
                found.append((parent, delays_days, offsets_m))
        parent, delays, offsets = (np.concatenate(column) for column in zip(*found, strict=True))
        return parent, delays, offsets

    return breed


def simulate_model(model: Model, start: int, end: int, seed: int, offspring: Offspring | None = None) -> Incidents:
    """Incidents from `start` to `end` that are drawn from a fitted model, in order of time.

    Other types go on at their rates and places in the fit. `offspring` replaces the target's own trigger.
    """
    rng = np.random.default_rng(seed)
    check_size(len(model.history) * (end - start) / (model.end - model.start))
    others = _other_types(rng, model, start, end)
    if model.level is not None or "branching_ratio" not in model.fit.parameters:
        if offspring is not None:
            raise NearcastError(f"The {model.name} model is no cluster process, so its offspring cannot be replaced.")
        return _hour_by_hour(rng, model, others.by_time(), start, end)

    _require_stable(model.fit.parameters["branching_ratio"] if offspring is None else offspring.branching_ratio)
    breed = offspring or _from_layers(model, _TARGET_TYPE_INDEX)
    return _by_generations(rng, model, others, breed, start, end)


def _other_types(rng: np.random.Generator, model: Model, start: int, end: int) -> Incidents:
    """Incidents of the types other than the target, drawn again from the fit's and given random times."""
    pool = model.history[model.history.rows["type_index"] != model.types.index(model.target)]
    count = rng.poisson(len(pool) * (end - start) / (model.end - model.start))
    others = pool[rng.integers(max(len(pool), 1), size=count)]
    others.rows["time"] = rng.integers(start, end, len(others))
    others.rows["reported"] = 0
    others.rows["half_window_s"] = 0
    return others


def _background(rng: np.random.Generator, model: Model, start: int, end: int) -> tuple[Floats, Floats]:
    """The days since `start` and the places in metres of the incidents that the background brings."""
    hours = np.arange(start, end, HOUR)
    counts = rng.poisson(model.calendar.factors_at(hours) * model.background.sum())
    days = (np.repeat(hours - start, counts) + rng.uniform(0, HOUR, counts.sum())) / DAY
    cells = rng.choice(len(model.grid), counts.sum(), p=model.background / model.background.sum())
    return days, _within_cells(rng, model.grid, cells)


def _by_generations(
    rng: np.random.Generator, model: Model, others: Incidents, breed: Breed, start: int, end: int
) -> Incidents:
    """`others`, with target incidents that are drawn by the cluster algorithm. `breed` is the target's own trigger."""
    grid = model.grid
    span_days = (end - start) / DAY
    background_days, background_places = _background(rng, model, start, end)
    day_parts = [background_days]
    place_parts = [background_places]
    # The fit's own incidents still have offspring to come, and so do the indicators.
    parents = Incidents.joined([model.history.between(0, start), others])
    for type_index in range(len(model.types)):
        of_type = parents[parents.rows["type_index"] == type_index]
        breed_of_type = breed if type_index == _TARGET_TYPE_INDEX else _from_layers(model, type_index)
        parent, delays, offsets = breed_of_type(rng, len(of_type))
        day_parts.append((of_type.time[parent] - start) / DAY + delays)
        place_parts.append(grid.metres(of_type.lon, of_type.lat)[parent] + offsets)

    background_days = np.concatenate(day_parts)
    background_places = np.vstack(place_parts)
    lon, lat = grid.degrees(background_places)
    kept = (background_days >= 0) & (background_days < span_days) & (grid.cell_of(lon, lat) >= 0)
    days, places, _ = descend(rng, background_days[kept], background_places[kept], breed, grid.region_m(), span_days)
    targets = _incidents(grid, start, days, places, model.target)
    return Incidents.joined([targets, others]).by_time()


def _hour_by_hour(rng: np.random.Generator, model: Model, others: Incidents, start: int, end: int) -> Incidents:
    """`others`, with target incidents that are drawn from each hour's forecast in turn, following on from the fit."""
    engine = Engine(model)
    parts = [others]
    engine.add(model.history)
    engine.add(_delayed(rng, model, others))
    for hour in range(start, end, HOUR):
        running = np.cumsum(engine.expected(hour))
        total = running[-1]
        check_size(total * (end - hour) / HOUR)
        count = rng.poisson(total)
        cells = np.searchsorted(running, total * rng.random(count))
        if len(cells):
            days = rng.random(len(cells)) / 24
            places = _within_cells(rng, model.grid, cells)
            parts.append(_incidents(model.grid, hour, days, places, model.target))
            engine.add(_delayed(rng, model, parts[-1]))
    return Incidents.joined(parts).between(start, end).by_time()


def _delayed(rng: np.random.Generator, model: Model, incidents: Incidents) -> Incidents:
    """The incidents, reported as late as the model expects. Otherwise they would breed too fast."""
    if model.delays is None:
        return incidents
    own = incidents.with_types(model.types)
    lags = model.delays.drawn_lags(own.rows["type_index"], model.calendar.slots(own.time) % 24, rng.random(len(own)))
    own.rows["reported"] = own.time + lags * HOUR
    return own
