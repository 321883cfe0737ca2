from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import minimize

from benchmarks.plain_mixture import fit_plain_mixture
from nearcast.model import Forecaster, NearcastError
from nearcast.model.data.incidents import Incidents
from nearcast.model.data.times import DAY, HOUR, from_local, to_local
from nearcast.model.evaluate.walk import walk_forward
from nearcast.model.fit.default.method import binned, fit_default
from nearcast.model.fit.em import fit_rates, run_em
from nearcast.model.fit.training import prepare
from tests.support import town


def offspring(model, *parts):
    """The branching ratio of the components whose names hold all of `parts`."""
    decaying = {
        name: w for name, w in model.fit.parameters.items() if name[-1] in "dh" and "/" in name and ":" not in name
    }
    weights = [w for name, w in decaying.items() if all(part in name for part in parts)]
    assert weights, f"no component is named {parts}"
    return sum(weights) * model.calendar.factors.mean()


def day_of_totals(model, start):
    forecaster = Forecaster(model)
    return np.array([forecaster.expected(np.datetime64(start + h * HOUR, "s")).sum() for h in range(24)])


@pytest.fixture
def year():
    return town.model(end=town.END)


def test_the_fit_recovers_the_simulated_process(year):
    assert year.fit.converged
    assert offspring(year, "burglary/") == pytest.approx(town.CITY.branching_ratio, abs=0.05)
    assert offspring(year, "burglary/near/7d") > 0.6 * offspring(year, "burglary/")
    assert offspring(year, "noise") < 0.03
    assert year.fit.type_shares["theft"] > 0.3
    daily = year.calendar.factors.reshape(7, 24).mean(0)
    truth = 1 + town.CITY.daily_swing * np.cos(2 * np.pi * (np.arange(24) - 20) / 24)
    np.testing.assert_allclose(daily / daily.mean(), truth, atol=0.15)


def test_no_triggering_is_found_where_there_is_none():
    incidents = replace(town.CITY, branching_ratio=0).simulate(town.START, town.END, seed=2)
    assert offspring(town.fit(incidents, end=town.END), "burglary/", "/7d") < 0.04


def test_tied_times_and_repeated_rows_do_not_pose_as_triggering(year):
    incidents = town.incidents()
    rounded = town.changed(incidents, time=incidents.time // HOUR * HOUR)
    model = town.fit(Incidents.joined([rounded, rounded[::3]]), end=town.END)
    assert model.fit.converged
    assert offspring(model, "burglary/cell") < offspring(year, "burglary/cell") + 0.03
    assert offspring(model, "burglary/near/") == pytest.approx(offspring(year, "burglary/near/"), abs=0.06)


def test_dates_without_times_give_no_peak_at_midnight():
    incidents = town.incidents()
    zone = town.CITY.timezone
    model = town.fit(town.changed(incidents, time=from_local(to_local(incidents.time, zone) // DAY * DAY, zone)))
    totals = day_of_totals(model, town.SPLIT)
    assert totals.max() < 1.15 * totals.min()
    assert totals.sum() == pytest.approx(town.CITY.burglaries_per_day, rel=0.25)


def test_a_long_silence_does_not_lower_the_rate():
    incidents = town.incidents()
    outage = (incidents.time > town.START + 30 * DAY) & (incidents.time < town.START + 110 * DAY)
    model = town.fit(incidents[~outage], start=town.START - 200 * DAY)
    assert day_of_totals(model, town.SPLIT).sum() == pytest.approx(town.CITY.burglaries_per_day, rel=0.25)


def test_a_warm_start_reaches_the_same_fit_sooner():
    cold = town.model()
    warm = town.fit(town.incidents(), warm=cold)
    assert warm.fit.iterations < cold.fit.iterations
    assert warm.fit.log_likelihood == pytest.approx(cold.fit.log_likelihood, abs=0.1)


@pytest.mark.parametrize("seed", range(3))
def test_em_never_falls_and_reaches_the_optimum_of_a_general_optimiser(seed):
    rng = np.random.default_rng(seed)
    values = rng.gamma(0.3, size=(6, 400))
    counts = rng.integers(1, 4, 400)
    exposure = rng.uniform(100, 200, 6)
    result = fit_rates(values, counts.astype(float), exposure, np.full(6, 0.5))
    best = minimize(lambda x: exposure @ np.exp(x) - counts @ np.log(np.exp(x) @ values) - 0.5 * x.sum(), np.zeros(6))
    assert result.converged
    assert np.diff(result.trace).min() > -1e-3
    np.testing.assert_allclose(result.parameters, np.exp(best.x), rtol=1e-2)


def test_em_says_when_it_has_not_converged():
    assert not run_em(lambda x: (1.01 * x, float(np.log(x).sum())), np.ones(2), 1e-9, max_iterations=9).converged


def test_the_level_follows_a_change_that_the_plain_mixture_misses():
    busier = replace(town.CITY, burglaries_per_day=24).simulate(town.SPLIT, town.SPLIT + 60 * DAY, seed=7)
    ratios = []
    for model in (town.model(), town.fit(town.incidents(), using=fit_plain_mixture)):
        walk = walk_forward(model, model.history, busier, town.SPLIT + 30 * DAY, town.SPLIT + 60 * DAY)
        ratios.append(len(walk.cells) / walk.totals.sum())
    assert ratios[0] < 1.25 < ratios[1]


def test_a_feed_that_was_off_does_not_lower_the_level():
    later = day_of_totals(town.model(), town.SPLIT + 100 * DAY)
    assert later.sum() == pytest.approx(town.CITY.burglaries_per_day, rel=0.2)


def test_a_fit_for_a_report_delay_stays_calibrated_under_it():
    training = prepare(town.incidents(), town.grid(), town.CITY.timezone, "burglary", town.START, town.SPLIT, 3 * DAY)
    model = fit_default(training)
    later = town.incidents().between(town.SPLIT, town.END)
    prompt, late = (
        walk_forward(model, model.history, later, town.SPLIT, town.SPLIT + 60 * DAY, d) for d in (0, 3 * DAY)
    )
    np.testing.assert_allclose(prompt.totals, late.totals, rtol=1e-9)
    assert late.totals.sum() == pytest.approx(len(late.cells), rel=0.1)


def test_holidays_are_used_only_where_they_differ():
    incidents = town.incidents()
    zone = town.CITY.timezone
    days = to_local(incidents.time, zone) // DAY
    dates = "2015-10-12 2015-11-11 2015-11-26 2015-12-25 2016-01-01 2016-01-18 2016-02-15 2016-05-30 2016-07-04"
    quiet = (days % 7 == 1) | np.isin(days, np.array(dates.split(), "M8[D]").astype(int))  # Fridays, and those
    plain, resting = (
        binned(prepare(some, town.grid(), zone, "burglary", town.START, town.local("2016-08-01"))).calendar
        for some in (incidents, incidents[~quiet | (np.arange(len(days)) % 9 == 0)])
    )
    assert not len(plain.holidays)
    assert resting.slots(np.array([town.local("2030-12-25T03:00")])).tolist() == [4 * 24 + 3]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"target": "Burglery"}, r"No incidents of type 'burglery'; the data has burglary \(\d,\d+\), theft"),
        ({"end": town.START + 2 * DAY}, r"Only \d+ incidents .* needs 50"),
        ({"end": town.START + 10 * DAY}, "needs 14"),
        ({"end": town.START}, "not before the end"),
    ],
)
def test_too_little_data_is_explained(options, message):
    with pytest.raises(NearcastError, match=message):
        town.fit(town.incidents(), **options)


def test_swapped_axes_are_suggested_when_nothing_is_inside():
    incidents = town.incidents()
    with pytest.raises(NearcastError, match="swapped"):
        town.fit(town.changed(incidents, lon=incidents.lat, lat=incidents.lon))
