"""The compiled loops that put incidents into layers, for the engine and for the fit."""

import math

import numpy as np
from numpy.typing import NDArray

from nearcast.model.arrays import Bools, Floats, Ints, Singles, kernel

# A layer stores each deposit times exp((time - base) / decay). The base moves up before that nears
# overflow, and what has decayed to nothing is cleared so that it never turns into slow subnormals.
REBASE_DECAYS = 40.0
_NOTHING = 1e-100

LANES = 8
"""The fit keeps this many layers side by side, so that one cell's are one cache line and one vector."""


@kernel
def _stamp(
    layer: Floats, index: NDArray[np.int32], row: int, column: int, stencils: Floats, at: int, width: int, size: float
) -> None:
    """Add `size` times the flattened stencil that begins at `at` to the cells around one."""
    radius = width // 2
    left, right = max(column - radius, 0), min(column + radius + 1, index.shape[1])
    for r in range(max(row - radius, 0), min(row + radius + 1, index.shape[0])):
        offset = at + (r - row + radius) * width + radius - column
        first = index[r, left]
        if first >= 0 and index[r, right - 1] - first == right - 1 - left:
            # Unsigned positions spare the test for negative indices, so this loop vectorises.
            to, source = np.uint64(first), np.uint64(offset + left)
            for c in range(np.uint64(right - left)):
                layer[to + c] += size * stencils[source + c]
        else:
            for k in range(left, right):
                if index[r, k] >= 0:
                    layer[index[r, k]] += size * stencils[offset + k]


@kernel
def fade(layer: Floats, by: float) -> None:
    for cell in range(len(layer)):
        value = layer[cell] * by
        layer[cell] = value if abs(value) > _NOTHING else 0.0


@kernel
def deposit(
    numbers: Ints,
    state: Floats,
    bases: Floats,
    counts: Ints,
    decays_s: Floats,
    takes: Bools,
    stencils: Floats,
    starts: Ints,
    widths: Ints,
    index: NDArray[np.int32],
    positions: Ints,
    rows: Ints,
) -> None:
    """Apply rows of time, cell, kind, sign and slot to the layers with these numbers."""
    for n in numbers:
        layer = state[n]
        for i in range(len(rows)):
            time, cell, kind, sign = rows[i, 0], rows[i, 1], rows[i, 2], rows[i, 3]
            if widths[n, kind] and takes[n, rows[i, 4]]:
                decays = (time - bases[n]) / decays_s[n]
                if decays > REBASE_DECAYS:
                    fade(layer, math.exp(-decays))
                    bases[n], decays = time, 0.0
                size = sign * math.exp(decays)
                row, column = positions[cell, 0], positions[cell, 1]
                _stamp(layer, index, row, column, stencils, starts[n, kind], widths[n, kind], size)
                counts[n, kind] += sign


@kernel
def sweep(
    cells: int,
    stencil: Floats,
    offsets: Ints,
    decays_s: Floats,
    source_hours: Ints,
    source_cells: Ints,
    amounts: Floats,
    hours: Ints,
    query_cells: Ints,
    left_out: int,
) -> Singles:
    """The value of every lane at each query. Sources and queries come sorted by hour.

    Cells are positions in a padded raster, and `stencil` has a weight for each of `offsets` from them.
    `amounts` are what a source adds to each lane by the end of its hour. A lane with a finite decay gives
    the sources from before the query's hour. The others give all sources but those of `left_out` hours
    from the query's on.
    """
    state, found = np.zeros((cells, LANES)), np.zeros((len(hours), LANES))
    permanent, grown, shrunk = np.isinf(decays_s).astype(np.float64), np.ones(LANES), np.ones(LANES)
    size, fastest = np.zeros(LANES), decays_s.min() / 3600
    source = query = reopened = base = 0
    last = max(hours[-1] + left_out, source_hours[-1] if len(source_hours) else 0)
    for hour in range(last + 1):
        shrunk[:] = 1 / grown
        while query < len(hours) and hours[query] == hour:
            for lane in range(LANES):
                found[query, lane] = state[query_cells[query], lane] * shrunk[lane]
            query += 1
        while reopened < len(hours) and hours[reopened] + left_out == hour:
            for lane in range(LANES):
                found[reopened, lane] -= state[query_cells[reopened], lane] * permanent[lane]
            reopened += 1
        if hour - base > 400 * fastest:
            for lane in range(LANES):
                fade(state[:, lane], shrunk[lane])
            base = hour
        for lane in range(LANES):
            grown[lane] = math.exp((hour + 1 - base) * 3600 / decays_s[lane])
        while source < len(source_hours) and source_hours[source] == hour:
            for lane in range(LANES):
                size[lane] = amounts[source, lane] * grown[lane]
            for k in range(len(offsets)):
                cell, weight = np.uint64(source_cells[source] + offsets[k]), stencil[k]
                for lane in range(LANES):
                    state[cell, lane] += weight * size[lane]
            source += 1
    values = np.empty((LANES, len(hours)), np.float32)
    for query in range(len(hours)):
        for lane in range(LANES):
            value = found[query, lane] + state[query_cells[query], lane] * permanent[lane]
            values[lane, query] = value if value > 1e-12 else 0.0
    return values
