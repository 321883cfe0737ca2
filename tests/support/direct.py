"""The forecast as a slow sum over every past incident, sharing no code with the engine."""

from datetime import date, datetime
from zoneinfo import ZoneInfo

import numpy as np
from scipy.integrate import quad
from scipy.signal import convolve2d

from tests.support.direct_guards import changed_cells, ended_by, missing_days, within_the_limit


def slot_at(calendar, time):
    moment = datetime.fromtimestamp(time, ZoneInfo(calendar.timezone))
    holiday = moment.toordinal() - date(1970, 1, 1).toordinal() in calendar.holidays
    return 24 * (calendar.holiday_weekday if holiday else moment.weekday()) + moment.hour


def within(decay_days, seconds):
    mean = decay_days * 86400
    return quad(lambda s: np.exp(-s / mean) / mean, 0, seconds)[0]


def direct_sum(model, incidents, start):
    calendar = model.calendar
    grid = model.grid
    level = model.level
    cells = grid.cell_of(incidents.lon, incidents.lat)
    kinds = incidents.kinds_in(model.types)
    times = np.array([ended_by(calendar, time) for time in incidents.time.tolist()], int) + calendar.report_delay_s
    used = (cells >= 0) & (kinds >= 0) & (times < start) & within_the_limit(model, times, cells, kinds)
    cells = cells[used]
    kinds = kinds[used]
    times = times[used]
    slots = np.array([slot_at(calendar, time) for time in (times - calendar.report_delay_s).tolist()], int)
    is_target = kinds == model.types.index(model.target)
    missing = level and missing_days(model, times, is_target, start)
    changes = model.guards.turnover and list(
        changed_cells(model.guards.turnover, start - times[is_target], cells[is_target])
    )

    def spread(layer, amounts):
        total = np.zeros(grid.mask.shape)
        for stencil, weights in zip(model.stencils, layer.weights.T, strict=True):
            if weights.any():
                sources = np.zeros(grid.mask.shape)
                np.add.at(sources, tuple(grid.positions[cells].T), amounts * weights[kinds])
                total += convolve2d(sources, stencil, mode="same")
        return total[grid.mask]

    def regional(begin, seconds, slot):
        total = level.constant * seconds / 3600
        for days, weights, own, usual in zip(
            level.decays_days, level.weights, level.slots, level.usual_inputs, strict=True
        ):
            mean = days * 86400
            pending = (weights[kinds] * own[slots] * np.exp((times - begin) / mean)).sum()
            for day, share in missing.items():
                first = day * 86400
                last = min(first + 86400, start)
                pending += (
                    share * usual * mean / 3600 * (np.exp((last - begin) / mean) - np.exp((first - begin) / mean))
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
            elif mass := layer.weights.sum(1)[kinds] @ taken:
                factors[layer.factor] += spread(layer, taken) / mass * layer.rate
        if not model.calendar_on_layers:
            factors[0] = model.background + (factors[0] - model.background) / calendar.factors[slot]
        shape = np.prod([factor**power for factor, power in zip(factors, model.powers, strict=True)], axis=0)
        whole = shape.sum()
        for cell, closed, if_closed, opened, if_opened in changes or ():
            unless_closed = (1 - opened) * shape[cell] + opened * if_opened * (whole - shape[cell])
            shape[cell] = (1 - closed) * unless_closed + closed * min(if_closed * whole, shape[cell])
        size = seconds / 3600 if level is None else regional(begin, seconds, slot) / shape.sum()
        surface += calendar.factors[slot] * size * shape
        begin += seconds
    return surface
