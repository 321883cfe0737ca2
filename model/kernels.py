"""The compiled inner loops that the engine and the fit share.

They stay in one file because numba's cache does not notice a change to a callee in another.
"""

import math

import numpy as np
from numpy.typing import NDArray

from nearcast.model.arrays import Floats, Ints, kernel

# A layer stores each deposit times exp((time - base) / decay). The base moves up before that nears
# overflow, and what has decayed to nothing is cleared so that it never turns into slow subnormals.
REBASE_DECAYS = 40.0
_NOTHING = 1e-100


@kernel
def stamp(
    layer: Floats, index: NDArray[np.int32], row: int, column: int, stencil: Floats, width: int, amount: float
) -> None:
    """Add `amount` times a flattened stencil to the cells around one."""
    radius = width // 2
    left, right = max(column - radius, 0), min(column + radius + 1, index.shape[1])
    for r in range(max(row - radius, 0), min(row + radius + 1, index.shape[0])):
        offset = (r - row + radius) * width + radius - column
        first = index[r, left]
        if first >= 0 and index[r, right - 1] - first == right - 1 - left:
            # Unsigned positions spare the test for negative indices, so this loop vectorises.
            to, source = np.uint64(first), np.uint64(offset + left)
            for c in range(np.uint64(right - left)):
                layer[to + c] += amount * stencil[source + c]
        else:
            for k in range(left, right):
                if index[r, k] >= 0:
                    layer[index[r, k]] += amount * stencil[offset + k]


@kernel
def growth(layer: Floats, base: float, time: float, decay_s: float) -> tuple[float, float]:
    """The stored size of a unit deposit at `time`, and the layer's base after any rebase."""
    decays = (time - base) / decay_s
    if decays <= REBASE_DECAYS:
        return math.exp(decays), base
    fade = math.exp(-decays)
    for cell in range(len(layer)):
        value = layer[cell] * fade
        layer[cell] = value if abs(value) > _NOTHING else 0.0
    return 1.0, time


@kernel
def deposit(
    layer: Floats,
    base: float,
    decay_s: float,
    index: NDArray[np.int32],
    positions: Ints,
    stencils: Floats,
    widths: Ints,
    times: Ints,
    cells: Ints,
    kinds: Ints,
    amounts: Floats,
) -> float:
    """Apply incidents to one layer, each through the stencil of its kind. Returns the new base."""
    for i in range(len(times)):
        width = widths[kinds[i]]
        if width and amounts[i]:
            size, base = growth(layer, base, float(times[i]), decay_s)
            row, column = positions[cells[i], 0], positions[cells[i], 1]
            stamp(layer, index, row, column, stencils[kinds[i]], width, amounts[i] * size)
    return base


@kernel
def sweep(
    decay_s: float,
    index: NDArray[np.int32],
    positions: Ints,
    stencil: Floats,
    times: Ints,
    cells: Ints,
    query_times: Ints,
    query_cells: Ints,
) -> Floats:
    """One layer's value at each query, from the incidents strictly before it. Both come sorted by time."""
    layer, flat = np.zeros(len(positions)), stencil.ravel()
    values = np.zeros(len(query_times))
    base, i = float(times[0]) if len(times) else 0.0, 0
    for q in range(len(query_times)):
        while i < len(times) and times[i] < query_times[q]:
            size, base = growth(layer, base, float(times[i]), decay_s)
            stamp(layer, index, positions[cells[i], 0], positions[cells[i], 1], flat, len(stencil), size)
            i += 1
        if i:
            values[q] = layer[query_cells[q]] * math.exp((base - query_times[q]) / decay_s)
    return values


@kernel
def read_out(total: Floats, background: Floats, scale: float, state: Floats, scales: Floats) -> None:
    """Add the scaled background and layers to `total`. A retraction's rounding never counts below zero."""
    for cell in range(len(total)):
        total[cell] += scale * background[cell]
    for number in range(len(state)):
        layer, factor = state[number], scales[number]
        if factor:
            for cell in range(len(total)):
                total[cell] += factor * max(layer[cell], 0.0)


@kernel
def top_cells(surface: Floats, count: int) -> Ints:
    """The highest cells in order, ties going to the lower number, without sorting the rest."""
    count = min(count, len(surface))
    kept = np.empty(2 * count + 256, np.int64)
    size, bar = 0, -np.inf
    for cell in range(len(surface)):
        if surface[cell] > bar:
            kept[size] = cell
            size += 1
            if size == len(kept):
                kept[:count] = kept[np.argsort(-surface[kept], kind="mergesort")[:count]]
                size, bar = count, surface[kept[count - 1]]
    kept = kept[:size]
    return kept[np.argsort(-surface[kept], kind="mergesort")[:count]]
