"""The forecasts and scores of one target type in one region."""

from collections.abc import Iterator
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from nearcast.model.arrays import uniform_from
from nearcast.model.definition import Layer, Model
from nearcast.model.engine import Engine, Hotspots
from nearcast.model.grid import Grid
from nearcast.model.incidents import Incidents
from nearcast.model.monitor import Monitor, Published
from nearcast.model.readout import top_cells
from nearcast.model.times import DAY, HOUR, rfc3339
from nearcast.streams.config import Policy
from nearcast.streams.ledger import Change, Ledger
from nearcast.streams.messages import Calibration, Forecast, Hourly, Outlook, RankedCell, Scored
from nearcast.streams.overlap import Overlap
from nearcast.streams.records import Release

_SILENCE_INCIDENTS, _LEAST_SILENCE_S = 40, 3 * HOUR


def _cell_counts(model: Model) -> Model:
    """The baseline: past target incidents in each cell, with ties broken in a fixed, scattered order."""
    weights = np.array([[name == model.target] for name in model.types], np.float64)
    ties = 1e-12 * uniform_from(np.arange(len(model.grid), dtype=np.uint64))
    layers, calendar = (Layer(weights, rate=1.0),), replace(model.calendar, report_delay_s=0)
    stencils = (np.ones((1, 1)),)
    return replace(model, calendar=calendar, background=ties, stencils=stencils, layers=layers, powers=(1,), level=None)


def _rounded(value: float) -> float:
    """To ten digits, so that a worker on another kind of processor repeats a forecast exactly."""
    return float(f"{value:.10g}")


def _ranked(grid: Grid, top: Hotspots) -> list[RankedCell]:
    lon, lat = grid.centres(top.cells)
    columns = {
        "rank": np.arange(1, len(top.cells) + 1),
        "cell": top.cells,
        "lon": lon.round(8),
        "lat": lat.round(8),
        "bbox": grid.boxes(top.cells).round(7),
        "expected": np.array([_rounded(value) for value in top.expected.tolist()]),
        "probability": np.array([_rounded(value) for value in (-np.expm1(-top.expected)).tolist()]),
        "recent_share": top.recent_share.round(4),
    }
    rows = zip(*(column.tolist() for column in columns.values()), strict=True)
    return [RankedCell(**dict(zip(columns, row, strict=True))) for row in rows]


class Target:
    """`next_hour` is the first hour not yet published."""

    def __init__(self, release: Release, model: Model, next_hour: int) -> None:
        self.release, self.model, self.next_hour = release, model, next_hour
        self.forecast: Forecast | None = None
        self.calibration: Calibration | None = None
        self.outlooks: list[Outlook] = []
        self._overlap = Overlap(model)
        self._engine, self._baseline = Engine(model), Engine(_cell_counts(model))
        self._monitor = Monitor()

    def begin(self, ledger: Ledger, previous: "Target | None") -> None:
        """Build the state from the facts, and carry on from the hour that the previous model reached."""
        self._add(self._overlap.merged(ledger.reports), 1)
        if previous is not None:
            # A restored model may have ended before the ledger begins. Its successor knows the time between.
            self._add(previous.model.history.between(self.model.end, ledger.floor), 1)
            self._monitor = previous._monitor
            self.forecast, self.calibration, self.outlooks = previous.forecast, previous.calibration, previous.outlooks
        self._engine.advance(self.next_hour)

    def update(self, change: Change) -> None:
        for reports, sign in ((change.before, -1), (change.after, 1)):
            if len(reports):
                added, replaced = self._overlap.effect(reports)
                self._add(added, sign)
                self._add(self.model.history[replaced], -sign)

    def stale_after_s(self, policy: Policy) -> int:
        """How long the feed may be silent: by default, as long as many incidents usually take."""
        usual_s = (self.model.end - self.model.start) / len(self.model.history)
        least_s = 2 * DAY if self.model.calendar.dates_only else _LEAST_SILENCE_S
        return policy.stale_after_s or max(least_s, round(_SILENCE_INCIDENTS * usual_s))

    def publish(self, ledger: Ledger, policy: Policy, heard_at: int) -> Iterator[Hourly]:
        """The hour's forecast goes first, so that nothing slower holds it up."""
        start = self.next_hour
        grid, top = self.model.grid, self._engine.hotspots(start, policy.top_n)
        stale = start - max(heard_at, self.model.end) > self.stale_after_s(policy)

        def about(hours: int) -> dict[str, Any]:
            return {
                "region": self.release.region,
                "target": self.model.target,
                "model": self.model.id,
                "start": rfc3339(start),
                "end": rfc3339(start + hours * HOUR),
            }

        self.forecast = Forecast(
            **about(1), expected_total=_rounded(top.expected_total), stale=stale, cells=_ranked(grid, top)
        )
        yield self.forecast

        baseline_boxes = grid.boxes(top_cells(self._baseline.expected(start), policy.top_n))
        boxes = grid.boxes(top.cells)
        self._monitor.unsettled.append(
            Published(start, self.model.id, self.forecast.expected_total, boxes, baseline_boxes)
        )
        scored = None
        while self._monitor.unsettled[0].start + HOUR + policy.settle_s <= start:
            scored = self._score(self._monitor.unsettled[0].start, ledger)
        self.calibration = Calibration(**about(1), scored=scored, windows=self._monitor.windows())
        self.next_hour = start + HOUR
        yield self.calibration

        horizons = list(policy.outlook_hours)
        ahead = self._engine.outlooks(start, policy.top_n, horizons) if horizons else iter(())
        self.outlooks = [
            Outlook(
                **about(hours),
                hours=hours,
                expected_total=_rounded(top.expected_total),
                stale=stale,
                cells=_ranked(grid, top),
            )
            for hours, top in zip(horizons, ahead, strict=True)
        ]
        yield from self.outlooks

    def snapshot(self) -> dict[str, Any]:
        return {
            "release": self.release,
            "next_hour": self.next_hour,
            "engine": self._engine.snapshot(),
            "baseline": self._baseline.snapshot(),
            "monitor": self._monitor.snapshot(),
            "forecast": self.forecast and self.forecast.model_dump_json(),
            "outlooks": [outlook.model_dump_json() for outlook in self.outlooks],
            "calibration": self.calibration and self.calibration.model_dump_json(),
        }

    def restore(self, snapshot: dict[str, Any]) -> None:
        self._engine.restore(snapshot["engine"])
        self._baseline.restore(snapshot["baseline"])
        self._monitor.restore(snapshot["monitor"], self.next_hour)
        self.outlooks = [Outlook.model_validate_json(text) for text in snapshot["outlooks"]]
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
