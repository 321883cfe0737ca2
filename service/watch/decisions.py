"""A person's decisions on exports, and the account of each export that the page and the commands give."""

from dataclasses import replace

import numpy as np
import polars as pl

from nearcast.model.data.arrays import Ints
from nearcast.model.data.errors import NearcastError
from nearcast.model.data.times import rfc3339
from nearcast.service.watch.evidence.export import ABSENT, NONE, Decision, Export, State, no_numbers
from nearcast.service.watch.evidence.holdings import Holdings
from nearcast.service.watch.storage.archive import Archive
from nearcast.service.web import bodies


def export_called(archive: Archive, name_or_number: str) -> Export:
    """The latest export with this name, or else the one with this number in the list."""
    exports = archive.holdings.exports
    if named := [export for export in exports if export.name == name_or_number]:
        return named[-1]
    if name_or_number.isascii() and name_or_number.isdigit() and 1 <= int(name_or_number) <= len(exports):
        return exports[int(name_or_number) - 1]
    raise NearcastError(
        f"No export is called {name_or_number!r}. Give a name or a number from `nearcast exports list`."
    )


def decide(archive: Archive, export: Export, decision: Decision) -> None:
    """Record a decision, and bring the incidents to what they would be had it been made when the export came."""
    state = archive.holdings.states()[export.number]
    if export.fixed:
        raise NearcastError(f"nearcast 0.2 kept no record of what {export.name} did. Put a corrected export there.")
    if export.refusal:
        raise NearcastError(f"{export.name} could not be read, and so had no effect. {export.refusal}")
    decided = np.union1d(export.decided, archive.holdings.waiting_on(export))
    if state is State.REFUSED and not export.effect.believed:
        decided = np.union1d(decided, export.effect.asked)
    if decision is Decision.UNDO and state not in (State.UNDONE, State.REPEATED):
        # A later copy of the file would otherwise do it all again.
        copies = [replace(one, insists=False) for one in archive.holdings.exports if one.repeats == export.number]
        archive.revise(replace(export, decision=decision, decided=no_numbers()), *copies)
    elif decision is Decision.ACCEPT and state in (State.UNDONE, State.REPEATED):
        archive.revise(replace(export, decision=None, insists=export.insists or export.repeats != NONE))
    elif state is State.WAITING or (decision is Decision.ACCEPT and state is State.REFUSED):
        archive.revise(replace(export, decision=decision, decided=decided))
    else:
        hint = " To take back what it did, undo it." * (state is State.APPLIED)
        if export.repeats != NONE and state is State.REPEATED:
            hint = f" The export that it repeats is number {export.repeats + 1}."
        raise NearcastError(f"{export.name} is {state}, so there is nothing to {decision}.{hint}")


def account_of(archive: Archive) -> bodies.Exports:
    holdings = archive.holdings
    waiting = np.bincount(holdings.asked_by[holdings.asked_by != NONE], minlength=len(holdings.exports)).tolist()
    entries = []
    columns = ""
    for export, state in zip(holdings.exports, holdings.states(), strict=True):
        effect = export.effect
        entry = bodies.ExportEntry(
            name=export.name,
            state=state.value,
            new=effect.new,
            corrected=effect.corrected,
            withdrawn=effect.withdrawn,
            waiting=waiting[export.number],
            number=export.number + 1,
            read_at=rfc3339(export.read_at),
            detail=" ".join(_sentences(export, state, holdings.exports, columns)),
        )
        entries.append(entry)
        columns = export.content.columns if effect.believed and export.content.columns else columns
    return bodies.Exports(held=len(holdings.standing()), unsent=archive.outbox.unsent_count, exports=entries)


def waiting_rows(archive: Archive, export: Export) -> pl.DataFrame:
    """A row for each change that an export waits to make. A withdrawal shows the incident as it is held.

    For a correction, columns such as `held_type` have the values that it would replace.
    """
    holdings = archive.holdings
    incidents = holdings.waiting_on(export)
    proposed = holdings.asked_for[incidents]
    held = holdings.current[incidents]
    change = np.where(holdings.stands(proposed), np.where(holdings.stands(held), "correct", "add"), "withdraw")
    shown = np.where(proposed == ABSENT, held, proposed)
    replaced = _values_of(holdings, np.where(change == "correct", held, shown))
    table = pl.DataFrame(
        {"change": pl.Series(change.tolist(), dtype=pl.String), "id": archive.catalog.ids.gather(incidents)}
        | _values_of(holdings, shown)
        | {f"held_{name}": values for name, values in replaced.items()}
    )
    return table.with_columns(pl.when(pl.col("change") == "correct").then(pl.col("^held_.*$"))).sort("time")


def _values_of(holdings: Holdings, versions: Ints) -> dict[str, pl.Series]:
    rows = holdings.versions[versions]
    return {
        "time": pl.Series(list(map(rfc3339, rows["time"].tolist())), dtype=pl.String),
        "lon": pl.Series(rows["lon"]),
        "lat": pl.Series(rows["lat"]),
        "type": pl.Series(holdings.types, dtype=pl.String).gather(rows["type_index"]),
    }


def _sentences(export: Export, state: State, exports: list[Export], earlier_columns: str) -> list[str]:
    if export.refusal:
        return [export.refusal]
    if state is State.UNDONE:
        return ["It was undone. Accept it to apply it again."]
    if state is State.REPEATED:
        original = exports[export.repeats]
        undone = " That was undone, so this copy is left out too. Accept that one to apply it." * (
            original.decision is Decision.UNDO
        )
        return [f"It is the same as {original.name} (number {original.number + 1}).{undone}"]
    sentences = list(export.effect.reasons)
    if export.decision is not None:
        sentences.append(f"What waited was {'accepted' if export.decision is Decision.ACCEPT else 'refused'}.")
    elif sentences and state is not State.WAITING:
        sentences.append("A later export has settled that, or asks the same.")
    if export.content.faulty_rows:
        sentences.append(
            f"{export.content.faulty_rows:,} row(s) could not be used; `nearcast ingest --dropped` lists them."
        )
    if export.effect.believed and earlier_columns not in ("", export.content.columns) and export.content.columns:
        sentences.append(f"Its columns have changed, and were read as {export.content.columns}.")
    return [*sentences, *export.effect.notes]
