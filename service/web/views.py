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

from nearcast.model.compiled.definition import Model
from nearcast.model.data.arrays import rounded
from nearcast.model.data.errors import NearcastError
from nearcast.model.data.times import DAY, HOUR, from_rfc3339, rfc3339, to_local
from nearcast.model.engine.attribution import Attribution
from nearcast.model.evaluate.monitor import in_any
from nearcast.service.durations import horizon_hours
from nearcast.service.web import bodies
from nearcast.streams.config import Policy
from nearcast.streams.messages import Clusters, Demand, Forecast, Hourly, Listing, Outlook, RankedCell
from nearcast.streams.state.products.forecasts import kept_forecast
from nearcast.streams.state.recent import PastHour
from nearcast.streams.state.records import Role
from nearcast.streams.state.region import Region
from nearcast.streams.state.target import Target

# An explanation names at most this many incidents, and none with less than this share of the cell's risk.
_CAUSES_NAMED = 10
_LEAST_SHARE = 0.001
# Keeps a cell with no recent risk from dividing by zero.
_TINY_SHARE = 1e-300

_STREET_DECIMALS = 5
_OUTLINE_DECIMALS = 7
_CENTRE_DECIMALS = 8
_SHARE_DECIMALS = 4

# The columns of `Target.scored_hours`: an hour's start, and then the numbers that are summed over a day.
_START_COLUMN = 0
_SUMMED_COLUMNS = slice(1, None)
_SUMMED_NAMES = ("expected", "hits", "baseline_hits", "observed")


class NotFoundError(NearcastError):
    """The request names something that is not there."""


@dataclass(frozen=True)
class Asked:
    """A request about one target of one region. `given` holds the request's path and query parameters."""

    region: Region
    target: Target
    given: Mapping[str, str]
    policy: Policy
    tiles: bodies.Tiles | None

    def hour(self) -> PastHour:
        """Return the kept hour that the parameter `start` names, or else the latest."""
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


def _areas_version(region: Region, model: Model) -> str:
    """Return a hash of the grid's outline and of each area's name, bounds and size."""
    shapes = [
        (areas.names, shapely.bounds(areas.shapes).tolist(), shapely.length(areas.shapes).tolist())
        for areas in region.areas.values()
    ]
    return xxh3_64_hexdigest(model.grid.outline.tobytes() + repr(shapes).encode())


def status(asked: Asked) -> bodies.Status:
    """Describe the target's model, the clock, and the hours that are kept."""
    model = asked.target.model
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
        areas_version=_areas_version(asked.region, model),
        tiles=asked.tiles,
        horizons=[1, *(outlook.hours for outlook in asked.target.latest(Outlook))],
        feed_problem=asked.target.check_feed(asked.region.ledger).problem,
        lists=_list_entries(asked.region),
        findings=list(model.findings),
        demand_start=next((demand.start for demand in asked.target.latest(Demand)), None),
        clusters_start=next((clusters.start for clusters in asked.target.latest(Clusters)), None),
    )


def _list_entries(region: Region) -> list[bodies.ListEntry]:
    start_of = {listing.name: listing.start for listing in region.lists.latest()}
    return [
        bodies.ListEntry(
            name=settings.name,
            unit=settings.unit,
            targets=list(settings.targets),
            horizons=list(settings.hours),
            by_beat=settings.per_beat is not None,
            start=start_of.get(settings.name),
        )
        for settings in region.lists.settings
    ]


def latest(message: type[Hourly], asked: Asked) -> bodies.Latest[Any]:
    """Return one product's messages for the latest hour that has them, as its topic has them."""
    messages = asked.region.lists.latest() if message is Listing else asked.target.latest(message)
    return bodies.latest_of(message)(messages=messages)


def list_map(asked: Asked) -> bodies.ListMap:
    """Return one of the region's own lists as GeoJSON. The default is the first, at its shortest horizon."""
    names = [settings.name for settings in asked.region.lists.settings]
    if (name := asked.given.get("list", next(iter(names), None))) not in names:
        raise NotFoundError(f"The region's own lists are: {', '.join(names) or 'none'}.")
    by_hours = {listing.hours: listing for listing in asked.region.lists.latest() if listing.name == name}
    if not by_hours:
        raise NotFoundError(f"The list {name} is made once each of its targets has a model that has published an hour.")
    try:
        listing = by_hours[horizon_hours(asked.given.get("horizon", min(by_hours)))]
    except (KeyError, NearcastError):
        raise NotFoundError(f"That list's horizons are: {', '.join(f'{hours}h' for hours in by_hours)}.") from None
    about = {"target": listing.target, "start": listing.start, "end": listing.end}
    features = [
        _feature(mapping(shapely.from_wkt(place.geometry)), **place.model_dump(exclude={"geometry"}), **about)
        for place in listing.places
    ]
    return bodies.ListMap.model_validate(listing.model_dump(exclude={"places"}) | {"features": features})


def _chosen_forecast(asked: Asked) -> tuple[int, Forecast]:
    """Return the length in hours and the forecast that the parameters `start` and `horizon` choose."""
    hourly = kept_forecast(asked.target, asked.hour())
    outlooks = [
        outlook
        for outlook in asked.target.latest(Outlook)
        if "start" not in asked.given or outlook.start == hourly.start
    ]
    by_hours: dict[int, Forecast] = {1: hourly, **{outlook.hours: outlook for outlook in outlooks}}
    try:
        hours = horizon_hours(asked.given.get("horizon", "1h"))
        return hours, by_hours[hours]
    except (KeyError, NearcastError):
        raise NotFoundError(f"The horizons served are: {', '.join(f'{hours}h' for hours in by_hours)}.") from None


def forecast_map(asked: Asked) -> bodies.ForecastMap:
    """Return a forecast's cells as GeoJSON polygons, ranked over the region or within each beat."""
    hours, forecast = _chosen_forecast(asked)
    if (by := asked.given.get("by", "region")) not in ("region", "beat"):
        raise NotFoundError("Cells are ranked by=region or by=beat.")

    # The topics' messages do not hold it, so it is worked out from the reports as they stand now.
    start = from_rfc3339(forecast.start)
    usual = asked.target.usual(asked.region.ledger.copy(), start).expected(start, hours)

    def feature(cell: RankedCell, beat: str | None) -> dict[str, Any]:
        (own_cell,) = asked.target.model.grid.cell_of([cell.lon], [cell.lat]).tolist()
        west, south, east, north = cell.bbox
        if east < west:
            # The cell lies across the antimeridian. Going past 180 keeps its ring from circling the globe.
            east = west + (east - west) % 360
        ring = [[west, south], [east, south], [east, north], [west, north], [west, south]]
        about: dict[str, Any] = {"beat": beat, "target": forecast.target, "start": forecast.start, "end": forecast.end}
        about["usual"] = None if own_cell < 0 else rounded(usual[own_cell])
        return _feature({"type": "Polygon", "coordinates": [ring]}, **cell.model_dump(), **about)

    if by == "beat":
        features = [feature(cell, beat.beat) for beat in forecast.beats for cell in beat.cells]
    else:
        features = [feature(cell, None) for cell in forecast.cells]
    head = forecast.model_dump(exclude={"cells", "beats"})
    return bodies.ForecastMap.model_validate(head | {"hours": hours, "features": features})


def area_map(asked: Asked) -> bodies.AreaMap:
    """Return the region's outline, beats and exclusion areas as GeoJSON."""
    grid = asked.target.model.grid
    outline = shapely.transform(grid.region_m(), lambda places: np.column_stack(grid.degrees(places)))
    shapes: list[tuple[str, str, BaseGeometry]] = [("region", asked.region.name, outline)]
    for role in (Role.BEATS, Role.EXCLUSIONS):
        areas = asked.region.areas[role]
        shapes += [(role, name, polygon) for name, polygon in zip(areas.names, areas.shapes, strict=True)]
    features = []
    for role_name, name, shape in shapes:
        outline = shapely.transform(shape, lambda degrees: degrees.round(_OUTLINE_DECIMALS))
        features.append(_feature(mapping(shapely.orient_polygons(outline)), role=role_name, name=name))
    return bodies.AreaMap.model_validate({"features": features})


def street_map(asked: Asked) -> bodies.StreetMap:
    """Return the region's streets as GeoJSON, with one feature for each name."""
    streets = asked.region.areas[Role.STREETS]
    lines = shapely.transform(streets.shapes, lambda degrees: degrees.round(_STREET_DECIMALS))
    features = [_feature(mapping(line), name=name) for name, line in zip(streets.names, lines, strict=True)]
    return bodies.StreetMap.model_validate({"features": features})


def incident_map(asked: Asked) -> bodies.IncidentMap:
    """Return the target incidents of an hour as GeoJSON points, each at the centre of its cell."""
    hour = asked.hour()
    target = asked.target
    grid = target.model.grid
    reports = asked.region.ledger.copy(hour.start - DAY, hour.start + DAY)
    found = target.happened(hour.start, reports).by_time()
    centre_lons, centre_lats = grid.centres(grid.cell_of(found.lon, found.lat))
    rows = zip(
        centre_lons.round(_CENTRE_DECIMALS).tolist(),
        centre_lats.round(_CENTRE_DECIMALS).tolist(),
        found.time.tolist(),
        in_any(hour.listed["bbox"], found.lon, found.lat).tolist(),
        strict=True,
    )
    features = []
    for lon, lat, happened_at, is_listed in rows:
        point = {"type": "Point", "coordinates": [lon, lat]}
        features.append(_feature(point, time=rfc3339(happened_at), type=target.model.target, flagged=is_listed))
    settled = hour.start + HOUR + target.settle_s(asked.policy) < target.next_hour
    return bodies.IncidentMap.model_validate({"start": rfc3339(hour.start), "settled": settled, "features": features})


def _largest_causes(asked: Asked, cell: RankedCell, start: int) -> list[bodies.Cause]:
    """Return the incidents that add most to a cell's risk in the hour from `start`, largest first."""
    model = asked.target.model
    grid = model.grid
    attribution = Attribution(model, asked.target.facts(asked.region.ledger.copy()))
    causes = attribution.of(cell.cell, start)
    # Reports may have changed since the forecast, so the shares are scaled to the recent share that was published.
    shares = causes.shares * cell.recent_share / max(causes.recent_share, _TINY_SHARE)
    count = min(_CAUSES_NAMED, np.count_nonzero(shares >= _LEAST_SHARE))
    named = []
    for i in np.argsort(-shares, kind="stable")[:count]:
        incident = attribution.incidents.rows[causes.sources[i]]
        source_cells = attribution.cells[causes.sources[i : i + 1]]
        lon, lat = np.round(grid.centres(source_cells), _CENTRE_DECIMALS)[:, 0]
        rows_apart, columns_apart = grid.positions[source_cells[0]] - grid.positions[cell.cell]
        distance_m = np.hypot(rows_apart, columns_apart) * grid.cell_m
        cause = bodies.Cause(
            time=rfc3339(int(incident["time"])),
            type=model.types[incident["type_index"]],
            lon=lon,
            lat=lat,
            distance_m=round(distance_m),
            share=shares[i],
        )
        named.append(cause)
    return named


def explanation(asked: Asked) -> bodies.Explanation:
    """Split a listed cell's risk into its chronic and recent parts, and name the incidents that add most.

    The recent share is the published one. It is split among the reports as they stand now.
    """
    hour = asked.hour()
    target = asked.target
    forecast = kept_forecast(target, hour)
    beat_cells = [cell for beat in forecast.beats for cell in beat.cells]
    listed = {str(cell.cell): cell for cell in (*beat_cells, *forecast.cells)}
    if (cell := listed.get(asked.given["cell"])) is None:
        raise NotFoundError("That hour's forecast does not list this cell. Give the `cell` of one of its features.")
    named = _largest_causes(asked, cell, hour.start) if hour.model == target.model.id else []
    return bodies.Explanation(
        cell=cell.cell,
        start=forecast.start,
        probability=cell.probability,
        chronic_share=round(1 - cell.recent_share, _SHARE_DECIMALS),
        recent_share=cell.recent_share,
        incidents=named,
        other_recent_share=max(cell.recent_share - sum(cause.share for cause in named), 0),
    )


def record(asked: Asked) -> bodies.Record:
    """Return how the forecasts have held: their scores by local date, their calibration and their concentration."""
    target = asked.target
    hourly = target.scored_hours
    local_starts = to_local(hourly[:, _START_COLUMN].astype(np.int64), target.model.calendar.timezone)
    dates = (local_starts // DAY).astype("datetime64[D]")
    days = []
    for date in np.unique(dates):
        on_date = dates == date
        sums = dict(zip(_SUMMED_NAMES, hourly[on_date, _SUMMED_COLUMNS].sum(axis=0), strict=True))
        days.append(bodies.Day.model_validate({"date": str(date), "hours": int(on_date.sum()), **sums}))
    windows = target.calibration.windows if target.calibration else []
    level = target.calibration.level if target.calibration else None
    return bodies.Record(days=days, windows=windows, level=level, concentration=target.recent.concentration)
