"""The worker's read-only HTTP routes."""

import hmac
from html import escape
from typing import Any

from aiohttp import web
from aiohttp.typedefs import Handler, Middleware
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest
from pydantic import SecretStr

from nearcast.model.errors import NearcastError
from nearcast.model.incidents import normal_type
from nearcast.service.durations import horizon_hours
from nearcast.service.metrics import registry_for
from nearcast.streams.messages import Forecast
from nearcast.streams.region import Region
from nearcast.streams.worker import Worker

_ROWS_ON_PAGE = 20


def forecast_geojson(forecast: Forecast) -> dict[str, Any]:
    features = []
    for cell in forecast.cells:
        west, south, east, north = cell.bbox
        ring = [[west, south], [east, south], [east, north], [west, north], [west, south]]
        geometry = {"type": "Polygon", "coordinates": [ring]}
        features.append({"type": "Feature", "geometry": geometry, "properties": cell.model_dump(exclude={"bbox"})})
    return {"type": "FeatureCollection", **forecast.model_dump(exclude={"cells"}), "features": features}


def _summary(region: Region) -> dict[str, Any]:
    targets = [
        {"target": name, "model": target.model.id, "latest_start": target.forecast and target.forecast.start}
        for name, target in sorted(region.targets.items())
    ]
    return {"region": region.name, "incidents_held": len(region.ledger), "targets": targets}


def _table(forecast: Forecast) -> str:
    rows = "".join(
        f"<tr><td>{c.rank}<td>{c.lat:.5f}<td>{c.lon:.5f}<td>{c.probability:.3%}" for c in forecast.cells[:_ROWS_ON_PAGE]
    )
    return (
        f"<h2>{escape(forecast.region)}: {escape(forecast.target)}</h2><p>{forecast.expected_total:.2f} expected "
        f"in the hour from {forecast.start}.<table><tr><th>Rank<th>Latitude<th>Longitude<th>Chance{rows}</table>"
    )


def _not_found(message: str) -> web.Response:
    return web.json_response({"error": message}, status=404)


def _token_guard(token: SecretStr) -> Middleware:
    """Probes cannot hold a token, and learn nothing but the status."""
    wanted = f"Bearer {token.get_secret_value()}".encode()

    @web.middleware
    async def guard(request: web.Request, handler: Handler) -> web.StreamResponse:
        given = request.headers.get("Authorization", "").encode(errors="replace")
        if request.path in ("/healthz", "/readyz") or hmac.compare_digest(given, wanted):
            return await handler(request)
        body = {"error": "Send the header Authorization: Bearer TOKEN."}
        return web.json_response(body, status=401, headers={"WWW-Authenticate": "Bearer"})

    return guard


def build_app(worker: Worker, token: SecretStr | None = None) -> web.Application:
    registry, routes = registry_for(worker), web.RouteTableDef()

    def regions() -> list[Region]:
        return sorted(worker.processor.regions(), key=lambda region: region.name)

    @routes.get("/")
    async def page(_: web.Request) -> web.Response:
        tables = [_table(t.forecast) for region in regions() for t in list(region.targets.values()) if t.forecast]
        head = '<!doctype html><html lang="en"><title>nearcast</title><meta http-equiv="refresh" content="30">'
        return web.Response(
            text=f"{head}<h1>nearcast</h1>{''.join(tables) or 'No forecast yet.'}", content_type="text/html"
        )

    @routes.get("/metrics")
    async def metrics(_: web.Request) -> web.Response:
        return web.Response(body=generate_latest(registry), headers={"Content-Type": CONTENT_TYPE_LATEST})

    @routes.get("/healthz")
    async def healthz(_: web.Request) -> web.Response:
        return web.json_response({"healthy": worker.healthy}, status=200 if worker.healthy else 503)

    @routes.get("/readyz")
    async def readyz(_: web.Request) -> web.Response:
        return web.json_response({"ready": worker.ready}, status=200 if worker.ready else 503)

    @routes.get("/v1/regions")
    async def list_regions(_: web.Request) -> web.Response:
        return web.json_response({"regions": [_summary(region) for region in regions()]})

    @routes.get("/v1/regions/{region}/forecast.geojson")
    async def geojson(request: web.Request) -> web.Response:
        region = next((r for r in regions() if r.name == request.match_info["region"]), None)
        if region is None or not region.targets:
            return _not_found("This worker has no model for that region. See /v1/regions.")
        target = region.targets.get(normal_type(request.query.get("target", min(region.targets))))
        if target is None:
            return _not_found(f"That region's targets are: {', '.join(sorted(region.targets))}.")
        if target.forecast is None:
            return _not_found("The first forecast has not been published yet.")
        by_hours: dict[int, Forecast] = {1: target.forecast, **{outlook.hours: outlook for outlook in target.outlooks}}
        try:
            forecast = by_hours[horizon_hours(request.query.get("horizon", "1h"))]
        except (KeyError, NearcastError):
            return _not_found(f"The horizons served are: {', '.join(f'{hours}h' for hours in by_hours)}.")
        return web.json_response(forecast_geojson(forecast), content_type="application/geo+json")

    app = web.Application(middlewares=[_token_guard(token)] if token else [])
    app.add_routes(routes)
    return app
