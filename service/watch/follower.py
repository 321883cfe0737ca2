"""Keeps the stream level with the exports: it fits the first model, sends each change, and refits on schedule."""

import threading
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import polars as pl

from nearcast.model.compiled.definition import Model
from nearcast.model.compiled.model_file import load_model
from nearcast.model.data.areas import Areas
from nearcast.model.data.errors import DamagedError, NearcastError
from nearcast.model.data.times import DAY
from nearcast.model.products.choices import ListChoices
from nearcast.service.jobs.refit import refit
from nearcast.service.jobs.replay import send_incidents
from nearcast.service.output.wording import as_flags
from nearcast.service.settings import Settings
from nearcast.service.watch.exports import Exports
from nearcast.service.watch.holdings import Holdings, incidents_of
from nearcast.service.watch.notices import NoticeBoard
from nearcast.service.workflows.fit_choices import FitChoices
from nearcast.service.workflows.geography import rules_on, streets_on
from nearcast.service.workflows.user_log import UserLog
from nearcast.streams.broker.cluster import Cluster
from nearcast.streams.config import Clock
from nearcast.streams.jobs.overlays import publish_overlays
from nearcast.streams.state.records import Role
from nearcast.streams.store.model_store import ModelStore
from nearcast.streams.store.region_log import append

_LOOK_EVERY_S = 1
_SEND_BATCH = 10_000
_LONG_AGO_S = 14 * DAY
# The first fit waits this long for files that are being copied in, so that it does not see only the first of them.
_FIRST_FIT_WAITS_S = 40
_MODEL = "the model"
_REFIT = "the refit"


@dataclass(frozen=True, eq=False)
class WatchConfig:
    """What to forecast, and how. `streets` and the areas of `list_choices` are empty where none were given."""

    region: str
    fit_choices: FitChoices
    list_choices: ListChoices
    streets: Areas
    refit_every_s: int


class Follower:
    """The holdings are saved before anything is sent, and each start sends again all that the model lacks.

    Repeats change nothing in the stream. So a kill at any moment, even one that costs the broker its last writes,
    loses nothing and doubles nothing.
    """

    def __init__(
        self,
        watch_config: WatchConfig,
        settings: Settings,
        folder: Path,
        holdings: Holdings,
        exports: Exports,
        notices: NoticeBoard,
    ) -> None:
        self._watch_config = watch_config
        self._settings = settings
        self._model_file = folder / "live.model"
        self._refit_mark = folder / "refitted"
        self._holdings = holdings
        self._exports = exports
        self._notices = notices
        self._cluster = Cluster(settings.connection)
        self._cluster.contact.patient.set()
        self._store = ModelStore(self._cluster)

    def run(self, stop: threading.Event) -> None:
        with self._cluster:
            if (model := self._first_model(stop)) is None:
                return
            self._resume(model)
            while not stop.wait(_LOOK_EVERY_S):
                for changes in self._take_new():
                    self._send(changes)
                self._warn_if_old()
                if time.time() - self._refit_mark.stat().st_mtime >= self._watch_config.refit_every_s:
                    self._refit()

    def _take_new(self) -> list[pl.DataFrame]:
        try:
            changes = self._exports.take_new()
        except OSError as error:
            self._notices.post("the folder", f"The exports cannot be listed: {error.strerror}.", problem=True)
            return []
        self._notices.withdraw("the folder")
        return changes

    def _first_model(self, stop: threading.Event) -> Model | None:
        """The one in service, or else the one on disk, or else a new fit. None if told to stop before there is one."""
        began = time.monotonic()
        self._take_new()
        if (model := self._earlier_model()) is not None:
            return model
        untried = True
        while True:
            copying = self._exports.unfinished and time.monotonic() - began < _FIRST_FIT_WAITS_S
            if self._holdings.table.is_empty():
                self._notices.post(_MODEL, "Waiting for the first export that can be read.")
            elif untried and not copying:
                untried = False
                if (model := self._fit()) is not None:
                    return model
            if stop.wait(_LOOK_EVERY_S):
                return None
            untried |= bool(self._take_new())

    def _earlier_model(self) -> Model | None:
        for release in self._store.live(self._watch_config.region, self._watch_config.fit_choices.target):
            try:
                return self._store.fetch(release)
            except DamagedError:
                break
        try:
            return load_model(self._model_file) if self._model_file.exists() else None
        except DamagedError:
            return None

    def _fit(self) -> Model | None:
        self._notices.post(_MODEL, "Fitting the first model. This takes from a few seconds to a few minutes.")
        standing = self._holdings.table.filter(~pl.col("retracted"), pl.col("time") < time.time())
        incidents = incidents_of(standing)
        if (standing["reported"] > standing["time"]).any():
            incidents.rows["reported"] = standing["reported"].to_numpy()
        try:
            model = self._watch_config.fit_choices.fit_incidents(
                incidents, standing["place"], UserLog(for_a_command=True)
            ).model
            if model.fit.fault:
                raise NearcastError(f"The fit {model.fit.fault}.")
        except NearcastError as error:
            self._notices.post(_MODEL, f"No model can be fitted yet. {as_flags(error)}", problem=True)
            return None
        self._refit_mark.touch()
        return model

    def _resume(self, model: Model) -> None:
        """The incidents and the areas go first, so that the model's first hour has them."""
        model.save(self._model_file)
        if not self._refit_mark.exists():
            self._refit_mark.touch()
        held = incidents_of(self._holdings.table)
        identity = ["key", "revision", "retracted"]
        in_model = np.isin(held.rows[identity], model.history.rows[identity])
        usable = (model.screen.grouped(held).type_indices_in(model.types) >= 0) & (held.time >= model.start)
        usable &= model.grid.cell_of(held.lon, held.lat) >= 0
        self._send(
            self._holdings.table.filter(~in_model & (usable | (held.time >= model.end) | (held.rows["revision"] > 0)))
        )
        config = self._watch_config
        rules_on(model.grid, config.list_choices, UserLog(for_a_command=True))
        areas = {
            Role.STREETS: streets_on(model.grid, config.streets),
            Role.BEATS: config.list_choices.beats,
            Role.EXCLUSIONS: config.list_choices.exclusions,
        }
        publish_overlays(self._cluster, config.region, {role: given for role, given in areas.items() if len(given)})
        self._announce(model)
        self._notices.withdraw(_MODEL)

    def _announce(self, model: Model) -> None:
        """A model that is listed is announced again, in case the log lost it. The worker takes that as no change."""
        listed = self._store.live(self._watch_config.region, model.target)
        try:
            if listed and self._store.fetch(listed[0]).id == model.id:
                append(self._cluster, listed)
                return
        except DamagedError:
            pass
        self._store.publish(model, self._watch_config.region)

    def _send(self, rows: pl.DataFrame) -> None:
        for batch in rows.iter_slices(_SEND_BATCH):
            send_incidents(self._cluster, self._watch_config.region, incidents_of(batch), batch["id"])

    def _warn_if_old(self) -> None:
        newest = self._holdings.table["as_of"].to_numpy().max(initial=0)
        if self._settings.clock is Clock.WALL and 0 < newest < time.time() - _LONG_AGO_S:
            self._notices.post(
                "the age",
                f"The newest incident is from {self._exports.local(newest)}, so these forecasts know nothing recent. "
                "To follow old exports in their own time, start with --clock event and another --data.",
                problem=True,
            )
        else:
            self._notices.withdraw("the age")

    def _refit(self) -> None:
        self._refit_mark.touch()
        region = self._watch_config.region
        try:
            for release in self._store.live(region, self._watch_config.fit_choices.target):
                outcome = refit(self._cluster, release, self._settings, dry_run=False)
                did = "replaced the model" if outcome.published else "kept the model"
                self._notices.post(_REFIT, f"The refit at {self._exports.local(time.time())} {did}. {outcome.reason}")
            for release in self._store.live(region, self._watch_config.fit_choices.target):
                self._store.fetch(release).save(self._model_file)
        except NearcastError as error:
            self._notices.post(
                _REFIT, f"The refit failed, and the model stays in service. {as_flags(error)}", problem=True
            )
