"""The library, as an analyst uses it."""

import json
import subprocess
import sys
import time
from dataclasses import asdict, replace
from datetime import UTC, date, datetime, timedelta

import geopandas
import numpy as np
import pandas as pd
import polars as pl
import pytest
import shapely
from polars.testing import assert_frame_equal

import nearcast
from nearcast.model import Forecaster
from nearcast.model.data.incidents import Incidents
from nearcast.model.data.times import DAY, HOUR
from tests.support import town
from tests.support.commands import run_in_process
from tests.support.direct import direct_sum

ZONE = town.CITY.timezone
START = "2016-03-20 22:00"
START_UTC = np.datetime64(town.local(START), "s")


def columns(frame):
    return [frame[name].to_numpy() for name in ("time", "lon", "lat", "type")]


def pandas_with_local_times(events):
    frame = pd.read_csv(events, parse_dates=["time"])
    return frame.assign(time=frame["time"].dt.tz_convert(ZONE))


def geo_frame(events):
    frame = pandas_with_local_times(events)
    return geopandas.GeoDataFrame(
        frame[["id", "time", "type"]], geometry=shapely.points(frame.lon, frame.lat), crs=4326
    )


FRAMES = {
    "polars of text": lambda events: pl.read_csv(events, infer_schema=False),
    "lazy polars": lambda events: pl.scan_csv(events, try_parse_dates=True).cast({"type": pl.Categorical}),
    "pandas as read": lambda events: pd.read_csv(events),
    "pandas with zones": pandas_with_local_times,
    "pandas by time": lambda events: pandas_with_local_times(events).set_index("time").astype({"type": "category"}),
    "pandas with nullable types": lambda events: pandas_with_local_times(events).convert_dtypes(),
    "pandas of objects": lambda events: pandas_with_local_times(events).astype(object),
    "geopandas": geo_frame,
    "projected geopandas": lambda events: geo_frame(events).rename_geometry("where").to_crs(3857),
}


@pytest.mark.parametrize("frame", FRAMES)
def test_a_frame_is_read_as_its_file_is(events, incidents, frame):
    assert_frame_equal(nearcast.read_incidents(FRAMES[frame](events), ZONE), incidents, rel_tol=0, abs_tol=1e-9)


def test_the_table_has_the_files_incidents_and_is_read_back_unchanged(incidents):
    wanted = town.incidents()[: len(incidents)]
    assert incidents["time"].dt.epoch("s").to_list() == wanted.time.tolist()
    assert incidents["lon"].to_list() == wanted.lon.tolist()
    marked = incidents.with_columns(revision=pl.int_range(pl.len()), source=pl.lit("discovered"))
    assert_frame_equal(nearcast.read_incidents(marked), marked)


def test_times_without_a_zone_are_local_and_the_zone_is_never_guessed(events, incidents, capsys):
    naive = pandas_with_local_times(events)[-50:]
    naive["time"] = naive["time"].dt.tz_localize(None)
    assert_frame_equal(nearcast.read_incidents(naive, ZONE), incidents[-50:])
    for source in (naive, events):
        with pytest.raises(nearcast.NearcastError, match="Give timezone="):
            nearcast.read_incidents(source)
    nearcast.read_incidents(incidents.with_columns(pl.col("time").dt.convert_time_zone("UTC")))
    assert "the times are in UTC" in capsys.readouterr().err


def test_what_was_dropped_is_said_in_a_programs_words_unless_quiet(incidents, capsys):
    flawed = incidents.with_columns(lon=pl.when(pl.int_range(pl.len()) == 4).then(None).otherwise("lon"))
    assert len(nearcast.read_incidents(flawed, type_map={"th*": "Stealing"}).filter(type="stealing"))
    said = capsys.readouterr()
    assert "Dropped 1 row (row 5)" in said.err
    assert "--" not in said.err
    assert not said.out
    nearcast.read_incidents(flawed, quiet=True)
    assert not capsys.readouterr().err


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda i, m: nearcast.read_incidents(i, type_column="kind"), ValueError, "Give type_column= one of"),
        (lambda i, m: nearcast.read_incidents([1, 2], ZONE), ValueError, "not as list"),
        (lambda i, m: nearcast.read_incidents(i[:0]), ValueError, "the frame has no rows"),
        (lambda i, m: nearcast.fit(i, "burglary", time_colum="time"), TypeError, "Did you mean 'time_column'"),
        (lambda i, m: nearcast.fit(i, "burglary", boundary=[1, 2]), ValueError, "a GeoDataFrame or a shapely polygon"),
        (lambda i, m: nearcast.forecast(i, m), ValueError, "a model or its path"),
        (lambda i, m: nearcast.forecast(m, i, start="2016-03-01"), ValueError, "has seen what happened after"),
        (lambda i, m: nearcast.forecast(m, i, hours=1.5), ValueError, "whole hours"),
        (lambda i, m: nearcast.forecast(m, i, top=0), ValueError, "top= is a number of cells"),
        (lambda i, m: nearcast.backtest(m, i, coverage=0), ValueError, "coverage= is a percentage"),
    ],
)
def test_a_mistake_is_explained(incidents, model, call, error, words):
    with pytest.raises(error, match=words):
        call(incidents, model)


def test_the_commands_and_the_library_give_the_same_model_and_scores(events, incidents, model, tmp_path):
    flags = ["--timezone", ZONE, "--target", "burglary", "--start", "2015-11-01", "--end", "2016-03-10"]
    run_in_process("fit", events, *flags, "--out", tmp_path / "m").check_returncode()
    assert nearcast.load_model(tmp_path / "m").id == model.id
    command = ["backtest", tmp_path / "m", events, "--end", "2016-03-20", "--horizon", "8h", "--json"]
    scores = nearcast.backtest(tmp_path / "m", incidents, end=date(2016, 3, 20), horizon=timedelta(hours=8))
    assert json.loads(run_in_process(*command).stdout) == asdict(scores)

    own = scores.table.row(0, named=True)
    assert own["hit_rate_low"] == scores.scores[0].coverages[0].hit_rate.low
    assert scores.table["gain_nats_per_incident"].null_count() == 15
    assert f"{100 * own['hit_rate']:.1f} (" in repr(scores)
    assert scores._repr_html_().count("<table>") == 4


def test_a_model_prints_as_sentences_and_its_html_holds_no_markup_of_the_datas(model):
    assert repr(model).startswith(f"Model {model.id} (default) forecasts burglary")
    html = replace(model, target="<b>")._repr_html_()
    assert "&lt;b&gt;" in html
    assert "<b>" not in html


def test_a_boundary_may_be_a_polygon_or_a_frame_in_any_system(incidents):
    frame = geopandas.GeoDataFrame({"name": ["town"]}, geometry=[town.CITY.boundary()], crs=4326).to_crs(3857)
    for boundary in (town.CITY.boundary(), frame):
        fitted = nearcast.fit(incidents, "burglary", boundary=boundary, cell_size=300, start="2016-03-01")
        np.testing.assert_array_equal(fitted.grid.mask, town.grid(300).mask)


@pytest.mark.parametrize("hours", [1, 8])
def test_a_forecast_is_the_forecasters_and_ignores_what_came_later(incidents, model, hours):
    forecaster = Forecaster(model)
    forecaster.observe(
        *columns(incidents.filter(pl.col("time").dt.epoch("s").is_between(model.end, town.local(START) - 1)))
    )
    expected = forecaster.expected(START_UTC, hours)
    table = nearcast.forecast(model, incidents, start=START, hours=hours, top=20)
    assert table["cell"].to_list() == np.argsort(-expected, kind="stable")[:20].tolist()
    np.testing.assert_allclose(table["expected"], expected[table["cell"]], rtol=1e-9)
    assert model.grid.cell_of(table["lon"], table["lat"]).tolist() == table["cell"].to_list()
    for start in (datetime(2016, 3, 21, 3, tzinfo=UTC), pd.Timestamp(START), np.datetime64("2016-03-20T22", "ns")):
        assert_frame_equal(nearcast.forecast(model, incidents, start=start, hours=hours, quiet=True), table)


def test_a_forecast_takes_corrections_of_the_fits_own_incidents(incidents, model):
    last = incidents.filter(pl.col("time").dt.epoch("s") < model.end, type="burglary")[-1]
    table = nearcast.forecast(model, last.with_columns(retracted=True), start="2016-03-10", top=None)
    facts = model.history[model.history.time != last["time"].dt.epoch("s")[0]]
    np.testing.assert_allclose(table.sort("cell")["expected"], direct_sum(model, facts, model.end), rtol=1e-8)


def test_without_a_start_it_forecasts_from_the_end_of_old_incidents_or_else_from_now(incidents, model, capsys):
    after_the_last = incidents["time"].max().replace(minute=0, second=0) + timedelta(hours=1)
    assert_frame_equal(nearcast.forecast(model, incidents), nearcast.forecast(model, incidents, start=after_the_last))
    assert f"from their end, {after_the_last:%Y-%m-%d %H:%M}" in capsys.readouterr().err
    nearcast.forecast(model, incidents[-1].with_columns(time=datetime.fromtimestamp(time.time() - HOUR, UTC)))
    assert "Forecasting from now" in capsys.readouterr().err


def test_observing_a_file_that_overlaps_the_fit_is_like_observing_its_later_part(incidents, model):
    whole = Forecaster(model)
    later = Forecaster(model)
    whole.observe(*columns(incidents))
    later.observe(*columns(incidents.filter(pl.col("time").dt.epoch("s") >= model.end)))
    np.testing.assert_array_equal(whole.expected(START_UTC), later.expected(START_UTC))


def test_a_late_report_from_the_fits_period_still_counts(model):
    late = Incidents.of([model.end - HOUR], [town.CITY.lon], [town.CITY.lat], ["burglary"])
    town.observe(forecaster := Forecaster(model), late)
    wanted = direct_sum(model, Incidents.joined([model.history, late]), model.end)
    np.testing.assert_allclose(forecaster.expected(np.datetime64(model.end, "s")), wanted, rtol=1e-8)


def test_an_incident_counts_only_from_its_report(model):
    feed = town.feed(24)
    times = feed.time.astype("datetime64[s]")
    reported = times + np.timedelta64(DAY, "s") * (np.arange(len(feed)) % 3)
    reported[::3] = np.datetime64("NaT")
    forecaster = Forecaster(model)
    forecaster.observe(times, feed.lon, feed.lat, town.type_names(feed), reported=reported)
    for start in (model.end + 36 * HOUR, model.end + 4 * DAY):
        known = feed[np.isnat(reported) | (reported < np.datetime64(start, "s"))]
        wanted = direct_sum(model, Incidents.joined([model.history, known]), start)
        np.testing.assert_allclose(forecaster.expected(np.datetime64(start, "s")), wanted, rtol=1e-8)
    with pytest.raises(nearcast.NearcastError, match="already holds a report"):
        forecaster.expected(np.datetime64(model.end + 36 * HOUR, "s"))


def test_the_library_needs_neither_pandas_nor_kafka(events):
    code = f"import sys, nearcast; nearcast.read_incidents({str(events)!r}, 'UTC'); nearcast.fit; print(*sys.modules)"
    imported = subprocess.run([sys.executable, "-c", code], check=True, capture_output=True, text=True).stdout.split()
    assert not {"pandas", "kafka", "faust"} & set(imported)
