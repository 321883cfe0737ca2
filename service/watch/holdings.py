"""All that the watcher has read, on its own disk, because a rolling export forgets what it once held."""

import io
from pathlib import Path

import numpy as np
import polars as pl
from pydantic import BaseModel, ValidationError

from nearcast.model.data.errors import NearcastError
from nearcast.model.data.files import write_whole
from nearcast.model.data.incidents import Incidents
from nearcast.service.reading.identity import keys_from
from nearcast.service.reading.incident_file import IncidentFile
from nearcast.service.watch.merging import COLUMNS

FORMAT_VERSION = 1
_MANIFEST_KEY = "nearcast"


class Manifest(BaseModel):
    """What has been read.

    `digests` has the content's hash of every export that was taken, and `latest` that of the last one under each name.
    `columns` describes those of the last export. `taken_at` has the times at which the latest exports were written.
    `precedent` says how the last export was read, and `flags` with which flags. It is passed over if it does not fit.
    """

    version: int = FORMAT_VERSION
    about: str = ""
    digests: list[str] = []
    latest: dict[str, str] = {}
    columns: str = ""
    taken_at: list[int] = []
    summary: str = ""
    precedent: str = ""
    flags: str = ""


class Holdings:
    """One Parquet file has the incidents and the manifest, so a kill leaves both as they were or both new.

    `about` says for which zone and target they are held. Holdings that were made for another are refused.
    """

    def __init__(self, path: Path, about: str) -> None:
        self._path = path
        self.table = pl.DataFrame(schema=COLUMNS)
        self.manifest = Manifest(about=about)
        if path.exists():
            self._load()
        if self.manifest.about != about:
            raise NearcastError(f"{path.parent} was set up for {self.manifest.about}. Give this one another --data.")

    def save(self, table: pl.DataFrame, manifest: Manifest) -> None:
        buffer = io.BytesIO()
        table.write_parquet(buffer, metadata={_MANIFEST_KEY: manifest.model_dump_json()})
        write_whole(self._path, buffer.getvalue())
        self.table = table
        self.manifest = manifest

    def _load(self) -> None:
        try:
            data = self._path.read_bytes()
            self.manifest = Manifest.model_validate_json(pl.read_parquet_metadata(io.BytesIO(data))[_MANIFEST_KEY])
            if self.manifest.version > FORMAT_VERSION:
                raise NearcastError(f"{self._path} was written by a newer nearcast. Upgrade.")
            self.table = pl.read_parquet(io.BytesIO(data)).select(COLUMNS.names()).cast(COLUMNS)
        except (pl.exceptions.PolarsError, ValidationError, KeyError, OSError) as error:
            raise NearcastError(
                f"{self._path} is damaged ({str(error)[:100]}). Delete it, and the exports will be read again."
            ) from None


def table_of(file: IncidentFile, now: int) -> pl.DataFrame:
    """An export's reports and withdrawals, in the columns that are held."""
    incidents = Incidents.joined([file.incidents, file.withdrawals])
    reported = incidents.reported
    # A mistyped year must not make this export look newer than all that follow it.
    as_of = int(reported[reported <= now].max(initial=0))
    places = (
        pl.repeat(None, len(file.incidents), dtype=pl.String, eager=True) if file.addresses is None else file.addresses
    )
    columns = {
        "id": pl.concat([file.ids, file.withdrawn_ids]),
        "time": incidents.time,
        "lon": incidents.lon,
        "lat": incidents.lat,
        "type": pl.Series(incidents.types, dtype=pl.String).gather(incidents.rows["type_index"]),
        "discovered": incidents.rows["discovered"],
        "retracted": incidents.rows["retracted"],
        "revision": incidents.rows["revision"],
        "reported": reported,
        "half_window_s": incidents.rows["half_window_s"],
        "place": places.extend_constant(None, len(file.withdrawals)),
        "as_of": np.full(len(incidents), as_of),
    }
    return pl.DataFrame(columns).cast(COLUMNS).unique("id", keep="first", maintain_order=True)


def incidents_of(table: pl.DataFrame) -> Incidents:
    """The held rows, with no time of report: service hears of them only when an export comes."""
    more = {name: table[name].to_numpy() for name in ("revision", "retracted", "discovered", "half_window_s")}
    places = table["lon"].to_numpy(), table["lat"].to_numpy()
    return Incidents.of(table["time"].to_numpy(), *places, table["type"].to_list(), key=keys_from(table["id"]), **more)
