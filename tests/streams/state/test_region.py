from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nearcast.model import NearcastError
from nearcast.model.data.incidents import Incidents
from nearcast.model.data.times import DAY, HOUR, rfc3339
from nearcast.streams.config import Clock
from nearcast.streams.state import shard
from nearcast.streams.state.record_format import encode
from nearcast.streams.state.records import Batch
from tests.support import town
from tests.support.log import Log
from tests.support.sharing import built_once
from tests.support.town import SPLIT, changed


def one(time, key, kind="burglary", lon=town.CITY.lon, lat=town.CITY.lat, **more):
    return Incidents.of([time], [lon], [lat], [kind], key=key, **more)


def test_an_hour_is_published_when_an_incident_reaches_it_and_before_that_is_applied():
    log = Log().release(town.model()).send(one(SPLIT - 1, 1))
    assert not log.forecasts
    log.send(Incidents.joined([one(SPLIT, 2), one(SPLIT + 3 * HOUR, 3), one(SPLIT + 60, 4)]))
    town.assert_every_hour(log.forecasts, 4)
    town.assert_match_library(log.forecasts, town.model(), Incidents.joined([one(SPLIT - 1, 1), one(SPLIT, 2)]))


@built_once
def output_of_one_batch(hours):
    log = Log().release(town.model()).send(town.feed(hours))
    return log.forecasts, log.calibration


@settings(max_examples=10)
@given(st.integers(0, 2**32))
def test_batching_duplicates_and_restarts_change_no_output(seed):
    rng = np.random.default_rng(seed)
    feed = town.feed(60)
    rough = Log().release(town.model())
    for rows in np.split(np.arange(len(feed)), np.sort(rng.integers(1, len(feed), 8))):
        repeats = rng.integers(0, rows[-1] + 1, 5) if len(rows) else rows
        rough.send(feed[np.concatenate([rows, repeats])])
        if rng.random() < 0.4:
            rough.restart()
    assert (rough.forecasts, rough.calibration) == output_of_one_batch(60)


@settings(max_examples=15)
@given(st.integers(0, 2**32))
def test_late_revised_and_retracted_reports_end_as_the_final_facts(seed):
    rng = np.random.default_rng(seed)
    model = town.model()
    # Half of these are in the model's own history.
    first = town.incidents().between(SPLIT - 2 * DAY, SPLIT + 2 * DAY)
    fate = rng.choice(["stands", "moved", "withdrawn"], len(first))
    moved = first[fate == "moved"]
    moved = changed(moved, revision=1, time=moved.time + rng.integers(-DAY, DAY, len(moved)), lon=moved.lon + 0.001)
    reports = Incidents.joined([first, moved, changed(first[fate == "withdrawn"], retracted=True)])
    log = Log(Clock.WALL).release(model).tick(SPLIT)
    for step, rows in enumerate(np.array_split(rng.permutation(len(reports)), 4)):
        log.send(reports[rows]).tick(SPLIT + (step + 1) * DAY)

    final = Incidents.joined([model.history.between(0, SPLIT - 2 * DAY), first[fate == "stands"], moved])
    town.assert_match_facts(log.forecasts[-1:], model, final)


def test_the_models_own_incidents_count_once_under_other_ids_and_clashing_ids_lose_nothing():
    model = town.model()
    feed = town.feed(30)
    renamed = changed(model.history[-50:], key=np.arange(50))
    clashing = changed(feed, key=model.history.rows["key"][: len(feed)])
    log = Log().release(model).send(renamed).send(clashing)
    town.assert_match_library(log.forecasts, model, feed)


@pytest.mark.parametrize(("day", "hours"), [("2016-03-13", 23), ("2016-11-06", 25)])
def test_ticks_publish_every_hour_of_a_daylight_saving_day(day, hours):
    midnight = town.local(day)
    log = Log(Clock.WALL).release(town.model(), at=midnight + 5)
    for time in range(midnight + 7, midnight + hours * HOUR, 1000):
        log.tick(time).tick(time)
    town.assert_every_hour(log.forecasts, hours, midnight)
    clock = [datetime.fromisoformat(f["start"]).astimezone(ZoneInfo(town.CITY.timezone)).hour for f in log.forecasts]
    assert clock == ([0, 1, *range(3, 24)] if hours == 23 else [0, 1, *range(1, 24)])
    town.assert_match_facts(log.forecasts[:5], town.model(), town.model().history)


def test_hours_missed_in_an_outage_are_published_without_hindsight():
    feed = town.feed(30)
    log = Log(Clock.WALL).release(town.model()).tick(SPLIT).send(feed).tick(SPLIT + 29 * HOUR)
    town.assert_every_hour(log.forecasts, 30)
    town.assert_match_library(log.forecasts, town.model(), feed)


def test_a_time_far_ahead_does_not_move_the_event_clock_but_a_real_leap_does():
    log = Log().release(town.model()).send(one(SPLIT, 1))
    for key in range(2, 6):
        log.send(one(SPLIT + 3650 * DAY, key)).send(one(SPLIT + key, 100 + key))
    assert len(log.forecasts) == 1
    log.send(Incidents.joined([one(SPLIT + 32 * DAY + i, 200 + i) for i in range(3)]))
    town.assert_every_hour(log.forecasts, 32 * 24 + 1)


def test_ids_are_forgotten_past_the_horizon_and_a_restored_model_still_has_every_incident():
    old = town.model()
    new = town.model(end=town.local("2016-04-20"))
    feed = town.feed(50 * 24)
    log = Log(id_horizon_s=30 * DAY).release(old).send(feed[:-20]).release(new).send(feed[:1])
    assert log.region.ledger.reports.time.min() > SPLIT + 10 * DAY
    assert log.region.outcomes["too_old"] == 1
    published = len(log.forecasts)
    log.release(old).restart().send(feed[-20:])
    town.assert_match_library(log.forecasts[published:], old, feed)


def test_an_hour_is_scored_after_it_settles_with_the_cells_that_were_published():
    log = Log(Clock.WALL, settle_s=2 * HOUR).release(town.model()).tick(SPLIT)
    best = log.forecasts[0]["cells"][0]
    history = town.model().history.with_types(["burglary"])
    counts = np.bincount(town.grid().cell_of(history.lon, history.lat), minlength=len(town.grid()))
    assert counts[best["cell"]] > np.sort(counts)[-11]
    lon, lat = town.grid().centres(np.array([np.argmin(counts)]))
    at_best = {"lon": best["lon"], "lat": best["lat"]}
    reports = [
        one(SPLIT, 1, **at_best),
        one(SPLIT + 5, 2, lon=lon[0], lat=lat[0]),
        one(SPLIT + 5, 3, "theft", **at_best),
        one(SPLIT + 5, 4, lon=0),
        one(SPLIT + 5, 5, **at_best, retracted=True),
        one(SPLIT + HOUR, 6, **at_best),
    ]
    # The reports come late, and after a swap to another grid.
    log.tick(SPLIT + 2 * HOUR).release(town.model(cell_m=150), at=SPLIT + 2 * HOUR).send(
        Incidents.joined(reports)
    ).tick(SPLIT + 3 * HOUR)
    assert [record["scored"] for record in log.calibration] == [None] * 3 + [
        {
            "start": rfc3339(SPLIT),
            "model": town.model().id,
            "expected": log.forecasts[0]["expected_total"],
            "observed": 2,
            "hits": 1,
            "baseline_hits": 1,
            "reported_share": 1,
        }
    ]
    assert [window["hit_rate"] for window in log.calibration[-1]["windows"]] == [0.5] * 3


def test_windows_roll_and_a_surge_raises_the_alarm():
    feed = town.feed(40 * 24)
    log = Log().release(town.model()).send(feed)
    for window, days in zip(log.calibration[-1]["windows"], (1, 7, 30), strict=True):
        scored = [record["scored"] for record in log.calibration[-24 * days :]]
        assert (window["days"], window["hours"]) == (days, 24 * days)
        assert window["residuals"]["observed"] == sum(hour["observed"] for hour in scored)
        assert window["residuals"]["expected"] == pytest.approx(sum(hour["expected"] for hour in scored))
    assert np.mean([record["windows"][1]["residuals"]["alarm"] for record in log.calibration[200:]]) < 0.3

    later = town.incidents().between(feed.time[-1] + 1, feed.time[-1] + 4 * DAY)
    surge = [changed(later, key=later.rows["key"] + np.uint64(copy), time=later.time + 999 * copy) for copy in range(4)]
    log.send(Incidents.joined(surge).by_time())
    assert log.calibration[-1]["windows"][1]["residuals"]["alarm"]


def test_a_damaged_record_is_skipped_loudly_and_a_newer_one_stops_the_worker(caplog):
    log = Log().release(town.model()).append(b"\x00junk").append(None).send(town.feed(3))
    assert log.shard.skipped == 2
    assert "offset 1" in caplog.text
    assert log.forecasts
    with pytest.raises(NearcastError, match="Upgrade"):
        log.append(b'{"version": 99, "kind": "batch"}\n')


def test_forecasts_are_stale_while_the_feed_is_silent_or_only_repeats_itself():
    log = Log(Clock.WALL, stale_after_s=2 * HOUR).release(town.model())
    for hour, key in enumerate([1, 1, 1, 1, 2]):
        log.send(one(SPLIT, key), at=SPLIT + hour * HOUR + 60)
    log.restart().tick(SPLIT + 5 * HOUR)
    assert [forecast["stale"] for forecast in log.forecasts] == [False, False, False, True, True, False]


def test_by_default_an_ordinary_night_is_not_stale_but_two_silent_days_are():
    feed = town.feed(30 * 24)
    log = Log(Clock.WALL).release(town.model()).send(feed, at=feed.time)
    assert not any(forecast["stale"] for forecast in log.forecasts)
    assert log.tick(int(feed.time[-1]) + 2 * DAY).forecasts[-1]["stale"]


@settings(max_examples=10)
@given(st.integers(0, 2**32))
def test_on_the_wall_clock_a_backlog_gives_the_output_of_a_prompt_run(seed):
    rng = np.random.default_rng(seed)
    feed = town.feed(30)
    swap_at = SPLIT + 11 * HOUR + 5
    arrivals = feed.time + rng.integers(5 * HOUR, size=len(feed))
    feed = feed[np.argsort(arrivals)]
    arrivals = np.sort(arrivals)
    end = SPLIT + 40 * HOUR
    prompt = Log(Clock.WALL, settle_s=HOUR).release(town.model(), at=SPLIT)
    for hour in range(SPLIT, end, HOUR):
        due = (arrivals >= hour) & (arrivals < hour + HOUR)
        prompt.tick(hour + 1).send(feed[due], at=arrivals[due])
        if hour <= swap_at < hour + HOUR:
            prompt.release(town.model(cell_m=150), at=swap_at)
    late = Log(Clock.WALL, settle_s=HOUR).release(town.model(), at=SPLIT).release(town.model(cell_m=150), at=swap_at)
    late.restart().send(feed, at=arrivals).tick(end - 1)
    assert (late.forecasts, late.calibration) == (prompt.forecasts, prompt.calibration)


def test_what_waits_for_a_model_is_bounded(monkeypatch):
    monkeypatch.setattr(shard, "MAX_WAITING_INCIDENTS", 150)
    log = Log()
    for number in range(shard.MAX_WAITING_REGIONS + 1):
        log.append(encode(Batch("town" if number == 0 else str(number), one(SPLIT, 1), np.zeros(1))))
    log.send(town.feed(100)).release(town.model()).send(town.feed(100))
    assert [refusal.offset for refusal in log.refusals] == [100, 101]
    assert "limit of 100 regions" in log.refusals[0].reason
    assert "limit of 150 incidents" in log.refusals[1].reason
    assert len(log.forecasts) >= 100
