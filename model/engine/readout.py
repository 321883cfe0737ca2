"""The compiled loops that turn layers into a forecast.

numba cannot vectorise the C library's log and exp, so they are written out here.
"""

from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from nearcast.model.data.arrays import Floats, Ints
from nearcast.model.data.jit import kernel

_BLOCK = 8192  # cells whose partial sums stay in cache
_LN2 = 0.6931471805599453
_ONE = 0x3FF0000000000000
_ROOT_HALF = 0x3FE6A09E667F3BCD
_ROUNDER = 1.5 * 2.0**52  # adding it leaves a number's nearest integer in the low bits
_ROUNDER_BITS = 0x4338000000000000


def _bit_cast(source: Any, target: Any) -> Any:
    def emit(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], context.get_value_type(target))

    return target(source), emit


_bits: Any = intrinsic(lambda context, value: _bit_cast(types.float64, types.int64))
_float: Any = intrinsic(lambda context, value: _bit_cast(types.int64, types.float64))


@kernel
def log_of(x: float) -> float:
    """For positive normal numbers, to 1e-13."""
    exponent = ((_bits(x) + (_ONE - _ROOT_HALF)) >> 52) - 1023
    mantissa = _float(_bits(x) - (exponent << 52))
    s = (mantissa - 1) / (mantissa + 1)
    z = s * s
    zz = z * z
    series = (2 + z * (2 / 3)) + zz * (
        (2 / 5 + z * (2 / 7)) + zz * ((2 / 9 + z * (2 / 11)) + zz * (2 / 13 + z * (2 / 15)))
    )
    result: float = (_float(_ROUNDER_BITS + exponent) - _ROUNDER) * _LN2 + s * series
    return result


@kernel
def exp_of(x: float) -> float:
    """To a relative 1e-13, with x held within ±300."""
    x = min(max(x, -300.0), 300.0)
    shifted = x * (1 / _LN2) + _ROUNDER
    r = x - (shifted - _ROUNDER) * _LN2
    tail = 1 / 720 + r * (1 / 5040 + r * (1 / 40320 + r * (1 / 362880 + r * (1 / 3628800 + r * (1 / 39916800)))))
    series = 1 + r * (1 + r * (1 / 2 + r * (1 / 6 + r * (1 / 24 + r * (1 / 120 + r * tail)))))
    result: float = series * _float((_bits(shifted) + 1023) << 52)
    return result


@kernel
def read_out(
    surface: Floats,
    begin: int,
    end: int,
    background: Floats,
    state: Floats,
    scales: Floats,
    factors: Ints,
    powers: Floats,
) -> None:
    """Set some cells to the product of the factors to their powers. A retraction's rounding never counts below zero."""
    total = np.empty(_BLOCK)
    linear = len(powers) == 1 and powers[0] == 1
    for first in range(begin, end, _BLOCK):
        last = min(first + _BLOCK, end)
        out = surface[first:last]
        base = background[first:last]
        out[:] = 0
        for factor in range(len(powers)):
            for c in range(len(out)):
                total[c] = 1.0 if factor else base[c]
            # Layers are read in pairs, so that two streams from memory are always under way.
            numbers = np.flatnonzero((factors == factor) & (scales != 0))
            for k in range(0, len(numbers), 2):
                one = numbers[k]
                two = numbers[min(k + 1, len(numbers) - 1)]
                a = state[one, first:last]
                b = state[two, first:last]
                scale_a = scales[one]
                scale_b = scales[two] * (one != two)
                for c in range(len(out)):
                    total[c] += scale_a * (a[c] if a[c] > 0 else 0.0) + scale_b * (b[c] if b[c] > 0 else 0.0)
            power = powers[factor]
            if not linear:
                for c in range(len(out)):
                    out[c] += power * log_of(total[c])
        for c in range(len(out)):
            out[c] = total[c] if linear else exp_of(out[c])
