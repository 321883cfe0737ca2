"""Holds a watch's judgement of exports against Washington's records, and against many drawn histories."""

import logging
import os
import tempfile
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks.cities import WASHINGTON
from tests.support.watching import Watch, check_drawn_history

FIRST_NIGHT = date(2017, 7, 1)
NIGHTS = 60
WINDOW = timedelta(days=30)
HISTORIES = int(os.environ.get("BENCH_HISTORIES", "300"))


def known_by(source: pl.DataFrame, night: date) -> pl.DataFrame:
    """A homicide's time of report is a date alone, and may be before its time."""
    return source.filter(pl.max_horizontal("reported", "time") < night.isoformat())


def watch_in(folder: Path) -> Watch:
    return Watch(folder, target="robbery", timezone=WASHINGTON.timezone)


def rolling(source: pl.DataFrame, folder: Path, chosen_by: str, with_reports: bool) -> None:
    """A window by the incident's date never has a report that comes over 30 days late, so nor can the watch."""
    exported = set()
    with watch_in(folder) as watch:
        for number in range(NIGHTS + 1):
            night = FIRST_NIGHT + timedelta(days=number)
            rows = known_by(source, night)
            rows = rows.filter(pl.col(chosen_by) >= (night - WINDOW).isoformat()) if number else rows
            exported |= set(rows["id"])
            watch.put(f"{night}.csv", rows if with_reports else rows.drop("reported"))
        assert watch.standing() == exported
        never_exported = len(known_by(source, night)) - len(exported)
        waited = sum(bool(export.effect.reasons) for export in watch.archive.holdings.exports)
        withdrawn = sum(entry.withdrawn for entry in watch.entries())
    print(
        f"{NIGHTS} windows by `{chosen_by}`, {'with' if with_reports else 'without'} times of report: all "
        f"{len(exported):,} exported incidents stand, {withdrawn} were withdrawn, and {waited} exports waited. "
        f"{never_exported} of the source were in no export."
    )


def rolling_with_hindsight(source: pl.DataFrame, folder: Path, chosen_by: str) -> None:
    """The windows are cut from the finished records, so together they hold every incident."""
    with watch_in(folder) as watch:
        for number in range(NIGHTS + 1):
            night = FIRST_NIGHT + timedelta(days=number)
            rows = source.filter(pl.col(chosen_by) < night.isoformat())
            first = (night - WINDOW).isoformat() if number else ""
            watch.put(f"{night}.csv", rows.filter(pl.col(chosen_by) >= first))
        holdings = watch.archive.holdings
        # An incident with a long window may have its middle weeks ahead, where it would run the event clock on.
        aside = set(watch.archive.catalog.ids.gather(holdings.versions["incident"][holdings.aside]))
        assert watch.standing() == set(rows["id"]) - aside
    print(f"{NIGHTS} windows by `{chosen_by}`, from the finished records: {len(aside)} of {len(rows):,} aside.")


def spoiled(source: pl.DataFrame, folder: Path) -> None:
    whole = known_by(source, FIRST_NIGHT + timedelta(days=NIGHTS))
    text = whole.write_csv()
    cases = {
        "cut at 95% of its bytes": text[: int(0.95 * len(text))],
        "shuffled, and cut there": whole.sample(fraction=1, shuffle=True, seed=0).write_csv()[: int(0.95 * len(text))],
        "without the target": whole.filter(pl.col("type") != "robbery"),
        "of the north alone": whole.filter(pl.col("lat").cast(float) > 38.9),
    }
    with watch_in(folder) as watch:
        watch.put("whole.csv", whole)
        rows = watch.rows()
        for name, content in cases.items():
            entry = watch.put(f"{name}.csv", content)
            assert watch.rows() == rows
            print(f"An export {name}: {entry.state}, with {entry.withdrawn} withdrawn and {entry.waiting:,} waiting.")


def truly_deleted(source: pl.DataFrame, folder: Path, window: bool) -> None:
    """Each night, five incidents of the last weeks are deleted at the source."""
    rng = np.random.default_rng(0)
    deleted: set[str] = set()
    with watch_in(folder) as watch:
        for number in range(NIGHTS + 1):
            night = FIRST_NIGHT + timedelta(days=number)
            if number:
                recent = source.filter(
                    pl.col("time") >= (night - WINDOW).isoformat(), pl.col("id").is_in(watch.standing())
                )
                deleted |= set(rng.choice(sorted(set(recent["id"]) - deleted), 5, replace=False).tolist())
            rows = known_by(source, night).filter(~pl.col("id").is_in(deleted))
            watch.put(
                "night.csv", rows.filter(pl.col("time") >= (night - WINDOW).isoformat()) if window and number else rows
            )
        withdrawn, waiting = (
            sum(getattr(entry, name) for entry in watch.entries()) for name in ("withdrawn", "waiting")
        )
        assert len(deleted - watch.standing()) == withdrawn
    kind = "rolling" if window else "whole"
    print(
        f"Of {len(deleted)} rows deleted from {kind} exports, {withdrawn} were withdrawn at once, and {waiting} wait."
    )


def main(root: Path) -> None:
    source = pl.read_csv(WASHINGTON.events, infer_schema=False)
    for chosen_by in ("time", "reported"):
        for with_reports in (True, False):
            rolling(source, root / f"{chosen_by}-{with_reports}", chosen_by, with_reports)
        rolling_with_hindsight(source, root / f"{chosen_by}-hindsight", chosen_by)
    spoiled(source, root / "spoiled")
    for window in (False, True):
        truly_deleted(source, root / f"deleted-{window}", window)
    withdrawn = sum(check_drawn_history(root / f"drawn-{seed}", seed)[0] for seed in range(HISTORIES))
    print(
        f"In {HISTORIES} drawn histories, {withdrawn} were withdrawn, none of which existed. Every undo left no trace."
    )


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    with tempfile.TemporaryDirectory() as name:
        main(Path(name))
