"""Writes a sample of a watch's folder, with what its routes served. Never rewrite a released one.

python -m tests.formats.write_watch_sample VERSION PATH_OF_NEARCAST
"""

import json
import os
import sys
import tarfile
import tempfile
from pathlib import Path

import polars as pl

from tests.support import town
from tests.support.stack import WorkerProcess, wait_for
from tests.support.watching import days, edited

REGION = "/v1/regions/local"
FLAGS = ["--timezone", town.CITY.timezone, "--target", "burglary", "--clock", "event", "--cell-size", "300"]
SETTINGS = {"NEARCAST_TOP_N": "10", "NEARCAST_SETTLE_HOURS": "4", "NEARCAST_HORIZONS": "8h"}


def write(root, program):
    exports = root / "exports"
    exports.mkdir()
    days(-21, 0).write_csv(exports / "first.csv")
    last = edited(days(-21, 2), 400, lon=str(town.CITY.lon)).filter(pl.int_range(pl.len()) != 300)
    watch = WorkerProcess([program], root / "data", root / "log", os.environ | SETTINGS, [exports, *FLAGS], "watch")
    watch.wait_logged("now uses model")
    last.write_csv(root / "last export.csv")
    last.write_csv(exports / "second.csv")
    wait_for(lambda: f"{last[-1, 'time'][:13]}:00:00Z" in watch.get(REGION)[1], "the last hour")
    status = watch.json(REGION)
    forecasts = []
    for start in status["hours"]:
        cells = (
            feature["properties"] for feature in watch.json(f"{REGION}/forecast.geojson?start={start}")["features"]
        )
        forecasts.append({"start": start, "cells": [[cell["cell"], cell["expected"]] for cell in cells]})
    windows = watch.json(f"{REGION}/calibration")["windows"]
    assert watch.stop() == 0
    served = {"ids": last["id"].to_list(), "model": status["model"], "forecasts": forecasts, "windows": windows}
    (root / "served.json").write_text(json.dumps(served))
    # The broker's log names paths of the machine, and nothing reads it.
    (root / "data" / "watch-broker" / "broker.log").unlink(missing_ok=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        write(Path(folder), sys.argv[2])
        with tarfile.open(Path(__file__).with_name("watch") / f"v{sys.argv[1]}.tar.xz", "w:xz") as packed:
            for name in ("data", "served.json", "last export.csv"):
                packed.add(Path(folder) / name, name)
