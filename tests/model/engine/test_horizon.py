"""Longer forecasts against the mean of simulated futures, in which incidents really happen and breed."""

from dataclasses import replace

import numpy as np
import pytest

from nearcast.model import Forecaster, NearcastError
from nearcast.model.compiled.parts import Layer
from nearcast.model.data.incidents import Incidents
from nearcast.model.data.times import DAY, HOUR
from nearcast.model.engine.engine import Engine
from tests.support import town
from tests.support.random_model import GRID, T0, random_model


def simulated(model, known, start, hours, runs):
    """Draws each hour's incidents from that hour's forecast. Returns each run's summed forecasts."""
    rng = np.random.default_rng(0)
    engine = Engine(model)
    engine.add(known)
    engine.advance(start)
    saved = engine.snapshot()
    lon, lat = model.grid.centres()
    others = model.history[model.history.rows["type_index"] != 0]
    totals = np.zeros((runs, len(model.grid)))
    for total in totals:
        engine = Engine(model)
        engine.restore(saved)
        for time in range(start, start + hours * HOUR, HOUR):
            surface = engine.expected(time)
            total += surface
            cells = np.repeat(np.arange(len(surface)), rng.poisson(surface))
            again = others[rng.integers(len(others), size=rng.poisson(len(others) * HOUR / (model.end - model.start)))]
            drawn = Incidents.of(np.zeros(len(cells)), lon[cells], lat[cells], [model.target] * len(cells))
            drawn = Incidents.joined([drawn, again])
            engine.add(town.changed(drawn, time=time + rng.integers(HOUR, size=len(drawn))))
    return totals


def check(model, known, start, hours, runs, slack):
    engine = Engine(model)
    engine.add(known)
    forecast = engine.expected(start, hours)
    totals = simulated(model, known, start, hours, runs)
    top = np.argsort(-forecast)[:10]
    for cells in (slice(None), top):
        sums = totals[:, cells].sum(1)
        assert abs(forecast[cells].sum() - sums.mean()) < 3.5 * sums.std() / runs**0.5 + slack * sums.mean()
    return forecast


@pytest.mark.parametrize(("hours", "delay_s"), [(8, 0), (24, 0), (168, 0), (48, 6 * HOUR)])
def test_a_linear_models_horizon_is_the_mean_of_its_futures(hours, delay_s):
    model = random_model(np.random.default_rng(1), product=False, delay_s=delay_s)
    layers = (Layer(np.array([[0.15, 0, 0.1], [0, 0, 0.4]]), 0.1), Layer(np.array([[0.1, 0, 0.2], [0.5, 0, 0]]), 1))
    model = replace(model, layers=layers, background=np.full(len(GRID), 1 / len(GRID)))
    burst = town.changed(model.history[np.zeros(20, int)], time=T0 - 60, lon=9.997, lat=50, type_index=0)
    known = Incidents.joined([model.history, burst])
    forecast = check(model, known, T0, hours, 12_000 // (hours + 50), slack=0.01)

    engine = Engine(model)
    engine.add(known)
    assert forecast.sum() > 1.2 * sum(engine.expected(T0 + hour * HOUR).sum() for hour in range(hours))


@pytest.mark.parametrize("hours", [8, 24, 168])
def test_the_default_models_horizon_is_close_to_the_mean_of_its_futures(hours):
    check(town.model(), town.model().history, town.SPLIT, hours, 6000 // (hours + 80), slack=0.02)


def test_a_horizon_leaves_the_state_alone():
    forecaster = Forecaster(town.model())
    start = np.datetime64(town.SPLIT, "s")
    before = forecaster.expected(start)
    assert forecaster.expected(start, hours=7 * 24).sum() == pytest.approx(7 * town.CITY.burglaries_per_day, rel=0.25)
    assert (forecaster.expected(start) == before).all()


@pytest.mark.parametrize("hours", [0, 1.5, 32 * DAY // HOUR])
def test_an_impossible_horizon_is_refused(hours):
    with pytest.raises(NearcastError, match="whole number of hours"):
        Forecaster(town.model()).expected(np.datetime64(town.SPLIT, "s"), hours)


@pytest.mark.parametrize("hour", [0, 9, 17])
def test_coarse_steps_stay_within_a_hundredth_of_hourly_ones_whatever_else_is_asked(hour):
    start = town.SPLIT + hour * HOUR
    horizons = [8, 13, 24, 100, 168]
    engines = [Engine(model) for model in (town.model(), replace(town.model(), outlook_step_hours=1))]
    for engine in engines:
        engine.add(town.incidents())
    cells = np.arange(len(town.grid()))
    for hours, coarse, hourly in zip(horizons, *(engine.outlooks(start, horizons) for engine in engines), strict=True):
        np.testing.assert_allclose(coarse.expected, hourly.expected, rtol=0.01)
        np.testing.assert_allclose(coarse.at(cells).recent_share, hourly.at(cells).recent_share, atol=0.01)
        assert coarse.expected.sum() == pytest.approx(hourly.expected.sum(), rel=1e-9)
        np.testing.assert_array_equal(engines[0].expected(start, hours), coarse.expected)
    assert not np.array_equal(coarse.expected, hourly.expected)
