"""The compiled loops that put incidents into layers, for the engine and for the fit."""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic
from numpy.typing import NDArray

from nearcast.model.data.arrays import Bools, Floats, Ints, Singles, kernel

# A layer stores each deposit times exp((time - base) / decay). The base moves up before that nears
# overflow, and what has decayed to nothing is cleared so that it never turns into slow subnormals.
REBASE_DECAYS = 40.0
_NOTHING, _FORGOTTEN_DECAYS = 1e-100, -100.0

LANES = 8
"""Numbers in one vector. The fit keeps this many layers side by side, and stencil rows are padded to it."""


def _add_vector_code(_: Any, to: Any, at: Any, source: Any, start: Any, size: Any) -> Any:
    """to[at : at + LANES] += size * source[start : start + LANES], which numba leaves scalar at this length."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        vector = ir.VectorType(ir.DoubleType(), LANES)

        def address(array: int) -> Any:
            data = context.make_array(signature.args[array])(context, builder, arguments[array]).data
            return builder.bitcast(builder.gep(data, [arguments[array + 1]]), vector.as_pointer())

        sizes = ir.Constant(vector, None)
        for lane in range(LANES):
            sizes = builder.insert_element(sizes, arguments[4], ir.IntType(32)(lane))
        added = builder.fmul(sizes, builder.load(address(2), align=8))
        builder.store(builder.fadd(builder.load(address(0), align=8), added), address(0), align=8)

    return types.void(to, types.int64, source, types.int64, types.float64), emit


_add_vector: Any = intrinsic(_add_vector_code)


@kernel
def fade(layer: Floats, by: float) -> None:
    for cell in range(len(layer)):
        value = layer[cell] * by
        layer[cell] = value if abs(value) > _NOTHING else 0.0


@kernel
def deposit(
    layer: Floats,
    counts: Ints,
    base: float,
    decay_s: float,
    takes: Bools,
    stencils: Floats,
    starts: Ints,
    widths: Ints,
    index: NDArray[np.int32],
    positions: Ints,
    rows: Ints,
) -> None:
    """Apply rows of time, cell, kind, sign and slot to one layer. Neighbours of one cell and kind go as one.

    Each kind's stencil begins at its entry of `starts`, and has its rows padded with zeros to whole vectors.
    """
    size = 0.0
    for i in range(len(rows)):
        cell, kind, sign = rows[i, 1], rows[i, 2], rows[i, 3]
        width, decays = widths[kind], (rows[i, 0] - base) / decay_s
        if width and takes[rows[i, 4]]:
            counts[kind] += sign
            if decays > _FORGOTTEN_DECAYS:
                size += sign * math.exp(decays) if decays else sign
        if size == 0 or (i + 1 < len(rows) and rows[i + 1, 1] == cell and rows[i + 1, 2] == kind):
            continue
        radius, padded = width // 2, (width + LANES - 1) // LANES * LANES
        top, left = positions[cell, 0] - radius, positions[cell, 1] - radius
        whole = left >= 0 and left + width <= index.shape[1]
        for r in range(max(top, 0), min(top + width, index.shape[0])):
            at, first = starts[kind] + (r - top) * padded, index[r, left] if whole else -1
            if first >= 0 and index[r, left + width - 1] - first == width - 1 and first + padded <= len(layer):
                for c in range(0, padded, LANES):
                    _add_vector(layer, first + c, stencils, at + c, size)
            else:
                for c in range(max(left, 0), min(left + width, index.shape[1])):
                    if index[r, c] >= 0:
                        layer[index[r, c]] += size * stencils[at + c - left]
        size = 0.0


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
    grown, shrunk = np.ones(LANES), np.ones(LANES)
    # A rebase is a pass over all the state, so the base starts ahead, and both ends of the range are used.
    size, reach, radius = np.zeros(LANES), int(600 * decays_s.min() / 3600), len(stencil) // 2
    source, query, reopened, base = 0, 0, 0, reach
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
            top, left = source_places[source, 0] - radius, source_places[source, 1] - radius
            first, last = max(left, 0), min(left + len(stencil), before.shape[1] - 1)
            for row in range(max(top, 0), min(top + len(stencil), len(before))):
                for kept in range(before[row, first], before[row, last]):
                    weight = stencil[np.uint64(row - top), np.uint64(columns[np.uint64(kept)] - left)]
                    _add_vector(state, kept * LANES, size, 0, weight)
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
        hour, whole = np.uint64(hours[query]), np.float32(0)
        for lane in range(LANES // 2):
            values[lane, query] = sums[query, lane] * scales[hour, lane]
            whole += sums[query, LANES // 2 + lane]
        values[LANES // 2, query] = whole * scales[hour, LANES // 2]
        values[LANES // 2 + 1, query] = sums[query, LANES // 2 + parts[hour]] * scales[hour, LANES // 2 + 1]
