"""What every model must do, whichever way it is fitted."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from nearcast.model import Forecaster, NearcastError
from nearcast.model.compiled.model_file import model_from_bytes, model_to_bytes
from nearcast.model.data.incidents import Incidents
from nearcast.model.data.times import DAY, HOUR
from nearcast.model.evaluate.backtest import backtest
from nearcast.model.evaluate.challenge import challenge
from nearcast.model.fit.fitting import Recipe, fit_model
from nearcast.model.fit.training import prepare
from nearcast.model.simulate.simulation import simulate_model
from tests.support import town
from tests.support.log import Log

RECIPES = {
    "default": {},
    "reinhart": {"indicators": "Theft"},
    "reinhart kernel": {"background": "kernel"},
    "mohler": {"reach_m": 400, "reach_days": 20},
    "zhuang-mateu": {},
    "gilmour-higham": {"reach_m": 400},
}
every_model = pytest.mark.parametrize("name", RECIPES)


def fit(name, incidents):
    training = prepare(incidents, town.grid(), town.CITY.timezone, "burglary", town.SPLIT - 80 * DAY, town.SPLIT)
    return fit_model(training, Recipe.checked(name.split()[0], RECIPES[name]))


@cache
def fitted(name):
    return fit(name, town.incidents())


@every_model
def test_it_converges_and_its_file_gives_the_same_positive_forecasts(name):
    model, start = fitted(name)[0], np.datetime64(town.SPLIT, "s")
    loaded = model_from_bytes(model_to_bytes(model))
    assert model.fit.fault is None
    assert Recipe.of(loaded).options == Recipe.checked(name.split()[0], RECIPES[name]).options
    assert (Forecaster(loaded).expected(start) == Forecaster(model).expected(start)).all()
    assert Forecaster(loaded).expected(start).min() > 0


@every_model
def test_it_is_served_as_the_direct_sum_through_a_restart(name):
    model, feed = fitted(name)[0], town.feed(30)
    log = Log().release(model).send(feed[:20]).restart().send(feed)
    town.assert_match_library(log.forecasts, model, feed)
    town.assert_match_facts(log.forecasts[-1:], model, Incidents.joined([model.history, feed]))


@every_model
def test_its_backtest_is_calibrated_and_beats_a_flat_map(name):
    scores = backtest(fitted(name)[0], town.incidents(), end=town.SPLIT + 30 * DAY).scores[0]
    assert scores.observed_over_expected.estimate == pytest.approx(1, abs=0.25)
    assert scores.gain_nats_per_incident.low > 0.1


@every_model
def test_a_refit_follows_the_same_recipe(name):
    model = fitted(name)[0]
    result = challenge(model, town.incidents(), town.SPLIT + 30 * DAY, 14 * DAY, 60 * DAY)
    assert (result.candidate.name, result.candidate.recipe, result.candidate.types) == (
        model.name,
        model.recipe,
        model.types,
    )
    assert abs(result.gain.estimate) < 0.3


@every_model
def test_tied_times_and_repeated_rows_do_not_collapse_it(name):
    rounded = town.changed(town.incidents(), time=town.incidents().time // HOUR * HOUR)
    model = fit(name, Incidents.joined([rounded, rounded[::5]]))[0]
    assert model.fit.fault is None
    assert model.fit.parameters.get("decay_days", 7) > 1
    assert model.fit.parameters.get("bandwidth_m", 75) >= 10


@every_model
def test_its_simulation_is_seeded_and_has_the_rate_of_the_data(name):
    model = fitted(name)[0]
    first, again, other = (simulate_model(model, model.end, model.end + 60 * DAY, seed) for seed in (1, 1, 2))
    assert first.rows.tolist() == again.rows.tolist() != other.rows.tolist()
    assert first.type_counts()["burglary"] / 60 == pytest.approx(model.fit.incidents / 80, rel=0.3)
    assert (model.grid.cell_of(first.lon, first.lat) >= 0).all()


@pytest.mark.parametrize("name", list(RECIPES)[1:])
def test_its_declustering_gives_probabilities_and_earlier_parents(name):
    model, found = fitted(name)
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
        ("reinhart", {"covariates": "income"}, "Name it with --covariates"),
    ],
)
def test_bad_recipes_are_explained(name, given, message):
    with pytest.raises(NearcastError, match=message):
        Recipe.checked(name, given)


def test_an_explosive_model_is_not_published(stack):
    model = fitted("reinhart")[0]
    with pytest.raises(NearcastError, match="is explosive"):
        stack.store.publish(replace(model, fit=replace(model.fit, explosive=True)), "town")


def test_a_real_worker_swaps_between_all_of_them(stack):
    stack.serve("--clock", "event")
    done = 0
    for number, name in enumerate(RECIPES, 1):
        feed, model = town.feed(12 * number), fitted(name)[0]
        stack.store.publish(model, "town")
        stack.send("town", feed)
        town.assert_match_library(stack.forecasts(town.hours_in(feed))[done:], model, feed)
        done = town.hours_in(feed)
