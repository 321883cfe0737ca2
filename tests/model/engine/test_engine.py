from dataclasses import replace
from unittest.mock import Mock

import numpy as np
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st

from nearcast.model import Forecaster, NearcastError
from nearcast.model.data import threads
from nearcast.model.data.arrays import top_cells
from nearcast.model.data.grid import grid_over
from nearcast.model.data.incidents import Incidents
from nearcast.model.data.times import DAY, HOUR
from nearcast.model.engine.engine import Engine
from nearcast.model.engine.readout import exp_of, log_of
from tests.support import town
from tests.support.direct import direct_sum
from tests.support.random_model import T0, random_incidents, random_model
from tests.support.town import hotspots

seeds = st.integers(0, 2**32)


def at(seconds):
    return np.datetime64(int(seconds), "s")


@given(
    seeds,
    st.sampled_from(["America/Chicago", "Asia/Kathmandu", "Australia/Lord_Howe"]),
    st.booleans(),
    st.sampled_from([0, DAY]),
)
def test_the_recursion_matches_a_direct_sum_with_late_and_early_incidents(seed, timezone, product, delay_s):
    rng = np.random.default_rng(seed)
    model = random_model(rng, timezone, product, delay_s)
    forecaster = Forecaster(model)
    seen = model.history
    for start in np.sort(rng.integers(T0, T0 + 60 * DAY, 4)).tolist():
        batch = random_incidents(rng, rng.integers(40), max(start - 20 * DAY, model.start), start + DAY)
        town.observe(forecaster, batch)
        seen = Incidents.joined([seen, batch])
        np.testing.assert_allclose(forecaster.expected(at(start)), direct_sum(model, seen, start), rtol=1e-9)


def test_the_recursion_still_matches_after_ten_years():
    rng = np.random.default_rng(10)
    model = random_model(rng)
    forecaster = Forecaster(model)
    parts = [model.history]
    for day in range(3653):
        parts.append(random_incidents(rng, 6, T0 + day * DAY, T0 + (day + 1) * DAY))
        town.observe(forecaster, parts[-1])
        surface = forecaster.expected(at(T0 + (day + 1) * DAY))
    everything = Incidents.joined(parts)
    np.testing.assert_allclose(surface, direct_sum(model, everything, T0 + 3653 * DAY), rtol=1e-9)
    silent = T0 + 100 * 365 * DAY
    np.testing.assert_allclose(forecaster.expected(at(silent)), direct_sum(model, everything, silent), rtol=1e-9)


@given(seeds)
def test_a_retraction_undoes_its_incident(seed):
    rng = np.random.default_rng(seed)
    model = random_model(rng)
    kept, withdrawn = (random_incidents(rng, 30, T0, T0 + 5 * DAY) for _ in range(2))
    engine = Engine(model)
    engine.add(kept)
    engine.add(withdrawn)
    engine.expected(T0 + 3 * DAY)
    engine.add(withdrawn, -1)
    np.testing.assert_allclose(engine.expected(T0 + 5 * DAY), direct_sum(model, kept, T0 + 5 * DAY), rtol=1e-8)


def test_the_recent_share_is_what_the_decaying_layers_add():
    model = random_model(np.random.default_rng(3), product=False)
    engine = Engine(model)
    engine.add(model.history)
    top = hotspots(engine, T0, 10)
    chronic = direct_sum(replace(model, layers=model.layers[3:]), model.history, T0)
    np.testing.assert_allclose(top.recent_share, 1 - chronic[top.cells] / top.expected, atol=1e-9)


@given(seeds, st.integers(1, 60) | st.integers(1, 3000))
def test_top_cells_are_those_of_a_stable_sort(seed, count):
    surface = np.random.default_rng(seed).integers(0, 500, 2500).astype(float)
    assert top_cells(surface, count).tolist() == np.argsort(-surface, kind="stable")[:count].tolist()


@pytest.mark.parametrize("unit", ["m", "s", "ms", "ns"])
def test_times_of_any_unit_and_types_of_any_case_give_the_same_forecast(unit):
    model = town.model()
    time = town.SPLIT + 600
    forecaster = Forecaster(model)
    times = np.array([at(time)] * 4).astype(f"datetime64[{unit}]")
    lon = [town.CITY.lon, town.CITY.lon, 0, np.nan]
    types = [" Burglary", "arson", "burglary", "burglary"]
    forecaster.observe(times, lon, [town.CITY.lat] * 4, np.array(types, object))
    forecaster.observe(times[:0], [], [], [])
    facts = Incidents.joined([model.history, Incidents.of([time], [town.CITY.lon], [town.CITY.lat], ["burglary"])])
    start = town.SPLIT + HOUR
    surface = forecaster.expected(at(start).astype(f"datetime64[{unit}]"))
    np.testing.assert_allclose(surface, direct_sum(model, facts, start), rtol=1e-9)
    assert surface.min() > 0


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda f: f.observe([1.5e9], [0], [0], ["a"]), "datetime64"),
        (lambda f: f.observe(np.array(["NaT"], "M8[s]"), [0], [0], ["a"]), "NaT"),
        (lambda f: f.observe([at(T0)], [0, 1], [0], ["a"]), "one entry for each"),
        (lambda f: f.expected(at(T0 - 9 * DAY)), "in order"),
    ],
)
def test_misuse_is_explained(call, message):
    with pytest.raises(NearcastError, match=message):
        call(Forecaster(random_model(np.random.default_rng(0))))


@given(st.floats(-299, 299))
def test_the_vectorised_log_and_exp_agree_with_the_c_library(x):
    assert exp_of(x) == pytest.approx(np.exp(x), rel=1e-13, abs=0)
    assert log_of(np.exp(x)) == pytest.approx(x, rel=0, abs=1e-13)


def test_a_large_grid_and_batch_are_shared_among_threads_with_the_same_result(monkeypatch):
    monkeypatch.setattr(threads, "CORES", 2)
    monkeypatch.setattr(threads, "_pool_of", pool_of := Mock(wraps=threads._pool_of))
    rng = np.random.default_rng(5)
    grid = grid_over(shapely.Point(10, 50).buffer(0.013), 10)
    model = replace(random_model(rng), grid=grid, background=np.full(len(grid), 1e-7))
    incidents = random_incidents(rng, 5000, T0 - 9 * DAY, T0)
    engine = Engine(model)
    engine.add(incidents)
    np.testing.assert_allclose(engine.expected(T0), direct_sum(model, incidents, T0), rtol=1e-9)
    assert pool_of.called
