"""Reads incidents from a CSV file with the columns id, time, lon, lat and type."""

import codecs
import gzip
import zlib
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import polars as pl

from nearcast.model.arrays import Bools, Ints
from nearcast.model.errors import NearcastError
from nearcast.model.incidents import Incidents, keys_of
from nearcast.model.times import EARLIEST, LATEST, from_local, zone_named
from nearcast.streams.limits import MAX_ID_LENGTH, MAX_TYPE_LENGTH

_REQUIRED = ("time", "lon", "lat", "type")
_ISO_TIME = (
    r"^(?<date>\d{4}-\d\d-\d\d)(?:[Tt ](?<minute>\d\d:\d\d)(?<second>:\d\d)?(?:\.\d+)?"
    r" ?(?<zone>[Zz]|(?<sign>[+-])(?<hours>\d\d):?(?<minutes>\d\d)?)?)?$"
)


@dataclass(frozen=True, eq=False)
class IncidentFile:
    """`dropped` gives, for each reason, the lines that it applied to."""

    incidents: Incidents
    ids: pl.Series
    dropped: dict[str, Ints]

    def summary(self) -> list[str]:
        lines = [f"Read {len(self.incidents):,} incidents of {len(self.incidents.type_counts())} types."]
        return lines + [f"Dropped {_describe(reason, numbers)}." for reason, numbers in self.dropped.items()]


def read_incidents(path: Path, timezone: str) -> IncidentFile:
    """Times without an offset are local. Rows without an id get one from their content."""
    zone_named(timezone)
    table = _read_table(path)
    lines = table["line"].to_numpy().astype(np.int64)
    times = _seconds(table["time"], timezone)
    lon, lat = (table[name].cast(pl.Float64, strict=False).to_numpy() for name in ("lon", "lat"))
    types, ids = table["type"].fill_null(""), _ids(table)
    faults: dict[str, Bools] = {
        "the time is not ISO 8601, such as 2016-01-31T22:30:00, from 1971 on": (times < EARLIEST) | (times >= LATEST),
        "lon and lat are not WGS 84 degrees, such as -87.63 and 41.88": ~((abs(lon) <= 180) & (abs(lat) <= 90)),
        f"the type is empty or over {MAX_TYPE_LENGTH} characters": (
            ~types.str.len_chars().is_between(1, MAX_TYPE_LENGTH).to_numpy()
        ),
        f"the id is over {MAX_ID_LENGTH} characters": (ids.str.len_chars() > MAX_ID_LENGTH).to_numpy(),
    }
    good, dropped = np.ones(len(table), bool), {}
    for reason, bad in faults.items():
        if (bad & good).any():
            dropped[reason] = lines[bad & good]
            good &= ~bad
    if 2 * good.sum() <= len(table):
        reason = max(dropped, key=lambda r: len(dropped[r]))
        example = table.filter(pl.col("line") == dropped[reason][0]).select(_REQUIRED).row(0, named=True)
        raise NearcastError(
            f"Most rows of {path} cannot be used. {_describe(reason, dropped[reason])}. The first has {example}."
        )
    kept = np.flatnonzero(good)
    incidents = Incidents.of(
        times[kept], lon[kept], lat[kept], types.gather(kept).to_list(), key=keys_of(ids.gather(kept))
    )
    if "source" in table.columns:
        incidents.rows["discovered"] = table["source"].str.to_lowercase().eq_missing("discovered").to_numpy()[kept]
    final = incidents.final_rows()
    if len(final) < len(kept):
        dropped["the id repeats an earlier row's"] = np.delete(lines[kept], final)
    return IncidentFile(incidents[final], ids.gather(kept[final]), dropped)


def _describe(reason: str, lines: Ints) -> str:
    listed = ", ".join(map(str, lines[:5])) + (", …" if len(lines) > 5 else "")
    return f"{len(lines):,} row(s) because {reason} (line {listed})"


def _read_text(path: Path) -> bytes:
    """The file as UTF-8."""
    try:
        data = path.read_bytes()
        data = gzip.decompress(data) if data[:2] == b"\x1f\x8b" else data
        wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        return data.decode("utf-16" if wide else "utf-8-sig").replace("\r\n", "\n").replace("\r", "\n").encode()
    except UnicodeDecodeError as error:
        line = error.object[: error.start].count(b"\n") + 1
        raise NearcastError(f"{path} is not UTF-8 text (line {line}). Save it as CSV in UTF-8.") from None
    except (OSError, EOFError, zlib.error) as error:
        raise NearcastError(f"Cannot read {path}: {getattr(error, 'strerror', None) or error}.") from None


def _read_table(path: Path) -> pl.DataFrame:
    data = _read_text(path)
    separator = max(",;\t|", key=data[:4096].partition(b"\n")[0].decode(errors="ignore").count)
    try:
        table = pl.read_csv(data, separator=separator, infer_schema=False)
    except pl.exceptions.PolarsError as error:
        cause = str(error).partition("\n")[0]
        raise NearcastError(f"{path} is not a CSV table with a header line: {cause}. Export it again.") from None
    found = {name.strip().lower(): name for name in reversed(table.columns)}
    if missing := [name for name in _REQUIRED if name not in found]:
        raise NearcastError(
            f"{path} has no column named {', '.join(missing)}; its first line has {', '.join(table.columns)[:300]}. "
            "Name the columns id, time, lon, lat and type."
        )
    columns = [name for name in ("id", "source", *_REQUIRED) if name in found]
    table = table.select(pl.col(found[name]).str.strip_chars().replace("", None).alias(name) for name in columns)
    table = table.with_row_index("line", offset=2).filter(pl.any_horizontal(pl.col(columns).is_not_null()))
    if table.is_empty():
        raise NearcastError(f"{path} has no rows below its header. Give a file with incidents.")
    return table


def _seconds(times: pl.Series, timezone: str) -> Ints:
    """0 where the text is not a time."""
    field = pl.col
    clock = pl.concat_str(
        field("date"), pl.lit(" "), field("minute").fill_null("00:00"), field("second").fill_null(":00")
    )
    offset = field("hours").cast(pl.Int64) * 3600 + field("minutes").cast(pl.Int64).fill_null(0) * 60
    parts = (
        times.str.extract_groups(_ISO_TIME)
        .struct.unnest()
        .select(
            clock=clock.str.to_datetime("%Y-%m-%d %H:%M:%S", strict=False).dt.epoch("s").fill_null(0),
            offset=pl.when(field("sign") == "-").then(-offset).otherwise(offset).fill_null(0),
            local=field("zone").is_null(),
        )
    )
    seconds = (parts["clock"] - parts["offset"]).to_numpy().copy()
    local = parts["local"].to_numpy() & (seconds >= EARLIEST) & (seconds < LATEST)
    seconds[local] = from_local(seconds[local], timezone)
    return seconds


def _ids(table: pl.DataFrame) -> pl.Series:
    given = table["id"] if "id" in table.columns else pl.Series([None] * len(table), dtype=pl.String)
    if not given.null_count():
        return given
    content = pl.concat_str(_REQUIRED, separator="|", ignore_nulls=True)
    numbered = table.select(pl.concat_str(content, pl.int_range(pl.len()).over(content), separator="#")).to_series()
    return given.fill_null(pl.Series([f"{key:016x}" for key in keys_of(numbered).tolist()]))
