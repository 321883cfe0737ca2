"""Which rows are one incident, and which of them stands."""

from dataclasses import dataclass

import numpy as np
import polars as pl
from xxhash import xxh3_64_intdigest

from nearcast.model.data.arrays import Bools, Ints, Keys, Rows, mixed
from nearcast.model.data.errors import NearcastError
from nearcast.model.data.incidents import keys_of
from nearcast.service.reading.choices import Account

WITHDRAWAL = "it withdraws a report"
_UNLIKE_SHARE = 0.2
_FEWEST_UNLIKE = 5


def keys_from(ids: pl.Series) -> Keys:
    """As `keys_of`, without making a Python string of each."""
    return np.fromiter(map(xxh3_64_intdigest, ids.cast(pl.Binary).fill_null(b"").to_list()), np.uint64, len(ids))


def refuse_rounded(ids: pl.Series, column: str) -> None:
    rounded = ids.filter(ids.str.contains("+", literal=True))
    if len(rounded := rounded.filter(rounded.str.contains(r"^\d([.,]\d+)?[Ee]\+\d+$"))):
        raise NearcastError(
            f"A spreadsheet has rounded the ids in {column!r} to numbers such as {rounded[0]}, so different incidents "
            "would count as one. Export the file again, or give --id-column none."
        )


def content_ids(rows: Rows, types: tuple[str, ...]) -> pl.Series:
    """From time, place and type, so that they survive sorting, re-saving and a longer download. Twins are numbered."""
    digest = keys_of(types)[rows["kind"]]
    for column in (rows["time"], np.rint(rows["lon"] * 1e6), np.rint(rows["lat"] * 1e6)):
        digest = mixed(digest ^ column.astype(np.int64).view(np.uint64))
    turn = pl.DataFrame({"digest": digest}).select(pl.int_range(pl.len()).over("digest")).to_series().to_numpy()
    return "n" + pl.Series(mixed(digest + turn.astype(np.uint64))).cast(pl.String)


@dataclass(frozen=True, eq=False)
class Marks:
    """Rows that withdraw: a `retracted` one as on the stream, and a `negative` one as an entry in a ledger."""

    retracted: Bools
    negative: Bools


def _shared(keys: Keys, among: Bools) -> Ints:
    ordered = pl.Series(keys[among]).sort().to_numpy()
    twice = ordered[1:][ordered[1:] == ordered[:-1]]
    return (
        np.flatnonzero(among & pl.Series(keys).is_in(pl.Series(twice).implode()).to_numpy())
        if len(twice)
        else np.zeros(0, np.int64)
    )


def settle(rows: Rows, marks: Marks, usable: Bools, account: Account, doubted_column: str | None) -> Ints:
    """Drops all but the standing row of each id. Returns a withdrawing row for each id that is left with none.

    The highest revision stands, and then the first row. A negative row cancels one report of its own type, so that
    a change of type keeps the incident. If there is none, it cancels the reports before it.
    """
    withdrawing = marks.retracted | marks.negative
    at = _shared(rows["key"], usable | withdrawing)
    table = pl.DataFrame(
        {"row": at, "retracted": marks.retracted[at], "negative": marks.negative[at]}
        | {name: rows[name][at] for name in ("key", "kind", "revision", "time", "lon", "lat")}
    )
    row = pl.col("row")
    negative = pl.col("negative")
    report = ~pl.col("negative") & ~pl.col("retracted")
    table = table.with_columns(matched=report.any().over("key", "kind"))
    cancelled = (
        (report.cum_sum().over("key", "kind") <= negative.sum().over("key", "kind"))
        | (row < row.filter(negative & ~pl.col("matched")).max().over("key"))
        | (pl.col("revision") <= pl.col("revision").filter("retracted").max().over("key"))
    )
    table = table.with_columns(cancelled=cancelled.fill_null(False)).filter(report)
    ranked = table.filter(~pl.col("cancelled")).sort("revision", "row", descending=[True, False])
    elsewhere = sum((pl.col(name) - pl.col(name).first().over("key")).abs() for name in ("lon", "lat")) > 0.005
    unlike = (
        (pl.col("time") != pl.col("time").first().over("key"))
        & elsewhere
        & (pl.col("revision") == pl.col("revision").first().over("key"))
    )
    repeats = ranked.with_columns(unlike=unlike).filter(~pl.col("key").is_first_distinct())
    strangers = np.sort(repeats.filter("unlike")["row"].to_numpy())
    if doubted_column and len(strangers) >= max(_FEWEST_UNLIKE, _UNLIKE_SHARE * usable.sum()):
        raise NearcastError(
            f"{doubted_column!r} does not seem to tell incidents apart. "
            f"{account.counted(account.lines[strangers], 'the id is that of a row at another time and place')}. "
            f"Give --id-column another column, or none, or {doubted_column!r} to count each of its ids once."
        )

    def mask(chosen: pl.Series | Ints) -> Bools:
        marked = np.zeros(len(rows), bool)
        marked[np.asarray(chosen)] = True
        return marked

    account.drop(mask(table.filter("cancelled")["row"]), "its report was withdrawn")
    account.drop(mask(strangers), "its id is that of another row, though its time and place differ")
    account.drop(mask(repeats["row"]), "another row stands for the same incident")
    gone = np.flatnonzero(withdrawing)
    gone = gone[~np.isin(rows["key"][gone], ranked["key"].to_numpy())]
    gone = gone[np.argsort(-rows["revision"][gone], kind="stable")]
    return gone[np.unique(rows["key"][gone], return_index=True)[1]]
