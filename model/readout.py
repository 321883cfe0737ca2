"""The compiled loops that turn layers into a forecast.

numba cannot vectorise the C library's log and exp, so they are written out here. They use plain IEEE
arithmetic alone, so every processor gives the same bits.
"""

from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from nearcast.model.arrays import Floats, Ints, kernel

_BLOCK = 1024  # cells whose partial sums stay in the first-level cache
_LN2 = 0.6931471805599453
_ONE, _ROOT_HALF = 0x3FF0000000000000, 0x3FE6A09E667F3BCD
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
def read_out(background: Floats, state: Floats, scales: Floats, factors: Ints, powers: Floats) -> Floats:
    """The product of the factors to their powers. A retraction's rounding never counts below zero."""
    surface, total = np.zeros(len(background)), np.empty(_BLOCK)
    linear = len(powers) == 1 and powers[0] == 1
    for first in range(0, len(surface), _BLOCK):
        out, base = surface[first : first + _BLOCK], background[first : first + _BLOCK]
        for factor in range(len(powers)):
            for c in range(len(out)):
                total[c] = 1.0 if factor else base[c]
            for number in range(len(state)):
                scale = scales[number]
                if scale and factors[number] == factor:
                    layer = state[number, first : first + _BLOCK]
                    for c in range(len(out)):
                        total[c] += scale * (layer[c] if layer[c] > 0 else 0.0)
            power = powers[factor]
            if not linear:
                for c in range(len(out)):
                    out[c] += power * log_of(total[c])
        if linear:
            out[:] = total[: len(out)]
        else:
            for c in range(len(out)):
                out[c] = exp_of(out[c])
    return surface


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
