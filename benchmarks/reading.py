"""Reads five million rows, against the table library's bare read of the same file."""

import tempfile
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks.measure import in_fresh_process, memory_mb, timed

ROWS = 5_000_000
ROUNDS = 5


def write(folder: Path) -> dict[str, Path]:
    """A portal's layout with 22 columns, the same with twice the unused ones, and nearcast's own five."""
    rng = np.random.default_rng(0)

    def words(form: str, count: int) -> pl.Series:
        return pl.Series([form.format(number) for number in range(count)]).gather(rng.integers(count, size=ROWS))

    times = pl.Series(rng.integers(1_000_000_000 // 60, 1_600_000_000 // 60, ROWS) * 60_000).cast(pl.Datetime("ms"))
    lon = rng.uniform(-87.9, -87.5, ROWS).round(9)
    lat = rng.uniform(41.6, 42.0, ROWS).round(9)
    ids = "JA" + pl.Series(rng.permutation(ROWS)).cast(pl.String)
    types = words("OFFENCE OF KIND {}", 30)
    unused = {
        "Block": words("0{:04}XX W LONG AVE", 9000),
        "Notes": words("DETAIL NUMBER {}", 400),
        "Premises": words("RESIDENCE {}", 150),
        **{f"Flag {name}": rng.random(ROWS) < 0.2 for name in "AB"},
        **{
            f"Unit {name}": rng.integers(1, 10**digits, ROWS)
            for name, digits in enumerate((8, 4, 4, 2, 2, 2, 2, 7, 7, 4))
        },
        "Updated On": times.dt.offset_by("7d").dt.strftime("%m/%d/%Y %I:%M:%S %p"),
        "Location": "(" + pl.Series(lat).cast(pl.String) + ", " + pl.Series(lon).cast(pl.String) + ")",
    }
    used = {"Case Number": ids, "Date": times.dt.strftime("%m/%d/%Y %I:%M:%S %p"), "Primary Type": types}
    place = {"Latitude": lat, "Longitude": lon}
    tables = {
        "portal, 22 columns": used | unused | place,
        "portal, 39 columns": used
        | unused
        | {f"Other {n}": column for n, column in enumerate(unused.values())}
        | place,
        "own, 5 columns": {
            "id": ids,
            "time": times.dt.strftime("%Y-%m-%dT%H:%M:%S"),
            "lon": lon,
            "lat": lat,
            "type": types,
        },
    }
    paths = {name: folder / f"{number}.csv" for number, name in enumerate(tables)}
    for name, columns in tables.items():
        pl.DataFrame(columns).write_csv(paths[name])
    return paths


def bare(path: Path) -> tuple[float, float]:
    before = memory_mb()
    return timed(lambda: pl.read_csv(path))[0], memory_mb() - before


def ours(path: Path) -> tuple[float, float]:
    from nearcast.service.output.terminal import showing_progress
    from nearcast.service.reading.incident_file import read_incidents

    before = memory_mb()
    with showing_progress() as progress:
        seconds, file = timed(lambda: read_incidents(path, "America/Chicago", progress=progress))
    assert len(file.incidents) == ROWS
    return seconds, memory_mb() - before


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        for name, path in in_fresh_process(write, Path(folder)).items():
            rounds = [[in_fresh_process(read, path) for read in (bare, ours)] for _ in range(ROUNDS)]
            (bare_s, bare_mb), (our_s, our_mb) = np.median(rounds, axis=0)
            print(
                f"{name}, {path.stat().st_size / 1e6:,.0f} MB: polars {bare_s:.2f} s and {bare_mb:,.0f} MB; "
                f"nearcast {our_s:.2f} s and {our_mb:,.0f} MB; {our_s / bare_s:.1f}× the time"
            )


if __name__ == "__main__":
    main()
