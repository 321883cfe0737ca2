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

# The columns of the rows in which the engine holds incidents.
TIME = 0  # when the incident begins to inform forecasts, in seconds
CELL = 1
KIND = 2  # the position of its type in the model's types
SIGN = 3  # 1 to count it, or -1 to take it back
SLOT = 4  # the calendar slot in which it happened
COLUMNS = 5

# The columns of `Grid.positions`.
_RASTER_ROW = 0
_RASTER_COLUMN = 1

# A layer stores each deposit times exp((time - base) / decay). The base moves up before that nears
# overflow, and what has decayed to nothing is cleared so that it never turns into slow subnormals.
REBASE_DECAYS = 40.0
_NEGLIGIBLE = 1e-100
_FORGOTTEN_DECAYS = -100.0  # an incident this far behind the base is counted, but adds nothing to the cells

LANES = 8
"""How many numbers one vector holds. The fit keeps this many layers side by side, and stencil rows are padded to it."""
_DOUBLE_BYTES = 8  # a vector may begin at any number of an array, so it is aligned only as one number is


def _add_vector_code(_: Any, to: Any, at: Any, source: Any, start: Any, size: Any) -> Any:
    """The signature and code of `to[at : at + LANES] += size * source[start : start + LANES]`, as vector instructions.

    It is written by hand because numba leaves a loop of this length scalar.
    """

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        to_array, to_offset, source_array, source_offset, multiplier = arguments
        to_type, _, source_type, _, _ = signature.args
        vector = ir.VectorType(ir.DoubleType(), LANES)

        def address(array_type: Any, array: Any, offset: Any) -> Any:
            data = context.make_array(array_type)(context, builder, array).data
            return builder.bitcast(builder.gep(data, [offset]), vector.as_pointer())

        sizes = ir.Constant(vector, None)
        for lane in range(LANES):
            sizes = builder.insert_element(sizes, multiplier, ir.IntType(32)(lane))
        source_address = address(source_type, source_array, source_offset)
        added = builder.fmul(sizes, builder.load(source_address, align=_DOUBLE_BYTES))
        to_address = address(to_type, to_array, to_offset)
        total = builder.fadd(builder.load(to_address, align=_DOUBLE_BYTES), added)
        builder.store(total, to_address, align=_DOUBLE_BYTES)

    return types.void(to, types.int64, source, types.int64, types.float64), emit


add_vector: Any = intrinsic(_add_vector_code)


@kernel
def fade(layer: Floats, by: float) -> None:
    """Multiply a layer by `by` in place, and clear the values that become negligible."""
    for cell in range(len(layer)):
        value = layer[cell] * by
        layer[cell] = value if abs(value) > _NEGLIGIBLE else 0.0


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
    """Add the stencil of each incident in `rows` to one layer, and count the incident in `counts` under its kind.

    Consecutive rows with the same cell and kind are summed, so that their stencil is applied once. Each kind's stencil
    begins at its entry of `starts`, and has its rows padded with zeros to whole vectors. `index` and `positions` are
    those of the grid.
    """
    size = 0.0
    for i in range(len(rows)):
        cell = rows[i, CELL]
        kind = rows[i, KIND]
        sign = rows[i, SIGN]
        width = widths[kind]
        decays = (rows[i, TIME] - base) / decay_s
        if width and takes[rows[i, SLOT]]:
            counts[kind] += sign
            if decays > _FORGOTTEN_DECAYS:
                size += sign * math.exp(decays) if decays else sign
        if size == 0 or (i + 1 < len(rows) and rows[i + 1, CELL] == cell and rows[i + 1, KIND] == kind):
            continue
        radius = width // 2
        padded = (width + LANES - 1) // LANES * LANES
        south = positions[cell, _RASTER_ROW] - radius
        west = positions[cell, _RASTER_COLUMN] - radius
        within_columns = west >= 0 and west + width <= index.shape[1]
        for row in range(max(south, 0), min(south + width, index.shape[0])):
            row_start = starts[kind] + (row - south) * padded
            first = index[row, west] if within_columns else -1
            # Vectors need cells that are numbered without a gap, and room in the layer for the padding after them.
            if first >= 0 and index[row, west + width - 1] - first == width - 1 and first + padded <= len(layer):
                for offset in range(0, padded, LANES):
                    add_vector(layer, first + offset, stencils, row_start + offset, size)
            else:
                for column in range(max(west, 0), min(west + width, index.shape[1])):
                    if index[row, column] >= 0:
                        layer[index[row, column]] += size * stencils[row_start + column - west]
        size = 0.0
