"""Timing and memory helpers."""

import multiprocessing
import os
import time
from collections.abc import Callable
from multiprocessing.pool import Pool
from pathlib import Path
from statistics import median
from typing import Any

from threadpoolctl import threadpool_limits

PAIRS = int(os.environ.get("BENCH_PAIRS", "5"))


def say_ratio(what: str, tops: list[float], bottoms: list[float], unit: str) -> None:
    """Print the median of the pairs' ratios, their range, and the median of each side."""
    ratios = [top / bottom for top, bottom in zip(tops, bottoms, strict=True)]
    sides = " and ".join(f"{median(side):,.{2 * (median(side) < 100)}f}" for side in (tops, bottoms))
    print(f"{what}: {median(ratios):.2f}× ({min(ratios):.2f} to {max(ratios):.2f}), from {sides} {unit}", flush=True)


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    began = time.perf_counter()
    result = work()
    return time.perf_counter() - began, result


def compare(what: str, top: Callable[[], Any], bottom: Callable[[], Any]) -> None:
    """Run each once to warm it, and then say the ratio of their times."""
    top(), bottom()
    say_ratio(what, *zip(*((timed(top)[0], timed(bottom)[0]) for _ in range(PAIRS)), strict=True), "s")


def fastest(*works: Callable[[], Any], repeats: int) -> list[float]:
    """The best time of each, taken in turns so that a busy spell on the machine hits all alike."""
    rounds = [[timed(work)[0] for work in works] for _ in range(repeats)]
    return [min(times) for times in zip(*rounds, strict=True)]


def memory_mb(field: str = "VmHWM", process: int | str = "self") -> float:
    """Peak resident memory, or with VmRSS the current. It needs Linux."""
    line = next(line for line in Path(f"/proc/{process}/status").read_text().splitlines() if line.startswith(field))
    return int(line.split()[1]) / 1024


def in_fresh_process(work: Callable[..., Any], *arguments: Any, limit_s: float | None = None) -> Any:
    """The result, or None if it takes too long."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        try:
            return pool.apply_async(work, arguments).get(limit_s)
        except multiprocessing.TimeoutError:
            return None


def _one_thread() -> None:
    import scipy.linalg  # noqa: F401  (the limit reaches only libraries that are loaded)

    threadpool_limits(1)


def single_threaded_pool() -> Pool:
    return multiprocessing.get_context("spawn").Pool(initializer=_one_thread)
