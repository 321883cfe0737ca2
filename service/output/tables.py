"""Writes CSV files."""

from pathlib import Path

import numpy as np
import polars as pl

from nearcast.model.compiled.model_file import write_whole
from nearcast.model.data.incidents import Incidents
from nearcast.model.data.times import to_local
from nearcast.model.fit.interface import Declustering
from nearcast.service.reading.choices import Account
from nearcast.service.reading.incident_file import IncidentFile


def write_table(path: Path, table: pl.DataFrame) -> None:
    """Text that a spreadsheet would run as a formula gets an apostrophe in front."""
    write_whole(path, table.with_columns(pl.col(pl.String).str.replace(r"^([=+\-@\t\r])", "'$1")).write_csv().encode())


def write_incidents(path: Path, incidents: Incidents, ids: pl.Series, timezone: str = "UTC") -> None:
    """Times are local, with their offset. Only a file with discovered incidents gets the column `source`."""
    local = to_local(np.ascontiguousarray(incidents.time), timezone)
    minutes, offset_of = np.unique((local - incidents.time) // 60, return_inverse=True)
    offsets = pl.Series(
        ["{}{:02}:{:02}".format("-" if m < 0 else "+", *divmod(abs(m), 60)) for m in minutes.tolist()], dtype=pl.String
    )
    clocks = pl.Series((incidents.time + 60 * minutes[offset_of]) * 1000).cast(pl.Datetime("ms"))
    columns = {
        "id": ids,
        "time": clocks.dt.to_string("%Y-%m-%dT%H:%M:%S") + offsets.gather(offset_of),
        "lon": pl.Series(incidents.lon),
        "lat": pl.Series(incidents.lat),
        "type": pl.Series(incidents.types, dtype=pl.String).gather(incidents.rows["kind"]),
    }
    if incidents.rows["discovered"].any():
        columns["source"] = pl.Series(np.where(incidents.rows["discovered"], "discovered", "reported"))
    write_table(path, pl.DataFrame(columns))


def write_dropped(path: Path, account: Account) -> None:
    rows = sorted((line, reason) for reason, lines in account.dropped.items() for line in lines.tolist())
    write_table(path, pl.DataFrame(rows, {account.unit: pl.Int64, "reason": pl.String}, orient="row"))


def write_declustering(path: Path, found: Declustering, file: IncidentFile) -> None:
    id_of = dict(zip(file.incidents.rows["key"].tolist(), file.ids, strict=True))
    parents = zip(found.parent_keys.tolist(), found.parent_chance, strict=True)
    columns = {
        "id": [id_of[key] for key in found.keys.tolist()],
        "background_probability": found.background,
        "parent_id": pl.Series([id_of[key] if chance else None for key, chance in parents], dtype=pl.String),
        "parent_probability": found.parent_chance,
    }
    write_table(path, pl.DataFrame(columns))
