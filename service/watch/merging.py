"""What one more export does to the incidents that are held. Nothing here touches a file or Kafka.

Both are tables with the columns of `COLUMNS`. `as_of` is the newest time in the export that last gave a row.
"""

from dataclasses import dataclass

import numpy as np
import polars as pl

from nearcast.model.data.errors import NearcastError
from nearcast.model.data.times import DAY

COLUMNS = pl.Schema(
    {
        "id": pl.String,
        "time": pl.Int64,
        "lon": pl.Float64,
        "lat": pl.Float64,
        "type": pl.String,
        "discovered": pl.Boolean,
        "retracted": pl.Boolean,
        "revision": pl.Int64,
        "reported": pl.Int64,
        "half_window_s": pl.Int32,
        "place": pl.String,
        "as_of": pl.Int64,
    }
)
# A spreadsheet that saves a file again may round its coordinates. Under this, an incident has not moved.
_SAME_PLACE_DEGREES = 2e-6
# An export that ends this much earlier than another is the older of the two, whenever it was copied here.
_OLDER_BY_S = DAY
# An export's period begins where it has this many of the held incidents in a row.
_RUN = 10
_MOST_VANISHED_SHARE = 0.1
_ENOUGH_TO_COMPARE = 10


@dataclass(frozen=True, eq=False)
class Merge:
    """`changes` are the rows of `held` that the stream must be told. The numbers count incidents.

    `outdated` ones differ in this export, but are held from a newer one. `unexplained` ones lie in its period and are
    missing from it, in such numbers that the export is taken to be partial.
    """

    held: pl.DataFrame
    changes: pl.DataFrame
    new: int
    corrected: int
    withdrawn: int
    outdated: int
    unexplained: int


def _differs(suffix: str) -> pl.Expr:
    """Whether a row says something other than its partner in a join. Two withdrawals say the same."""

    def apart(name: str) -> pl.Expr:
        return pl.col(name) != pl.col(name + suffix)

    moved = pl.any_horizontal(
        (pl.col(name) - pl.col(name + suffix)).abs() > _SAME_PLACE_DEGREES for name in ("lon", "lat")
    )
    return apart("retracted") | (~pl.col("retracted") & (moved | apart("time") | apart("type") | apart("discovered")))


def merge(held: pl.DataFrame, export: pl.DataFrame, revision: int, replaces_in_place: bool = False) -> Merge:
    """The export's version of each id wins, unless the export is older than the one that gave the held version.

    A row that changes gets at least `revision`, and always more than it had.
    """
    paired = export.join(held, on="id", how="left", suffix="_held", maintain_order="left")
    is_new = pl.col("revision_held").is_null()
    is_older = (pl.col("as_of") < pl.col("as_of_held") - _OLDER_BY_S) & (not replaces_in_place)
    raised = pl.max_horizontal(pl.col("revision_held") + 1, revision)

    new = paired.filter(is_new).select(COLUMNS.names())
    differing = paired.filter(~is_new & _differs("_held"))
    changed = differing.filter(~is_older).with_columns(revision=raised).select(COLUMNS.names())
    vanished, unexplained = _vanished(held, export, replaces_in_place)
    vanished = vanished.with_columns(
        retracted=True, revision=pl.max_horizontal(pl.col("revision") + 1, revision), as_of=export["as_of"].max()
    ).cast(COLUMNS)
    changes = pl.concat([new, changed, vanished])

    confirmed = pl.col("id").is_in(export["id"].implode())
    latest = pl.max_horizontal("as_of", pl.lit(export["as_of"].max(), pl.Int64))
    kept = held.join(changes, on="id", how="anti").with_columns(
        as_of=pl.when(confirmed).then(latest).otherwise("as_of")
    )
    return Merge(
        held=pl.concat([kept, changes]).sort("time", "id"),
        changes=changes.sort("time", "id"),
        new=len(new.filter(~pl.col("retracted"))),
        corrected=len(changed.filter(~pl.col("retracted"))),
        withdrawn=len(changed.filter("retracted")) + len(vanished),
        outdated=len(differing) - len(changed),
        unexplained=unexplained,
    )


def _vanished(held: pl.DataFrame, export: pl.DataFrame, replaces_in_place: bool) -> tuple[pl.DataFrame, int]:
    """The held incidents that are missing from the middle of the export's period, unless they are too many.

    The oldest time in an export does not mark its period, because one late report may be a year old.
    """
    if export.is_empty():
        return held.clear(), 0
    as_of = export["as_of"].max()
    not_newer = pl.lit(replaces_in_place) | (pl.col("as_of") <= pl.lit(as_of))
    earlier = held.filter(~pl.col("retracted") & (pl.col("reported") <= pl.lit(as_of))).sort("reported", "id")
    present = earlier["id"].is_in(export["id"].implode()).to_numpy()
    if len(present) < _RUN:
        return held.clear(), 0
    runs = np.flatnonzero(np.convolve(present, np.ones(_RUN), "valid") == _RUN)
    if not len(runs):
        return held.clear(), 0
    within = earlier[int(runs[0]) :]
    missing = within.filter(pl.Series(~present[runs[0] :]) & not_newer)
    if len(missing) > max(_MOST_VANISHED_SHARE * len(within), 1):
        return held.clear(), len(missing)
    return missing, 0


def refuse_mismatch(held: pl.DataFrame, export: pl.DataFrame, columns_changed: bool) -> None:
    """Raise if the export looks misread, or numbers its incidents anew. Taking it would spoil all that is held."""
    standing = held.filter(~pl.col("retracted"))
    reports = export.filter(~pl.col("retracted"))
    unseen = reports.join(held, on="id", how="anti")
    content = ["time", "type", pl.col("lon").round(5), pl.col("lat").round(5)]
    twins = unseen.select(content).join(standing.select(content), on=["time", "type", "lon", "lat"], how="semi")
    shared = reports.join(standing, on="id", suffix="_held")
    if len(twins) >= max(_ENOUGH_TO_COMPARE, len(shared)):
        raise NearcastError(
            f"{len(twins):,} of its incidents are already held under other ids, and would count twice. "
            "Give --id-column the column that lasts from one export to the next, or none."
        )
    differing = len(shared.filter(_differs("_held")))
    if differing >= _ENOUGH_TO_COMPARE and 2 * differing > len(shared):
        remedy = (
            "Name the right columns with flags such as --time-column."
            if columns_changed
            else "If its ids are only row numbers, give --id-column none. If it is right, start with an empty --data."
        )
        raise NearcastError(
            f"It disagrees on {differing:,} of the {len(shared):,} incidents that are already held. {remedy}"
        )
    unfamiliar = not reports["type"].is_in(standing["type"].unique().implode()).any()
    if columns_changed and len(standing) and len(reports) and unfamiliar:
        raise NearcastError("None of its types has been seen before. Name the right column with --type-column.")
