"""Whether the numbers at the top of the list are true: how that is measured, and how it is mended."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import chi2

from nearcast.model.data.incidents import Incidents
from nearcast.model.data.times import DAY, HOUR
from nearcast.model.engine.engine import Engine
from nearcast.model.evaluate.backtest import backtest
from nearcast.model.evaluate.bands import poisson_band
from nearcast.model.evaluate.simple_maps import ALL_TYPE_COUNTS, COUNTS_THEN_DENSITY, ranking_maps
from nearcast.model.fit.default.case_control import CaseControlSample
from nearcast.model.fit.default.sharpening_fit import fit_sharpening
from tests.support import town
from tests.support.town import SPLIT

END = SPLIT + 10 * DAY


def test_the_bands_are_sums_over_each_hours_sorted_forecast():
    model = town.model(cell_m=40)
    later = town.incidents().between(SPLIT, END)
    targets = later.with_types([model.target])
    engine = Engine(model)
    engine.add(Incidents.joined([model.history, later]))
    expected = np.zeros(len(model.grid))
    observed = np.zeros(len(model.grid))
    for hour in range(SPLIT, END, HOUR):
        surface = engine.expected(hour)
        order = np.argsort(-surface)
        own = targets.between(hour, hour + HOUR)
        expected += surface[order]
        observed += np.bincount(model.grid.cell_of(own.lon, own.lat), minlength=len(order))[order]
    result = backtest(model, later, end=END)
    bands = result.scores[0].bands
    assert [band.name for band in bands] == ["1 to 10", "11 to 100", "101 to 1,000", "1,001 and on"]
    for band in bands:
        ranks = slice(band.first_rank - 1, band.last_rank)
        assert (band.observed, band.expected) == pytest.approx((observed[ranks].sum(), expected[ranks].sum()))
    simple = [each.in_the_list.hit_rate.estimate for each in result.scores[1:]]
    own = result.scores[0].in_the_list
    assert own.hit_rate_over_best_map.estimate == pytest.approx(own.hit_rate.estimate - max(simple))


def test_a_bands_interval_is_poissons():
    ratio = poisson_band(1, 10, 7, 4).observed_over_expected
    assert (ratio.low, ratio.high) == pytest.approx((chi2.ppf(0.025, 14) / 8, chi2.ppf(0.975, 16) / 8))


def test_the_verdict_names_a_band_whose_chances_are_off():
    model = town.model()
    flat = replace(model, powers=tuple(power / 3 for power in model.powers))
    assert "At ranks 1 to 10" in " ".join(backtest(flat, town.incidents(), end=SPLIT + 20 * DAY).verdict)


@pytest.mark.parametrize("power", [0.8, 1, 1.3])
def test_the_sharpening_finds_how_much_the_highest_cells_lack(power):
    rng = np.random.default_rng(0)
    scores = rng.normal(size=5000)
    risks = np.exp(np.where(scores > 1.5, 1.5 + (scores - 1.5) * power, scores))
    count = 40_000
    cases = rng.choice(len(risks), count, p=risks / risks.sum())
    cells = np.column_stack([cases, rng.permutation(8 * count).reshape(count, 8) % len(risks)]).ravel()
    weights = np.tile([0] + [len(risks) / (8 * count)] * 8, count)
    sharpening = fit_sharpening(
        CaseControlSample(np.repeat(np.arange(count), 9), cells, weights, cells * 0), scores[cells]
    )
    forecast = np.exp(scores)
    changed, multipliers = sharpening.multipliers(forecast, forecast.mean())
    forecast[changed] *= multipliers
    assert (np.argsort(forecast) == np.argsort(scores)).all()
    for top in (10, 100, 1000):
        highest = np.argsort(-scores)[:top]
        assert forecast[highest].sum() / forecast.sum() == pytest.approx(risks[highest].sum() / risks.sum(), rel=0.08)


def test_the_count_maps_count_and_break_ties_by_density():
    model = town.model()
    maps = ranking_maps(model, model.history, SPLIT)
    for name, counted in (
        (COUNTS_THEN_DENSITY, model.history.with_types([model.target])),
        (ALL_TYPE_COUNTS, model.history),
    ):
        maps[name].add(model.history)
        ranking = maps[name].expected(SPLIT)
        counts = np.bincount(model.grid.cell_of(counted.lon, counted.lat), minlength=len(model.grid))
        assert (np.floor(ranking) == counts).all()
        assert len(np.unique(ranking)) > 0.95 * len(ranking)
