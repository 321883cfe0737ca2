"""Writes CSV files."""

from pathlib import Path

import numpy as np
import polars as pl

from nearcast.model.incidents import Incidents
from nearcast.model.model_file import write_whole
from nearcast.model.papers.catalogue import Declustering
from nearcast.service.incident_file import IncidentFile


def _write(path: Path, table: pl.DataFrame) -> None:
    """Text that a spreadsheet would run as a formula gets an apostrophe in front."""
    write_whole(path, table.with_columns(pl.col(pl.String).str.replace(r"^([=+\-@\t\r])", "'$1")).write_csv().encode())


def write_incidents(path: Path, incidents: Incidents, id_prefix: str) -> None:
    columns = {
        "id": [f"{id_prefix}{number}" for number in range(len(incidents))],
        "time": np.datetime_as_string(incidents.time.astype("datetime64[s]"), timezone="UTC").tolist(),
        "lon": incidents.lon.round(7),
        "lat": incidents.lat.round(7),
        "type": [incidents.types[kind] for kind in incidents.rows["kind"].tolist()],
    }
    _write(path, pl.DataFrame(columns))


def write_declustering(path: Path, found: Declustering, file: IncidentFile) -> None:
    id_of = dict(zip(file.incidents.rows["key"].tolist(), file.ids, strict=True))
    parents = zip(found.parent_keys.tolist(), found.parent_chance, strict=True)
    columns = {
        "id": [id_of[key] for key in found.keys.tolist()],
        "background_probability": found.background,
        "parent_id": pl.Series([id_of[key] if chance else None for key, chance in parents], dtype=pl.String),
        "parent_probability": found.parent_chance,
    }
    _write(path, pl.DataFrame(columns))
