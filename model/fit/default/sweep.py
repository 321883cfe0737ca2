"""The compiled loops that give each component's value at the cell-hours that a fit looks at."""

import math

import numpy as np
from numpy.typing import NDArray

from nearcast.model.data.arrays import Floats, Ints, Singles
from nearcast.model.data.jit import kernel
from nearcast.model.data.times import HOUR
from nearcast.model.engine.kernels import LANES, add_vector

OLD_HOUR = -1
"""The hour of the old counts, which is before every query."""
# A lane is one of a cell's running sums. Half of them decay, and the others hold a map for each part of the day.
_HALF = LANES // 2
# The rows that `components` writes after those of the decays.
_WHOLE_MAP = _HALF
_OWN_PART_MAP = _HALF + 1
# The columns of a source's place.
_ROW = 0
_COLUMN = 1
_CACHE_LINE_BYTES = 64
_DOUBLE_BYTES = 8
# Stored sums are scaled by up to e to this power, either way. A double overflows at about 709.
_MAX_EXPONENT = 600
_NEGLIGIBLE = 1e-12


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

    The state is not decayed each hour. A source is scaled up by its time since a base hour, and a reading is scaled
    back down. A *rebase* moves that hour before the scale overflows.
    """
    room = np.zeros((len(columns) + 1) * LANES)
    # The state is aligned so that each cell's lanes fill one cache line.
    skip = (-room.ctypes.data % _CACHE_LINE_BYTES) // _DOUBLE_BYTES
    state = room[skip : skip + len(columns) * LANES].reshape(len(columns), LANES)
    # A rebase is a pass over all the state. To halve their number, the base is put ahead of the present, so that
    # negative exponents are used as well as positive ones.
    reach_hours = int(_MAX_EXPONENT * decays_s.min() / HOUR)
    # A map is the sources before the query, less those before its left-out hours end, plus all of them. These
    # three nearly cancel, so they are summed in double precision.
    maps = np.zeros((len(hours), _HALF))
    sources = source_hours, source_places, amounts
    queries = hours, query_cells, left_out
    _sweep(
        before, columns, stencil, decays_s, *sources, *queries, reach_hours, state, maps, np.ones((3, LANES)), values
    )


@kernel
def _sweep(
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
    reach_hours: int,
    state: Floats,
    maps: Floats,
    scales: Floats,
    values: Singles,
) -> None:
    grown = scales[0]
    shrunk = scales[1]
    size = scales[2]
    radius = len(stencil) // 2
    source = 0
    query = 0
    reopened = 0  # the next query whose left-out hours have yet to end
    base_hour = reach_hours
    for hour in range(OLD_HOUR, max(hours[-1] + left_out, source_hours[-1] if len(source_hours) else 0) + 1):
        for lane in range(LANES):
            shrunk[lane] = 1 / grown[lane]
        while query < len(hours) and hours[query] == hour:
            cell = np.uint64(query_cells[query])
            for lane in range(_HALF):
                value = state[cell, lane] * shrunk[lane]
                values[query, lane] = value if value > _NEGLIGIBLE else 0.0
                maps[query, lane] = state[cell, _HALF + lane]
            query += 1
        while reopened < len(hours) and hours[reopened] + left_out == hour:
            cell = np.uint64(query_cells[reopened])
            for lane in range(_HALF):
                maps[reopened, lane] -= state[cell, _HALF + lane]
            reopened += 1
        if hour - base_hour > reach_hours:
            # The whole factor would underflow, so its square root is applied twice.
            root = shrunk  # which is not read again in this hour
            for lane in range(_HALF):
                root[lane] = math.exp((base_hour - hour - reach_hours) * (HOUR // 2) / decays_s[lane])
            for kept in range(len(state)):
                for lane in range(_HALF):
                    value = state[kept, lane] * root[lane] * root[lane]
                    state[kept, lane] = value if value > 1e-300 else 0.0
            base_hour = hour + reach_hours
        for lane in range(_HALF):
            grown[lane] = math.exp((hour + 1 - base_hour) * HOUR / decays_s[lane])
        while source < len(source_hours) and source_hours[source] == hour:
            for lane in range(LANES):
                size[lane] = amounts[source, lane] * grown[lane]
            top = source_places[source, _ROW] - radius
            left = source_places[source, _COLUMN] - radius
            first = max(left, 0)
            last = min(left + len(stencil), before.shape[1] - 1)
            for row in range(max(top, 0), min(top + len(stencil), len(before))):
                for kept in range(before[row, first], before[row, last]):
                    weight = stencil[np.uint64(row - top), np.uint64(columns[np.uint64(kept)] - left)]
                    add_vector(state, kept * LANES, size, 0, weight)
            source += 1
    for query in range(len(hours)):
        cell = np.uint64(query_cells[query])
        for lane in range(_HALF):
            value = maps[query, lane] + state[cell, _HALF + lane]
            values[query, _HALF + lane] = value if value > _NEGLIGIBLE else 0.0


@kernel
def components(sums: Singles, scales: Singles, hours: Ints, parts: Ints, values: Singles) -> None:
    """Turn a sweep's `sums` into `values`, with a row for each memory, scaled by `scales[hour, memory]`.

    The rows are the four decays, the whole map, and the map of the hour's own part of the day.
    """
    for query in range(len(hours)):
        hour = np.uint64(hours[query])
        whole = np.float32(0)
        for lane in range(_HALF):
            values[lane, query] = sums[query, lane] * scales[hour, lane]
            whole += sums[query, _HALF + lane]
        values[_WHOLE_MAP, query] = whole * scales[hour, _WHOLE_MAP]
        values[_OWN_PART_MAP, query] = sums[query, _HALF + parts[hour]] * scales[hour, _OWN_PART_MAP]
