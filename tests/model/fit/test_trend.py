"""The level follows a lasting change, at every distance ahead."""

from dataclasses import replace

import numpy as np
import pytest

from nearcast.model.compiled.parts import Trend
from nearcast.model.data.times import DAY, HOUR
from nearcast.model.engine.rolling import rolling_totals
from nearcast.model.engine.trend import calendar_by_day, follow_trend
from tests.support import steady
from tests.support.direct_trend import filtered

TREND = Trend(np.array([0.003, 0.01, 0.03]), 60.0, 0.01)


@pytest.mark.parametrize("rate", [0.2, 5, 300])
def test_the_filter_equals_a_textbook_one(rate):
    rng = np.random.default_rng(0)
    usual = rate * rng.uniform(0.5, 1.5, 200) * (rng.random(200) < 0.9)
    counts = rng.poisson(usual * np.repeat([1, 1.4], 100) * rng.choice([1, 4], 200, p=[0.97, 0.03])).astype(float)
    assert follow_trend(TREND, counts, usual)[-1] == pytest.approx(filtered(TREND, counts, usual), rel=1e-10)


def test_a_storm_hardly_moves_the_trend_and_a_lasting_change_does():
    usual = np.full(200, 100.0)
    counts = np.random.default_rng(1).poisson(usual).astype(float)
    assert follow_trend(TREND, np.append(counts[:-1], 600), usual)[-1] < 1.05
    assert follow_trend(TREND, np.append(counts[:-21], 0.7 * counts[-21:]), usual)[-1] == pytest.approx(0.7, abs=0.04)


@pytest.mark.parametrize("ratio", [0.7, 1.4])
def test_a_level_that_has_moved_is_followed_at_every_distance(ratio):
    model = steady.model()
    origins = model.end + DAY * np.arange(28, 85, 7)
    facts = steady.incidents(lambda hours: np.where(hours < model.end, 1, ratio), end=origins[-1])

    def weeks(model):
        totals = np.mean(list(rolling_totals(model, facts, origins, np.full(len(origins), 672))), axis=0)
        return totals.reshape(4, -1).mean(1) / (ratio * steady.RATE)

    np.testing.assert_allclose(weeks(model), 1, atol=0.05)
    assert abs(weeks(replace(model, level=replace(model.level, trend=None)))[-1] - 1) > 0.15


def test_an_outage_is_no_change_of_level():
    model = steady.model()
    origin = model.end + 12 * DAY
    off = (model.end + DAY + 9 * HOUR, origin - 2 * DAY + 15 * HOUR)
    facts = steady.incidents(lambda hours: (hours < off[0]) | (hours >= off[1]), end=origin)
    (totals,) = rolling_totals(model, facts, np.array([origin]), np.array([168]))
    assert totals.mean() == pytest.approx(steady.RATE, rel=0.06)


def test_a_date_alone_is_tallied_on_the_day_of_utc_on_which_it_ends():
    calendar = steady.model().calendar.without_special_days()
    calendar = replace(calendar, dates_only=True, factors=np.repeat(np.arange(1.0, 8), 24))
    monday = int(np.datetime64("2016-01-04").astype(int))
    # In Chicago, Sunday ends on Monday morning in UTC.
    assert calendar_by_day(calendar, steady.START, monday, 3).tolist() == [24 * 7, 24 * 1, 24 * 2]
