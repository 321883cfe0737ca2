"""The compiled loops that put incidents into layers."""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic
from numpy.typing import NDArray

from nearcast.model.data.arrays import Bools, Floats, Ints
from nearcast.model.data.jit import kernel

# A layer stores each deposit times exp((time - base) / decay). The base moves up before that nears
# overflow, and what has decayed to nothing is cleared so that it never turns into slow subnormals.
REBASE_DECAYS = 40.0
_NOTHING = 1e-100
_FORGOTTEN_DECAYS = -100.0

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


add_vector: Any = intrinsic(_add_vector_code)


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
        cell = rows[i, 1]
        kind = rows[i, 2]
        sign = rows[i, 3]
        width = widths[kind]
        decays = (rows[i, 0] - base) / decay_s
        if width and takes[rows[i, 4]]:
            counts[kind] += sign
            if decays > _FORGOTTEN_DECAYS:
                size += sign * math.exp(decays) if decays else sign
        if size == 0 or (i + 1 < len(rows) and rows[i + 1, 1] == cell and rows[i + 1, 2] == kind):
            continue
        radius = width // 2
        padded = (width + LANES - 1) // LANES * LANES
        top = positions[cell, 0] - radius
        left = positions[cell, 1] - radius
        whole = left >= 0 and left + width <= index.shape[1]
        for r in range(max(top, 0), min(top + width, index.shape[0])):
            at = starts[kind] + (r - top) * padded
            first = index[r, left] if whole else -1
            if first >= 0 and index[r, left + width - 1] - first == width - 1 and first + padded <= len(layer):
                for c in range(0, padded, LANES):
                    add_vector(layer, first + c, stencils, at + c, size)
            else:
                for c in range(max(left, 0), min(left + width, index.shape[1])):
                    if index[r, c] >= 0:
                        layer[index[r, c]] += size * stencils[at + c - left]
        size = 0.0
