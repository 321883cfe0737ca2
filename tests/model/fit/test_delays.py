"""Report delays: what is learned, and what the forecasts, the outlooks and the stream make of it."""

import numpy as np
import pytest

from nearcast.model.compiled.calendar import SLOTS, Calendar
from nearcast.model.compiled.definition import model_to_bytes
from nearcast.model.compiled.model_file import model_from_bytes
from nearcast.model.data.incidents import Incidents
from nearcast.model.data.times import DAY, HOUR
from nearcast.model.engine.engine import Engine
from nearcast.model.evaluate.backtest import backtest
from nearcast.model.evaluate.challenge import challenge
from nearcast.model.evaluate.walk import walk_forward
from nearcast.model.fit.report_delays import learn_delays
from nearcast.model.simulate.simulation import simulate_model
from nearcast.streams.config import Clock
from nearcast.streams.feed.validation import reported_by_receipt
from nearcast.streams.state.records import Batch
from tests.support import delayed, steady, town
from tests.support.delayed import nightly, slowly, weekly_lag
from tests.support.log import Log
from tests.support.sharing import built_once
from tests.support.town import SPLIT, START

WAYS = [slowly, nightly, weekly_lag]
UTC = Calendar("UTC", np.ones(SLOTS))


@pytest.mark.parametrize("seed", range(3))
def test_each_types_distribution_is_recovered_from_a_file_that_was_cut_short(seed):
    rng = np.random.default_rng(seed)
    start = 20_000 * DAY
    end = start + 10 * DAY
    times = np.sort(rng.integers(start, end, 30_000))
    happened = Incidents.of(times, times * 0, times * 0, rng.choice(["burglary", "theft"], len(times)).tolist())
    reports = slowly(happened, seed)
    cut = reports[reports.reported < end]
    delays = learn_delays(cut, UTC, start, end)
    lags = delays.lags_hours[:49]
    for kind, name in enumerate(cut.types):
        # An incident at a random moment has from `lag` to `lag + 1` hours until that hour ends.
        true = delayed.truth(name).cdf(lags[:, None] + np.linspace(0.025, 0.975, 20)).mean(1)
        true /= delayed.truth(name).cdf(9 * 24)  # no longer delay can be seen
        np.testing.assert_allclose(delays.shares[kind].mean(0)[:49], true, atol=0.025)
    burglaries = cut.with_types(["burglary"])
    naive = np.mean(burglaries.reported - burglaries.time < 12 * HOUR)
    assert naive > 0.5 / delayed.truth("burglary").cdf(9 * 24) + 0.04, "counting alone would have been wrong"


def test_a_nightly_batch_depends_on_the_hour():
    model = delayed.model(nightly)
    starts = town.local("2016-02-01") + HOUR * np.arange(24)
    assert model.reported_by(starts, town.local("2016-02-02T06:00")).max() < 0.05
    assert model.reported_by(starts, town.local("2016-02-02T07:00")).min() > 0.95


def test_reports_that_come_at_once_teach_nothing():
    history = town.incidents().between(START, SPLIT)
    assert learn_delays(history, UTC, START, SPLIT) is None
    assert learn_delays(town.changed(history, reported=history.time), UTC, START, SPLIT) is None


@pytest.mark.parametrize("before", [slowly, lambda incidents: incidents])
def test_a_fit_follows_the_feeds_present_ways(before):
    change = SPLIT - 30 * DAY
    history = Incidents.joined(
        [before(town.incidents().between(START, change)), nightly(town.incidents().between(change, SPLIT))]
    )
    model = town.fit(history[history.reported < SPLIT], cell_m=150)
    assert model.delays.hours_until(0, 0.1) > 6
    assert ratio_of(model, delayed.incidents(nightly)) == pytest.approx(own_ratio(nightly), abs=0.03)


def ratio_of(model, incidents, days=60):
    end = SPLIT + days * DAY
    walk = walk_forward(model, incidents.between(START, SPLIT), incidents.between(SPLIT, end), SPLIT, end)
    return len(walk.cells) / walk.totals.sum()


@built_once
def own_ratio(how):
    return ratio_of(delayed.model(how), delayed.incidents(how))


@built_once
def prompt_ratio():
    return ratio_of(town.model(cell_m=150), town.incidents())


@pytest.mark.parametrize("how", WAYS)
def test_the_totals_are_right_though_reports_are_missing(how):
    assert own_ratio(how) == pytest.approx(prompt_ratio(), abs=0.04)
    assert not delayed.model(how).findings, "the last days are not taken for an outage"


def test_a_model_that_knows_nothing_of_delays_is_too_low():
    prompt = town.model(cell_m=150)
    assert ratio_of(prompt, delayed.incidents(nightly)) > prompt_ratio() + 0.06


def test_a_feed_that_becomes_prompt_does_not_swamp_the_forecast():
    assert ratio_of(delayed.model(weekly_lag), town.incidents()) > 0.4


@pytest.mark.parametrize("how", WAYS)
def test_an_outlook_is_the_mean_of_futures_whose_reports_come_late(how):
    model = delayed.model(how)
    incidents = delayed.incidents(how)
    engine = Engine(model)
    engine.add(incidents)
    starts = SPLIT + 53 * HOUR * np.arange(20)
    outlooks = sum(engine.expected(start, 72).sum() for start in starts.tolist())
    end = starts[-1] + 72 * HOUR
    totals = walk_forward(model, incidents.between(START, SPLIT), incidents.between(SPLIT, end), SPLIT, end).totals
    later = sum(totals[first : first + 72].sum() for first in (starts - SPLIT) // HOUR)
    assert outlooks == pytest.approx(later, rel=0.03)


def test_a_simulation_does_not_breed_faster_than_the_town():
    model = delayed.model(weekly_lag)
    drawn = simulate_model(model, SPLIT, SPLIT + 60 * DAY, seed=0).with_types([model.target])
    assert len(drawn) == pytest.approx(
        len(town.incidents().between(SPLIT - 60 * DAY, SPLIT).with_types([model.target])), rel=0.2
    )


def test_a_backtest_allows_for_the_reports_that_its_file_lacks():
    end = SPLIT + 14 * DAY
    incidents = delayed.incidents(weekly_lag)
    scores = backtest(delayed.model(weekly_lag), incidents[incidents.reported < end], end=end).scores[0]
    assert scores.observed_over_expected.estimate == pytest.approx(1, abs=0.25)


def test_a_refit_is_fitted_and_judged_on_what_had_been_reported():
    until = SPLIT + 60 * DAY
    incidents = delayed.incidents(weekly_lag)
    result = challenge(town.model(cell_m=150), incidents[incidents.reported < until], until, 21 * DAY, None)
    assert result.candidate.history.reported.max() < result.candidate.end
    assert result.gain.estimate > 0


@pytest.mark.parametrize("order", ["time", "reported"])
def test_a_replay_in_either_order_equals_the_library_and_the_direct_sum(order):
    model = model_from_bytes(model_to_bytes(delayed.model(slowly)))
    incidents = delayed.incidents(slowly)
    feed = incidents[(incidents.reported >= SPLIT) & (incidents.time < SPLIT + 40 * HOUR)]
    log = Log().release(model)
    for rows in np.array_split(np.argsort(getattr(feed, order), kind="stable"), 5):
        log.send(feed[rows]).restart()
    assert len(log.forecasts) > 30
    town.assert_match_library(log.forecasts, model, feed)
    town.assert_match_facts(log.forecasts[::10], model, Incidents.joined([model.history, feed]))


@pytest.mark.parametrize("how", [slowly, weekly_lag])
def test_live_calibration_waits_for_the_reports_and_allows_for_the_rest(how):
    model = delayed.model(how)
    end = SPLIT + 30 * DAY
    incidents = delayed.incidents(how)
    feed = incidents[(incidents.reported >= SPLIT) & (incidents.reported < end)]
    feed = feed[np.argsort(feed.reported, kind="stable")]
    batch = reported_by_receipt(Batch("town", town.changed(feed, reported=0), feed.reported))
    log = Log(Clock.WALL, top_n=20, settle_s=HOUR).release(model, SPLIT).send(batch.incidents, batch.received).tick(end)
    town.assert_match_library(log.forecasts[:48], model, feed)
    last = log.calibration[-1]
    assert 0.75 < last["scored"]["reported_share"] <= 1
    month = last["windows"][-1]
    assert month["residuals"]["ratio"] == pytest.approx(1, abs=0.15)
    assert not last["level"]["changed"]
    bands = month["bands"]
    assert [(band["first_rank"], band["last_rank"]) for band in bands] == [(1, 10), (11, 20), (21, None)]
    assert sum(band["observed"] for band in bands) == month["residuals"]["observed"]
    assert sum(band["expected"] for band in bands) == pytest.approx(month["residuals"]["expected"])


def test_a_receipt_stands_for_a_missing_or_later_report_but_not_for_old_history():
    now = SPLIT
    times = now - np.array([HOUR, HOUR, HOUR, 40 * DAY])
    reports = Incidents.of(times, times * 0, times * 0, ["theft"] * 4, reported=[0, now - 60, now + DAY, 0])
    taken = reported_by_receipt(Batch("town", reports, np.full(4, now))).incidents
    assert taken.rows["reported"].tolist() == [now, now - 60, now, 0]


def test_a_window_informs_the_calendar_across_its_length():
    history = town.incidents().between(START, SPLIT)
    # Half of the incidents are known only to lie between two visits, which are at 08:00 each day.
    visit = town.local("2015-10-01T08:00")
    vague = history.rows["key"] % 2 == 0
    middles = np.where(vague, history.time - (history.time - visit) % DAY + DAY // 2, history.time)
    middles += vague * (history.rows["key"] % 1800).astype(int)
    at_middles = town.changed(history, time=middles)
    models = [
        town.fit(each, cell_m=300)
        for each in (history, town.changed(at_middles, half_window_s=vague * DAY // 2), at_middles)
    ]
    true, spread, piled = (model.calendar.factors.reshape(7, 24).mean(0) for model in models)
    assert np.abs(spread - true).max() < 0.3
    assert np.abs(piled - true).max() > 2


def test_a_report_that_is_taken_back_before_it_is_due_leaves_nothing():
    model = delayed.model(slowly)
    report = town.changed(town.feed(5)[:1], reported=SPLIT + 9 * HOUR)
    engine = Engine(model)
    engine.add(report)
    engine.add(report, -1)
    engine.drop_cancelled()
    assert not len(engine.snapshot()["unreported"])


@pytest.mark.parametrize("median_hours", [48, 200])
def test_the_cut_of_a_busy_file_of_slow_reports_is_no_change_of_the_delays(median_hours):
    """Its last days hold only their prompt reports. Taking those for the feed's new ways halved the forecasts."""
    busy = steady.incidents(lambda hours: np.full(len(hours), 8))
    lags_s = median_hours * HOUR * np.random.default_rng(0).lognormal(0, 1.5, len(busy))
    late = town.changed(busy, reported=busy.time + lags_s)
    delays = steady.training(late[late.reported < steady.SPLIT]).delays
    assert delays.since == steady.START
    assert delays.hours_until(0, 0.5) == pytest.approx(median_hours, rel=0.2)
