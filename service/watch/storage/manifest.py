"""What a watch's store says about itself."""

import sqlite3

from pydantic import BaseModel

from nearcast.model.data.errors import NearcastError
from nearcast.streams.config import Policy

FORMAT_VERSION = 2
"""Of the whole folder. Version 1 was a Parquet file beside the embedded broker's data, and version_1.py reads it."""

TABLE = {"manifest": "(only INTEGER PRIMARY KEY CHECK (only = 1), json TEXT NOT NULL)"}
LOCAL = "local"


class Manifest(BaseModel):
    """`about` names the target, the zone and the clock, which are fixed for the life of the folder.

    `generation` rises with each change to the exports, so that one process can tell that another has made one.
    `precedent` says how the last export was read, and `flags` with which flags. It is passed over if it does not fit.
    `taken_at` has the times at which the latest exports were written.

    `broker`, `prefix` and `policy` are those of the last start, and there is no broker if it used the local store.
    `level_with` names the store that has been told of every incident, but for those that are marked as unsent.
    `upgraded_from` is the hash of the file of version 1 that this store replaces.
    """

    version: int = FORMAT_VERSION
    region: str
    about: str
    generation: int = 0
    precedent: str = ""
    flags: str = ""
    taken_at: list[int] = []
    refitted_at: float = 0
    broker: str | None = None
    prefix: str | None = None
    policy: Policy
    level_with: str = ""
    upgraded_from: str = ""


class _Versioned(BaseModel):
    version: int


def read_manifest(file: sqlite3.Connection) -> Manifest | None:
    if (row := file.execute("SELECT json FROM manifest").fetchone()) is None:
        return None
    if _Versioned.model_validate_json(row[0]).version > FORMAT_VERSION:
        raise NearcastError("This watch's folder was written by a newer nearcast. Upgrade.")
    return Manifest.model_validate_json(row[0])


def write_manifest(file: sqlite3.Connection, manifest: Manifest) -> None:
    file.execute("INSERT OR REPLACE INTO manifest VALUES (1, ?)", (manifest.model_dump_json(),))
