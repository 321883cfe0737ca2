"""The library, the commands and the stream give one list, and a verdict scores that very list."""

import json
import re
from pathlib import Path

import numpy as np
import polars as pl
import pytest
import shapely
import typer.main

import nearcast as library
from nearcast.model.data.times import DAY, HOUR, rfc3339
from nearcast.service.cli import app_with
from nearcast.service.reading.shapes.boundary_file import read_areas
from nearcast.streams.jobs.overlays import encoded
from nearcast.streams.state.records import Role
from tests.support import town
from tests.support.log import Log

AREAS = "--beats beats.geojson --per-beat 3 --exclusions barred.geojson"
KEYWORDS = {"beats": "beats.geojson", "per_beat": 3, "exclusions": "barred.geojson", "quiet": True}
END = town.SPLIT + 8 * DAY
LON, LAT = town.CITY.lon, town.CITY.lat
BEATS = {
    "Beat 10": shapely.box(LON - 0.02, LAT - 0.02, LON, LAT + 0.02),
    "Beat 2": shapely.box(LON, LAT - 0.02, LON + 0.02, LAT),
    "<b>Beat 1": shapely.box(LON, LAT, LON + 0.02, LAT + 0.02),
}


@pytest.fixture
def barred(nearcast):
    """Writes the model, the beats, and exclusion areas that graze the corners of the town's two busiest cells."""
    model = town.model()
    model.save("m")
    busiest = library.forecast(model, start=rfc3339(town.SPLIT), top=2, quiet=True)["cell"].to_numpy()
    discs = [shapely.Point(west, south).buffer(1e-4) for west, south, _, _ in model.grid.boxes(busiest)]
    town.write_areas(Path("beats.geojson"), BEATS)
    town.write_areas(Path("barred.geojson"), dict(zip("ab", discs, strict=True)))
    return shapely.union_all(discs)


def test_every_beat_gets_its_own_places_and_a_worker_publishes_the_same(nearcast, barred):
    start = rfc3339(town.SPLIT + 30 * HOUR)
    nearcast(f"forecast events.csv --using m --start {start} --hours 8 {AREAS} --out list.csv")
    table = pl.read_csv("list.csv")
    assert table.select("beat", "rank").rows() == [(beat, rank) for beat in reversed(BEATS) for rank in (1, 2, 3)]

    everywhere = library.forecast("m", "events.csv", start=start, hours=8, top=None, quiet=True)
    squares = shapely.box(*town.grid().boxes(everywhere["cell"].to_numpy()).T)
    allowed = everywhere.filter(~shapely.intersects(barred, squares))
    assert allowed["cell"][0] != everywhere["cell"][0]
    by_beat = {name: own["cell"].to_list() for (name,), own in table.group_by("beat")}
    for name, polygon in BEATS.items():
        assert (
            by_beat[name]
            == allowed.filter(shapely.intersects_xy(polygon, *allowed["lon", "lat"].to_numpy().T))["cell"][:3].to_list()
        )
    assert library.forecast("m", "events.csv", start=start, hours=8, **KEYWORDS)["cell"].equals(table["cell"])

    log = Log(horizons=(8,), per_beat=3)
    log.append(encoded("town", Role.BEATS, read_areas(Path("beats.geojson"))))
    log.append(encoded("town", Role.EXCLUSIONS, read_areas(Path("barred.geojson"))))
    outlook = log.release(town.model()).send(town.feed(31)).outlooks[30]
    assert {beat["beat"]: [cell["cell"] for cell in beat["cells"]] for beat in outlook["beats"]} == by_beat
    assert [cell["cell"] for cell in outlook["cells"]] == allowed["cell"][:10].to_list()


@pytest.mark.usefixtures("barred")
def test_backtest_and_report_give_the_hit_rate_of_the_lists_that_forecast_gives(nearcast):
    incidents = library.read_incidents("events.csv", timezone=town.CITY.timezone, quiet=True)
    targets = town.incidents().with_types(["burglary"])
    cells = town.grid().cell_of(targets.lon, targets.lat)
    hits = []
    for start in range(town.SPLIT, END, 12 * HOUR):
        listed = library.forecast(town.model(), incidents, start=rfc3339(start), hours=12, **KEYWORDS)["cell"]
        hits += np.isin(cells[(targets.time >= start) & (targets.time < start + 12 * HOUR)], listed).tolist()
    assert 0 < sum(hits) < len(hits)

    choices = f"m events.csv --end {rfc3339(END + 5 * HOUR)} --horizon 12h --top 7 {AREAS}"
    scores = json.loads(nearcast(f"backtest {choices} --json"))
    assert scores["scores"][0]["in_the_list"]["hit_rate"]["estimate"] == pytest.approx(np.mean(hits), rel=1e-12)
    assert scores["verdict"][0].startswith(
        "For each 12 hours, the list of the top 3 cells in each of 3 beats outside the exclusion areas caught "
        f"{np.mean(hits):.1%} "
    )
    nearcast(f"report {choices} --out report")
    report = json.loads(Path("report/report.json").read_text())
    assert report["comparison"]["verdict"] == scores["verdict"]
    for in_report, in_backtest in zip(report["comparison"]["forecasts"], scores["scores"], strict=True):
        assert in_report["in_the_list"] == in_backtest["in_the_list"]
        assert in_report["gain_nats_per_incident"] == in_backtest["gain_nats_per_incident"]
    assert [area["flag_share"] for area in report["concentration"]["areas"]] == pytest.approx([1 / 3] * 3, rel=1e-4)


def test_the_simple_maps_follow_the_same_rules(nearcast, barred):
    scores = library.backtest("m", "events.csv", end=rfc3339(END), horizon="24h", coverage=100, **KEYWORDS).scores
    grid = town.grid()
    targets = town.incidents().between(town.START, END).with_types(["burglary"])
    cells = grid.cell_of(targets.lon, targets.lat)
    allowed = ~shapely.intersects(barred, shapely.box(*grid.boxes(np.arange(len(grid))).T))
    beats = [allowed & shapely.intersects_xy(polygon, *grid.centres()) for polygon in BEATS.values()]
    chances = []
    for start in range(town.SPLIT, END, DAY):
        counts = np.bincount(cells[targets.time < start], minlength=len(grid))
        for cell in cells[(targets.time >= start) & (targets.time < start + DAY)]:
            rivals = [counts[beat] for beat in beats if beat[cell]]
            chances.append(
                sum(np.clip((3 - (r > counts[cell]).sum()) / (r == counts[cell]).sum(), 0, 1) for r in rivals)
            )
    assert scores[1].forecast == "cell counts"
    assert scores[1].in_the_list.hit_rate.estimate == pytest.approx(np.mean(chances))
    outside_the_exclusions = allowed[cells[targets.time >= town.SPLIT]].mean()
    assert outside_the_exclusions < 1
    assert [each.coverages[0].hit_rate.estimate for each in scores] == pytest.approx([outside_the_exclusions] * 6)


@pytest.mark.usefixtures("barred")
def test_the_briefing_has_a_sheet_for_each_beat(nearcast):
    said = nearcast(f"forecast events.csv --using m --start {rfc3339(END)} --hours 24 {AREAS} --out list.html")
    assert "Burglary: the 3 likeliest places in each beat" in said
    assert "by the same rules" in said
    page = Path("list.html").read_text()
    assert re.findall("<h2>(.*?)</h2>", page)[1:] == ["Beat &lt;b&gt;Beat 1", "Beat 2", "Beat 10"]
    assert page.count("<svg") == 3
    assert page.count('class="badge"') == 9


@pytest.mark.usefixtures("barred")
@pytest.mark.parametrize("command", ["forecast events.csv --using m", "backtest m events.csv"])
def test_areas_that_cannot_be_meant_are_refused(nearcast, command):
    town.write_areas(Path("swapped.geojson"), {"a": shapely.Point(LAT, LON).buffer(0.01)})
    assert "Give the beats' polygons with --beats" in nearcast(f"{command} --per-beat 3", status=1)
    assert "longitude comes before latitude" in nearcast(f"{command} --exclusions swapped.geojson", status=1)


def test_forecast_takes_every_choice_of_a_fit(nearcast):
    commands = typer.main.get_command(app_with()).commands
    fit, forecast, watch = (
        {flag for p in commands[name].params for flag in p.opts} for name in ("fit", "forecast", "watch")
    )
    assert fit - forecast == {"--end"}
    assert {"--fit-start", "--fit-end"} <= forecast
    assert fit - watch == {"--start", "--end", "--decluster", "--out", "events"}

    events = pl.read_csv("events.csv", infer_schema=False).with_row_index()
    source = pl.when(pl.col("index") % 3 == 0).then(pl.lit("discovered")).otherwise(pl.lit("reported"))
    events.with_columns(source=source).drop("index").write_csv("events.csv")
    both = f"events.csv --timezone {town.CITY.timezone} --target burglary --cell-size 300 --include-discovered"
    nearcast(f"fit {both} --start 2016-01-01 --end 2016-02-10 --out own.model")
    assert "patrols discovered" not in nearcast.said
    nearcast("forecast events.csv --using own.model --start 2016-03-15 --hours 24 --out using.csv")
    nearcast(f"forecast {both} --fit-start 2016-01-01 --fit-end 2016-02-10 --start 2016-03-15 --hours 24 --out own.csv")
    assert Path("own.csv").read_text() == Path("using.csv").read_text()
    assert "earlier --fit-end" in nearcast(f"forecast {both} --fit-end 2016-03-16 --start 2016-03-15", status=1)
    assert "--include-discovered" in nearcast("forecast events.csv --using own.model --include-discovered", status=1)
