"""Joins the routes to a worker."""

import asyncio
import logging
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from pathlib import Path

from aiohttp import web
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest
from pydantic import BaseModel

from nearcast.model.data.errors import NearcastError
from nearcast.model.data.incidents import normal_type
from nearcast.service.settings import Settings
from nearcast.service.web import bodies
from nearcast.service.web.guards import carries, confinement, token_guard
from nearcast.service.web.metrics import registry_for
from nearcast.service.web.openapi import ROUTES, Route, description
from nearcast.service.web.views import Asked, NotFoundError
from nearcast.streams.state.region import Region
from nearcast.streams.worker.worker import Worker

log = logging.getLogger(__name__)

_STATIC = Path(__file__).with_name("static")
_LIST_WITHIN_S = 3
_COPY_WITHIN_S = 20


def _json(body: BaseModel, status: int = 200, content_type: str = "application/json") -> web.Response:
    return web.Response(text=body.model_dump_json(), status=status, content_type=content_type)


def _entry(region: Region) -> bodies.RegionEntry:
    targets = [
        bodies.TargetEntry(target=name, model=t.model.id, latest_start=t.forecast.start if t.forecast else None)
        for name, t in sorted(region.targets.items())
    ]
    return bodies.RegionEntry(region=region.name, owned=True, incidents_held=len(region.ledger), targets=targets)


class _Handlers:
    def __init__(self, worker: Worker, settings: Settings) -> None:
        self._worker = worker
        self._registry = registry_for(worker)
        self._token = settings.http_token
        url = settings.tile_url
        self._tiles = bodies.Tiles(url=url, attribution=settings.tile_attribution or "") if url else None
        # One thread, so that readers can never take more than one core from the processor.
        self._thread = ThreadPoolExecutor(1, "nearcast-views")

    async def metrics(self, _: web.Request) -> web.Response:
        return web.Response(body=generate_latest(self._registry), headers={"Content-Type": CONTENT_TYPE_LATEST})

    async def healthz(self, _: web.Request) -> web.Response:
        healthy = self._worker.healthy
        return _json(bodies.Health(healthy=healthy), 200 if healthy else 503)

    async def readyz(self, request: web.Request) -> web.Response:
        reasons = self._worker.reasons
        told = reasons if self._token is None or carries(request, self._token) else []
        return _json(bodies.Readiness(ready=not reasons, reasons=told), 503 if reasons else 200)

    async def regions(self, _: web.Request) -> web.Response:
        """While Kafka is down, the other workers' regions are listed as they were last seen."""
        with suppress(NearcastError, TimeoutError):
            await asyncio.wait_for(self._worker.replicas.refresh(), _LIST_WITHIN_S)
        entries = {
            name: bodies.RegionEntry(
                region=name,
                owned=False,
                targets=[bodies.TargetEntry(target=target, model=model) for target, model in sorted(models.items())],
            )
            for name, models in self._worker.replicas.models.items()
        }
        entries |= {region.name: _entry(region) for region in self._worker.processor.regions()}
        return _json(bodies.Regions(regions=[entries[name] for name in sorted(entries)]))

    async def of_region(self, route: Route, request: web.Request) -> web.Response:
        view = route.view
        assert view is not None
        try:
            asked = await self._asked(request)
            return await asyncio.wrap_future(self._thread.submit(lambda: _json(view(asked), 200, route.content_type)))
        except NotFoundError as error:
            return _json(bodies.Problem(error=str(error)), 404)
        except (NearcastError, TimeoutError) as error:
            log.warning("Cannot answer for another worker's region. %s", error)
            return _json(bodies.Problem(error="That region cannot be read from Kafka just now. Try again."), 503)

    async def _asked(self, request: web.Request) -> Asked:
        name = request.match_info["region"]
        worker = self._worker
        region = worker.processor.region(name) or await asyncio.wait_for(worker.replicas.region(name), _COPY_WITHIN_S)
        targets = dict(region.targets) if region else {}
        if region is None or not targets:
            raise NotFoundError("No model is in use for that region. See /v1/regions.")
        if (target := targets.get(normal_type(request.query.get("target", min(targets))))) is None:
            raise NotFoundError(f"That region's targets are: {', '.join(sorted(targets))}.")
        return Asked(region, target, {**request.query, **request.match_info}, worker.policy, self._tiles)


async def _file(path: Path, _: web.Request) -> web.FileResponse:
    return web.FileResponse(path)


async def _openapi(_: web.Request) -> web.Response:
    return web.json_response(description())


def build_app(worker: Worker, settings: Settings) -> web.Application:
    guards = [confinement(settings.tile_url)] + ([token_guard(settings.http_token)] if settings.http_token else [])
    app = web.Application(middlewares=guards)
    handlers = _Handlers(worker, settings)
    app.router.add_get("/", partial(_file, _STATIC / "index.html"))
    for path in filter(Path.is_file, _STATIC.rglob("*")):
        app.router.add_get(f"/static/{path.relative_to(_STATIC).as_posix()}", partial(_file, path))
    app.router.add_get("/openapi.json", _openapi)
    app.router.add_get("/metrics", handlers.metrics)
    app.router.add_get("/healthz", handlers.healthz)
    app.router.add_get("/readyz", handlers.readyz)
    app.router.add_get("/v1/regions", handlers.regions)
    for route in ROUTES:
        if route.view:
            # aiohttp's own pattern for a name leaves out braces.
            app.router.add_get(route.path.replace("{region}", "{region:[^/]+}"), partial(handlers.of_region, route))
    return app
