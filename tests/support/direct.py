"""The forecast as a slow sum over every past incident, sharing no code with the engine."""

from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np
from scipy.integrate import quad
from scipy.signal import convolve2d


def direct_sum(model, incidents, start):
    zone, grid = ZoneInfo(model.calendar.timezone), model.grid
    cells = grid.cell_of(incidents.lon, incidents.lat)
    kinds = incidents.kinds_in(model.types)
    used = (cells >= 0) & (kinds >= 0) & (incidents.time < start)
    cells, kinds, times = cells[used], kinds[used], incidents.time[used]
    clock = np.array([datetime.fromtimestamp(time, zone).hour for time in times.tolist()], int)

    def spread(layer, amounts):
        total = np.zeros(grid.mask.shape)
        for stencil, weights in zip(model.stencils, layer.weights.T, strict=True):
            sources = np.zeros(grid.mask.shape)
            np.add.at(sources, tuple(grid.positions[cells].T), amounts * weights[kinds])
            total += convolve2d(sources, stencil, mode="same")
        return total[grid.mask]

    surface, begin = np.zeros(len(grid)), start
    while begin < start + 3600:
        moment = datetime.fromtimestamp(begin, zone)
        seconds = min(3600 - 60 * moment.minute - moment.second, start + 3600 - begin)
        piece = model.background * seconds / 3600
        for layer in model.layers:
            taken = (layer.hours >> clock) & 1
            if not (layer.hours >> moment.hour) & 1:
                continue
            if layer.decay_days is not None:
                mean = layer.decay_days * 86400
                within = quad(lambda s, mean=mean: np.exp(-s / mean) / mean, 0, seconds)[0]
                piece = piece + spread(layer, taken * np.exp((times - begin) / mean)) * within
            elif mass := layer.weights.sum(1)[kinds] @ taken:
                piece = piece + spread(layer, taken) / mass * layer.rate * seconds / 3600
        surface += model.calendar.factors[24 * moment.weekday() + moment.hour] * piece
        begin += seconds
    return surface
