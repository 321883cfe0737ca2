"""Replays Chicago's first quarter of 2016 through Apache Kafka, with a refit each month, and checks every hour."""

import json
import time
from itertools import groupby, pairwise
from pathlib import Path

from benchmarks.cities import CHICAGO
from nearcast.model.data.times import HOUR
from nearcast.service.moments import moment
from tests.support import town
from tests.support.stack import Stack, own_kafka

MONTHS = ("2016-01-01", "2016-02-01", "2016-03-01", "2016-04-01")


def replay(stack: Stack, model: Path) -> None:
    case = CHICAGO
    (_, split, end) = CHICAGO.times
    zone = ("--timezone", case.timezone)
    region = ("--region", "chicago")
    period = ("--start", case.dates[0], "--end", case.dates[1])
    stack.run("fit", case.events, "--boundary", case.boundary, *zone, "--target", case.target, *period, "--out", model)
    stack.run("publish-model", model, *region)
    stack.serve("--clock", "event").wait_ready()
    for first, last in pairwise(MONTHS):
        began = time.perf_counter()
        stack.run("replay", case.events, *region, *zone, "--start", first, "--end", last)
        stack.calibration(((moment(last, case.timezone) or 0) - split) // HOUR)
        print(f"{first} to {last}: {time.perf_counter() - began:.1f} s")
        if last != MONTHS[-1]:
            print("  refit:", json.loads(stack.run("refit", "--json").stdout))

    hours = (end - split) // HOUR
    forecasts = stack.forecasts(hours)
    calibration = stack.calibration(hours)
    town.assert_every_hour(forecasts, hours, split)
    town.assert_every_hour(calibration, hours, split)
    releases = {release.model: release for release in stack.store.releases()}
    for model_id, group in groupby(forecasts, key=lambda forecast: forecast["model"]):
        run = list(group)
        live = stack.store.fetch(releases[model_id])
        town.assert_match_library(run, live, case.rows.between(live.end, end))
        print(f"Model {model_id}: {len(run):,} forecasts from {run[0]['start']} match the library within 1e-9")
    assert len({forecast["model"] for forecast in forecasts}) > 1, "no refit was swapped in"
    print(f"{len(forecasts):,} forecasts and {len(calibration):,} calibration records. The last 30 days:")
    print(json.dumps(calibration[-1]["windows"][-1]))


if __name__ == "__main__":
    with own_kafka(partitions=12) as running:
        replay(running, running.folder / "chicago.model")
