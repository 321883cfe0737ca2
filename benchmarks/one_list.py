"""Checks on Washington that `forecast`, a worker, `backtest` and `report` all mean one list.

Each beat lists three places for each shift. The exclusion areas are discs around the ten likeliest places.
"""

import json
from pathlib import Path

import numpy as np
import polars as pl
import shapely
from shapely.geometry import shape

import nearcast
from benchmarks.cities import DATA, WASHINGTON
from nearcast.model.data.times import DAY, HOUR, rfc3339
from tests.support import town
from tests.support.stack import Stack, own_kafka

BEATS = DATA / "dc.beats.geojson"
PER_BEAT = 3
SHIFT_S = 8 * HOUR
SCORED_S = 28 * DAY
_DISC_DEGREES = 0.002


def write_exclusions(model: Path, path: Path) -> shapely.Geometry:
    likeliest = nearcast.forecast(model, start=WASHINGTON.dates[1], hours=8, top=10, quiet=True)
    discs = shapely.buffer(shapely.points(likeliest["lon", "lat"].to_numpy()), _DISC_DEGREES)
    town.write_areas(path, {str(number): disc for number, disc in enumerate(discs)})
    return shapely.union_all(discs)


def check_the_command(table: pl.DataFrame, model: Path, barred: shapely.Geometry) -> None:
    polygons = [shape(feature["geometry"]) for feature in json.loads(BEATS.read_text())["features"]]
    points = shapely.points(table["lon", "lat"].to_numpy())
    assert [int(shapely.intersects(polygon, points).sum()) for polygon in polygons] == [PER_BEAT] * len(polygons)
    squares = shapely.box(*nearcast.load_model(model).grid.boxes(table["cell"].to_numpy()).T)
    assert not shapely.intersects(barred, squares).any()
    print(f"forecast: {len(polygons)} beats have {PER_BEAT} places each, and none reaches into an exclusion area")


def check_a_worker(stack: Stack, model: Path, exclusions: Path, start: int, table: pl.DataFrame) -> None:
    region = ("--region", "dc")
    stack.run("publish-areas", *region, "--beats", BEATS, "--exclusions", exclusions)
    stack.run("publish-model", model, *region)
    stack.serve("--clock", "event", "--horizons", "8h", "--per-beat", str(PER_BEAT))
    stack.run("replay", WASHINGTON.events, *region, "--timezone", WASHINGTON.timezone, "--end", rfc3339(start + DAY))
    hours = (start - WASHINGTON.times[1]) // HOUR + 1
    (outlook,) = (one for one in stack.hourly(stack.topics.outlooks, hours) if one["start"] == rfc3339(start))
    published = {
        (beat["beat"], one["rank"], one["cell"]): one["expected"] for beat in outlook["beats"] for one in beat["cells"]
    }
    listed = table["beat", "rank", "cell"].rows()
    assert set(listed) == published.keys()
    np.testing.assert_allclose([published[place] for place in listed], table["expected"], rtol=1e-9)
    print(f"A worker publishes the same {len(listed)} places, with the same expected incidents within 1e-9")


def counted_hit_rate(model: Path, exclusions: Path) -> float:
    """By asking the library for each shift's list, and counting the incidents in it."""
    loaded = nearcast.load_model(model)
    incidents = nearcast.read_incidents(WASHINGTON.events, timezone=WASHINGTON.timezone, quiet=True)
    targets = incidents.filter(pl.col("type") == WASHINGTON.target)
    times = targets["time"].dt.epoch("s").to_numpy()
    cells = loaded.grid.cell_of(targets["lon"], targets["lat"])
    choices = {"hours": 8, "beats": BEATS, "per_beat": PER_BEAT, "exclusions": exclusions, "quiet": True}
    hits = []
    for start in range(WASHINGTON.times[1], WASHINGTON.times[1] + SCORED_S, SHIFT_S):
        listed = nearcast.forecast(loaded, incidents, start=rfc3339(start), **choices)["cell"]
        hits += np.isin(cells[(times >= start) & (times < start + SHIFT_S) & (cells >= 0)], listed).tolist()
    print(f"Counted in the lists of `forecast`: {sum(hits)} of {len(hits)} incidents")
    return float(np.mean(hits))


def main(stack: Stack) -> None:
    model, exclusions, out = (stack.folder / name for name in ("dc.model", "exclusions.geojson", "list.csv"))
    setting = ("--boundary", WASHINGTON.boundary, "--timezone", WASHINGTON.timezone, "--target", WASHINGTON.target)
    stack.run("fit", WASHINGTON.events, *setting, "--end", WASHINGTON.dates[1], "--out", model)
    barred = write_exclusions(model, exclusions)
    areas = ("--beats", BEATS, "--per-beat", PER_BEAT, "--exclusions", exclusions)
    start = WASHINGTON.times[1] + 46 * HOUR
    stack.run(
        "forecast", WASHINGTON.events, "--using", model, "--start", rfc3339(start), "--hours", 8, *areas, "--out", out
    )
    table = pl.read_csv(out, schema_overrides={"beat": pl.String})
    check_the_command(table, model, barred)
    check_a_worker(stack, model, exclusions, start, table)

    scored = (model, WASHINGTON.events, "--end", rfc3339(WASHINGTON.times[1] + SCORED_S), "--horizon", "8h", *areas)
    scores = json.loads(stack.run("backtest", *scored, "--json").stdout)
    stack.run("report", *scored, "--out", stack.folder / "report")
    assert (
        json.loads((stack.folder / "report" / "report.json").read_text())["comparison"]["verdict"] == scores["verdict"]
    )
    print("backtest and report:", *scores["verdict"], sep="\n  ")
    assert scores["scores"][0]["in_the_list"]["hit_rate"]["estimate"] == counted_hit_rate(model, exclusions)


if __name__ == "__main__":
    with own_kafka(partitions=1) as running:
        main(running)
