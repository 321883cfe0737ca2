"""Writes a sample of today's formats into a new folder: `python -m tests.formats.write_samples v2`.

Samples are never rewritten. They stand for what a release stored.
"""

import json
import sys
from dataclasses import replace
from pathlib import Path

from nearcast.model.incidents import Incidents
from nearcast.model.model_file import save_model
from nearcast.model.times import DAY, HOUR
from nearcast.streams.config import Clock
from nearcast.streams.records import Batch, Release, Tick, encode
from tests.support import town
from tests.support.log import Log

POLICY = {"clock": Clock.WALL, "top_n": 3, "settle_s": HOUR}


def write(folder):
    model = town.model(start=town.SPLIT - 21 * DAY, cell_m=300)
    model = replace(model, fit=replace(model.fit, parameters=dict(list(model.fit.parameters.items())[:5])))
    feed = town.feed(12)
    feed = Incidents.joined(
        [feed, town.changed(feed[:1], revision=1, discovered=True), town.changed(feed[1:2], retracted=True)]
    )
    received = feed.time + 60
    release = Release("town", model.target, model.id, "", 0, 0, model.end, town.SPLIT, "")
    halves = [Batch("town", feed[half], received[half]) for half in (slice(None, 8), slice(8, None))]
    values = [encode(record) for record in (release, *halves, Tick("town", town.SPLIT + 14 * HOUR))]
    folder.mkdir()
    save_model(model, folder / "sample.model")
    log = Log(**POLICY)
    log.models[model.id] = model
    for offset, value in enumerate(values):
        (folder / f"record-{offset}").write_bytes(value)
        log.append(value)
        if offset == 1:
            (folder / "checkpoint").write_bytes(log.shard.to_bytes())
    (folder / "output.json").write_text(json.dumps([log.forecasts[-1], log.calibration[-1]], indent=1) + "\n")


if __name__ == "__main__":
    write(Path(__file__).with_name(sys.argv[1]))
