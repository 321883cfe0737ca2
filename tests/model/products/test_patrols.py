"""The draws, the routes and the statistics of a trial, each against something independent."""

import itertools

import numpy as np
import pytest
from scipy.stats import binomtest

from nearcast.model.products.patrols import inference
from nearcast.model.products.patrols.inference import compared, incidents_needed, sure_ratios
from nearcast.model.products.patrols.rotation import chances_of, draw_arms, drawn_order
from nearcast.model.products.patrols.routes import Dose, Tour


def test_places_are_drawn_with_chances_that_follow_their_risk():
    risks = np.array([50, 8, 6, 4, 3, 3, 2, 2, 1, 1, 9.0])
    chances = chances_of(risks[:10], 4)
    np.testing.assert_allclose(chances, [1, *(3 * risks[1:10] / 30)])
    rng = np.random.default_rng(0)
    drawn = np.concatenate([drawn_order(risks, 4, 10, rng)[:4] for _ in range(4000)])
    np.testing.assert_allclose(np.bincount(drawn, minlength=11) / 4000, [*chances, 0], atol=0.03)


def test_a_rounds_times_have_the_chances_that_listing_them_all_gives():
    """Two places are 10 minutes apart. The first is riskier in the first hour, and the second in the other."""
    tour = Tour(np.array([[0, 0], [7600.0, 0]]), Dose(1, 20, 60))
    risks = np.array([[1.3, 1], [1, 1.2]])
    starts = np.array([pair for pair in itertools.product(range(101), repeat=2) if abs(pair[0] - pair[1]) >= 30])
    weights = np.prod(risks[[0, 1], (starts + 10) // 60] ** 3, axis=1)
    rng = np.random.default_rng(0)
    rounds = [tour.timed([0, 1], risks, 120, rng) for _ in range(3000)]
    drawn = np.array([own.starts[np.argsort(own.places)] for own in rounds])
    assert {own.minutes for own in rounds} == {50}
    assert (np.abs(np.diff(drawn)).min(), drawn.min(), drawn.max()) == (30, 0, 100)
    np.testing.assert_allclose(drawn.mean(0), np.average(starts, 0, weights), atol=1.5)
    in_order = np.average(starts[:, 0] < starts[:, 1], weights=weights)
    assert (drawn[:, 0] < drawn[:, 1]).mean() == pytest.approx(in_order, abs=0.025)


def test_with_one_incident_in_a_pair_the_interval_is_wilsons():
    found = compared(np.array([[1, 0]] * 30 + [[0, 1]] * 50 + [[0, 0]] * 500))
    shares = np.array(binomtest(30, 80).proportion_ci(method="wilson"))
    assert [found.low, found.high] == pytest.approx(shares / (1 - shares))
    assert found.ratio == 0.6


def test_the_variance_is_that_over_every_draw_of_the_arms():
    counts = np.array([[5, 0], [0, 1], [3, 1], [0, 4], [2, 2], [0, 0]])
    differences = [np.diff(counts).ravel() @ signs for signs in itertools.product([1, -1], repeat=len(counts))]
    assert compared(counts).variance == pytest.approx(np.var(differences))


def test_few_incidents_give_a_wide_interval_and_no_error():
    nothing, one_sided = compared(np.zeros((0, 2), int)), compared(np.array([[0, 1]] * 5))
    assert np.isnan(nothing.ratio)
    assert (nothing.low, nothing.high, sure_ratios(nothing)) == (0, np.inf, (0, np.inf))
    assert one_sided.low == 0 < 0.5 < one_sided.high < 1 < sure_ratios(one_sided)[1]


def test_looking_after_every_shift_gives_few_false_findings_even_with_clumped_counts():
    rng = np.random.default_rng(0)
    pairs = rng.negative_binomial(0.3, 0.3, (1500, 2))
    findings = naive = 0
    for _ in range(150):
        counts = draw_arms(pairs, rng)
        looks = [compared(counts[:end]) for end in range(30, len(counts), 30)]
        findings += any(not low <= 1 <= high for low, high in map(sure_ratios, looks))
        naive += any(not look.low <= 1 <= look.high for look in looks)
    assert findings <= 0.05 * 150 < naive / 3


@pytest.mark.parametrize("looks_once", [True, False])
def test_the_stated_size_detects_a_fall_four_times_in_five(looks_once):
    rng = np.random.default_rng(0)
    means = np.array([0.7, 1]) * incidents_needed(0.3, 1, looks_once) / 3000
    trials = [compared(rng.poisson(means, (3000, 2))) for _ in range(400)]
    detected = [(one.high if looks_once else sure_ratios(one)[1]) < 1 for one in trials]
    assert np.mean(detected) == pytest.approx(inference.POWER, abs=0.06)


def test_the_dispersion_of_incidents_that_come_in_twos_is_two():
    rng = np.random.default_rng(0)
    places, shifts = (rng.random(4000) ** 3 * 30).astype(int), rng.integers(500, size=4000)
    assert inference.dispersion_of(places, shifts, 500) == pytest.approx(1, abs=0.07)
    assert inference.dispersion_of(places.repeat(2), shifts.repeat(2), 500) == pytest.approx(2, abs=0.15)
