"""Array types, and the decorator that compiles kernels."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Singles = NDArray[np.float32]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]
Keys = NDArray[np.uint64]
Rows = NDArray[Any]

CORES = min(len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1, 8)

_F = TypeVar("_F", bound=Callable[..., Any])
_In = TypeVar("_In")
_Out = TypeVar("_Out")


def kernel(function: _F) -> _F:
    """Compile with numba, cached on disk and free of the GIL, and keep the signature for mypy."""
    return cast(_F, numba.njit(cache=True, nogil=True, error_model="numpy", fastmath={"contract"})(function))


def summing_kernel(function: _F) -> _F:
    """A `kernel` that may reorder its sums, and so vectorise them."""
    return cast(_F, numba.njit(cache=True, nogil=True, error_model="numpy", fastmath={"contract", "reassoc"})(function))


@cache
def _helpers(_process: int) -> ThreadPoolExecutor:
    """One pool for each process, because threads do not survive a fork."""
    return ThreadPoolExecutor(max(CORES - 1, 1), "nearcast")


def in_parallel(work: Callable[[slice], object], size: int, least: int) -> None:
    """Share `range(size)` among the cores, in slices of at least `least`. The caller takes the first."""
    parts = max(1, min(CORES, size // least))
    first, *rest = (slice(size * part // parts, size * (part + 1) // parts) for part in range(parts))
    jobs = [_helpers(os.getpid()).submit(work, span) for span in rest]
    work(first)
    for job in jobs:
        job.result()


def mapped(work: Callable[[_In], _Out], items: Sequence[_In]) -> list[_Out]:
    """`work` on each item, shared among the cores. The results keep their order."""
    found: dict[int, list[_Out]] = {}
    in_parallel(lambda span: found.setdefault(span.start, list(map(work, items[span]))), len(items), 1)
    return [result for start in sorted(found) for result in found[start]]


def tally(bins: Ints, amounts: Floats, size: int) -> Floats:
    """The sum of `amounts` in each of `size` bins."""
    return np.asarray(np.bincount(bins, amounts, size), np.float64)


def mixed(keys: Keys) -> Keys:
    """SplitMix64. Ids are made with it, so it must never change."""
    z = keys + np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.asarray(z ^ (z >> np.uint64(31)))


def uniform_from(keys: Keys) -> Floats:
    """A number in [0, 1) for each key: random to look at, but the same on every run."""
    return np.asarray((mixed(keys) >> np.uint64(11)) / 2.0**53)
