"""The forecasts and scores of one target type in one region."""

from dataclasses import asdict, replace
from typing import Any

import numpy as np

from nearcast.model.arrays import uniform_from
from nearcast.model.definition import Layer, Model
from nearcast.model.engine import Engine
from nearcast.model.incidents import Incidents
from nearcast.model.kernels import top_cells
from nearcast.model.monitor import Monitor, Published
from nearcast.model.times import DAY, HOUR, rfc3339
from nearcast.streams.config import Policy
from nearcast.streams.ledger import Change, Ledger
from nearcast.streams.messages import Calibration, Forecast, RankedCell, Scored
from nearcast.streams.overlap import Overlap
from nearcast.streams.records import Release


def _cell_counts(model: Model) -> Model:
    """The baseline: past target incidents in each cell, with ties broken in a fixed, scattered order."""
    weights = np.array([[name == model.target] for name in model.types], np.float64)
    ties = 1e-12 * uniform_from(np.arange(len(model.grid), dtype=np.uint64))
    return replace(model, background=ties, stencils=(np.ones((1, 1)),), layers=(Layer(weights, rate=1.0),))


class Target:
    """`next_hour` is the first hour not yet published. On the wall clock it is None until the first tick."""

    def __init__(self, release: Release, model: Model) -> None:
        self.release, self.model = release, model
        self.next_hour: int | None = None
        self.forecast: Forecast | None = None
        self.calibration: Calibration | None = None
        self._overlap = Overlap(model)
        self._engine, self._baseline = Engine(model), Engine(_cell_counts(model))
        self._monitor = Monitor()

    def begin(self, ledger: Ledger, previous: "Target | None") -> None:
        """Build the state from the facts, and carry on from the hour that the previous model reached."""
        self._add(self._overlap.merged(ledger.reports), 1)
        if previous is not None:
            # A restored model may have ended before the ledger begins. Its successor knows the time between.
            self._add(previous.model.history.between(self.model.end, ledger.floor), 1)
            self.next_hour, self._monitor = previous.next_hour, previous._monitor
            self.forecast, self.calibration = previous.forecast, previous.calibration
        if self.next_hour is not None:
            self._engine.advance(self.next_hour)

    def update(self, change: Change) -> None:
        for reports, sign in ((change.before, -1), (change.after, 1)):
            if len(reports):
                added, replaced = self._overlap.effect(reports)
                self._add(added, sign)
                self._add(self.model.history[replaced], -sign)

    def hour_of(self, time: int) -> int:
        """The start of the hour that holds `time`. Hours count from the end of the fit."""
        return time - (time - (self.model.end if self.next_hour is None else self.next_hour)) % HOUR

    def publish(self, start: int, ledger: Ledger, policy: Policy) -> tuple[Forecast, Calibration]:
        grid, top = self.model.grid, self._engine.hotspots(start, policy.top_n)
        boxes, (lon, lat) = grid.boxes(top.cells), grid.centres(top.cells)
        columns = {
            "rank": np.arange(1, len(top.cells) + 1),
            "cell": top.cells,
            "lon": lon.round(8),
            "lat": lat.round(8),
            "bbox": boxes.round(7),
            "expected": top.expected,
            "probability": -np.expm1(-top.expected),
            "recent_share": top.recent_share.round(4),
        }
        rows = zip(*(column.tolist() for column in columns.values()), strict=True)
        cells = [RankedCell(**dict(zip(columns, row, strict=True))) for row in rows]
        about: dict[str, Any] = {
            "region": self.release.region,
            "target": self.model.target,
            "model": self.model.id,
            "start": rfc3339(start),
            "end": rfc3339(start + HOUR),
        }
        self.forecast = Forecast(**about, expected_total=top.expected_total, cells=cells)

        baseline_boxes = grid.boxes(top_cells(self._baseline.expected(start), policy.top_n))
        self._monitor.unsettled.append(Published(start, self.model.id, top.expected_total, boxes, baseline_boxes))
        scored = None
        while self._monitor.unsettled[0].start + HOUR + policy.settle_s <= start:
            scored = self._score(self._monitor.unsettled[0].start, ledger)
        self.calibration = Calibration(**about, scored=scored, windows=self._monitor.windows())
        self.next_hour = start + HOUR
        return self.forecast, self.calibration

    def snapshot(self) -> dict[str, Any]:
        return {
            "release": self.release,
            "next_hour": self.next_hour,
            "engine": self._engine.snapshot(),
            "baseline": self._baseline.snapshot(),
            "monitor": self._monitor.snapshot(),
            "forecast": self.forecast and self.forecast.model_dump_json(),
            "calibration": self.calibration and self.calibration.model_dump_json(),
        }

    def restore(self, snapshot: dict[str, Any]) -> None:
        self.next_hour = snapshot["next_hour"]
        self._engine.restore(snapshot["engine"])
        self._baseline.restore(snapshot["baseline"])
        self._monitor.restore(snapshot["monitor"])
        if snapshot["forecast"]:
            self.forecast = Forecast.model_validate_json(snapshot["forecast"])
            self.calibration = Calibration.model_validate_json(snapshot["calibration"])

    def _add(self, incidents: Incidents, sign: int) -> None:
        if len(incidents):
            self._engine.add(incidents, sign)
            self._baseline.add(incidents.with_types([self.model.target]), sign)

    def _score(self, start: int, ledger: Ledger) -> Scored:
        near = ledger.reports.between(start - DAY, start + HOUR).standing().with_types([self.model.target])
        times = self.model.calendar.scored_at(near)
        due = (times >= start) & (times < start + HOUR) & (self.model.grid.cell_of(near.lon, near.lat) >= 0)
        hour = self._monitor.score_next(times[due], near.lon[due], near.lat[due])
        return Scored.model_validate(asdict(hour) | {"start": rfc3339(start)})
