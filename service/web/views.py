"""Builds each route's body from a region's state. It only reads, and runs beside the thread that writes."""

import time
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import shapely
from shapely.geometry import mapping
from shapely.geometry.base import BaseGeometry
from xxhash import xxh3_64_hexdigest

from nearcast.model.data.errors import NearcastError
from nearcast.model.data.times import DAY, HOUR, rfc3339, to_local
from nearcast.model.engine.attribution import Attribution
from nearcast.model.evaluate.monitor import in_any
from nearcast.service.durations import horizon_hours
from nearcast.service.web import bodies
from nearcast.streams.config import Policy
from nearcast.streams.messages import Forecast, RankedCell
from nearcast.streams.state.recent import PastHour
from nearcast.streams.state.region import Region
from nearcast.streams.state.target import Target

_CAUSES_NAMED = 10
_LEAST_SHARE = 0.001


class NotFoundError(NearcastError):
    """The request names something that is not there."""


@dataclass(frozen=True)
class Asked:
    """`given` holds the request's path and query parameters."""

    region: Region
    target: Target
    given: Mapping[str, str]
    policy: Policy
    tiles: bodies.Tiles | None

    def hour(self) -> PastHour:
        kept = {rfc3339(hour.start): hour for hour in self.target.recent}
        if not kept:
            raise NotFoundError("The first forecast has not been published yet.")
        if (start := self.given.get("start", max(kept))) not in kept:
            raise NotFoundError(
                f"The hours that are kept start from {min(kept)} to {max(kept)}. Give one in that form."
            )
        return kept[start]


def _feature(geometry: dict[str, Any], **properties: Any) -> dict[str, Any]:
    return {"geometry": geometry, "properties": properties}


def status(asked: Asked) -> bodies.Status:
    model = asked.target.model
    areas = asked.region.areas.values()
    shapes = repr([(a.names, shapely.bounds(a.polygons).tolist(), shapely.area(a.polygons).tolist()) for a in areas])
    return bodies.Status(
        region=asked.region.name,
        target=model.target,
        model=model.id,
        timezone=model.calendar.timezone,
        cell_size_m=model.grid.cell_m,
        cells=len(model.grid),
        clock=asked.policy.clock,
        now=rfc3339(int(time.time())),
        hours=[rfc3339(hour.start) for hour in asked.target.recent],
        areas_version=xxh3_64_hexdigest(model.grid.outline.tobytes() + shapes.encode()),
        tiles=asked.tiles,
    )


def _chosen_forecast(asked: Asked) -> tuple[int, Forecast]:
    hourly = asked.target.forecast_of(asked.hour())
    outlooks = [
        outlook for outlook in asked.target.outlooks if "start" not in asked.given or outlook.start == hourly.start
    ]
    by_hours: dict[int, Forecast] = {1: hourly, **{outlook.hours: outlook for outlook in outlooks}}
    try:
        hours = horizon_hours(asked.given.get("horizon", "1h"))
        return hours, by_hours[hours]
    except (KeyError, NearcastError):
        raise NotFoundError(f"The horizons served are: {', '.join(f'{hours}h' for hours in by_hours)}.") from None


def forecast_map(asked: Asked) -> bodies.ForecastMap:
    hours, forecast = _chosen_forecast(asked)
    if (by := asked.given.get("by", "region")) not in ("region", "beat"):
        raise NotFoundError("Cells are ranked by=region or by=beat.")

    def feature(cell: RankedCell, beat: str | None) -> dict[str, Any]:
        west, south, east, north = cell.bbox
        east = west + (east - west) % 360 if east < west else east
        ring = [[west, south], [east, south], [east, north], [west, north], [west, south]]
        about = {"beat": beat, "target": forecast.target, "start": forecast.start, "end": forecast.end}
        return _feature({"type": "Polygon", "coordinates": [ring]}, **cell.model_dump(), **about)

    lists = [(b.beat, b.cells) for b in forecast.beats] if by == "beat" else [(None, forecast.cells)]
    features = [feature(cell, beat) for beat, cells in lists for cell in cells]
    head = forecast.model_dump(exclude={"cells", "beats"})
    return bodies.ForecastMap.model_validate(head | {"hours": hours, "features": features})


def area_map(asked: Asked) -> bodies.AreaMap:
    grid = asked.target.model.grid
    outline = shapely.transform(grid.region_m(), lambda places: np.column_stack(grid.degrees(places)))
    shapes: list[tuple[str, str, BaseGeometry]] = [("region", asked.region.name, outline)]
    for role, areas in asked.region.areas.items():
        shapes += [(role, name, polygon) for name, polygon in zip(areas.names, areas.polygons, strict=True)]
    features = [
        _feature(mapping(shapely.orient_polygons(shapely.transform(shape, lambda p: p.round(7)))), role=role, name=name)
        for role, name, shape in shapes
    ]
    return bodies.AreaMap.model_validate({"features": features})


def incident_map(asked: Asked) -> bodies.IncidentMap:
    hour = asked.hour()
    target = asked.target
    found = target.happened(hour.start, asked.region.ledger.copy(hour.start - DAY, hour.start + HOUR)).by_time()
    lon, lat = target.model.grid.centres(target.model.grid.cell_of(found.lon, found.lat))
    flagged = in_any(hour.flags["bbox"], found.lon, found.lat)
    features = [
        _feature({"type": "Point", "coordinates": [x, y]}, time=rfc3339(at), type=target.model.target, flagged=hit)
        for x, y, at, hit in zip(*(c.tolist() for c in (lon.round(8), lat.round(8), found.time, flagged)), strict=True)
    ]
    settled = hour.start + HOUR + asked.policy.settle_s < target.next_hour
    return bodies.IncidentMap.model_validate({"start": rfc3339(hour.start), "settled": settled, "features": features})


def explanation(asked: Asked) -> bodies.Explanation:
    """The recent share is the published one. It is split among the reports as they stand now."""
    hour = asked.hour()
    target = asked.target
    model = asked.target.model
    forecast = target.forecast_of(hour)
    listed = {str(c.cell): c for c in (*(c for beat in forecast.beats for c in beat.cells), *forecast.cells)}
    if (cell := listed.get(asked.given["cell"])) is None:
        raise NotFoundError("That hour's forecast does not list this cell. Give the `cell` of one of its features.")
    named = []
    if hour.model == model.id:
        attribution = Attribution(model, target.facts(asked.region.ledger.copy()))
        causes = attribution.of(cell.cell, hour.start)
        shares = causes.shares * cell.recent_share / max(causes.recent_share, 1e-300)
        for i in np.argsort(-shares, kind="stable")[: min(_CAUSES_NAMED, np.count_nonzero(shares >= _LEAST_SHARE))]:
            row = attribution.incidents.rows[causes.sources[i]]
            source = attribution.cells[causes.sources[i : i + 1]]
            lon, lat = np.round(model.grid.centres(source), 8)[:, 0]
            apart = np.hypot(*(model.grid.positions[source[0]] - model.grid.positions[cell.cell])) * model.grid.cell_m
            when = rfc3339(int(row["time"]))
            what = model.types[row["kind"]]
            named.append(bodies.Cause(time=when, type=what, lon=lon, lat=lat, distance_m=round(apart), share=shares[i]))
    return bodies.Explanation(
        cell=cell.cell,
        start=forecast.start,
        probability=cell.probability,
        chronic_share=round(1 - cell.recent_share, 4),
        recent_share=cell.recent_share,
        incidents=named,
        other_recent_share=max(cell.recent_share - sum(cause.share for cause in named), 0),
    )


def record(asked: Asked) -> bodies.Record:
    target = asked.target
    hourly = target.scored_hours
    dates = (to_local(hourly[:, 0].astype(np.int64), target.model.calendar.timezone) // DAY).astype("datetime64[D]")
    days = []
    for date in np.unique(dates):
        sums = zip(("expected", "hits", "baseline_hits", "observed"), hourly[dates == date, 1:].sum(0), strict=True)
        days.append(bodies.Day.model_validate({"date": str(date), "hours": int((dates == date).sum()), **dict(sums)}))
    windows = target.calibration.windows if target.calibration else []
    return bodies.Record(days=days, windows=windows, concentration=target.recent.concentration)
