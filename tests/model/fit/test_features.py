from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import approx_fprime

from nearcast.model.compiled.guards import Guards
from nearcast.model.data.times import DAY, HOUR
from nearcast.model.engine.engine import Engine
from nearcast.model.fit.default.bins import bin_incidents
from nearcast.model.fit.default.case_control import draw_sample
from nearcast.model.fit.default.corrections import FACTORS, column_values, correction_layers, prior, terms_for
from nearcast.model.fit.default.features import PERMANENT, TIME_OF_DAY, Features, memories_for
from nearcast.model.fit.default.method import stencils_for
from nearcast.model.fit.default.shares import Shares
from nearcast.model.fit.training import prepare
from tests.support import town
from tests.support.numpy_fit import NumpyFeatures, NumpyShares

STENCILS = stencils_for(75)


def training_until(end, cell_m=75, delay_s=0):
    return prepare(town.incidents(), town.grid(cell_m), town.CITY.timezone, "burglary", town.START, end, delay_s)


def bins_of(training):
    return bin_incidents(training, training.calendar)


@pytest.mark.parametrize("spread", STENCILS)
def test_the_sweep_agrees_with_sums_over_pairs(spread):
    bins = bins_of(training_until(town.END))
    rng = np.random.default_rng(0)
    queries = np.sort(rng.integers(len(bins.hourly), size=500)), rng.integers(len(bins.grid), size=500)
    fast, slow = (type_index(bins, STENCILS, *queries).raw_sums(0, spread) for type_index in (Features, NumpyFeatures))
    np.testing.assert_allclose(fast, slow, rtol=1e-5, atol=1e-11)
    assert slow.max(0)[1:].min() > 1e-4


@pytest.mark.parametrize("memory", ["1d", PERMANENT, TIME_OF_DAY])
def test_a_components_exposure_is_its_sum_over_every_cell_and_hour(memory):
    training = training_until(town.START + 20 * DAY, 300, delay_s=5 * HOUR)
    training = replace(training, calendar=replace(training.calendar, factors=np.linspace(0.5, 1.5, 168)))
    hours, cells = np.divmod(np.arange(len(training.recorded) * len(training.grid)), len(training.grid))
    features = Features(bins_of(training), STENCILS, hours, cells)
    features.compute([(1, "near")])
    total = features.values[1, "near", memory] @ features.hourly[hours]
    assert features.exposure(1, "near", memory) == pytest.approx(total, rel=1e-5)


@pytest.fixture(scope="module")
def problem():
    bins = bins_of(training_until(town.END))
    sample = draw_sample(bins)
    terms = terms_for(3, memories_for(bins))
    features = Features(bins, STENCILS, sample.hours, sample.cells)
    features.compute((type_index, term.spread) for term in terms for type_index in term.type_indices)
    mean = np.concatenate([prior(features, terms)[0], np.log(np.abs(list(FACTORS.values())))])
    return features, sample, terms, mean + np.random.default_rng(0).normal(0, 0.3, len(mean))


def test_the_gradient_agrees_with_numpy_and_with_differences(problem):
    features, sample, terms, point = problem
    rates = 1e-3 + features.values[1, "cell", PERMANENT].astype(float)
    fast, slow = (type_index(features, sample, terms, rates) for type_index in (Shares, NumpyShares))
    value, gradient = fast.evaluate(point)
    assert value == pytest.approx(slow.evaluate(point)[0], rel=1e-6)
    np.testing.assert_allclose(gradient, slow.evaluate(point)[1], rtol=1e-3, atol=1e-2)
    differences = [approx_fprime(point, lambda x: fast.evaluate(x)[0], step) for step in (0.01, -0.01)]
    np.testing.assert_allclose(gradient, np.mean(differences, 0), rtol=2e-3, atol=0.05)


def test_the_controls_estimate_a_sum_over_the_grid(problem):
    features, sample, *_ = problem
    surface = features.bins.counts_by_cell + 0.1
    estimates = np.bincount(sample.strata, sample.weights * surface[sample.cells])
    assert estimates.mean() == pytest.approx(surface.sum(), rel=0.02)


def test_the_engine_serves_the_factors_that_the_fit_evaluated(problem):
    features, _, terms, point = problem
    training = training_until(town.END)
    cells = np.arange(len(features.bins.grid))
    hour = len(training.recorded) - 1
    assert training.history.time.max() < training.end
    quiet = training.history[training.history.time < training.end - HOUR]
    training = replace(training, history=quiet, cells=training.cells[: len(quiet)])
    last = Features(bins_of(training), STENCILS, np.full(len(cells), hour), cells)
    last.compute((type_index, term.spread) for term in terms for type_index in term.type_indices)
    weights = np.exp(point[: len(terms)])
    expected = np.ones((len(FACTORS), len(cells)))
    for term, weight in zip(terms, weights, strict=True):
        if last.part_of_hour[hour] in term.parts:
            expected[list(FACTORS).index(term.factor)] += weight * column_values(last, *term.column)
    powers = np.array(list(FACTORS.values()))
    shape = np.prod(expected ** powers[:, None], axis=0)

    layers = tuple(correction_layers(last, terms, weights))
    engine = Engine(
        replace(town.model(end=town.END), layers=layers, powers=tuple(powers), guards=Guards(), sharpening=None)
    )
    engine.add(quiet)
    served = engine.expected(training.end - HOUR)
    np.testing.assert_allclose(served / served.sum(), shape / shape.sum(), rtol=1e-3)
