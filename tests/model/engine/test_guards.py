"""The guards against spoiled records are exact, whatever the order in which reports come and go."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nearcast.model.compiled import archive
from nearcast.model.compiled.calendar import DefaultTimes
from nearcast.model.compiled.guards import Guards, Turnover
from nearcast.model.data.incidents import Incidents
from nearcast.model.data.thin_days import runs_of, thin_days
from nearcast.model.data.times import DAY, HOUR
from nearcast.model.engine.attribution import Attribution
from nearcast.model.engine.engine import Engine
from tests.support.direct import direct_sum
from tests.support.direct_guards import thin_runs
from tests.support.random_model import GRID, T0, random_incidents, random_model

seeds = st.integers(0, 2**32)
END = T0 + 120 * DAY


def guarded(rng, delay_s=0):
    model = random_model(rng, delay_s=delay_s)
    defaults = DefaultTimes(np.array([0, 12 * HOUR]), np.array([0.1, 0.5]), np.full(24, 1 / 24))
    level = replace(model.level, usual_rates=np.array([0.2, 0.1]))
    guards = Guards(int(rng.integers(1, 4)), True, Turnover(ages_days=2.0 ** np.arange(7)))
    return replace(model, calendar=replace(model.calendar, default_times=defaults), level=level, guards=guards)


def in_cell(cell, times):
    lon, lat = GRID.centres(np.full(len(times), cell))
    return Incidents.of(times, lon, lat, ["a"] * len(times))


def spoiled(rng):
    """A place closes, one opens, one does both, some events have many rows, and ten days are a trickle."""
    parts = [random_incidents(rng, 1500, T0, END)]
    for cell, first, last in ((5, 0, 80), (30, 90, 120), (60, 70, 95)):
        parts.append(in_cell(cell, rng.integers(T0 + first * DAY, T0 + last * DAY, last - first)))
    parts += [
        in_cell(rng.integers(len(GRID)), time + rng.integers(3, size=9) * 600) for time in rng.integers(T0, END, 20)
    ]
    rows = Incidents.joined(parts)
    lost = rng.integers(T0 + 60 * DAY, END)
    return rows[(np.abs(rows.time - lost) > 5 * DAY) | (rng.random(len(rows)) < 0.1)]


@settings(max_examples=12)
@given(seeds, st.sampled_from([0, DAY]))
def test_late_and_withdrawn_reports_and_restarts_end_as_a_direct_sum(seed, delay_s):
    rng = np.random.default_rng(seed)
    model = guarded(rng, delay_s)
    rows = spoiled(rng)
    starts = np.sort(rng.integers(T0 + 70 * DAY, END, 3)).tolist()
    comes = np.searchsorted(starts, rows.time + rng.exponential(8 * DAY, len(rows)) - 2 * DAY)
    goes = comes + rng.integers(8, size=len(rows))
    engine = Engine(model)
    for step, start in enumerate(starts):
        engine.add(rows[comes == step])
        engine.add(rows[goes == step], -1)
        standing = rows[(comes <= step) & (goes > step)]
        np.testing.assert_allclose(engine.expected(start), direct_sum(model, standing, start), rtol=1e-7)
        stored = archive.unpack("test", 1, archive.pack("test", 1, engine.snapshot()))
        engine = Engine(model)
        engine.restore(stored)


def test_old_rows_can_be_taken_back_after_they_are_forgotten():
    rng = np.random.default_rng(1)
    model = guarded(rng)
    rows = spoiled(rng)
    engine = Engine(model)
    engine.add(rows)
    engine.advance(END)
    remembered = len(engine.snapshot()["events"])
    engine.forget_before(END)
    assert len(engine.snapshot()["events"]) < remembered / 4
    engine.add(rows[::2], -1)
    np.testing.assert_allclose(engine.expected(END + DAY), direct_sum(model, rows[1::2], END + DAY), rtol=1e-7)


def test_outlooks_and_explanations_follow_the_guards():
    rng = np.random.default_rng(2)
    model = guarded(rng, delay_s=6 * HOUR)
    rows = spoiled(rng)
    days = []
    for copies in (3, 40):
        engine = Engine(model)
        engine.add(
            facts := Incidents.joined([rows, in_cell(9, [END - HOUR] * copies), in_cell(7, [END - 9 * HOUR] * copies)])
        )
        first, day = engine.outlooks(END, [1, 24])
        np.testing.assert_allclose(first.expected, direct_sum(model, facts, END), rtol=1e-7)
        days.append(day.expected)
        cells = np.array([5, 7, 30])
        shares = [Attribution(model, facts).of(cell, END).recent_share for cell in cells]
        assert engine.surface(END).at(cells).recent_share == pytest.approx(shares, abs=1e-6)
    np.testing.assert_allclose(*days, rtol=1e-9)


@given(seeds)
def test_thin_days_are_the_best_of_all_runs(seed):
    rng = np.random.default_rng(seed)
    usual = np.full(60, rng.choice([2.1, 8.3, 40.7]))
    counts = rng.poisson(usual * np.repeat(rng.choice([0.05, 0.3, 1], 10), 6)).astype(float)
    assert runs_of(thin_days(counts, usual)) == thin_runs(counts, usual)
