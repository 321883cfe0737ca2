"""Old years as counts."""

from dataclasses import replace

import numpy as np
import pytest

from nearcast.model.compiled.definition import model_to_bytes
from nearcast.model.compiled.model_file import model_from_bytes
from nearcast.model.data.incidents import Incidents
from nearcast.model.data.times import DAY, HOUR
from nearcast.model.engine.attribution import Attribution
from nearcast.model.engine.engine import Engine
from nearcast.model.evaluate.backtest import backtest
from nearcast.model.evaluate.challenge import challenge
from nearcast.model.evaluate.walk import walk_forward
from nearcast.model.fit.default import folding
from nearcast.model.fit.default.bins import bin_incidents
from nearcast.model.fit.default.features import Features
from nearcast.model.fit.default.method import stencils_for
from nearcast.model.fit.training import prepare
from tests.support import town
from tests.support.direct import direct_sum
from tests.support.log import Log
from tests.support.sharing import built_once

START = town.local("2012-01-01")
SPLIT = town.local("2016-01-01")
END = SPLIT + 120 * DAY


@pytest.fixture(autouse=True)
def a_year_is_enough(monkeypatch):
    monkeypatch.setattr(folding, "ENOUGH_INCIDENTS", 1000)


@built_once
def incidents():
    return town.CITY.simulate(START, END, seed=3)


@built_once
def model():
    return model_from_bytes(model_to_bytes(town.fit(incidents(), start=START, end=SPLIT)))


def test_the_counts_are_the_old_incidents_discounted_and_none_is_kept_singly():
    assert model().start == SPLIT - 365 * DAY == model().history.time.min() // HOUR * HOUR
    old = model().counted(incidents()).between(START, model().start).with_types(["burglary"])
    wanted = np.bincount(
        town.grid().cell_of(old.lon, old.lat), np.exp((old.time - model().start) / folding.DISCOUNT_S), len(town.grid())
    )
    np.testing.assert_allclose(model().old_counts.by_cell(0), wanted, rtol=2e-3)


def test_few_incidents_are_kept_longer(monkeypatch):
    monkeypatch.undo()
    training = prepare(incidents(), town.grid(), town.CITY.timezone, "burglary", START, SPLIT)
    assert folding.folded(training).old_counts is None


def test_the_stream_and_the_explanations_agree_with_the_direct_sum():
    feed = incidents().between(SPLIT, SPLIT + 8 * HOUR)
    facts = Incidents.joined([model().history, feed])
    log = Log().release(model()).send(feed[:3]).restart().send(feed[3:])
    town.assert_match_facts(log.forecasts[::3], model(), facts)
    attribution = Attribution(model(), facts)
    for cell in log.forecasts[-1]["cells"]:
        causes = attribution.of(cell["cell"], SPLIT + (len(log.forecasts) - 1) * HOUR)
        assert causes.recent_share == pytest.approx(cell["recent_share"], abs=1e-4)
    without = direct_sum(replace(model(), old_counts=None), facts, SPLIT)
    assert np.abs(direct_sum(model(), facts, SPLIT) / without - 1).max() > 0.1


@pytest.mark.parametrize("memory", ["permanent", "time_of_day"])
def test_the_fit_sees_the_maps_that_service_would_have(memory):
    training = folding.folded(prepare(incidents(), town.grid(300), town.CITY.timezone, "burglary", START, SPLIT))
    bins = bin_incidents(training, training.calendar)
    cells = np.arange(len(bins.grid))
    hours = np.arange(len(bins.hourly))
    features = Features(bins, stencils_for(300), np.repeat(hours, len(cells)), np.tile(cells, len(hours)))
    features.compute([(0, "near")])
    values = features.values[0, "near", memory].reshape(len(hours), -1)
    assert features.exposure(0, "near", memory) == pytest.approx(values.sum(dtype=float), rel=1e-5)
    weights = np.zeros((len(bins.types), len(features.stencils)))
    weights[0, 1] = 1
    alone = replace(
        town.fit(incidents(), start=START, end=SPLIT, cell_m=300),
        calendar=training.calendar,
        layers=tuple(features.layers(memory, weights)),
        background=np.full(len(cells), 1e-30),
        powers=(1,),
        level=None,
        sharpening=None,
    )
    engine = Engine(replace(alone, guards=replace(alone.guards, turnover=None)))
    engine.add(training.history)
    for hour in (0, 1000, 8003):
        np.testing.assert_allclose(engine.expected(training.start + hour * HOUR), values[hour], rtol=1e-4)


def score(model, start):
    walk = walk_forward(
        model, incidents().between(model.start, start), incidents().between(start, END), start, END, hours=1
    )
    return walk.log_likelihoods().sum() / len(walk.cells)


def test_a_refit_keeps_the_old_years_unless_a_window_is_set():
    facts = incidents().between(model().start, END)
    refitted = challenge(model(), facts, SPLIT + 80 * DAY, 14 * DAY, None).candidate
    fresh = town.fit(incidents(), start=START, end=refitted.end)
    assert refitted.start == fresh.start > model().start
    assert refitted.old_counts.start == START
    np.testing.assert_allclose(refitted.old_counts.by_cell(), fresh.old_counts.by_cell(), rtol=3e-3)
    assert score(refitted, refitted.end) == pytest.approx(score(fresh, refitted.end), abs=0.01)
    assert challenge(model(), facts, SPLIT + 80 * DAY, 14 * DAY, 200 * DAY).candidate.old_counts is None


def test_the_simple_maps_get_the_old_years_too():
    def caught(model):
        scores = backtest(model, incidents(), end=SPLIT + 10 * DAY).scores
        return {each.forecast: each.gain_nats_per_incident for each in scores}["cell counts"].estimate

    assert caught(model()) != pytest.approx(caught(replace(model(), old_counts=None)), abs=1e-3)
