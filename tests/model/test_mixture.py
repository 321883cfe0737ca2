from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import minimize

from nearcast.model import Forecaster, NearcastError
from nearcast.model.em import run_em
from nearcast.model.features import Features, Memory
from nearcast.model.incidents import Incidents
from nearcast.model.mixture import PERMANENT, Likelihood
from nearcast.model.stencils import gaussian_stencil
from nearcast.model.times import DAY, HOUR, from_local, to_local
from nearcast.model.training import prepare
from tests.support import town


def offspring(model, *parts):
    """The branching ratio of the components whose names hold all of `parts`."""
    decaying = {name: w for name, w in model.fit.parameters.items() if name[-1] == "d" and name != "background"}
    return sum(w for name, w in decaying.items() if all(part in name for part in parts)) * model.calendar.factors.mean()


def day_of_totals(model, start):
    forecaster = Forecaster(model)
    return np.array([forecaster.expected(np.datetime64(start + h * HOUR, "s")).sum() for h in range(24)])


@pytest.fixture(scope="module")
def year():
    return town.model(end=town.END)


def test_the_fit_recovers_the_simulated_process(year):
    assert year.fit.converged
    assert offspring(year, "burglary/75m/7d") == pytest.approx(town.CITY.branching_ratio, abs=0.06)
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
    assert offspring(model, "burglary/75m/7d") == pytest.approx(offspring(year, "burglary/75m/7d"), abs=0.06)


def test_dates_without_times_give_no_peak_at_midnight():
    incidents, zone = town.incidents(), town.CITY.timezone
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
    counts = rng.multinomial(400, np.full(168, 1 / 168)).astype(float)
    likelihood = Likelihood(rng.gamma(0.3, size=(400, 6)), rng.uniform(1, 2, (168, 6)), counts, np.ones(168), 5.0)
    result = run_em(likelihood.step, np.ones(174), 1e-9)
    best = minimize(lambda x: -likelihood.step(np.exp(x))[1], np.zeros(174), method="L-BFGS-B", options={"maxfun": 1e5})
    assert result.converged
    assert np.diff(result.trace).min() > -1e-9
    assert result.trace[-1] == pytest.approx(-best.fun, abs=1e-2)
    assert not run_em(likelihood.step, np.ones(174), 1e-9, max_iterations=2).converged


@pytest.mark.parametrize("memory", [Memory("1d", 1), PERMANENT, Memory("halves", dayparts=(0xFFF, 0xFFF000))])
def test_a_components_total_is_its_sum_over_the_grid(memory):
    training = prepare(town.incidents(), town.grid(), town.CITY.timezone, "burglary", town.START, town.SPLIT)
    hours, cells = np.array([0, 5, 700, 2001, 3800]), np.arange(len(training.grid))
    features = Features(training, (gaussian_stencil(250, 75),), np.repeat(hours, len(cells)), np.tile(cells, 5))
    values, totals = features.component(1, 0, memory)
    np.testing.assert_allclose(values.reshape(5, -1).sum(1), totals[hours], rtol=1e-9)
    assert totals[hours].max() > 0.5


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
