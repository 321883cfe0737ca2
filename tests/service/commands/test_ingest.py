import csv
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from nearcast.model import Forecaster, load_model
from nearcast.model.data.incidents import Incidents
from nearcast.model.data.times import DAY
from tests.support import town
from tests.support.log import Log

SHARED = Path(__file__).parents[4] / "shared" / "data"
needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="the public data is not beside the checkout")


def table(path):
    return list(csv.reader(Path(path).read_text().splitlines()))


def test_ingest_writes_local_times_and_no_formula_and_reads_its_own_output(nearcast, tmp_path):
    rows = [
        "=1+1,07/31/2016 10:30 PM,-87.6,41.8,@SUM(A1),",
        "-5,01/31/2016 1:00 AM,-87.5,41.7,+x,discovered",
        "c,never,-87.5,41.7,x,",
    ]
    (tmp_path / "in.csv").write_text("id,time,lon,lat,type,source\n" + "\n".join(rows))
    nearcast("ingest in.csv --timezone America/Chicago --out out.csv --dropped lost.csv")
    assert "Dropped 1 row (line 4)" in nearcast.said
    assert table("out.csv") == [
        ["id", "time", "lon", "lat", "type", "source"],
        ["'=1+1", "2016-07-31T22:30:00-05:00", "-87.6", "41.8", "'@sum(a1)", "reported"],
        ["'-5", "2016-01-31T01:00:00-06:00", "-87.5", "41.7", "'+x", "discovered"],
    ]
    assert table("lost.csv")[1][0] == "4"
    nearcast("ingest out.csv --timezone America/Chicago --out again.csv")
    assert table("again.csv") == table("out.csv")
    assert "would overwrite" in nearcast("ingest in.csv --timezone UTC --out in.csv", status=1)


@pytest.mark.parametrize("command", ["fit", "backtest", "report", "replay", "ingest"])
def test_every_command_with_a_file_takes_the_readers_flags(nearcast, command):
    assert {"--time-column", "--crs", "--type-map", "--date-order"} <= set(nearcast(f"{command} --help").split())


def test_a_model_keeps_its_type_map_for_the_stream_the_library_and_backtests(nearcast, tmp_path):
    def detailed(incidents):
        names = [
            f"Burglary ({n % 3})" if name == "burglary" else name for n, name in enumerate(town.type_names(incidents))
        ]
        return Incidents.of(incidents.time, incidents.lon, incidents.lat, names, key=incidents.rows["key"])

    town.write_csv(tmp_path / "events.csv", detailed(town.incidents().between(town.START, town.SPLIT + 5 * DAY)))
    (tmp_path / "map.csv").write_text("type;group\nBURGLARY (*;Burglary\narson;fire\n")
    nearcast(
        "fit events.csv --timezone America/Chicago --target burglary --type-map map.csv --boundary town.geojson "
        "--start 2015-10-01 --end 2016-03-10 --out m"
    )
    assert "Nothing matches these lines of the type map: arson" in nearcast.said
    model = load_model("m")
    feed = town.feed(40)
    assert model.fit.parameters == pytest.approx(town.model().fit.parameters)
    # The feed overlaps the fit, under other ids.
    overlap = town.changed(model.history[-20:], key=np.arange(20))
    mapped, plain = (Log(settle_s=0).release(model).send(f(overlap)).send(f(feed)) for f in (detailed, replace))
    assert (mapped.forecasts, mapped.calibration) == (plain.forecasts, plain.calibration)
    town.observe(forecaster := Forecaster(model), detailed(feed))
    start = np.datetime64(plain.forecasts[-1]["start"].removesuffix("Z"))
    assert forecaster.expected(start).sum() == pytest.approx(plain.forecasts[-1]["expected_total"])
    assert "incidents of burglary" in nearcast("backtest m events.csv")


@needs_shared
@pytest.mark.parametrize(
    ("name", "zone", "flags", "count", "first"),
    [
        ("chicago", "America/Chicago", "", 93, "2018-08-09T04:30:00-05:00"),
        ("new_york", "America/New_York", "", 97, "2019-08-23T22:10:00-04:00"),
        ("los_angeles", "America/Los_Angeles", "", 100, "2020-01-08T22:30:00-08:00"),
        ("los_angeles_resaved", "America/Los_Angeles", "", 100, "2022-11-05T17:30:00-07:00"),
        ("stlouis", "America/Chicago", "--crs ESRI:102696", 84, "2015-02-24T13:46:00-06:00"),
        ("barcelona", "Europe/Madrid", "--crs EPSG:23031 --swap-axes", 98, "2015-06-05T09:00:00+02:00"),
    ],
)
def test_portal_exports(nearcast, name, zone, flags, count, first):
    command = f"ingest {SHARED}/portal_exports/{name}.csv --timezone {zone} --out out.csv"
    if flags:
        refusal = nearcast(command, status=1)
        assert all(flag in refusal for flag in flags.split() if flag.startswith("--"))
    nearcast(f"{command} {flags}")
    assert (len(table("out.csv")) - 1, table("out.csv")[1][1]) == (count, first)


@needs_shared
def test_london_has_only_months(nearcast):
    assert "only months" in nearcast(
        f"ingest {SHARED}/portal_exports/london.csv --timezone Europe/London --out o", status=1
    )


@needs_shared
def test_portlands_dates_give_no_peak_at_midnight(nearcast):
    nearcast(
        f"fit {SHARED}/portland.csv.gz --timezone America/Los_Angeles --target 'street crimes' --cell-size 250 --end "
        "2017-03-01 --out m"
    )
    forecaster = Forecaster(model := load_model("m"))
    totals = np.array([forecaster.expected(np.datetime64(model.end + 3600 * hour, "s")).sum() for hour in range(24)])
    assert totals.max() < 1.15 * totals.min()
    assert totals.sum() == pytest.approx(model.fit.incidents * DAY / (model.end - model.start), rel=0.25)
