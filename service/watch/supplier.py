"""Gives the stream all that it needs from the archive: a first model, the areas, each change, and refits."""

import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from nearcast.model.compiled.definition import Model
from nearcast.model.data.areas import Areas
from nearcast.model.data.arrays import Bools
from nearcast.model.data.errors import DamagedError, NearcastError
from nearcast.model.data.incidents import Incidents
from nearcast.model.products.choices import ListChoices
from nearcast.service.jobs.refit import Outcome, refit
from nearcast.service.settings import Settings
from nearcast.service.watch.feeds import Feed
from nearcast.service.watch.storage.archive import Archive
from nearcast.service.watch.storage.manifest import LOCAL
from nearcast.service.watch.storage.outbox import Reports
from nearcast.service.workflows.fit_choices import FitChoices
from nearcast.service.workflows.geography import rules_on, streets_on
from nearcast.service.workflows.user_log import UserLog
from nearcast.streams.broker.log_store import LogStore
from nearcast.streams.config import Clock
from nearcast.streams.jobs.overlays import publish_overlays
from nearcast.streams.state.records import Role, Tick
from nearcast.streams.store.local import LocalStore
from nearcast.streams.store.model_store import ModelStore
from nearcast.streams.store.region_log import append

_SEND_BATCH = 10_000


@dataclass(frozen=True, eq=False)
class WatchConfig:
    """What to forecast, and how. The streets and the areas of `list_choices` are empty where none were given.

    `read_streets` takes a while, so a watch that restarts calls it only once it serves again.
    """

    region: str
    fit_choices: FitChoices
    list_choices: ListChoices
    read_streets: Callable[[], Areas]
    refit_every_s: int


class Supplier:
    """Call each method with the archive's lock held, so that nothing is sent or fitted while an incident is erased."""

    def __init__(self, config: WatchConfig, settings: Settings, archive: Archive, feed: Feed) -> None:
        self._config = config
        self._settings = settings
        self._archive = archive
        self._feed = feed
        self._models = ModelStore(feed.log_store)

    def is_in_service(self) -> bool:
        return bool(self._models.live(self._config.region, self._config.fit_choices.target))

    def earlier_model(self) -> Model | None:
        """The model in service. A watch that has just moved to Kafka brings the one from its local store."""
        model = self._live_in(self._feed.log_store)
        if model is None and self._feed.name != LOCAL and self._archive.manifest.level_with != self._feed.name:
            with LocalStore(self._archive.database.path) as local:
                return self._live_in(local)
        return model

    def fit_first_model(self) -> Model:
        archive = self._archive
        reports = archive.outbox.reports(archive.catalog, only_unsent=False)
        used = ~reports.incidents.rows["retracted"] & (reports.incidents.time < time.time())
        incidents = reports.incidents[used]
        if not (incidents.rows["reported"] > incidents.time).any():
            incidents.rows["reported"] = 0
        with archive.database.reading() as file:
            places = archive.catalog.places_of(file, reports.versions[used])
        model = self._config.fit_choices.fit_incidents(incidents, places, UserLog(for_a_command=True)).model
        if model.fit.fault:
            raise NearcastError(f"The fit {model.fit.fault}.")
        return model

    def put_in_service(self, model: Model) -> None:
        """Bring the stream level with the archive. The incidents and the areas go first, for the first hour."""
        archive = self._archive
        config = self._config
        log_store = self._feed.log_store
        is_new = self._live_in(log_store) is None
        # Kafka may have lost or expired what it once acknowledged, and a repeat changes nothing.
        if is_new or archive.manifest.level_with != self._feed.name or self._feed.name != LOCAL:
            reports = archive.outbox.reports(archive.catalog, only_unsent=False)
            self._send(reports, _lacking(model, reports.incidents) | (reports.incidents.rows["revision"] > 0))
            if not is_new:
                archive.mark_sent(level_with=self._feed.name)

        rules_on(model.grid, config.list_choices, UserLog(for_a_command=True))
        given = {
            Role.STREETS: streets_on(model.grid, config.read_streets()),
            Role.BEATS: config.list_choices.beats,
            Role.EXCLUSIONS: config.list_choices.exclusions,
        }
        given = {role: areas for role, areas in given.items() if len(areas)}
        publish_overlays(log_store, config.region, given, only_changed=self._feed.name == LOCAL)
        if is_new:
            archive.note(refitted_at=time.time())
            self._models.publish(model, config.region)
            archive.mark_sent(level_with=self._feed.name)
        elif self._feed.name != LOCAL:
            append(log_store, self._models.live(config.region, model.target))
        if self._settings.clock is Clock.EVENT:
            # That clock moves only with an incident from after the fit, and the first exports have none.
            append(log_store, [Tick(config.region, model.end)])

    def send_changes(self) -> None:
        if self._archive.outbox.unsent_count:
            reports = self._archive.outbox.reports(self._archive.catalog, only_unsent=True)
            self._send(reports, np.ones(len(reports.versions), bool))
            self._archive.mark_sent()

    def is_refit_due(self) -> bool:
        return time.time() - self._archive.manifest.refitted_at >= self._config.refit_every_s

    def refit(self) -> Outcome | None:
        """None if no model is in service. The time is noted first, in case the refit kills the watch."""
        self._archive.note(refitted_at=time.time())
        for release in self._models.live(self._config.region, self._config.fit_choices.target):
            return refit(self._feed.log_store, release, self._settings, dry_run=False)
        return None

    def _live_in(self, log_store: LogStore) -> Model | None:
        models = self._models if log_store is self._feed.log_store else ModelStore(log_store)
        try:
            return next(map(models.fetch, models.live(self._config.region, self._config.fit_choices.target)), None)
        except DamagedError:
            return None

    def _send(self, reports: Reports, chosen: Bools) -> None:
        """The reports go without their times of report, because the service hears of them only now."""
        incidents = reports.incidents[chosen]
        incidents.rows["reported"] = 0
        ids = reports.ids.filter(chosen)
        for first in range(0, len(incidents), _SEND_BATCH):
            self._feed.send(incidents[first : first + _SEND_BATCH], ids.slice(first, _SEND_BATCH))


def _lacking(model: Model, reports: Incidents) -> Bools:
    """Which reports a model does not carry, and could use now or in a refit."""
    usable = (model.screen.grouped(reports).type_indices_in(model.types) >= 0) & (reports.time >= model.start)
    usable &= model.grid.cell_of(reports.lon, reports.lat) >= 0
    in_model = np.isin(reports.rows["key"], model.history.rows["key"])
    return np.asarray(~in_model & (usable | (reports.time >= model.end)))
