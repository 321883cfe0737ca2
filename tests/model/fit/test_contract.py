"""What every model must do, whichever way it is fitted. The models are those of the registry."""

from dataclasses import replace

import numpy as np
import pytest

from nearcast.model import Forecaster, NearcastError
from nearcast.model.compiled.definition import model_to_bytes
from nearcast.model.compiled.model_file import model_from_bytes
from nearcast.model.data.incidents import Incidents
from nearcast.model.data.times import DAY, HOUR
from nearcast.model.evaluate.backtest import backtest
from nearcast.model.evaluate.challenge import challenge
from nearcast.model.fit.fitting import Recipe, fit_model
from nearcast.model.fit.registry import MODULES, method_named
from nearcast.model.fit.training import prepare
from nearcast.model.simulate.simulation import simulate_model
from tests.support import town
from tests.support.log import Log
from tests.support.sharing import built_once

FITTED_DAYS = 80
TESTED_DAYS = 45
SIMULATED_DAYS = 40
SIMULATIONS = 8
STANDARD_ERRORS = 3

TRIALS = {
    f"{name} {number}" if number else name: (name, options)
    for name in MODULES
    for number, options in enumerate(method_named(name).trials)
}
every_model = pytest.mark.parametrize("trial", TRIALS)


def fit(trial, incidents):
    start = town.SPLIT - FITTED_DAYS * DAY
    training = prepare(incidents, town.grid(), town.CITY.timezone, "burglary", start, town.SPLIT)
    return fit_model(training, Recipe.checked(*TRIALS[trial]))


@built_once
def fitted(trial):
    return fit(trial, town.incidents())


@built_once
def scores_of(trial):
    return backtest(fitted(trial).model, town.incidents(), end=town.SPLIT + TESTED_DAYS * DAY).scores[0]


def standard_error_of_a_ratio_of_rates():
    """A model takes its rate from the fitted days, so observed over expected has the noise of both periods.

    Incidents come in clusters, so the noise is measured between whole weeks, and not taken to be Poisson's.
    """
    times = town.incidents().with_types(["burglary"]).time
    weekly = np.bincount((times - town.START) // (7 * DAY))[:-1]
    return np.std(weekly / weekly.mean(), ddof=1) * np.sqrt(7 / FITTED_DAYS + 7 / TESTED_DAYS)


def added_a_day_after_a_burglary(model):
    """What one more burglary in the centre of the town adds to each cell's forecast a day later, by triggering."""
    decaying = tuple(layer for layer in model.layers if layer.decay_days is not None and not layer.factor)
    model = replace(model, layers=decaying, powers=(1,), level=None, sharpening=None, old_counts=None)
    forecasters = Forecaster(model), Forecaster(model)
    town.observe(forecasters[1], Incidents.of([town.SPLIT], [town.CITY.lon], [town.CITY.lat], ["burglary"]))
    without, with_it = (forecaster.expected(np.datetime64(town.SPLIT + DAY, "s")) for forecaster in forecasters)
    return with_it - without


@every_model
def test_it_converges_and_its_file_gives_the_same_positive_forecasts(trial):
    model = fitted(trial).model
    start = np.datetime64(town.SPLIT, "s")
    loaded = model_from_bytes(model_to_bytes(model))
    assert model.fit.fault is None
    assert Recipe.of(loaded).options == Recipe.checked(*TRIALS[trial]).options
    assert (Forecaster(loaded).expected(start) == Forecaster(model).expected(start)).all()
    assert Forecaster(loaded).expected(start).min() > 0


@every_model
def test_it_is_served_as_the_direct_sum_through_a_restart(trial):
    model = fitted(trial).model
    feed = town.feed(30)
    log = Log().release(model).send(feed[:20]).restart().send(feed)
    town.assert_match_library(log.forecasts, model, feed)
    town.assert_match_facts(log.forecasts[-1:], model, Incidents.joined([model.history, feed]))


@every_model
def test_its_backtest_is_calibrated_and_beats_a_flat_map(trial):
    scores = scores_of(trial)
    assert abs(np.log(scores.observed_over_expected.estimate)) < STANDARD_ERRORS * standard_error_of_a_ratio_of_rates()
    assert scores.gain_nats_per_incident.low > 0.1


@every_model
def test_a_refit_follows_the_same_recipe(trial):
    model = fitted(trial).model
    result = challenge(model, town.incidents(), town.SPLIT + 30 * DAY, 14 * DAY, 60 * DAY)
    assert (result.candidate.name, result.candidate.recipe, result.candidate.types) == (
        model.name,
        model.recipe,
        model.types,
    )
    assert scores_of(trial).gain_nats_per_incident.low + result.gain.low > 0, "it still beats a flat map"


@every_model
def test_tied_times_and_repeated_rows_do_not_collapse_it(trial):
    rounded = town.changed(town.incidents(), time=town.incidents().time // HOUR * HOUR)
    model = fit(trial, Incidents.joined([rounded, rounded[::5]])).model
    assert model.fit.fault is None
    # A trigger that collapsed would be spent within the hour, or would stay in its own cell.
    spoiled, clean = map(added_a_day_after_a_burglary, (model, fitted(trial).model))
    assert spoiled.sum() >= 0.5 * clean.sum()
    assert spoiled.max() <= 2 * clean.max()
    assert clean.sum() > 0 or not model.layers
    if method_named(TRIALS[trial][0]).declusters:
        assert model.fit.parameters["decay_days"] > 1


@every_model
def test_its_simulation_is_seeded_and_has_the_rate_of_the_data(trial):
    model = fitted(trial).model
    first, again, other = (simulate_model(model, model.end, model.end + 3 * DAY, seed) for seed in (0, 0, 1))
    assert first.rows.tolist() == again.rows.tolist() != other.rows.tolist()
    runs = [simulate_model(model, model.end, model.end + SIMULATED_DAYS * DAY, seed) for seed in range(SIMULATIONS)]
    assert all((model.grid.cell_of(run.lon, run.lat) >= 0).all() for run in runs)
    # The fitted period could have been a few more of these runs.
    rates = [run.type_counts()["burglary"] / SIMULATED_DAYS for run in runs]
    standard_error = np.std(rates, ddof=1) * np.sqrt(SIMULATED_DAYS / FITTED_DAYS + 1 / SIMULATIONS)
    assert abs(model.fit.incidents / FITTED_DAYS - np.mean(rates)) < STANDARD_ERRORS * standard_error


@pytest.mark.parametrize("trial", [trial for trial, (name, _) in TRIALS.items() if method_named(name).declusters])
def test_its_declustering_gives_probabilities_and_earlier_parents(trial):
    model = fitted(trial).model
    found = fitted(trial).declustering
    time_of = dict(model.history.rows[["key", "time"]].tolist())
    assert len(found.keys) == model.fit.incidents
    assert (found.background > 0).all()
    assert (found.background + found.parent_chance <= 1 + 1e-6).all()
    some = found.parent_chance > 0
    assert all(
        time_of[p] < time_of[c]
        for c, p in zip(found.keys[some].tolist(), found.parent_keys[some].tolist(), strict=True)
    )
    assert some.mean() > 0.5


@pytest.mark.parametrize(
    ("name", "given", "message"),
    [
        ("hawkes", {}, "Choose from: default, reinhart"),
        ("mohler", {"distance": "manhattan"}, "Those of mohler are: neighbours"),
        ("gilmour-higham", {"neighbours": "many"}, "Bad option neighbours"),
        ("reinhart", {"covariates": "income"}, "chooses from a file. Name it with"),
    ],
)
def test_bad_recipes_are_explained(name, given, message):
    with pytest.raises(NearcastError, match=message):
        Recipe.checked(name, given)


def test_an_explosive_model_is_not_published(stack):
    model = fitted("reinhart").model
    with pytest.raises(NearcastError, match="is explosive"):
        stack.store.publish(replace(model, fit=replace(model.fit, explosive=True)), "town")


def test_a_real_worker_swaps_between_all_of_them(stack):
    stack.serve("--clock", "event")
    done = 0
    for number, trial in enumerate(TRIALS, 1):
        feed = town.feed(12 * number)
        model = fitted(trial).model
        stack.store.publish(model, "town")
        stack.send("town", feed)
        town.assert_match_library(stack.forecasts(town.hours_in(feed))[done:], model, feed)
        done = town.hours_in(feed)
