"""Gives the stream all that it needs from the archive: a first model, the areas, each change, and refits."""

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from nearcast.model.compiled.definition import Model
from nearcast.model.data.areas import Areas
from nearcast.model.data.arrays import Bools
from nearcast.model.data.errors import DamagedError, NearcastError
from nearcast.model.data.incidents import Incidents
from nearcast.model.products.choices import ListChoices
from nearcast.model.products.targets import Targets
from nearcast.service.jobs.refit import Outcome, refit
from nearcast.service.settings import Settings
from nearcast.service.watch.feeds import Feed
from nearcast.service.watch.storage.archive import Archive
from nearcast.service.watch.storage.manifest import LOCAL
from nearcast.service.watch.storage.outbox import Reports
from nearcast.service.workflows.arguments import check_weights
from nearcast.service.workflows.fit_choices import FitChoices
from nearcast.service.workflows.geography import rules_on, streets_on
from nearcast.service.workflows.user_log import UserLog
from nearcast.streams.broker.log_store import LogStore
from nearcast.streams.config import Clock
from nearcast.streams.jobs.lists import lists_of, publish_lists
from nearcast.streams.jobs.overlays import publish_overlays
from nearcast.streams.state.list_settings import ListSettings
from nearcast.streams.state.records import Role, Tick
from nearcast.streams.store.local import LocalStore
from nearcast.streams.store.model_store import ModelStore
from nearcast.streams.store.region_log import append

OWN_LIST = "main"
"""The name of the list that a watch's flags describe."""
_SEND_BATCH = 10_000


@dataclass(frozen=True, eq=False)
class WatchConfig:
    """What to forecast, and how. The streets and the areas of `list_choices` are empty where none were given.

    `read_streets` takes a while, so a watch that restarts calls it only once it serves again. There is an
    `own_list` if the cells of one target are not what was asked for.
    """

    region: str
    fit_choices: FitChoices
    list_choices: ListChoices
    read_streets: Callable[[], Areas]
    refit_every_s: int
    other_targets: tuple[str, ...] = ()
    weights: Mapping[str, float] | None = None
    own_list: ListSettings | None = None

    @property
    def targets(self) -> list[str]:
        return sorted([self.fit_choices.target, *self.other_targets])


class Supplier:
    """Call each method with the archive's lock held, so that nothing is sent or fitted while an incident is erased."""

    def __init__(self, config: WatchConfig, settings: Settings, archive: Archive, feed: Feed) -> None:
        self._config = config
        self._settings = settings
        self._archive = archive
        self._feed = feed
        self._models = ModelStore(feed.log_store)

    def is_in_service(self) -> bool:
        return all(self._models.live(self._config.region, target) for target in self._config.targets)

    def earlier_models(self) -> list[Model]:
        """A model in service for each target, or none at all if some target has none."""
        models = [model for model in map(self._earlier_model, self._config.targets) if model is not None]
        return models if len(models) == len(self._config.targets) else []

    def fit_first_models(self) -> list[Model]:
        """A model for each target. Those that have none in service are fitted, on the others' grid."""
        models = [model for model in map(self._earlier_model, self._config.targets) if model is not None]
        for target in sorted(set(self._config.targets) - {model.target for model in models}):
            choices = replace(self._config.fit_choices, target=target)
            models.append(self._fit(replace(choices, grid=models[0].grid) if models else choices))
        return models

    def _earlier_model(self, target: str) -> Model | None:
        """The model in service. A watch that has just moved to Kafka brings the one from its local store."""
        model = self._live_in(self._feed.log_store, target)
        if model is None and self._feed.name != LOCAL and self._archive.manifest.level_with != self._feed.name:
            with LocalStore(self._archive.database.path) as local:
                return self._live_in(local, target)
        return model

    def _fit(self, choices: FitChoices) -> Model:
        archive = self._archive
        reports = archive.outbox.reports(archive.catalog, only_unsent=False)
        used = ~reports.incidents.rows["retracted"] & (reports.incidents.time < time.time())
        incidents = reports.incidents[used]
        if not (incidents.rows["reported"] > incidents.time).any():
            incidents.rows["reported"] = 0
        with archive.database.reading() as file:
            places = archive.catalog.places_of(file, reports.versions[used])
        model = choices.fit_incidents(incidents, places, UserLog(for_a_command=True)).model
        if model.fit.fault:
            raise NearcastError(f"The fit {model.fit.fault}.")
        return model

    def put_in_service(self, models: list[Model]) -> None:
        """Bring the stream level with the archive. The incidents and the areas go first, for the first hour."""
        archive = self._archive
        config = self._config
        log_store = self._feed.log_store
        new = [model for model in models if self._live_in(log_store, model.target) is None]
        # Kafka may have lost or expired what it once acknowledged, and a repeat changes nothing.
        if new or archive.manifest.level_with != self._feed.name or self._feed.name != LOCAL:
            reports = archive.outbox.reports(archive.catalog, only_unsent=False)
            is_lacking = np.any([_lacking(model, reports.incidents) for model in models], axis=0)
            self._send(reports, is_lacking | (reports.incidents.rows["revision"] > 0))
            if not new:
                archive.mark_sent(level_with=self._feed.name)

        self._set_up(Targets.of(models))
        if new:
            archive.note(refitted_at=time.time())
        for model in models:
            if model in new:
                self._models.publish(model, config.region)
            elif self._feed.name != LOCAL:
                append(log_store, self._models.live(config.region, model.target))
        if new:
            archive.mark_sent(level_with=self._feed.name)
        if self._settings.clock is Clock.EVENT:
            # That clock moves only with an incident from after the fit, and the first exports have none.
            append(log_store, [Tick(config.region, max(model.end for model in models))])

    def _set_up(self, targets: Targets) -> None:
        """Publish the areas and the watch's own list, once they are known to suit the models."""
        config = self._config
        log_store = self._feed.log_store
        user_log = UserLog(for_a_command=True)
        if config.weights is not None:
            known = self._archive.outbox.reports(self._archive.catalog, only_unsent=False).incidents.types
            check_weights(config.weights, config.targets, {*known, *targets.past.types}, user_log)
        rules_on(targets, config.list_choices, user_log)
        given = {
            Role.STREETS: streets_on(targets.grid, config.read_streets()),
            Role.BEATS: config.list_choices.beats,
            Role.EXCLUSIONS: config.list_choices.exclusions,
        }
        given = {role: areas for role, areas in given.items() if len(areas)}
        publish_overlays(log_store, config.region, given, only_changed=self._feed.name == LOCAL)

        earlier = lists_of(log_store, config.region)
        lists = {name: settings for name, settings in earlier.items() if name != OWN_LIST}
        if config.own_list is not None:
            lists = {OWN_LIST: config.own_list} | lists
        if lists != earlier or (lists and self._feed.name != LOCAL):
            publish_lists(log_store, config.region, list(lists.values()))

    def send_changes(self) -> None:
        if self._archive.outbox.unsent_count:
            reports = self._archive.outbox.reports(self._archive.catalog, only_unsent=True)
            self._send(reports, np.ones(len(reports.versions), bool))
            self._archive.mark_sent()

    def is_refit_due(self) -> bool:
        return time.time() - self._archive.manifest.refitted_at >= self._config.refit_every_s

    def refit(self) -> list[Outcome]:
        """One for each target in service. The time is noted first, in case the refit kills the watch."""
        self._archive.note(refitted_at=time.time())
        releases = [one for target in self._config.targets for one in self._models.live(self._config.region, target)]
        return [refit(self._feed.log_store, release, self._settings, dry_run=False) for release in releases]

    def _live_in(self, log_store: LogStore, target: str) -> Model | None:
        models = self._models if log_store is self._feed.log_store else ModelStore(log_store)
        try:
            return next(map(models.fetch, models.live(self._config.region, target)), None)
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
