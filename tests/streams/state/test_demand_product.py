"""The stream's demand, and its forecasts between batches, are the library's."""

import numpy as np
import polars as pl
import pytest

import nearcast
from nearcast.model.data.times import DAY, HOUR, rfc3339
from nearcast.service.reading.shapes.boundary_file import read_areas
from nearcast.streams.config import Clock
from nearcast.streams.state.list_settings import ListSettings
from nearcast.streams.state.record_format import encode
from nearcast.streams.state.records import Overlay, Role
from tests.support import town
from tests.support.log import Log

CAME_AT = town.SPLIT + 30 * HOUR + 300
START = town.SPLIT + 58 * HOUR


@pytest.fixture
def beats(tmp_path):
    return town.write_beats(tmp_path / "beats.geojson")


def batch():
    """The first day's incidents, which come together the next morning."""
    return town.changed(town.incidents().between(town.SPLIT, town.SPLIT + DAY), reported=CAME_AT)


def frame_of(incidents):
    times = {name: pl.Series(list(map(rfc3339, getattr(incidents, name).tolist()))) for name in ("time", "reported")}
    return pl.DataFrame({**times, "lon": incidents.lon, "lat": incidents.lat, "type": town.type_names(incidents)})


def nightly(beats, restart_at=None, **policy):
    log = Log(Clock.WALL, **{"demand_days": 3, "batched_feed": True, "horizons": (8,)} | policy)
    log.append(encode(Overlay("town", Role.BEATS, read_areas(beats))))
    log.release(town.model(cell_m=150), at=CAME_AT - 2 * HOUR).set_up(ListSettings(name="own", targets=["burglary"]))
    log.tick(CAME_AT - 1).send(batch(), at=CAME_AT)
    if restart_at is not None:
        log.tick(restart_at).restart()
    return log.tick(START)


def test_between_batches_every_product_is_the_librarys(beats):
    log = nightly(beats)
    model = town.model(cell_m=150)
    asked = {"start": rfc3339(START), "quiet": True}
    for hours, message in ((1, log.forecasts[-1]), (8, log.outlooks[-1])):
        table = nearcast.forecast(model, frame_of(batch()), hours=hours, top=10, **asked)
        assert [cell["expected"] for cell in message["cells"]] == pytest.approx(table["expected"].to_list(), rel=1e-9)
    assert log.lists[-1]["expected_total"] == log.forecasts[-1]["expected_total"]

    demand = log.demand[-1]
    assert (demand["start"], demand["end"]) == (rfc3339(START), rfc3339(town.local("2016-03-16")))
    assert demand["known_until"] <= rfc3339(CAME_AT + HOUR)
    asked["hours"] = len(demand["hours"])
    for step, rows in (("1h", demand["hours"]), ("1d", demand["days"])):
        table = nearcast.demand(model, frame_of(batch()), step=step, **asked)
        assert [row["start"] for row in rows] == list(map(rfc3339, table["start"].dt.epoch("s")))
        published = [[row[name] for name in ("expected", "low", "high")] for row in rows]
        np.testing.assert_allclose(published, table["expected", "low", "high"].to_numpy(), rtol=1e-9)
    by_beat = nearcast.demand(model, frame_of(batch()), step="1d", beats=beats, **asked)
    assert [beat["beat"] for beat in demand["beats"]] == ["West", "East"]
    for beat in demand["beats"]:
        own = by_beat.filter(beat=beat["beat"])["expected", "low", "high"].to_numpy().T
        np.testing.assert_allclose([beat["expected"], beat["low"], beat["high"]], own, rtol=1e-9)


def test_a_restart_in_a_gap_changes_no_byte(beats):
    straight, restarted = nightly(beats), nightly(beats, restart_at=START - 9 * HOUR)
    for product in ("forecasts", "outlooks", "lists", "demand"):
        assert getattr(restarted, product) == getattr(straight, product)


def test_a_live_feed_takes_silence_as_quiet_and_publishes_no_demand_unless_asked(beats):
    live = nightly(beats, batched_feed=False, demand_days=0, horizons=())
    assert not live.demand
    assert live.forecasts[-1]["expected_total"] < 0.95 * nightly(beats, horizons=()).forecasts[-1]["expected_total"]


def test_beats_that_do_not_fit_a_message_are_left_out_with_a_warning(beats, monkeypatch):
    monkeypatch.setattr("nearcast.streams.state.products.demand.MAX_BEAT_DAYS", 3)
    demand = nightly(beats, horizons=()).demand[-1]
    assert (demand["beats"], len(demand["days"])) == ([], 4)
    assert "Lower demand_days" in demand["warnings"][0]
