"""`usual`, against the mean of every hour's forecast, and on places whose truth is known."""

import numpy as np
import pytest

from nearcast.model import Forecaster
from nearcast.model.data.incidents import Incidents
from nearcast.model.data.times import DAY, HOUR
from nearcast.model.engine.engine import Engine
from nearcast.model.products.usual import KeptUsuals, sampled_hours
from tests.support import town

START = town.local("2016-05-11 18:00")


def facts():
    return town.incidents().between(town.START, START)


def expected(model, incidents, start=START, hours=8):
    engine = Engine(model)
    engine.add(incidents)
    return engine.expected(start, hours)


def test_it_is_the_mean_forecast_for_the_same_hours_of_four_recent_weeks():
    model = town.model(cell_m=300)
    forecaster = Forecaster(model)
    town.observe(forecaster, facts())
    # These Wednesday evenings are those of the four weeks that end on Monday 2 May.
    earlier = [START - weeks * 7 * DAY + hour * HOUR for weeks in (5, 4, 3, 2) for hour in range(8)]
    mean = sum(forecaster.expected(np.datetime64(start, "s")) for start in earlier) / 4
    usual = KeptUsuals(model).of(facts(), START).expected(START, 8)
    assert usual.sum() == pytest.approx(mean.sum(), rel=0.05)
    assert np.abs(usual - mean).sum() < 0.1 * mean.sum()


def test_a_steady_place_is_at_about_usual_and_a_run_of_incidents_is_far_above_it():
    model = town.model(cell_m=300)
    kept = KeptUsuals(model)
    usual = kept.of(facts(), START)
    rates = usual.expected(START, 8)
    busiest, quiet = np.argsort(-rates)[[0, 20]]
    assert 0.7 < expected(model, facts())[busiest] / rates[busiest] < 1.4

    lon, lat = model.grid.centres(np.full(12, quiet))
    run = Incidents.of(START - 5 * HOUR * np.arange(1, 13), lon, lat, ["burglary"] * 12)
    after = Incidents.joined([facts(), run])
    assert kept.of(after, START) is usual, "the run is not yet usual, and nothing is worked out again"
    assert expected(model, after)[quiet] / rates[quiet] > 2
    assert usual.expected(START + 12 * HOUR, 4).sum() < 0.6 * usual.expected(START, 4).sum(), "mornings are quiet"


def test_a_late_change_to_those_weeks_is_not_hidden_by_what_was_kept():
    model = town.model(cell_m=300)
    kept = KeptUsuals(model)
    before = kept.of(facts(), START).rates
    fewer = facts()[(facts().time < START - 21 * DAY) | (facts().time > START - 19 * DAY)]
    np.testing.assert_array_equal(kept.of(fewer, START).rates, KeptUsuals(model).of(fewer, START).rates)
    assert kept.of(fewer, START).rates.sum() < before.sum()


@pytest.mark.parametrize("days", [14, 21, 160])
def test_a_short_history_uses_its_later_half_and_never_the_future(days):
    model = town.model(start=town.SPLIT - days * DAY, cell_m=300)
    for start in (model.end, model.end + 30 * 60, model.end + 400 * DAY):
        hours = sampled_hours(model, start)
        assert len(hours) >= 15
        assert model.start + min(days, 35) * DAY / 2 - DAY <= hours[0] < hours[-1] <= start - HOUR
