"""`nearcast watch` as a real process, on its embedded broker."""

import os
from contextlib import ExitStack
from pathlib import Path

import numpy as np
from playwright.sync_api import expect

from nearcast.model import load_model
from nearcast.model.data.times import HOUR, rfc3339
from tests.support import town
from tests.support.browser import PHONE, assert_unharmed, overflows
from tests.support.stack import NEARCAST, WorkerProcess, wait_for

SCRIPT = "<script>window.hacked=1</script>"
REGION = "/v1/regions/local"


def test_it_follows_exports_through_a_kill_and_shows_named_places(tmp_path, tabs):
    exports = tmp_path / "exports"
    exports.mkdir()
    names = [f"{'=1+1' if number % 2 else SCRIPT} {number}" for number in range(len(town.CITY.streets()))]
    flags = [
        *(exports, "--timezone", town.CITY.timezone, "--target", "burglary", "--clock", "event"),
        *("--streets", town.write_streets(tmp_path / "streets.geojson", *names)),
        *("--beats", town.write_beats(tmp_path / "beats.geojson")),
    ]
    history = town.incidents().between(town.START, town.SPLIT)
    feed = town.feed(60)
    moved = town.changed(feed, lon=np.where(np.arange(len(feed)) == 2, town.CITY.lon, feed.lon))
    town.write_csv(exports / "1.csv", history)

    with ExitStack() as running:

        def start():
            watch = WorkerProcess([NEARCAST], tmp_path / "data", tmp_path / "log", os.environ, flags, "watch")
            running.callback(watch.kill)
            return watch

        watch = start()
        watch.wait_logged("now uses model")
        model = load_model(next((tmp_path / "data").glob("*/live.model")))
        page = tabs.open(f"http://{watch.http}/", viewport=PHONE)
        town.write_csv(exports / "2.csv", town.feed(24))
        (exports / "junk.csv").write_text("<html>Sign in</html>\n")
        expect(page.locator("#notices")).to_contain_text("Read 2.csv")
        expect(page.locator("#notices .problem")).to_contain_text("junk.csv was not used")
        page.select_option("#horizon", "8")
        expect(page.locator("#title")).to_contain_text("in the 8 hours from")
        for text in (SCRIPT, "=1+1"):
            expect(page.locator("#list")).to_contain_text(text)
        page.locator(".leaflet-control-zoom-in").click()
        wait_for(lambda: SCRIPT in page.locator("canvas.streets").get_attribute("data-names"), "a street's name")
        assert_unharmed(page)
        assert not overflows(page)
        page.close()

        # The kill falls between saving an export and the worker's next checkpoint.
        town.write_csv(exports / "3.csv", moved[: len(town.feed(40))])
        watch.wait_logged("Read 3.csv")
        watch.kill()
        (exports / "2 again.csv").write_bytes((exports / "2.csv").read_bytes())
        town.write_csv(exports / "4.csv", moved)
        watch = start()
        last = rfc3339(town.SPLIT + (town.hours_in(feed) - 1) * HOUR)
        wait_for(lambda: last in watch.get(REGION)[1], "the last hour")
        forecast = watch.json(f"{REGION}/forecast.geojson")
        cells = [feature["properties"] for feature in forecast["features"]]
        town.assert_match_library([forecast | {"cells": cells}], model, moved)
        assert watch.stop() == 0
        assert "Traceback" not in Path(watch.log).read_text()
