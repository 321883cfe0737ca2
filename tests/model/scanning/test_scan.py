"""The scan against a slow and obvious one, and the rarity against counts of new clusters."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import binom

from nearcast.model.compiled.rarity import Rarity
from nearcast.model.data.times import DAY, HOUR
from nearcast.model.scanning import scan
from nearcast.model.scanning.daily import DailyScans
from nearcast.model.scanning.rarity_fit import LINGERS_DAYS, fit_rarity, new_between
from nearcast.model.scanning.scan import Disc, Scanner
from tests.support import steady, town

AT = town.SPLIT
NO_POINTS = np.zeros((0, 2))


def apart_m(grid, cell, other):
    return float(np.hypot(*(grid.positions[cell] - grid.positions[other]))) * grid.cell_m


def slow_scan(grid, shares, cells, times):
    events = {(cell, (AT - 1 - time) // HOUR) for cell, time in zip(cells.tolist(), times.tolist(), strict=True)}
    totals = [sum(hour // 24 == age for _, hour in events) for age in range(14)]
    best = []
    for centre in sorted({cell for cell, _ in events}):
        distances_m = np.hypot(*(grid.positions - grid.positions[centre]).T) * grid.cell_m
        tried = []
        for radius_m, handicap in zip(scan.RADII_M * max(grid.cell_m / 150, 1), scan.HANDICAPS, strict=True):
            share = shares[distances_m <= radius_m].sum()
            ages = [hour // 24 for cell, hour in events if distances_m[cell] <= radius_m]
            for span in scan.SPANS_DAYS:
                observed = sum(min(ages.count(age), 3 + 2 * share * totals[age]) for age in range(span))
                total = sum(totals[:span])
                expected = (365 * share * total + span * observed) / (365 + span)
                if observed >= 3 and len({age for age in ages if age < span}) >= 2 and observed > expected:
                    # Binomial likelihoods, at the observed share and at the expected one.
                    at = np.array([observed, expected]) / total
                    likelihoods = np.log(at) * observed + (total > observed and np.log1p(-at) * (total - observed))
                    tried.append(Disc(centre, radius_m, span, likelihoods[0] - likelihoods[1] - handicap))
        best += sorted(tried, key=lambda disc: -round(disc.score, 9))[:1]
    kept = []
    for disc in sorted(best, key=lambda disc: (-round(disc.score, 9), disc.radius_m)):
        reach_m = disc.radius_m + 2**0.5 * grid.cell_m + 2
        if disc.score > 3 and all(apart_m(grid, disc.cell, one.cell) > reach_m + one.radius_m for one in kept):
            kept.append(disc)
    return kept


@pytest.mark.parametrize("seed", range(12))
def test_the_scan_equals_a_slow_obvious_one(seed):
    rng = np.random.default_rng(seed)
    grid = town.grid((75, 150, 300)[seed % 3])
    shares = rng.dirichlet(np.full(len(grid), 0.5))
    runs = rng.integers(len(grid), size=(3, 1)) + rng.integers(3, size=(3, 7))
    cells = np.append(rng.choice(len(grid), 50, p=shares), runs % len(grid))
    ages_s = np.append(rng.integers(14 * DAY, size=50), rng.integers(np.array([[2], [6], [14]]) * DAY, size=(3, 7)))
    found = Scanner(grid, shares).scan(cells, AT - 1 - ages_s, AT)
    expected = slow_scan(grid, shares, cells, AT - 1 - ages_s)
    assert found
    assert [replace(disc, score=0) for disc in found] == [replace(disc, score=0) for disc in expected]
    assert [disc.score for disc in found] == pytest.approx([disc.score for disc in expected], abs=1e-8)


def test_a_disc_is_new_only_for_thresholds_that_no_recent_neighbour_reached():
    grid = town.grid()
    far = len(grid) - 1
    by_day = [[] for _ in range(3 * LINGERS_DAYS)]
    by_day[2] = [Disc(0, 110, 3, 5.0)]
    by_day[8] = [Disc(1, 110, 3, 9.0), Disc(far, 110, 3, 4.0)]
    by_day[9] = [Disc(0, 110, 3, 8.0)]
    by_day[10 + LINGERS_DAYS] = [Disc(0, 110, 3, 6.0)]
    assert new_between(grid, by_day).tolist() == [[5, 9], [0, 4], [0, 6]]


def test_a_threshold_and_a_recurrence_are_each_others_inverse():
    rarity = Rarity(np.array([3.0, 5.0]), np.array([2.0, 8.0]), 1.5, 200, NO_POINTS)
    assert rarity.threshold(4) == pytest.approx(4)
    assert rarity.threshold(8 * np.e) == pytest.approx(6.5)
    for days in (2, 7, 30, 365):
        assert rarity.recurrence_days(rarity.threshold(days)) == pytest.approx(days)


@pytest.mark.parametrize("breeds", [False, True])
def test_new_clusters_come_at_the_stated_rate_after_the_fit(breeds):
    """The town's incidents breed, and the steady town's do not."""
    model, facts = (
        (town.model(cell_m=150), town.incidents())
        if breeds
        else (steady.model(), steady.incidents(end=steady.SPLIT + 250 * DAY))
    )
    scans = DailyScans(model, facts, NO_POINTS)
    days = 240
    by_day = [scans.scan(scans.window(model.end + day * DAY)) for day in range(-LINGERS_DAYS, days)]
    earlier, own = new_between(model.grid, by_day).T
    threshold = model.rarity.threshold(14)
    assert model.rarity.scanned_days > 56
    # The threshold is itself an estimate, which is why the range is wide.
    low, high = binom.interval(0.999, days, 1 / 14)
    assert low <= np.count_nonzero((earlier < threshold) & (own >= threshold)) <= high


def test_a_short_history_gets_a_typical_citys_rarity():
    model = replace(steady.model(), start=steady.SPLIT - 90 * DAY)
    rarity = fit_rarity(model, model.history, NO_POINTS)
    assert rarity.scanned_days == 0
    assert scan.LEAST_SCORE < rarity.threshold(7) < rarity.threshold(30)
