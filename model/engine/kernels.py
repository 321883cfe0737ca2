"""The compiled loops that put incidents into layers."""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic
from numpy.typing import NDArray

from nearcast.model.data.arrays import Bools, Floats, Ints, Singles
from nearcast.model.data.jit import kernel

# The columns of the rows in which the engine holds incidents.
TIME = 0  # when the incident begins to inform forecasts, in seconds
CELL = 1
TYPE_INDEX = 2  # the position of its type in the model's types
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
def add_maps(layer: Floats, sizes: Floats, first: Singles, second: Floats, third: Singles) -> None:
    """Add three maps to a layer in one pass, each times its size."""
    for cell in range(len(layer)):
        layer[cell] += sizes[0] * first[cell] + sizes[1] * second[cell] + sizes[2] * third[cell]


@kernel
def deposit(
    state: Floats,
    numbers: Ints,
    counts: Ints,
    bases: Floats,
    decays_s: Floats,
    takes: Bools,
    stencils: Floats,
    starts: Ints,
    widths: Ints,
    index: NDArray[np.int32],
    spans: Ints,
    positions: Ints,
    depths: NDArray[np.uint8],
    rows: Ints,
) -> None:
    """Add the stencil of each incident in `rows` to the layers with these `numbers`, and count it under its type index.

    Consecutive rows with the same cell and type are summed, so that their stencil is applied once. Each stencil begins
    at its entry of `starts`, and has its rows padded with zeros to whole vectors. `index`, `positions` and `depths` are
    those of the grid, and `spans` has each raster row's first column with a cell and the one after its last.
    """
    for number in numbers:
        layer = state[number]
        size = 0.0
        for i in range(len(rows)):
            cell = rows[i, CELL]
            type_index = rows[i, TYPE_INDEX]
            sign = rows[i, SIGN]
            width = widths[number, type_index]
            decays = (rows[i, TIME] - bases[number]) / decays_s[number]
            if width and takes[number, rows[i, SLOT]]:
                counts[number, type_index] += sign
                if decays > _FORGOTTEN_DECAYS:
                    size += sign * math.exp(decays) if decays else sign
            if size == 0 or (i + 1 < len(rows) and rows[i + 1, CELL] == cell and rows[i + 1, TYPE_INDEX] == type_index):
                continue
            padded = (width + LANES - 1) // LANES * LANES
            south = positions[cell, _RASTER_ROW] - width // 2
            west = positions[cell, _RASTER_COLUMN] - width // 2
            # Most stencils lie wholly inside the grid, and then no row needs a check.
            if depths[cell] > width // 2 and index[south + width - 1, west] + padded <= len(layer):
                row_start = starts[number, type_index]
                for row in range(south, south + width):
                    first = index[np.uint64(row), np.uint64(west)]
                    for offset in range(0, padded, LANES):
                        add_vector(layer, first + offset, stencils, row_start + offset, size)
                    row_start += padded
                size = 0.0
                continue
            for row in range(max(south, 0), min(south + width, len(spans))):
                row_start = starts[number, type_index] + (row - south) * padded - west
                begin = max(west, spans[row, 0])
                end = min(west + width, spans[row, 1])
                if begin >= end:
                    continue
                first = index[row, begin]
                # Vectors need cells that are numbered without a gap.
                if first >= 0 and index[row, end - 1] - first == end - 1 - begin:
                    # The last one may run on into the padding, if the stencil is whole and the layer has room.
                    may_run_on = end - begin == width and first + padded <= len(layer)
                    length = padded if may_run_on else (end - begin) // LANES * LANES
                    for offset in range(0, length, LANES):
                        add_vector(layer, first + offset, stencils, row_start + begin + offset, size)
                    begin += length
                for column in range(begin, end):
                    if index[row, column] >= 0:
                        layer[index[row, column]] += size * stencils[row_start + column]
            size = 0.0
