"""The compiled loops that turn layers into a forecast.

numba cannot vectorise the C library's log and exp, so they are written out here.
"""

from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from nearcast.model.data.arrays import Floats, Ints
from nearcast.model.data.jit import kernel

BLOCK_CELLS = 8192  # cells whose partial sums stay in cache
_LN2 = 0.6931471805599453
_MAX_EXP_ARGUMENT = 300.0

# The layout of a float64. `_ONE_BITS`, `_ROOT_HALF_BITS` and `_ROUNDER_BITS` are those numbers read as integers.
_MANTISSA_WIDTH = 52
_MANTISSA_MASK = 2**_MANTISSA_WIDTH - 1
_EXPONENT_BIAS = 1023
_ONE_BITS = 0x3FF0000000000000
_ROOT_HALF_BITS = 0x3FE6A09E667F3BCD
_ROUNDER = 1.5 * 2.0**52  # adding it leaves a number's nearest integer in the low bits
_ROUNDER_BITS = 0x4338000000000000


def _bit_cast(source: Any, target: Any) -> Any:
    """The signature and code of an intrinsic that reads the bits of a `source` number as a `target` one."""

    def emit(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], context.get_value_type(target))

    return target(source), emit


_bits: Any = intrinsic(lambda context, value: _bit_cast(types.float64, types.int64))
_float: Any = intrinsic(lambda context, value: _bit_cast(types.int64, types.float64))


@kernel
def log_of(x: float) -> float:
    """The natural logarithm of a positive normal number, to 1e-13.

    The number is split into a power of two and a mantissa m between √½ and √2. Then log m is summed as the series of
    2 artanh s, where s = (m − 1) / (m + 1).
    """
    # Most processors can shift a vector of integers only if they have no sign.
    shifted = np.uint64(_bits(x) + (_ONE_BITS - _ROOT_HALF_BITS))
    biased_exponent = np.int64(shifted >> np.uint64(_MANTISSA_WIDTH))
    mantissa = _float(np.int64(shifted & np.uint64(_MANTISSA_MASK)) + _ROOT_HALF_BITS)
    s = (mantissa - 1) / (mantissa + 1)
    s2 = s * s
    s4 = s2 * s2
    tail = (2 / 9 + s2 * (2 / 11)) + s4 * (2 / 13 + s2 * (2 / 15))
    series = (2 + s2 * (2 / 3)) + s4 * ((2 / 5 + s2 * (2 / 7)) + s4 * tail)
    result: float = (_float(_ROUNDER_BITS + biased_exponent) - (_ROUNDER + _EXPONENT_BIAS)) * _LN2 + s * series
    return result


@kernel
def exp_of(x: float) -> float:
    """The exponential of x, to a relative 1e-13, with x held within ±300.

    x is split into a whole multiple of log 2, which gives a power of two, and a remainder r for the Taylor series.
    """
    x = min(max(x, -_MAX_EXP_ARGUMENT), _MAX_EXP_ARGUMENT)
    shifted = x * (1 / _LN2) + _ROUNDER
    r = x - (shifted - _ROUNDER) * _LN2
    tail = 1 / 720 + r * (1 / 5040 + r * (1 / 40320 + r * (1 / 362880 + r * (1 / 3628800 + r * (1 / 39916800)))))
    series = 1 + r * (1 + r * (1 / 2 + r * (1 / 6 + r * (1 / 24 + r * (1 / 120 + r * tail)))))
    result: float = series * _float((_bits(shifted) + _EXPONENT_BIAS) << _MANTISSA_WIDTH)
    return result


@kernel
def read_out(
    surface: Floats,
    begin: int,
    end: int,
    background: Floats,
    state: Floats,
    scales: Floats,
    read: Ints,
    factors: Ints,
    powers: Floats,
    total: Floats,
) -> None:
    """Set the cells of `surface` from `begin` up to `end` to the product of the factors to their powers.

    `factors` gives the factor that each layer of `state` adds to, after its entry of `scales` multiplies it. `read`
    lists the layers to read, in order of factor, and `total` is room for `BLOCK_CELLS` numbers. Rounding can leave a
    layer just below zero after a retraction, and such a value counts as zero.
    """
    linear = len(powers) == 1 and powers[0] == 1
    for first in range(begin, end, BLOCK_CELLS):
        last = min(first + BLOCK_CELLS, end)
        out = surface[first:last]
        base = background[first:last]
        for cell in range(len(out)):
            out[cell] = 0
        taken = 0
        for factor in range(len(powers)):
            for cell in range(len(out)):
                total[cell] = 1.0 if factor else base[cell]
            # Layers are read in pairs, so that two streams from memory are always under way.
            while taken < len(read) and factors[read[taken]] == factor:
                one = read[taken]
                paired = taken + 1 < len(read) and factors[read[taken + 1]] == factor
                two = read[taken + paired]
                taken += 1 + paired
                values_one = state[one, first:last]
                values_two = state[two, first:last]
                scale_one = scales[one]
                scale_two = scales[two] * (one != two)  # an odd layer out is paired with itself, and must count once
                for cell in range(len(out)):
                    value_one = values_one[cell] if values_one[cell] > 0 else 0.0
                    value_two = values_two[cell] if values_two[cell] > 0 else 0.0
                    total[cell] += scale_one * value_one + scale_two * value_two
            power = powers[factor]
            if not linear:
                for cell in range(len(out)):
                    out[cell] += power * log_of(total[cell])
        for cell in range(len(out)):
            out[cell] = total[cell] if linear else exp_of(out[cell])
