"""The one pool of threads that all computing shares. Work that runs in it must not wait for other work in it."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache
from typing import TypeVar

_MOST_CORES = 8
CORES = min(len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1, _MOST_CORES)

_In = TypeVar("_In")
_Out = TypeVar("_Out")


@cache
def _pool_of(_process: int) -> ThreadPoolExecutor:
    """The pool of the process with this id. Each process has its own, because threads do not survive a fork."""
    return ThreadPoolExecutor(CORES, "nearcast")


def in_background(work: Callable[[], _Out]) -> Future[_Out]:
    """Start `work`, and let the caller go on."""
    return _pool_of(os.getpid()).submit(work)


def in_parallel(work: Callable[[slice], object], size: int, least: int) -> None:
    """Share `range(size)` among the cores, in slices of at least `least`. The caller takes the first slice itself."""
    parts = max(1, min(CORES, size // least))
    spans = [slice(size * part // parts, size * (part + 1) // parts) for part in range(parts)]
    first, *rest = spans
    jobs = [_pool_of(os.getpid()).submit(work, span) for span in rest]
    work(first)
    for job in jobs:
        job.result()


def each_in_parallel(work: Callable[[_In], _Out], items: Sequence[_In]) -> Iterator[_Out]:
    """The result of `work` on each item, in order. Each core takes the next item when it is free."""
    return _pool_of(os.getpid()).map(work, items)


def mapped(work: Callable[[_In], _Out], items: Sequence[_In]) -> list[_Out]:
    """The result of `work` on each item, in order. It costs less than `each_in_parallel` for many small items."""
    found: dict[int, list[_Out]] = {}

    def work_on(span: slice) -> None:
        found[span.start] = list(map(work, items[span]))

    in_parallel(work_on, len(items), least=1)
    return [result for start in sorted(found) for result in found[start]]
