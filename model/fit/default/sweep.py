"""The compiled loops that give each component's value at the cell-hours that a fit looks at."""

import math

import numpy as np
from numpy.typing import NDArray

from nearcast.model.data.arrays import Floats, Ints, Singles
from nearcast.model.data.jit import kernel
from nearcast.model.engine.kernels import LANES, add_vector


@kernel
def sweep(
    before: NDArray[np.int32],
    columns: NDArray[np.int32],
    stencil: Floats,
    decays_s: Floats,
    source_hours: Ints,
    source_places: Ints,
    amounts: Floats,
    hours: Ints,
    query_cells: Ints,
    left_out: int,
    values: Singles,
) -> None:
    """Set `values[query]` to every lane's value there. Sources and queries come sorted by hour.

    Only cells that are queried are kept, numbered row by row: `before[row, column]` counts those that come
    earlier, and `columns` says where each is. `amounts` are what a source adds to each lane by the end of its
    hour. The first four lanes decay, and give the sources from before the query's hour. The others give
    all sources but those of `left_out` hours from the query's on.
    """
    room = np.zeros((len(columns) + 1) * LANES)
    skip = (-np.int64(room.ctypes.data) % 64) // 8  # so that each cell's lanes fill one cache line
    state = room[skip : skip + len(columns) * LANES].reshape(len(columns), LANES)
    grown = np.ones(LANES)
    shrunk = np.ones(LANES)
    # A rebase is a pass over all the state, so the base starts ahead, and both ends of the range are used.
    size = np.zeros(LANES)
    reach = int(600 * decays_s.min() / 3600)
    radius = len(stencil) // 2
    source = 0
    query = 0
    reopened = 0
    base = reach
    # The map's three parts are summed in double precision, because they nearly cancel.
    maps = np.zeros((len(hours), LANES // 2))
    for hour in range(max(hours[-1] + left_out, source_hours[-1] if len(source_hours) else 0) + 1):
        for lane in range(LANES):
            shrunk[lane] = 1 / grown[lane]
        while query < len(hours) and hours[query] == hour:
            cell = np.uint64(query_cells[query])
            for lane in range(LANES // 2):
                value = state[cell, lane] * shrunk[lane]
                values[query, lane] = value if value > 1e-12 else 0.0
                maps[query, lane] = state[cell, LANES // 2 + lane]
            query += 1
        while reopened < len(hours) and hours[reopened] + left_out == hour:
            cell = np.uint64(query_cells[reopened])
            for lane in range(LANES // 2):
                maps[reopened, lane] -= state[cell, LANES // 2 + lane]
            reopened += 1
        if hour - base > reach:
            half = np.exp((base - hour - reach) * 1800 / decays_s)
            for kept in range(len(state)):
                for lane in range(LANES // 2):
                    value = state[kept, lane] * half[lane] * half[lane]
                    state[kept, lane] = value if value > 1e-300 else 0.0
            base = hour + reach
        for lane in range(LANES // 2):
            grown[lane] = math.exp((hour + 1 - base) * 3600 / decays_s[lane])
        while source < len(source_hours) and source_hours[source] == hour:
            for lane in range(LANES):
                size[lane] = amounts[source, lane] * grown[lane]
            top = source_places[source, 0] - radius
            left = source_places[source, 1] - radius
            first = max(left, 0)
            last = min(left + len(stencil), before.shape[1] - 1)
            for row in range(max(top, 0), min(top + len(stencil), len(before))):
                for kept in range(before[row, first], before[row, last]):
                    weight = stencil[np.uint64(row - top), np.uint64(columns[np.uint64(kept)] - left)]
                    add_vector(state, kept * LANES, size, 0, weight)
            source += 1
    for query in range(len(hours)):
        cell = np.uint64(query_cells[query])
        for lane in range(LANES // 2):
            value = maps[query, lane] + state[cell, LANES // 2 + lane]
            values[query, LANES // 2 + lane] = value if value > 1e-12 else 0.0


@kernel
def components(sums: Singles, scales: Singles, hours: Ints, parts: Ints, values: Singles) -> None:
    """From a sweep's lanes to the four decays, the whole map and the map of the hour's own part of the day."""
    for query in range(len(hours)):
        hour = np.uint64(hours[query])
        whole = np.float32(0)
        for lane in range(LANES // 2):
            values[lane, query] = sums[query, lane] * scales[hour, lane]
            whole += sums[query, LANES // 2 + lane]
        values[LANES // 2, query] = whole * scales[hour, LANES // 2]
        values[LANES // 2 + 1, query] = sums[query, LANES // 2 + parts[hour]] * scales[hour, LANES // 2 + 1]
