"""Checks a model that came from outside. The kernels check no bounds, so all that they rely on is checked here."""

from typing import Any

import numpy as np

from nearcast.model.compiled.calendar import SLOTS
from nearcast.model.compiled.definition import Layer, Level, Model
from nearcast.model.data.errors import NearcastError
from nearcast.model.data.grid import MAX_CELLS, MAX_RASTER
from nearcast.model.data.times import DAY, EARLIEST, LATEST, zone_named

MAX_LAYERS = 64
MAX_STENCIL = 1001
MAX_REPORT_DELAY_S = 30 * DAY
_LARGEST = 1e30


def _array(value: Any, dtype: type, shape: tuple[int, ...]) -> bool:
    return isinstance(value, np.ndarray) and (value.dtype, value.shape) == (dtype, shape)


def _amounts(value: Any, *shape: int, least: float = 0) -> bool:
    return _array(value, np.float64, shape) and bool(((value >= least) & (value < _LARGEST)).all())


def _number(value: Any, least: float, most: float, kinds: Any = int | float) -> bool:
    return isinstance(value, kinds) and least <= value <= most


def _edges(value: Any, count: int) -> bool:
    return _amounts(value, count + 1, least=-720) and bool((np.diff(value) > 0).all())


def _layer(layer: Layer, model: Model) -> bool:
    return (
        _amounts(layer.weights, len(model.types), len(model.stencils))
        and (layer.decay_days is None or _number(layer.decay_days, 1e-4, 1e5))
        and _number(layer.rate, 0, _LARGEST)
        and all(_array(slots, np.bool_, (SLOTS,)) for slots in (layer.takes, layer.reads))
        and _number(layer.factor, 0, len(model.powers) - 1, int)
    )


def _level(level: Level, types: int) -> bool:
    sums = len(level.decays_days)
    return (
        _number(level.constant, 1e-30, _LARGEST)
        and _amounts(level.decays_days, sums, least=1e-4)
        and _amounts(level.weights, sums, types)
        and _array(level.slots, np.bool_, (sums, SLOTS))
        and _amounts(level.usual_inputs, sums)
        and _amounts(level.usual_rates, types)
        and _number(level.silent_days, 1, 1e6, int)
    )


def check_model(model: Model) -> None:
    grid = model.grid
    calendar = model.calendar
    fit = model.fit
    try:
        zone_named(calendar.timezone)
    except NearcastError as error:
        raise ValueError(str(error)) from None
    rows, columns = grid.mask.shape
    sound = {
        "grid": _array(grid.mask, np.bool_, (rows, columns))
        and _array(grid.outline, np.uint8, (len(grid.outline),))
        and grid.mask.size <= MAX_RASTER
        and 0 < len(grid) <= MAX_CELLS
        and _number(grid.cell_m, 1, 1e6)
        and _edges(grid.lat_edges, rows)
        and _edges(grid.lon_edges, columns),
        "background": _amounts(model.background, len(grid), least=1e-100),
        "calendar": _amounts(calendar.factors, SLOTS, least=1e-30)
        and isinstance(calendar.dates_only, bool)
        and _number(calendar.report_delay_s, 0, MAX_REPORT_DELAY_S, int)
        and _array(calendar.holidays, np.int64, (len(calendar.holidays),))
        and _number(calendar.holiday_weekday, 0, 6, int),
        "stencils": model.stencils
        and all(_amounts(s, len(s), len(s)) and len(s) % 2 and len(s) <= MAX_STENCIL for s in model.stencils),
        "powers": 0 < len(model.powers) <= MAX_LAYERS
        and all(_number(power, -100, 100) for power in model.powers)
        and (model.level is not None or model.powers == (1,)),
        "layers": len(model.layers) <= MAX_LAYERS and all(_layer(layer, model) for layer in model.layers),
        "level": model.level is None or _level(model.level, len(model.types)),
        "period": _number(model.start, 0, LATEST, int)
        and _number(model.end, max(model.start + 1, EARLIEST), LATEST, int),
        "history": len(model.history) and isinstance(model.name, str) and model.target in model.types,
        "recipe": isinstance(model.recipe, dict) and isinstance(model.calendar_on_layers, bool),
        "screen": isinstance(model.screen.counts_discovered, bool)
        and isinstance(model.screen.excluded_types, list)
        and all(isinstance(name, str) and name not in model.types for name in model.screen.excluded_types)
        and isinstance(model.screen.groups, list)
        and all(isinstance(pair, list) and list(map(type, pair)) == [str, str] for pair in model.screen.groups),
        "intervals": all(len(ends) == 2 and ends[0] <= ends[1] for ends in fit.intervals.values())
        and all(v is None or _number(v, -np.inf, np.inf) for v in (fit.aic, fit.serving_error)),
        "summary": all(_number(v, -np.inf, np.inf) for v in (*fit.parameters.values(), *fit.type_shares.values()))
        and all(_number(v, -np.inf, np.inf) for v in (fit.iterations, fit.incidents, fit.log_likelihood)),
    }
    for part, ok in sound.items():
        if not ok:
            raise ValueError(f"bad {part}")
