"""The hours between the end of the records and a forecast are unknown, and not quiet."""

from dataclasses import replace

import numpy as np
import pytest

from nearcast.model import Forecaster
from nearcast.model.data.incidents import Incidents
from nearcast.model.data.times import DAY, HOUR
from nearcast.model.engine.engine import Engine
from nearcast.model.engine.gaps import records_end
from tests.support import delayed, town
from tests.support.random_model import T0, random_model

NOTHING = Incidents.joined([])


def engine_of(model):
    engine = Engine(model)
    engine.add(model.history)
    return engine


def stable(model):
    return replace(model, layers=tuple(replace(layer, weights=layer.weights / 10) for layer in model.layers))


MODELS = {
    "fitted": lambda: town.model(cell_m=150),
    "late reports": lambda: delayed.model(delayed.slowly),
    "linear": lambda: stable(random_model(np.random.default_rng(0), product=False)),
    "report delay": lambda: random_model(np.random.default_rng(1), delay_s=12 * HOUR),
}


@pytest.mark.parametrize("name", MODELS)
def test_a_forecast_after_a_gap_is_the_end_of_an_outlook(name):
    model = MODELS[name]()
    for gap, hours in ((1, 1), (32, 1), (32, 8)):
        before, whole = engine_of(model).outlooks(model.end, [gap, gap + hours])
        later = engine_of(model).expected(model.end + gap * HOUR, hours, model.end)
        np.testing.assert_allclose(later, whole.expected - before.expected, rtol=1e-9)
    assert engine_of(model).expected(model.end + 32 * HOUR, 8).sum() < 0.97 * later.sum()


@pytest.mark.parametrize("name", MODELS)
def test_an_engine_that_steps_through_a_gap_agrees_with_a_new_one(name):
    model = MODELS[name]()
    running = engine_of(model)
    for gap in range(1, 30):
        start = model.end + gap * HOUR
        hourly, shift = running.surface(start, model.end), running.expected(start, 8, model.end)
        if gap % 7 == 1:
            cells = np.arange(5)
            fresh = engine_of(model).surface(start, model.end)
            np.testing.assert_array_equal(hourly.expected, fresh.expected)
            np.testing.assert_array_equal(hourly.chronic(cells), fresh.chronic(cells))
            np.testing.assert_array_equal(shift, engine_of(model).expected(start, 8, model.end))


def test_a_gap_leaves_nothing_behind_once_its_incidents_come():
    model = town.model(cell_m=150)
    start = model.end + 40 * HOUR
    waited, told = engine_of(model), engine_of(model)
    waited.expected(start - HOUR, 1, model.end)
    for engine in (waited, told):
        engine.add(town.incidents().between(model.end, start))
    np.testing.assert_allclose(waited.expected(start, 3), told.expected(start, 3), rtol=1e-12)


def test_a_gap_of_years_is_quick_and_has_the_calendar_of_the_start():
    model = random_model(np.random.default_rng(2))
    model = replace(model, level=replace(model.level, weights=0 * model.level.weights, usual_inputs=np.zeros(3)))
    start = T0 + 1000 * DAY + 5 * HOUR
    future, lead = engine_of(model).future(start, 24, T0)
    assert lead <= 31 * 24
    expected = model.level.constant * model.calendar.factors_at(start + HOUR * np.arange(24))
    np.testing.assert_allclose(future.totals(lead, 24), expected)


def test_a_forecaster_takes_silence_as_quiet_unless_it_is_told_otherwise():
    model = town.model(cell_m=150)
    end, start = np.array([model.end, model.end + 32 * HOUR], "M8[s]")
    told = Forecaster(model).expected(start, 8, known_until=end)
    np.testing.assert_allclose(told, engine_of(model).expected(model.end + 32 * HOUR, 8, model.end))
    assert Forecaster(model).expected(start, 8).sum() < 0.97 * told.sum()


def test_where_records_end():
    model = town.model(cell_m=150)
    later = town.incidents().between(model.end, model.end + 5 * DAY)
    start = model.end + 3 * DAY
    cut = later.between(0, model.end + DAY)
    last_hour = (int(cut.time.max()) // HOUR + 1) * HOUR
    assert records_end(model, NOTHING, model.end) == model.end
    assert records_end(model, NOTHING, start) == model.end
    assert records_end(model, cut, start) == last_hour
    assert records_end(model, cut, last_hour + HOUR) == last_hour + HOUR, "an hour without an incident is ordinary"
    assert records_end(model, later, start) == start
    resumed = Incidents.joined([cut, later.between(start, start + DAY)])
    assert records_end(model, resumed, start) == start, "the file goes on, so its silence was quiet"
    mistyped = Incidents.joined([cut, town.changed(cut[:1], time=start + 365 * DAY)])
    assert records_end(model, mistyped, start) == last_hour
    # An old export that is read only now shows nothing about the days since.
    assert records_end(model, town.changed(cut, reported=start - HOUR), start) <= last_hour + 3 * HOUR
    # Nor does a fit that was told to end days after its file.
    assert records_end(replace(model, end=start), NOTHING, start) <= model.end + 3 * HOUR


def test_a_nightly_batch_is_known_until_it_came():
    """Such a model expects the night's incidents to be missing. An earlier end would count the last batch twice."""
    model = delayed.model(delayed.nightly)
    came = town.local("2016-03-12T06:00")
    incidents = delayed.incidents(delayed.nightly)
    known = incidents[(incidents.reported <= came) & (incidents.time >= model.start)]
    assert known.time.max() < came - 5 * HOUR
    assert records_end(model, known, came + 2 * DAY) == came + HOUR
