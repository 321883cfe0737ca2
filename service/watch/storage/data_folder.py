"""Where under a data folder each watched region keeps its store, and who may use it."""

import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from filelock import FileLock, Timeout

from nearcast.model.data.errors import NearcastError
from nearcast.streams.store.chunks import digest_of

DEFAULT_REGION = "local"
# A watch that was told to stop may take this long to write its checkpoint and leave.
_STOPS_WITHIN_S = 30
_OWN_PATTERNS = ("watch-*", "watch.lock", "models", "replicas")
_OTHERS = stat.S_IRWXG | stat.S_IRWXO


@dataclass(frozen=True)
class DataFolder:
    """The part of the folder `data` that belongs to one region."""

    data: Path
    own: Path

    @classmethod
    def of(cls, data: Path, region: str) -> "DataFolder":
        # A region's name may hold characters that a folder's may not.
        return cls(data, data / f"watch-{digest_of(region.encode())[:8]}")

    @classmethod
    def all_in(cls, data: Path) -> list["DataFolder"]:
        folders = (cls(data, own) for own in sorted(data.glob(f"watch-{'[0-9a-f]' * 8}")))
        return [folder for folder in folders if folder.store.exists() or folder.version_1_file.exists()]

    @property
    def store(self) -> Path:
        """The one file that has the exports and, without Kafka, the log, the models and the checkpoint."""
        return self.own / "store.sqlite"

    @property
    def version_1_file(self) -> Path:
        return self.own / "incidents.parquet"

    @property
    def version_1_broker(self) -> Path:
        return self.data / "watch-broker"

    @property
    def worker_lock(self) -> FileLock:
        """It is held by whichever process applies the local log."""
        return FileLock(self.own / "worker.lock", mode=0o600)

    @contextmanager
    def alone(self) -> Iterator[None]:
        """Keep any other watch out of the data folder. One that is stopping is waited for."""
        try:
            held = FileLock(self.data / "watch.lock", mode=0o600).acquire(timeout=_STOPS_WITHIN_S)
        except Timeout:
            raise NearcastError(
                f"Another `nearcast watch` has been using {self.data} for the last {_STOPS_WITHIN_S} s. Stop that one "
                "first. Keep the folder as it is, because it holds the incidents."
            ) from None
        with held:
            yield

    def close_to_others(self) -> None:
        """Take from other users all rights to nearcast's files, and to the folder unless it holds others too."""
        tops = {path for pattern in _OWN_PATTERNS for path in self.data.glob(pattern)}
        paths = [path for top in tops for path in (top, *top.rglob("*"))]
        if tops == set(self.data.iterdir()):
            paths.append(self.data)
        for path in paths:
            # A mounted volume may belong to another user, and a cache's file may have gone meanwhile.
            with suppress(PermissionError, FileNotFoundError):
                if not path.is_symlink():
                    path.chmod(stat.S_IMODE(path.stat().st_mode) & ~_OTHERS)

    def drop_cached_models(self) -> None:
        """Delete the copies of models that a Kafka worker keeps. It fetches again what it needs."""
        for cache in ("models", "replicas"):
            for path in (self.data / cache).glob(f"*{'[0-9a-f]' * 32}.model*"):
                path.unlink(missing_ok=True)
