"""The periods, sums and ranges of a demand forecast."""

from dataclasses import replace

import numpy as np
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import nbinom, poisson

from nearcast.model.compiled.dispersion import typical_dispersion
from nearcast.model.data.areas import Areas
from nearcast.model.data.incidents import Incidents
from nearcast.model.data.times import DAY, HOUR, to_local
from nearcast.model.engine.engine import Engine
from nearcast.model.engine.rolling import for_totals, rolling_totals
from nearcast.model.evaluate.demand_trial import score_demand, weekly_average
from nearcast.model.evaluate.period import Period
from nearcast.model.fit.default.method import fit_default
from nearcast.model.products.demand.counts import HourlyDemand, counts_of
from nearcast.model.products.demand.forecasting import OUTSIDE, BeatParts, demand_later
from nearcast.model.products.demand.periods import A_DAY, TimeSpan, period_edges, sums_between
from nearcast.model.products.demand.quantiles import count_quantiles
from nearcast.model.products.ground import Ground
from tests.support import delayed, steady, town
from tests.support.random_model import random_model
from tests.support.sharing import built_once

ZONE = town.CITY.timezone
END = steady.SPLIT + 200 * DAY


def test_quantiles_equal_scipys():
    rng = np.random.default_rng(0)
    means = 10 ** rng.uniform(-3, 5, 400)
    excess = means**2 * 10 ** rng.uniform(-4, 0.5, 400)
    shares = np.array([0.0005, 0.05, 0.5, 0.95, 0.9995])
    expected = nbinom.ppf(shares[:, None], means**2 / excess, means / (means + excess))
    np.testing.assert_allclose(count_quantiles(means, excess, shares), expected, rtol=1e-5)
    np.testing.assert_array_equal(count_quantiles(means, 0 * means, shares), poisson.ppf(shares[:, None], means))
    assert not count_quantiles(np.zeros(1), np.zeros(1), shares).any()


@settings(max_examples=150, deadline=None, derandomize=True)
@given(
    st.sampled_from(
        [
            ("America/Chicago", "2016-03-12"),
            ("America/Chicago", "2016-11-05"),
            ("Australia/Lord_Howe", "2016-10-01"),
            ("America/Sao_Paulo", "2016-10-15"),
            ("Asia/Kathmandu", "2016-01-01"),
        ]
    ),
    st.integers(0, 4 * 48),
    st.sampled_from([TimeSpan(1), TimeSpan(30), TimeSpan(168), TimeSpan(48, True), TimeSpan(168, True)]),
    st.sampled_from([TimeSpan(1), TimeSpan(5), TimeSpan(8), TimeSpan(24), A_DAY, TimeSpan(72, True)]),
)
def test_periods_tile_their_time_and_their_sums_are_those_of_its_minutes(place, quarters, length, step):
    zone, date = place
    start = town.local(date, zone) + 900 * quarters
    end = length.after(start, zone)
    edges = period_edges(start, end, step, zone, length.in_days)
    assert (edges[0], edges[-1]) == (start, end)
    assert (np.diff(edges) > 0).all()
    assert np.diff(edges).max() <= (step.hours + 1) * HOUR
    if step == A_DAY:
        days, last_days = (to_local(times, zone) // DAY for times in (edges[:-1], edges[1:] - 1))
        assert days.tolist() == last_days.tolist() == list(range(days[0], days[-1] + 1))
    hourly = np.random.default_rng(quarters).random((-((start - end) // HOUR), 2))
    by_minute = np.repeat(hourly / 60, 60, axis=0)
    slow = [part.sum(0) for part in np.split(by_minute, (edges[1:] - start) // 60)[:-1]]
    np.testing.assert_allclose(sums_between(hourly, start, edges), slow)


def test_shifts_keep_their_times_only_in_a_length_of_days():
    start = town.local("2016-03-12T07:00")
    for length, hours in ((TimeSpan(48, True), [7, 19, 7, 19, 7]), (TimeSpan(48), [7, 19, 8, 20, 8])):
        edges = period_edges(start, length.after(start, ZONE), TimeSpan(12), ZONE, length.in_days)
        assert (to_local(edges, ZONE) % DAY // HOUR).tolist() == hours


@pytest.mark.parametrize("kind", ["fitted", "late reports", "linear"])
def test_hours_and_beats_are_those_of_the_engines_outlooks(kind):
    model = {
        "fitted": lambda: town.model(cell_m=150),
        "late reports": lambda: delayed.model(delayed.slowly),
        "linear": lambda: random_model(np.random.default_rng(0), product=False),
    }[kind]()
    parts = BeatParts(("a", "b", "c"), np.arange(len(model.grid)) % 3)
    engines = [Engine(model), Engine(model), Engine(for_totals(model))]
    for engine in engines:
        engine.add(model.history)
    horizons = [1, 2, 11, 30]
    outlooks = [np.bincount(parts.of_cells, own.expected) for own in engines[0].outlooks(model.end, horizons)]
    period = model.end, model.end + 30 * HOUR, model.end
    by_beat = demand_later(engines[1], *period, parts)().expected
    np.testing.assert_allclose(by_beat.cumsum(0)[np.array(horizons) - 1], outlooks, rtol=1e-9)
    np.testing.assert_allclose(demand_later(engines[2], *period)().expected[:, 0], by_beat.sum(1), rtol=1e-9)


def test_beats_tile_the_region():
    grid = town.grid(150)
    lon, lat = town.CITY.lon, town.CITY.lat
    west, east = (shapely.box(lon + side, lat - 1, lon + side + 1, lat + 1) & town.CITY.boundary() for side in (-1, 0))
    both = Ground(grid, Areas(("West", "East"), np.array([west, east])))
    assert (both.beat_of < 0).any(), "some cells on the edge have their centres outside"
    assert BeatParts.of(both).names == ("West", "East")
    one = BeatParts.of(Ground(grid, Areas(("West",), np.array([west]))))
    assert one.names == ("West", OUTSIDE)
    assert np.mean(one.of_cells) == pytest.approx(0.5, abs=0.1)


def weather(hours):
    """Each day has a multiplier of its own, with a standard deviation of 25%."""
    days = steady.days_of(hours)
    return np.random.default_rng(3).gamma(16, 1 / 16, 1000)[days - days[0]]


@built_once
def weathered():
    incidents = steady.incidents(weather, end=END)
    return fit_default(steady.training(incidents.between(0, steady.SPLIT))), incidents


def share_inside(model, incidents, interval, step=24):
    origins = np.arange(steady.SPLIT, END - 7 * DAY, 7 * DAY)
    inside = []
    for origin, totals in zip(
        origins, rolling_totals(model, incidents, origins, np.full(len(origins), 168)), strict=True
    ):
        edges = origin + HOUR * np.arange(0, 169, step)
        counts = counts_of([HourlyDemand(model, origin, origin, totals[:, None])], edges, interval)
        observed = np.histogram(incidents.time, edges - 0.5)[0]
        inside.append((counts.low[:, 0] <= observed) & (observed <= counts.high[:, 0]))
    return np.mean(inside)


def test_learned_ranges_hold_where_poisson_ones_do_not():
    model, incidents = weathered()
    for interval, least, most in ((50, 0.35, 0.65), (90, 0.85, 0.96)):
        assert least < share_inside(model, incidents, interval) < most
    assert 0.86 < share_inside(model, incidents, 90, step=8) < 0.96
    poisson_dispersion = replace(model.dispersion, variances=0 * model.dispersion.variances)
    assert share_inside(replace(model, dispersion=poisson_dispersion), incidents, 90) < 0.7
    day, week = model.dispersion.variance(90, np.array([24, 168]), np.array([48, 48]))
    assert day == pytest.approx(1 / 16, rel=0.45)
    assert week < day / 2


def test_a_steady_town_learns_nearly_poisson_ranges():
    dispersion = steady.model().dispersion
    assert dispersion.variance(90, np.array([24]), np.array([48])).item() < 0.006
    assert dispersion.clumping.max() < 0.2
    assert (np.diff(dispersion.variances, axis=2) >= 0).all()


def test_clumping_is_learned_from_incidents_that_come_in_pairs():
    single = steady.incidents(end=steady.START + 60 * DAY)
    twins = town.changed(single, time=single.time + 1800, key=single.rows["key"] + 1)
    training = steady.training(Incidents.joined([single, twins]), end=steady.START + 60 * DAY)
    assert fit_default(training).dispersion.clumping_of(np.array([24])).item() == pytest.approx(1, abs=0.3)


def test_a_range_holds_its_expected_count_and_widens_with_a_gap_and_with_clumping():
    model = replace(steady.model(), dispersion=typical_dispersion())
    edges = np.array([0, DAY]) + model.end

    def counts(hourly, gap_days=0, interval=90):
        demand = HourlyDemand(model, model.end, model.end - gap_days * DAY, np.tile(hourly, (24, 1)))
        return counts_of([demand], edges, interval)

    for interval in (10, 90):
        tiny = counts([0, 1e-4, 0.04, 3], interval=interval)
        assert ((tiny.low <= tiny.expected) & (tiny.expected <= tiny.high)).all()
    assert counts([50]).high < counts([50], 20).high < counts([50], 200).high
    model = replace(model, dispersion=replace(model.dispersion, clumping=np.full(7, 3.0)))
    assert counts([1]).high.item() < counts([1, 50]).high[0, 0]


def test_the_weekly_average_is_of_the_same_local_hours():
    origin = town.local("2016-03-21")
    times = np.array([town.local(f"{day}T09:30") for day in ("2016-01-18", "2016-01-25", "2016-03-07", "2016-03-14")])
    average = weekly_average(times, 0, origin, 168, ZONE)
    assert (average[9], average.sum()) == (3 / 8, 3 / 8)
    assert weekly_average(times, town.local("2016-03-06"), origin, 168, ZONE)[9] == 1


def test_the_backtests_scores_equal_a_plain_count():
    model, incidents = weathered()
    end = steady.SPLIT + 3 * DAY
    by_day = score_demand([Period.of(model, incidents, None, end)])[-1]
    misses, misses_of_average = [], []
    for origin in range(steady.SPLIT, end, DAY):
        engine = Engine(model)
        engine.add(incidents)
        days = range(origin, end, DAY)
        sums = [own.expected.sum() for own in engine.outlooks(origin, [(day - origin) // HOUR + 24 for day in days])]
        for day, expected in zip(days, np.diff(sums, prepend=0), strict=True):
            observed, *before = (
                len(model.counted(incidents).between(day - n * 7 * DAY, day - n * 7 * DAY + DAY)) for n in range(9)
            )
            misses.append(abs(observed - expected))
            misses_of_average.append(abs(observed - np.mean(before)))
    assert (by_day.step, by_day.periods) == ("day", 6)
    assert (by_day.error, by_day.error_of_average) == pytest.approx((np.mean(misses), np.mean(misses_of_average)))
