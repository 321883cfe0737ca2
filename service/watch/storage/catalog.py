"""Numbers each id and each version that any export has had, so that a row is stored once however often it comes."""

import sqlite3

import numpy as np
import polars as pl

from nearcast.model.data.arrays import Ints, Rows
from nearcast.model.data.incidents import Incidents
from nearcast.service.reading.identity import keys_from
from nearcast.service.reading.incident_file import IncidentFile
from nearcast.service.watch.evidence.export import NONE
from nearcast.service.watch.evidence.holdings import VERSION

TABLES = {
    # An erased incident keeps its number, and loses all else.
    "ids": "(number INTEGER PRIMARY KEY, id TEXT)",
    "versions": (
        "(number INTEGER PRIMARY KEY, incident INTEGER, time INTEGER, lon REAL, lat REAL, type TEXT, "
        "discovered INTEGER, retracted INTEGER, revision INTEGER, reported INTEGER, half_window_s INTEGER, place TEXT)"
    ),
    # The hashes of the erased ids, in hexadecimal.
    "erased": "(key TEXT PRIMARY KEY)",
}
_FIELDS = pl.Schema(
    {
        "time": pl.Int64,
        "lon": pl.Float64,
        "lat": pl.Float64,
        "type": pl.String,
        "discovered": pl.Boolean,
        "retracted": pl.Boolean,
        "revision": pl.Int64,
        "reported": pl.Int64,
        "half_window_s": pl.Int32,
    }
)
COLUMNS = pl.Schema([("id", pl.String), *_FIELDS.items(), ("place", pl.String)])
"""Those of an export's table."""
# A spreadsheet that saves a file again may round its coordinates. Under this, an incident has not moved.
_SAME_PLACE_DEGREES = 2e-6
_ROWS_AT_ONCE = 100_000


def table_of(file: IncidentFile) -> pl.DataFrame:
    """An export's reports in the order of the file, and then its withdrawals."""
    incidents = Incidents.joined([file.incidents, file.withdrawals])
    places = file.addresses
    if places is None:
        places = pl.repeat(None, len(file.incidents), dtype=pl.String, eager=True)
    columns = {name: incidents.rows[name] for name in _FIELDS if name != "type"} | {
        "id": pl.concat([file.ids, file.withdrawn_ids]),
        "type": pl.Series(incidents.types, dtype=pl.String).gather(incidents.rows["type_index"]),
        "reported": incidents.reported,
        "place": places.extend_constant(None, len(file.withdrawals)),
    }
    return pl.DataFrame(columns).select(COLUMNS.names()).cast(COLUMNS).unique("id", keep="first", maintain_order=True)


class Catalog:
    """The tables of ids and versions, in memory. Each method that changes them also writes to the open transaction."""

    def __init__(self, file: sqlite3.Connection) -> None:
        self.ids = pl.Series("id", [name for (name,) in file.execute("SELECT id FROM ids ORDER BY number")], pl.String)
        self.types: list[str] = []
        self.versions: Rows = np.zeros(0, VERSION)
        self._erased = {int(key, 16) for (key,) in file.execute("SELECT key FROM erased")}
        found = file.execute(f"SELECT incident, {', '.join(_FIELDS)} FROM versions ORDER BY number")
        as_stored = pl.Schema([("incident", pl.Int64), *_FIELDS.items()])
        # SQLite has no booleans.
        as_stored["discovered"] = as_stored["retracted"] = pl.Int8()
        while rows := found.fetchmany(_ROWS_AT_ONCE):
            self._append(pl.DataFrame(rows, as_stored, orient="row"))

    def numbers_of(self, ids: pl.Series) -> Ints:
        """The number of each id, or `NONE` for one that is not known."""
        known = self.ids.to_frame().with_row_index("number")
        paired = ids.cast(pl.String).alias("id").to_frame().join(known, on="id", how="left", maintain_order="left")
        return paired["number"].cast(pl.Int64).fill_null(NONE).to_numpy(writable=True)

    def is_erased(self, key: int) -> bool:
        return key in self._erased

    def without_erased(self, table: pl.DataFrame) -> pl.DataFrame:
        if not self._erased:
            return table
        return table.filter(~np.isin(keys_from(table["id"]), np.array(list(self._erased), np.uint64)))

    def enter(self, file: sqlite3.Connection, table: pl.DataFrame) -> Ints:
        """The version of each row of an export's table. Ids and versions that are new are added, in order of time."""
        table = table.with_columns(incident=self.numbers_of(table["id"])).with_row_index("row").sort("time", "row")
        is_new = pl.col("incident") == NONE
        new_ids = table.filter(is_new)["id"]
        table = table.with_columns(
            incident=pl.when(is_new).then(is_new.cum_sum().cast(pl.Int64) + len(self.ids) - 1).otherwise("incident")
        )
        file.executemany("INSERT INTO ids VALUES (?, ?)", enumerate(new_ids, len(self.ids)))
        self.ids = pl.concat([self.ids, new_ids], rechunk=True)

        versions = self._matching(table)
        is_unmatched = versions == NONE
        versions[is_unmatched] = len(self.versions) + np.arange(np.count_nonzero(is_unmatched))
        added = table.with_columns(number=versions).filter(is_unmatched).select("number", "incident", *_FIELDS, "place")
        file.executemany(f"INSERT INTO versions VALUES ({', '.join('?' * added.width)})", added.iter_rows())
        self._append(added)
        return versions[np.argsort(table["row"].to_numpy())]

    def erase(self, file: sqlite3.Connection, incident: int, key: int) -> None:
        """Blank all that is stored of an incident but the hash of its id. Load the catalog again afterwards."""
        blanks = ", ".join(f"{name} = {repr('') if name == 'type' else 0}" for name in _FIELDS)
        if incident != NONE:
            file.execute(
                f"UPDATE versions SET incident = {NONE}, {blanks}, place = NULL WHERE incident = ?", (incident,)
            )
            file.execute("UPDATE ids SET id = NULL WHERE number = ?", (incident,))
        file.execute("INSERT OR IGNORE INTO erased VALUES (?)", (f"{key:x}",))

    def incidents_of(self, versions: Ints) -> Incidents:
        """Some versions as the stream's rows, with the times of report that their exports gave."""
        rows = self.versions[versions]
        names = ("revision", "retracted", "discovered", "half_window_s", "reported")
        more = {name: rows[name] for name in names} | {"key": keys_from(self.ids.gather(rows["incident"]))}
        types = [self.types[index] for index in rows["type_index"].tolist()]
        return Incidents.of(rows["time"], rows["lon"], rows["lat"], types, **more)

    def places_of(self, file: sqlite3.Connection, versions: Ints) -> pl.Series:
        """The addresses are needed for the first fit alone, so they are not kept in memory."""
        places = [place for (place,) in file.execute("SELECT place FROM versions ORDER BY number")]
        return pl.Series(places, dtype=pl.String).gather(versions)

    def _matching(self, table: pl.DataFrame) -> Ints:
        """For each row, a version of its incident that says the same, or `NONE`. Two withdrawals say the same."""
        known = pl.DataFrame({name: self.versions[name] for name in VERSION.names or ()}).with_row_index("number")
        own = table.drop("row").with_row_index("row").with_columns(type_index=self._type_indices(table["type"]))
        same = [pl.col(name) == pl.col(f"{name}_right") for name in ("time", "type_index", "discovered")]
        same += [(pl.col(name) - pl.col(f"{name}_right")).abs() <= _SAME_PLACE_DEGREES for name in ("lon", "lat")]
        pairs = own.join(known, on=["incident", "retracted"]).filter(pl.col("retracted") | pl.all_horizontal(same))
        first = pairs.group_by("row").agg(pl.col("number").min())
        versions = np.full(len(table), NONE)
        versions[first["row"].to_numpy()] = first["number"].to_numpy()
        return versions

    def _type_indices(self, names: pl.Series) -> pl.Series:
        known = set(self.types)
        self.types += [name for name in names.unique(maintain_order=True) if name not in known]
        return names.cast(pl.Enum(self.types)).to_physical().cast(pl.Int32)

    def _append(self, table: pl.DataFrame) -> None:
        table = table.with_columns(type_index=self._type_indices(table["type"]))
        rows = np.zeros(len(table), VERSION)
        for name in VERSION.names or ():
            rows[name] = table[name].to_numpy()
        self.versions = np.concatenate([self.versions, rows])
