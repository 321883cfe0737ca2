"""The one reader of incident files. Every row ends as an incident, or in the account of those dropped."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from nearcast.model.data.arrays import Rows
from nearcast.model.data.errors import NearcastError
from nearcast.model.data.incidents import ROW, Incidents, normal_type
from nearcast.model.data.progress import Progress, silent
from nearcast.model.data.times import rfc3339, zone_home
from nearcast.service.reading import identity
from nearcast.service.reading.choices import Account, Choices
from nearcast.service.reading.columns.layout import Layout, choose_layout
from nearcast.service.reading.columns.names import is_familiar
from nearcast.service.reading.columns.sample import Sample
from nearcast.service.reading.formats.opening import open_table
from nearcast.service.reading.formats.table import LINE, Table
from nearcast.service.reading.gathered import EMPTY, HEADER, KEY, Gathered
from nearcast.service.reading.sources import Source
from nearcast.service.reading.values.cells import NOTHING
from nearcast.service.reading.values.stamps import zone_abbreviations
from nearcast.service.reading.values.time_columns import MISSING
from nearcast.service.reading.values.when import row_times
from nearcast.service.reading.values.where import Landmark, PlaceColumns, crs_named
from nearcast.streams.limits import MAX_ID_LENGTH, MAX_TYPE_LENGTH

UNTYPED = "incident"
_LARGEST_EXACT_FLOAT = 2**53
_YES = ("true", "t", "yes", "y", "1", "1.0", "x", "si", "sí", "ja", "oui", "wahr", "vrai", "verdadero")


@dataclass(frozen=True, eq=False)
class IncidentFile:
    """`withdrawals` are retractions, for a stream that may have had their reports from an earlier file."""

    incidents: Incidents
    ids: pl.Series
    withdrawals: Incidents
    withdrawn_ids: pl.Series
    layout: Layout
    account: Account

    def summary(self) -> list[str]:
        times = self.incidents.time
        account = self.account
        types = len(self.incidents.type_counts())
        span = f", from {rfc3339(times.min())} to {rfc3339(times.max())}" if len(times) else ""
        return [
            f"Columns: {self.layout.described()}. Flags such as --time-column choose others.",
            *account.notes,
            *(f"Dropped {account.counted(lines, reason)}." for reason, lines in account.dropped.items()),
            f"Read {len(times):,} incident{'s' * (len(times) != 1)} of {types} type{'s' * (types != 1)}{span}.",
        ]


def _kinds(columns: Gathered, table: Table, account: Account) -> tuple[Rows, tuple[str, ...]]:
    if (name := columns.layout.type) is None:
        account.notes.append(f"No column gives a type, so each is {UNTYPED!r}. --type-column chooses one.")
        table.check_legible([])
        return np.zeros(len(account.kept), np.int32), (UNTYPED,)
    table.check_legible(texts := columns.words[name].texts())
    normal = ["" if text.lower() in NOTHING else normal_type(text) for text in texts]
    codes = columns.whole(name)
    remedy = "Choose another column with --type-column, or give it none."
    account.drop(np.array([not text for text in normal])[codes], "the type is empty", remedy)
    account.drop(
        np.array([len(text) > MAX_TYPE_LENGTH for text in normal])[codes],
        f"the type is over {MAX_TYPE_LENGTH} characters",
        remedy,
    )
    types = {text: number for number, text in enumerate(sorted(set(normal)))}
    return np.array([types[text] for text in normal], np.int32)[codes], tuple(types)


def _refuse_if_most_fail(path: Source, table: Table, layout: Layout, account: Account) -> None:
    failed = {reason: lines for reason, lines in account.dropped.items() if reason in account.remedies}
    count = sum(map(len, failed.values()))
    if count <= account.kept.sum() and (account.kept.any() or identity.WITHDRAWAL in account.dropped):
        return
    if not failed:
        raise NearcastError(f"{path} has no rows with anything in these columns: {layout.described()}.")
    reason = max(failed, key=lambda reason: len(failed[reason]))
    rows = (batch.filter(pl.col(LINE) == failed[reason][0]).drop(LINE) for batch, _ in table.batches(layout.columns))
    example = next((f" The first has {found.row(0, named=True)!s:.400}." for found in rows if len(found)), "")
    raise NearcastError(
        f"Most rows of {path} cannot be used ({count:,} of {count + account.kept.sum():,}). "
        f"{account.counted(failed[reason], reason)}.{example} {account.remedies[reason]}"
    )


def read_incidents(
    path: Source,
    timezone: str,
    choices: Choices | None = None,
    near: Landmark | None = None,
    progress: Progress = silent,
) -> IncidentFile:
    """Times without an offset are in `timezone`. `near` is where the incidents should lie, if that is known."""
    choices = choices or Choices()
    abbreviations = zone_abbreviations(timezone)
    progress(f"Reading {path.name}")
    table = open_table(path, is_familiar, choices, timezone)
    crs = crs_named(system) if (system := choices.crs or table.crs) else None
    layout = choose_layout(Sample(path, table.sample), choices, crs is not None and crs.is_projected, abbreviations)
    # A file's own system is that of its geometry, not of its other columns.
    if not choices.crs and not layout.place[0].startswith("geometry"):
        crs = None
    columns = Gathered(table, layout, choices, timezone, PlaceColumns(layout.place, choices, crs))
    for share in columns.gather(table):
        progress(f"Reading {path.name}: {share:.0%}")
    progress("Checking the rows")

    lines = columns.whole(LINE)
    account = Account(table.unit, lines, np.ones(len(lines), bool), notes=table.notes)
    for reason, faulty in table.faults.items():
        account.dropped[reason] = np.array(faulty)
        account.remedies[reason] = "Export the file again."
    account.drop(columns.whole(EMPTY), "it is empty in every column used")
    account.drop(columns.whole(HEADER), "it repeats the header")
    rows = np.zeros(len(lines), ROW)
    counts = columns.number("count", 1)
    marks = identity.Marks(
        columns.marked("retracted", *_YES), np.zeros(len(lines), bool) if counts is None else counts < 0
    )
    account.drop(marks.retracted | marks.negative, identity.WITHDRAWAL)
    rows["time"] = row_times(columns.start, columns.end, choices.date_order, timezone, account)
    home = zone_home(timezone)
    rows["lon"], rows["lat"] = columns.place.degrees(
        near or (home and Landmark(*home[1:], f"{timezone}'s own city")), account
    )
    rows["kind"], types = _kinds(columns, table, account)
    ids = columns.ids()
    too_long = (ids.str.len_chars() > MAX_ID_LENGTH).fill_null(False).to_numpy()
    account.drop(too_long, f"the id is over {MAX_ID_LENGTH} characters", "Choose another column with --id-column.")
    revisions = columns.number("revision", 0)
    for role, numbers in {"count": counts, "revision": revisions}.items():
        if numbers is not None:
            account.drop(np.isnan(numbers), f"the {role} is not a number", "Correct that column, or rename it.")
    _refuse_if_most_fail(path, table, layout, account)
    if counts is not None:
        account.note(counts > 1, "the count is over one, but each was taken as one incident")
    if revisions is not None:
        rows["revision"] = np.clip(np.nan_to_num(revisions), 0, _LARGEST_EXACT_FLOAT)
    if "source" in layout.markers:
        rows["discovered"] = columns.marked("source", "discovered")
    rows["key"] = columns.whole(KEY)
    ids = _fill_ids(ids, rows, types, marks, account)
    gone = identity.settle(rows, marks, account.kept, account, None if choices.id_column else layout.id)
    gone = gone[(rows["time"][gone] != MISSING) & ~too_long[gone]]
    standing = (rows, ids) if account.kept.all() else (rows[account.kept], ids.filter(account.kept))
    return IncidentFile(
        Incidents(standing[0], types), standing[1], _retractions(rows[gone], types), ids.gather(gone), layout, account
    )


def _fill_ids(ids: pl.Series, rows: Rows, types: tuple[str, ...], marks: identity.Marks, account: Account) -> pl.Series:
    """Withdrawals are numbered apart from reports, so that each gets the id of the report that it repeats."""
    if not ids.null_count():
        return ids
    lacking = ids.is_null().to_numpy()
    account.note(lacking, "there is no id, so a lasting one was made from the time, place and type")
    withdrawing = (marks.retracted | marks.negative) & np.isfinite(rows["lon"] + rows["lat"])
    for which in (np.flatnonzero(lacking & account.kept), np.flatnonzero(lacking & withdrawing)):
        made = identity.content_ids(rows[which], types)
        ids = ids.scatter(which, made)
        rows["key"][which] = identity.keys_from(made)
    rows["time"][ids.is_null().to_numpy()] = MISSING
    return ids


def _retractions(rows: Rows, types: tuple[str, ...]) -> Incidents:
    """A message needs a place and a type, though a retraction's are not used."""
    placed = (np.abs(rows["lon"]) <= 180) & (np.abs(rows["lat"]) <= 90)
    lon, lat = (np.where(placed, rows[name], 0) for name in ("lon", "lat"))
    names = [types[kind][:MAX_TYPE_LENGTH] or UNTYPED for kind in rows["kind"].tolist()]
    return Incidents.of(rows["time"], lon, lat, names, key=rows["key"], revision=rows["revision"], retracted=True)
