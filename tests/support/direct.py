"""The forecast as a slow sum over every past incident, sharing no code with the engine."""

from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np
from scipy.integrate import quad
from scipy.signal import convolve2d

from tests.support.direct_guards import changed_cells, ended_by, missing_days, within_the_limit
from tests.support.direct_trend import day_factor, slot_at, trend_at


def within(decay_days, seconds):
    mean = decay_days * 86400
    return quad(lambda s: np.exp(-s / mean) / mean, 0, seconds)[0]


def old_columns(model):
    if (old := model.old_counts) is None:
        return *np.zeros((3, 0), int), np.zeros(0)
    return *np.unravel_index(old.gaps.astype(int).cumsum(), (len(model.types), len(model.grid), 4)), old.amounts


def direct_sum(model, incidents, start):
    calendar = model.calendar
    grid = model.grid
    level = model.level
    cells = grid.cell_of(incidents.lon, incidents.lat)
    type_indices = incidents.type_indices_in(model.types)
    times = np.array([ended_by(calendar, time) for time in incidents.time.tolist()], int) + calendar.report_delay_s
    reported = np.where(incidents.rows["reported"] > 0, incidents.rows["reported"], incidents.time)
    if model.delays is not None:
        reported += incidents.rows["half_window_s"] * (incidents.rows["reported"] == 0)
    used = (cells >= 0) & (type_indices >= 0) & (times < start) & (reported < start)
    used[used] = within_the_limit(model, times[used], cells[used], type_indices[used])
    cells = cells[used]
    type_indices = type_indices[used]
    times = times[used]
    slots = np.array([slot_at(calendar, time) for time in (times - calendar.report_delay_s).tolist()], int)
    is_target = type_indices == model.types.index(model.target)
    missing = level and missing_days(model, times, is_target, start)
    trend = trend_at(model, times[is_target], missing, start)
    sizes = np.ones(len(times))
    sizes[is_target] = [1 / day_factor(calendar, time - calendar.report_delay_s) for time in times[is_target].tolist()]
    old_type_indices, old_cells, old_parts, old_amounts = old_columns(model)
    old_targets = old_type_indices == model.types.index(model.target)
    old_by_cell = np.bincount(old_cells[old_targets], old_amounts[old_targets], len(grid)).round().astype(int)
    target_cells = np.append(cells[is_target], np.repeat(np.arange(len(grid)), old_by_cell))
    target_ages = np.append(start - times[is_target], np.full(old_by_cell.sum(), np.inf))
    changes = model.guards.turnover and list(changed_cells(model.guards.turnover, target_ages, target_cells))

    def spread(layer, amounts, cells=cells, type_indices=type_indices):
        total = np.zeros(grid.mask.shape)
        for stencil, weights in zip(model.stencils, layer.weights.T, strict=True):
            if weights.any():
                sources = np.zeros(grid.mask.shape)
                np.add.at(sources, tuple(grid.positions[cells].T), amounts * weights[type_indices])
                total += convolve2d(sources, stencil, mode="same")
        return total[grid.mask]

    def regional(begin, seconds, slot):
        total = level.constant * trend * seconds / 3600
        for days, weights, own, usual in zip(
            level.decays_days, level.weights, level.slots, level.usual_inputs, strict=True
        ):
            mean = days * 86400
            pending = (sizes * weights[type_indices] * own[slots] * np.exp((times - begin) / mean)).sum()
            for day, share in missing.items():
                first = day * 86400
                last = min(first + 86400, start)
                pending += (
                    share
                    * trend
                    * usual
                    * mean
                    / 3600
                    * (np.exp((last - begin) / mean) - np.exp((first - begin) / mean))
                )
            total += own[slot] * pending * within(days, seconds)
        return total

    surface = np.zeros(len(grid))
    begin = start
    while begin < start + 3600:
        moment = datetime.fromtimestamp(begin, ZoneInfo(calendar.timezone))
        slot = slot_at(calendar, begin)
        seconds = min(3600 - 60 * moment.minute - moment.second, start + 3600 - begin)
        factors = [model.background.copy()] + [np.ones(len(grid)) for _ in model.powers[1:]]
        for layer in (layer for layer in model.layers if layer.reads[slot]):
            taken = layer.takes[slots]
            if layer.decay_days is not None:
                faded = spread(layer, taken * np.exp((times - begin) / (layer.decay_days * 86400)))
                factors[layer.factor] += faded * within(layer.decay_days, seconds) * 3600 / seconds
                continue
            amounts = np.append(taken, old_amounts * layer.takes[6 * old_parts])
            all_type_indices = np.append(type_indices, old_type_indices)
            if mass := layer.weights.sum(1)[all_type_indices] @ amounts:
                factors[layer.factor] += (
                    spread(layer, amounts, np.append(cells, old_cells), all_type_indices) / mass * layer.rate
                )
        if not model.calendar_on_layers:
            factors[0] = model.background + (factors[0] - model.background) / calendar.factors[slot]
        shape = np.prod([factor**power for factor, power in zip(factors, model.powers, strict=True)], axis=0)
        if model.sharpening is not None:
            shape *= np.exp(np.interp(np.log(shape / shape.mean()), model.sharpening.knots, model.sharpening.lifts))
        whole = shape.sum()
        for cell, closed, if_closed, opened, if_opened in changes or ():
            unless_closed = (1 - opened) * shape[cell] + opened * if_opened * (whole - shape[cell])
            shape[cell] = (1 - closed) * unless_closed + closed * min(if_closed * whole, shape[cell])
        size = seconds / 3600 if level is None else regional(begin, seconds, slot) / shape.sum()
        surface += calendar.factors[slot] * day_factor(calendar, begin) * size * shape
        begin += seconds
    return surface
