"""A worker says when its feed is of no use to the model, and when the level has changed."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks import alarms
from nearcast.model.data.incidents import Incidents
from nearcast.model.data.times import DAY, rfc3339
from nearcast.model.evaluate.level_shift import level_shift
from nearcast.streams.state.feed_check import check_feed
from tests.support import town
from tests.support.log import Log

FEED = town.incidents().between(town.SPLIT, town.SPLIT + 12 * DAY)
LATE = FEED.time > town.SPLIT + 9 * DAY


def renamed(names):
    types = [names.get(name, name) if late else name for name, late in zip(town.type_names(FEED), LATE, strict=True)]
    return Incidents.of(FEED.time, FEED.lon, FEED.lat, types)


@pytest.mark.parametrize(
    ("feed", "words"),
    [
        (renamed({"burglary": "burg", "theft": "thft", "noise complaint": "nz"}), "'thft' (nearest known: 'theft')"),
        (town.changed(FEED, lon=np.where(LATE, FEED.lat, FEED.lon)), "outside the region"),
        (Incidents(town.changed(FEED[:12], time=town.SPLIT).rows, ("a", "b", "c")), "does not know"),
        (
            Incidents(FEED.rows, tuple("b&e" if name == "burglary" else name for name in FEED.types)),
            "burglary has all but stopped",
        ),
    ],
)
def test_a_feed_that_the_model_cannot_use_is_explained(feed, words):
    assert words in check_feed(town.model(), feed).problem


def test_an_ordinary_feed_is_no_problem_even_for_a_model_of_one_rare_type():
    model = town.model()
    rare = model.history.with_types(["burglary"])[::20]
    one_type = replace(model, history=rare, fit=replace(model.fit, incidents=len(rare)))
    seldom = FEED[(FEED.type_indices_in(["burglary"]) < 0) | (np.arange(len(FEED)) % 20 == 0)]
    for count in range(0, len(seldom), 15):
        assert check_feed(model, FEED[:count]).problem is None
        assert check_feed(one_type, seldom[:count]).problem is None
    assert check_feed(model, renamed({"noise complaint": "nz"})).problem is None


def test_a_shift_of_30_percent_is_flagged_in_two_weeks_with_few_false_alarms():
    rng = np.random.default_rng(1)
    assert alarms.false_alarms_a_year(rng, 30, years=8) <= 1.5
    for ratio in (0.7, 1.3):
        assert np.mean(alarms.delays(rng, 30, ratio, runs=60) <= 14) > 0.8


def test_an_outage_that_is_over_makes_no_rise():
    counts = np.random.default_rng(0).poisson(30, 120).astype(float)
    counts[60:100] = 0
    assert level_shift(counts[:70], np.ones(70)).changed
    assert not level_shift(counts, np.ones(120)).changed


def test_the_worker_says_that_the_level_has_changed_although_the_forecasts_follow():
    start = town.SPLIT + 3 * DAY
    more = town.CITY.simulate(start, town.SPLIT + 12 * DAY, seed=7)
    feed = Incidents.joined([FEED, town.changed(more, key=more.rows["key"] + 10**6)]).by_time()
    half = len(feed) // 2
    log = Log().release(town.model()).send(feed)
    assert not log.calibration[72]["level"]["changed"]
    level = log.calibration[-1]["level"]
    assert level["changed"]
    assert level["ratio"] == pytest.approx(2, abs=0.5)
    assert rfc3339(start - DAY) <= level["since"] <= rfc3339(start + 2 * DAY)
    assert Log().release(town.model()).send(feed[:half]).restart().send(feed[half:]).calibration == log.calibration
