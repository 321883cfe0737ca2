"""Scores published forecasts once their hour has settled, over rolling windows."""

from collections import deque
from dataclasses import dataclass
from typing import Any

import numpy as np

from nearcast.model.compiled.archive import restore_into, stored_time
from nearcast.model.compiled.schema import Schema
from nearcast.model.data.arrays import Bools, Floats, Ints
from nearcast.model.data.times import HOUR
from nearcast.model.evaluate.residuals import Residuals, residuals

WINDOWS_DAYS = (1, 7, 30)


@dataclass(frozen=True, eq=False)
class Published:
    """A forecast as it went out. Its cells are boxes in degrees, so a change of grid cannot alter them."""

    start: int
    model: str
    expected: float
    boxes: Floats
    baseline_boxes: Floats


_PUBLISHED = Schema(Published, ("start", "model", "expected", "boxes", "baseline_boxes"))


@dataclass(frozen=True)
class ScoredHour:
    start: int
    model: str
    expected: float
    observed: int
    hits: int
    baseline_hits: int


@dataclass(frozen=True)
class Window:
    days: int
    hours: int
    residuals: Residuals
    hit_rate: float | None
    baseline_hit_rate: float | None


def in_any(boxes: Floats, lon: Floats, lat: Floats) -> Bools:
    west, south, east, north = boxes.T[:, :, None]
    across = (lon - west) % 360 < (east - west) % 360
    return np.asarray((across & (lat >= south) & (lat < north)).any(axis=0))


class Monitor:
    def __init__(self) -> None:
        self.unsettled: deque[Published] = deque()
        self._hours = np.zeros((0, 4))  # start, expected, hits, baseline hits
        self._times = np.zeros(0, np.int64)

    def score_next(self, times: Ints, lon: Floats, lat: Floats) -> ScoredHour:
        """Score the oldest unsettled forecast against the target incidents of its hour."""
        forecast = self.unsettled.popleft()
        hits, baseline_hits = (int(in_any(b, lon, lat).sum()) for b in (forecast.boxes, forecast.baseline_boxes))
        oldest = forecast.start + HOUR - max(WINDOWS_DAYS) * 24 * HOUR
        row = [forecast.start, forecast.expected, hits, baseline_hits]
        self._hours = np.vstack([self._hours[self._hours[:, 0] >= oldest], row])
        self._times = np.concatenate([self._times[self._times >= oldest], np.sort(times)])
        return ScoredHour(forecast.start, forecast.model, forecast.expected, len(times), hits, baseline_hits)

    def windows(self) -> list[Window]:
        """Each window ends with the last scored hour. There are none before the first."""
        return [self._window(days) for days in WINDOWS_DAYS] if len(self._hours) else []

    def hourly(self) -> Floats:
        """A row for each scored hour: its start, expected, hits, baseline hits and observed."""
        starts = self._hours[:, 0]
        observed = np.searchsorted(self._times, starts + HOUR) - np.searchsorted(self._times, starts)
        return np.column_stack([self._hours, observed])

    def _window(self, days: int) -> Window:
        oldest = self._hours[-1, 0] + HOUR - days * 24 * HOUR
        starts, expected, hits, baseline_hits = self._hours[self._hours[:, 0] >= oldest].T
        times = self._times[self._times >= oldest]
        hours = np.searchsorted(starts, times, side="right") - 1
        rank_among_ties = np.arange(len(times)) - np.searchsorted(times, times)
        tests = residuals(expected, hours, times - starts[hours].astype(np.int64), times << 20 | rank_among_ties)
        rates = [float(h.sum()) / len(times) if len(times) else None for h in (hits, baseline_hits)]
        return Window(days, len(starts), tests, *rates)

    def snapshot(self) -> dict[str, Any]:
        return {"unsettled": list(map(_PUBLISHED.write, self.unsettled)), "hours": self._hours, "times": self._times}

    def restore(self, snapshot: dict[str, Any], next_hour: int) -> None:
        self.unsettled = deque(_PUBLISHED.read(forecast) for forecast in snapshot["unsettled"])
        self._hours = np.zeros((len(snapshot["hours"]), 4))
        self._times = np.zeros(len(snapshot["times"]), np.int64)
        restore_into(self._hours, snapshot["hours"])
        restore_into(self._times, snapshot["times"])
        for f in self.unsettled:
            for boxes in (f.boxes, f.baseline_boxes):
                restore_into(np.zeros((len(boxes), 4)), boxes)
            typed = isinstance(f.expected, float) and isinstance(f.model, str)
            if stored_time(f.start) < 0 or not (typed and 0 < f.expected < 1e30):
                raise ValueError("bad published forecast")
        starts = np.concatenate([self._hours[:, 0], [f.start for f in self.unsettled], [next_hour]])
        in_order = (np.diff(starts) > 0).all() and (np.diff(self._times) >= 0).all()
        first = self._hours[:, 0].min(initial=np.inf)
        last = self._hours[:, 0].max(initial=-np.inf)
        within = ((self._times >= first) & (self._times < last + HOUR)).all()
        if not (in_order and within and (self._hours[:, 1] > 0).all()):
            raise ValueError("bad scored hours")
