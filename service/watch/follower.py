"""The watch's own loop. It takes in exports, keeps the stream level with them, and says how that is going."""

import logging
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import datetime

from filelock import Timeout

from nearcast.model.compiled.definition import Model
from nearcast.model.data.errors import NearcastError
from nearcast.model.data.times import DAY, zone_named
from nearcast.service.output.wording import as_flags
from nearcast.service.settings import Settings
from nearcast.service.watch.decisions import account_of
from nearcast.service.watch.feeds import Feed
from nearcast.service.watch.folder import Folder
from nearcast.service.watch.importer import Importer
from nearcast.service.watch.notices import NoticeBoard
from nearcast.service.watch.storage.archive import Archive
from nearcast.service.watch.supplier import Supplier, WatchConfig
from nearcast.service.web import bodies
from nearcast.service.workflows.reader import IncidentReader
from nearcast.streams.broker.errors import BrokerError
from nearcast.streams.config import Clock
from nearcast.streams.store.database import StoreError

log = logging.getLogger(__name__)

_STEP_EVERY_S = 0.25
_LOOK_EVERY_S = 0.7
_TRY_AGAIN_S = 3
_CHECK_MODEL_EVERY_S = 10
_LONG_AGO_S = 14 * DAY
# The first fit waits this long for files that are being copied in, so that it does not see only the first of them.
_FIRST_FIT_WAITS_S = 40
_WAITING_NOTICES = 5


class Follower:
    """`run` works in a thread of its own, and the web server's thread may call `notices`, `exports` and `faults`.

    A *fault* keeps new exports from the forecasts: a folder that is gone, a full disk, or Kafka out of reach. The work
    that it stopped is tried again until it goes through.
    """

    def __init__(
        self,
        config: WatchConfig,
        settings: Settings,
        folder: Folder,
        reader: IncidentReader,
        archive: Archive,
        feed: Feed,
    ) -> None:
        self._clock = settings.clock
        self._zone = zone_named(config.fit_choices.timezone)
        self._folder = folder
        self._archive = archive
        self._importer = Importer(folder, archive, reader, config.fit_choices.timezone, config.fit_choices.target)
        self._supplier = Supplier(config, settings, archive, feed)
        self._board = NoticeBoard()
        self._account: bodies.Exports | None = None
        self._accounted_generation: int | None = None
        self._faults: dict[str, str] = {}
        self._failed_at: dict[str, float] = {}
        self._began = time.monotonic()
        self._models: list[Model] = []
        """The models that have been found or fitted, until they are in service."""
        self._is_started = False
        self._fitted_generation: int | None = None
        self._checked_model_at = time.monotonic()

    def notices(self) -> list[bodies.Notice]:
        return self._board.current()

    def exports(self) -> bodies.Exports | None:
        return self._account

    def faults(self) -> list[str]:
        return list(self._faults.copy().values())

    def run(self, stop: threading.Event) -> None:
        looked_at = float("-inf")
        while not stop.is_set():
            # The folder may be large and on a file server, so it is listed less often than decisions are looked for.
            looks = time.monotonic() - looked_at >= _LOOK_EVERY_S
            if not self.step(looks):
                looked_at = time.monotonic() if looks else looked_at
                stop.wait(_STEP_EVERY_S)

    def step(self, looks: bool = True) -> bool:
        """Do the next piece of work, unless a command has the lock. Say whether a file was read.

        It lists the folder only if it `looks`. A fit waits for a step that looks and finds nothing more to read.
        """
        with suppress(Timeout), self._archive.lock.acquire(timeout=0):
            has_read = False
            if looks and self._may_try("reading"):
                with self._noting_faults("reading", "The exports cannot be saved, and will be tried again."):
                    self._archive.refresh()
                    has_read = self._read_next()
            if self._may_try("sending"):
                with self._noting_faults("sending", "The latest exports have not reached the forecasts yet."):
                    self._give_account()
                    self._supply(is_level=looks and not has_read)
            with suppress(StoreError):
                self._give_account()
                self._post_notices()
            return has_read
        return False

    def _read_next(self) -> bool:
        try:
            has_read = self._importer.take_next()
        except OSError as error:
            self._set_fault(
                "folder", f"{self._folder} cannot be read: {error.strerror}. Check that it is there, or mounted."
            )
            return False
        self._set_fault("folder", None)
        return has_read

    def _supply(self, is_level: bool) -> None:
        """`is_level` says that no further file is ready to be read."""
        if not self._is_started:
            self._models = self._models or self._supplier.earlier_models() or (self._first_models() if is_level else [])
            if not self._models:
                return
            self._supplier.put_in_service(self._models)
            self._board.post("model", [])
            self._models = []
            self._is_started = True
        self._supplier.send_changes()
        if time.monotonic() - self._checked_model_at > _CHECK_MODEL_EVERY_S or "sending" in self._faults:
            retired = "The model has been retired, so there are no forecasts. Start the watch again to fit a new one."
            self._board.post("model", [] if self._supplier.is_in_service() else [(retired, True)])
            self._checked_model_at = time.monotonic()
        if is_level and self._supplier.is_refit_due():
            self._give_account()
            self._post_notices()
            self._refit()

    def _first_models(self) -> list[Model]:
        """A fit of each target, unless more files are on their way, or a fit of these very incidents has failed."""
        if not len(self._archive.holdings.standing()):
            self._board.post("model", [("Waiting for the first export that can be read.", False)])
            return []
        is_copying = self._importer.unfinished and time.monotonic() - self._began < _FIRST_FIT_WAITS_S
        if is_copying or self._fitted_generation == self._archive.manifest.generation:
            return []
        self._board.post("model", [("Fitting the first model. This takes from a few seconds to a few minutes.", False)])
        try:
            return self._supplier.fit_first_models()
        except StoreError:
            raise
        except NearcastError as error:
            self._fitted_generation = self._archive.manifest.generation
            self._board.post("model", [(f"No model can be fitted yet. {as_flags(error)}", True)])
            return []

    def _refit(self) -> None:
        log.info("Trying a refit")
        try:
            outcomes = self._supplier.refit()
        except (StoreError, BrokerError):
            raise
        except NearcastError as error:
            self._board.post("refit", [(f"The refit failed, and the model stays in service. {as_flags(error)}", True)])
            return
        notices = []
        for outcome in outcomes:
            did = "replaced the model" if outcome.published else "kept the model"
            whose = f" of {outcome.target}" * (len(outcomes) > 1)
            notices.append((f"The refit at {self._local(time.time())} {did}{whose}. {outcome.reason}", False))
        if notices:
            self._board.post("refit", notices)

    def _give_account(self) -> None:
        self._archive.refresh()
        if self._archive.manifest.generation != self._accounted_generation:
            self._account = account_of(self._archive)
            self._accounted_generation = self._archive.manifest.generation

    def _post_notices(self) -> None:
        assert self._account is not None
        entries = self._account.exports
        importer = self._importer
        files = [
            (f"{name} is still being written. It will be read when it is finished.", False)
            for name in importer.unfinished
        ]
        files += [
            (f"{name} cannot be opened: {cause}. It will be tried again.", True)
            for name, cause in importer.unopened.items()
        ]
        for export in {export.name: export for export in self._archive.holdings.exports}.values():
            if export.refusal and export.name in importer.present and export.name not in importer.unfinished:
                files.append((f"{export.name} was not used, and forecasts go on without it. {export.refusal}", True))
        for entry in [entry for entry in entries if entry.state == "waiting"][-_WAITING_NOTICES:]:
            commands = (
                f"Run `nearcast exports show {entry.number}`, and then `accept`, `refuse` or `undo` in place of `show`."
            )
            files.append((f"{entry.name} waits for your decision. {entry.detail} {commands}", True))
        self._board.post("files", files)

        # An export is announced only once the stream has it.
        exports = self._archive.holdings.exports
        latest = next((entries[one.number] for one in reversed(exports) if one.effect.believed), None)
        if latest is None or exports[latest.number - 1].fixed:
            self._board.post("latest", [])
        elif not (self._account.unsent and self._is_started):
            read_at = self._local(exports[latest.number - 1].read_at)
            counts = f"{latest.new:,} new, {latest.corrected:,} corrected and {latest.withdrawn:,} withdrawn"
            detail = f" {latest.detail}" * (latest.state == "applied" and bool(latest.detail))
            is_aside = bool(len(self._archive.holdings.aside))
            self._board.post(
                "latest", [(f"Read {latest.name} at {read_at}: {counts}.{detail}", is_aside and bool(detail))]
            )

        newest = self._archive.holdings.reached
        is_old = self._clock is Clock.WALL and 0 < newest < time.time() - _LONG_AGO_S
        old = (
            f"The newest incident is from {self._local(newest)}, so these forecasts know nothing recent. To follow old "
            "exports in their own time, start another watch with --clock event and a --data of its own."
        )
        self._board.post("age", [(old, True)] * is_old)

    def _may_try(self, work: str) -> bool:
        return work not in self._faults or time.monotonic() - self._failed_at[work] > _TRY_AGAIN_S

    @contextmanager
    def _noting_faults(self, work: str, consequence: str) -> Iterator[None]:
        try:
            yield
        except (StoreError, BrokerError) as error:
            self._failed_at[work] = time.monotonic()
            self._set_fault(work, f"{consequence} {as_flags(error)}")
        else:
            self._set_fault(work, None)

    def _set_fault(self, work: str, text: str | None) -> None:
        if text is not None:
            self._faults[work] = text
        elif self._faults.pop(work, None) is not None:
            log.info("That fault is over.")
        self._board.post(work, [] if text is None else [(text, True)])

    def _local(self, seconds: float) -> str:
        return f"{datetime.fromtimestamp(seconds, self._zone):%Y-%m-%d %H:%M}"
