import numpy as np
import pytest
from scipy import stats

from nearcast.model.evaluate import residuals as module
from nearcast.model.evaluate.residuals import residuals

CYCLE = 1 + 0.6 * np.cos(2 * np.pi * np.arange(30 * 24) / 24)


def stamps(rng, rates, rounding):
    hours = np.repeat(np.arange(len(rates)), rng.poisson(rates))
    offsets = rng.integers(3600, size=len(hours))
    steps = rng.choice(list(rounding), len(hours), p=list(rounding.values()))
    return hours, offsets // steps * steps


def alarms(expected, truth, rounding, runs):
    rng = np.random.default_rng(1)
    results = []
    for _ in range(runs):
        hours, offsets = stamps(rng, truth(rng), rounding)
        results.append(residuals(expected, hours, offsets, rng.integers(2**62, size=len(hours))))
    return results


ROUNDINGS = {
    "exact": {1: 1.0},
    "minutes": {60: 1.0},
    "hours": {3600: 1.0},
    "as people report": {3600: 0.45, 1800: 0.25, 300: 0.2, 60: 0.1},
}


@pytest.mark.parametrize("rounding", ROUNDINGS)
@pytest.mark.parametrize("days", [1, 7, 30])
def test_a_correct_model_raises_about_five_percent_false_alarms(rounding, days):
    expected = 1.5 * CYCLE[: days * 24]
    results = alarms(expected, lambda _: expected, ROUNDINGS[rounding], 1500)
    assert 0.03 < np.mean([r.alarm for r in results]) < 0.07
    assert 0.03 < np.mean([abs(r.deviation) > r.deviation_band for r in results]) < 0.07
    for name in ("ks_p_value", "lag1_p_value"):
        assert 0.03 < np.mean([(getattr(r, name) or 1) < 0.05 for r in results]) < 0.07
    assert np.mean([r.ratio_low <= 1 <= r.ratio_high for r in results]) > 0.93


def test_a_quiet_town_raises_no_more_false_alarms():
    expected = 0.05 * CYCLE[:48]
    assert np.mean([r.alarm for r in alarms(expected, lambda _: expected, ROUNDINGS["hours"], 1500)]) < 0.06


def test_without_spreading_rounded_times_would_always_be_rejected(monkeypatch):
    monkeypatch.setattr(module, "resolution_of", lambda _: 1)
    assert all(r.ks_p_value < 0.05 for r in alarms(CYCLE, lambda _: CYCLE, ROUNDINGS["as people report"], 20))


@pytest.mark.parametrize("rounding", ["exact", "as people report"])
@pytest.mark.parametrize(
    "truth",
    [
        pytest.param(lambda _: 1.5 * 1.2 * CYCLE, id="level too low"),
        pytest.param(lambda _: 1.5 * np.roll(CYCLE, 12), id="day and night swapped"),
        pytest.param(lambda rng: 1.5 * CYCLE * np.repeat(rng.gamma(1.5, 1 / 1.5, 120), 6), id="bursts"),
    ],
)
def test_a_wrong_model_raises_an_alarm(truth, rounding):
    assert np.mean([r.alarm for r in alarms(1.5 * CYCLE, truth, ROUNDINGS[rounding], 100)]) > 0.95


def test_the_statistics_agree_with_scipy_and_a_fine_scan():
    rng = np.random.default_rng(4)
    hours, offsets = stamps(rng, CYCLE, {1: 1.0})
    found = residuals(CYCLE, hours, offsets, np.arange(len(hours)))
    running = np.concatenate([[0], np.cumsum(CYCLE)])
    times = np.sort(np.interp(hours + offsets / 3600, np.arange(len(running)), running))
    gaps = np.diff(times, prepend=0)
    reference = stats.kstest(gaps, "expon")
    assert found.resolution_s == 1
    assert found.ks_statistic == pytest.approx(reference.statistic, abs=1e-3)
    assert found.ks_p_value == pytest.approx(reference.pvalue, abs=0.02)
    uniforms = stats.expon.cdf(gaps)
    assert found.lag1_correlation == pytest.approx(stats.pearsonr(uniforms[1:], uniforms[:-1]).statistic, abs=3e-3)
    scan = np.linspace(0, running[-1], 200_000)
    assert abs(found.deviation) == pytest.approx(np.abs(np.searchsorted(times, scan) - scan).max(), abs=0.01)
