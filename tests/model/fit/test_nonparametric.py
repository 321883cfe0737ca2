from dataclasses import replace

import numpy as np
import pytest
import shapely
from scipy import stats

from nearcast.model.data.incidents import Incidents
from nearcast.model.data.times import DAY, HOUR
from nearcast.model.evaluate.direct import prospective_map
from nearcast.model.fit.papers import declustering, zhuang_mateu
from nearcast.model.fit.papers.background import cross_validated_bandwidth, kernel_matrix
from nearcast.model.fit.papers.catalogue import find_pairs
from nearcast.model.fit.papers.gilmour_higham import isotropic_trigger
from nearcast.model.fit.papers.mohler import planar_trigger
from nearcast.model.fit.papers.options import GilmourHighamOptions, MohlerOptions, ZhuangMateuOptions
from nearcast.model.fit.papers.serving import as_exponentials
from nearcast.model.fit.papers.triggers import IsotropicTrigger, PlanarTrigger
from nearcast.model.simulate.cluster_process import Offspring, Spread, descend, uniform_in
from tests.support import numpy_papers, processes, town

SQUARE = shapely.box(0, 0, 10_000, 10_000)
FOUND, PARENTS = processes.uniform(np.random.default_rng(0), SQUARE, 2500, Offspring(0.3, 3, 60))
PAIRS = find_pairs(FOUND, FOUND, 1000, 90, square=True)
TRUE_PAIRS = np.flatnonzero(PARENTS[PAIRS.child] == PAIRS.source)
RINGS = {"euclidean": 2 * np.pi, "manhattan": 4, "chebyshev": 8}


def kernel_of(distance, **options):
    if distance is None:
        return PlanarTrigger(PAIRS, MohlerOptions(neighbours=50, keep_spread=False, **options))
    return IsotropicTrigger(PAIRS, GilmourHighamOptions(distance=distance, **options))


@pytest.mark.parametrize("distance", [None, *RINGS])
def test_the_binned_trigger_agrees_with_the_papers_formula_and_keeps_its_mass(distance):
    kernel = kernel_of(distance)
    sample = kernel.samples[TRUE_PAIRS]
    masses = kernel.masses(TRUE_PAIRS, len(FOUND))
    direct = numpy_papers.kernel_trigger(sample, *kernel.kernels(sample), len(FOUND), RINGS.get(distance))
    errors = kernel.densities(masses)[kernel.bins[TRUE_PAIRS]] / direct - 1
    assert abs(errors.mean()) < 0.01
    assert np.median(np.abs(errors)) < 0.05
    assert kernel.trigger(masses).by_cell(75).sum() == pytest.approx(len(sample) / len(FOUND), rel=2e-3)


@pytest.mark.parametrize(("distance", "norm"), [("euclidean", 2), ("manhattan", 1), ("chebyshev", np.inf)])
def test_a_rings_points_lie_at_its_distance(distance, norm):
    kernel = kernel_of(distance)
    points = kernel.trigger(kernel.masses(TRUE_PAIRS, 1)).points[-256:]
    assert np.ptp(np.linalg.norm(points, norm, axis=1)) < 1e-6
    assert 980 < np.linalg.norm(points[0], norm) < 1000
    np.testing.assert_allclose(points.mean(0), 0, atol=1e-6)


def test_rosser_and_chengs_normalisation_pushes_offspring_outward_and_no_reflection_pushes_them_later():
    def means(**options):
        kernel = kernel_of("euclidean", **options)
        trigger = kernel.trigger(kernel.masses(TRUE_PAIRS, len(TRUE_PAIRS)))
        assert trigger.masses.sum() == pytest.approx(1, abs=0.005)
        return trigger.masses.sum(1) @ np.hypot(*trigger.points[::256].T), trigger.masses.sum(0) @ trigger.edges_days[
            1:
        ]

    assert means(normalisation="rosser-cheng")[0] > means()[0] + 3
    assert means(reflect=False)[1] > means()[1]


@pytest.mark.parametrize("leave_out", [False, True])
def test_the_background_agrees_with_a_sum_over_all_pairs(leave_out):
    found = replace(FOUND, places=FOUND.places // 200 * 200)
    weights = np.random.default_rng(0).random(len(FOUND))
    direct = numpy_papers.kernel_background(found, weights, 300, leave_out)
    np.testing.assert_allclose(kernel_matrix(found, 300, leave_out) @ weights, direct, rtol=5e-3)


def test_cross_validation_follows_the_datas_scale_and_ignores_repeated_places():
    places = np.random.default_rng(0).normal(5000, 1000, (1000, 2))
    once, often = (processes.catalogue(np.zeros(1000 * n), np.repeat(places, n, 0), SQUARE, 1) for n in (1, 4))
    rule_of_thumb = 1000 * 1000 ** (-1 / 6)
    assert cross_validated_bandwidth(once) == pytest.approx(rule_of_thumb, rel=0.3)
    assert cross_validated_bandwidth(often) == pytest.approx(rule_of_thumb, rel=0.3)


@pytest.mark.parametrize(
    "options",
    [MohlerOptions(keep_spread=False), GilmourHighamOptions(background_m=600, reach_m=400, reach_days=30)],
    ids=["mohler", "gilmour"],
)
def test_declustering_recovers_the_process_and_its_parents(options):
    fit = declustering.estimate(
        FOUND, options, planar_trigger if isinstance(options, MohlerOptions) else isotropic_trigger
    )
    assert fit.summary.converged
    assert fit.summary.parameters["branching_ratio"] == pytest.approx(np.mean(PARENTS >= 0), abs=0.03)
    assert fit.summary.parameters["decay_days"] == pytest.approx(3, rel=0.35)
    rate = 2500 / SQUARE.area / FOUND.span
    knowing_the_truth = rate / numpy_papers.reinhart_step(FOUND, rate, 0.3, 3, 60**2)[0]
    ours, best = (
        np.mean((chance > 0.5) == (PARENTS < 0)) for chance in (fit.declustering.background, knowing_the_truth)
    )
    assert ours > best - 0.02
    assert np.mean(fit.declustering.parent_keys[PARENTS >= 0] == PARENTS[PARENTS >= 0]) > 0.7

    stencils, layers, error = as_exponentials(fit.trigger, 75)
    exact = fit.trigger.by_cell(75)
    edges = fit.trigger.edges_days
    served = sum(
        s * -np.diff(np.exp(-edges / layer.decay_days))[:, None, None]
        for s, layer in zip(stencils, layers, strict=True)
    )
    np.testing.assert_allclose(sum(stencils), exact.sum(0), atol=1e-6)
    assert np.abs(served - exact).sum() / 2 / exact.sum() == pytest.approx(error, abs=0.01)
    assert 0 < error < 0.15


def test_keeping_the_spread_recovers_the_bandwidth_at_some_cost_in_branching():
    kept, widened = (
        declustering.estimate(FOUND, MohlerOptions(keep_spread=keep), planar_trigger).summary.parameters
        for keep in (True, False)
    )
    assert kept["sigma_x_m"] == pytest.approx(60, rel=0.15)
    assert widened["sigma_x_m"] > 1.2 * 60
    assert 0.8 < kept["branching_ratio"] / np.mean(PARENTS >= 0) < 1.05


def test_mohlers_trend_follows_a_rising_rate():
    rng = np.random.default_rng(0)
    rising = processes.catalogue(np.sort(365 * rng.random(2000) ** 0.5), uniform_in(rng, SQUARE, 2000), SQUARE, 365)
    trend = declustering.estimate(rising, MohlerOptions(reach_m=200, reach_days=10), planar_trigger).trend
    np.testing.assert_allclose(trend.reshape(4, -1).mean(1), [0.25, 0.75, 1.25, 1.75], atol=0.15)


def test_zhuang_mateu_recovers_the_cycles_and_the_response_and_orders_its_reduced_models():
    rng = np.random.default_rng(1)
    days = np.random.default_rng(2).uniform(0, 364, 12_000)
    weekend = (days + 3) % 7 >= 5  # day 0 is a Thursday
    days = days[rng.random(len(days)) < (1 + 0.8 * np.cos(2 * np.pi * (days - 0.75))) * (1 + weekend) / 3.6]
    simulated = descend(rng, days, uniform_in(rng, SQUARE, len(days)), Offspring(0.2, 2, 60), SQUARE, 364)
    found = processes.catalogue(*simulated[:2], SQUARE, 364)
    fits = {
        (periodic, triggering): zhuang_mateu.estimate(
            found,
            "UTC",
            ZhuangMateuOptions(
                periodic=periodic, triggering=triggering, background_m=500, reach_m=250, reach_days=10, response_m=20
            ),
        )
        for periodic in (True, False)
        for triggering in (True, False)
    }
    scores = {key: fit.summary.log_likelihood for key, fit in fits.items()}
    assert scores[True, True] > max(scores[True, False], scores[False, True]) + 100
    assert scores[False, False] < min(scores[True, False], scores[False, True]) - 100
    full = fits[True, True]
    _, share, (trend, weekly, daily), *_ = full.problem.split(full.parameters)
    assert share == pytest.approx(0.2, abs=0.03)
    assert full.summary.parameters["decay_days"] == pytest.approx(2, rel=0.25)
    np.testing.assert_allclose(daily, 1 + 0.8 * np.cos(2 * np.pi * ((np.arange(96) + 0.5) / 96 - 0.75)), atol=0.15)
    assert weekly[6 * 24] / weekly[60] == pytest.approx(2, rel=0.2)
    assert np.abs(trend - 1).max() < 0.2

    options = full.problem.options.model_copy(update={"trend_days": "cv", "daily_days": "cv"})
    chosen = zhuang_mateu.estimate(found, "UTC", options).problem
    assert chosen.bandwidths["trend_days"] > 10
    assert 0.02 < chosen.bandwidths["daily_days"] < 0.1


@pytest.mark.parametrize(
    ("spread", "reference"),
    [
        (Spread.GAUSSIAN, stats.norm()),
        (Spread.T, stats.t(3)),
        (Spread.CAUCHY, stats.cauchy()),
        (Spread.BOXCAR, stats.uniform(-(3**0.5), 12**0.5)),
        (Spread.DOUBLE_EXPONENTIAL, stats.laplace(0, 0.5**0.5)),
    ],
)
def test_simulated_offspring_follow_their_distributions(spread, reference):
    rng = np.random.default_rng(0)
    breed = Offspring(0.5, 6, 40, spread, delay_shape=3)
    days, places, parents = descend(rng, np.zeros(5000), np.zeros((5000, 2)), breed, None, 1e6)
    children = np.flatnonzero(parents >= 0)
    assert len(days) == pytest.approx(10_000, rel=0.05)
    assert stats.kstest((places[children] - places[parents[children]])[:, 1] / 40, reference.cdf).pvalue > 0.005
    assert stats.kstest(days[children] - days[parents[children]], stats.gamma(3, scale=2).cdf).pvalue > 0.005


def test_the_prospective_map_follows_its_formula():
    model = town.model()
    cell = int(model.grid.cell_of(town.CITY.lon, town.CITY.lat))
    hotspots = prospective_map(model)
    hotspots.add(Incidents.of([town.SPLIT], [town.CITY.lon], [town.CITY.lat], ["burglary"]))
    new, week_old, gone = (hotspots.expected(town.SPLIT + days * DAY + HOUR) for days in (0, 7, 57))
    assert new[cell + 2] / new[cell] == pytest.approx(1 / 5)
    assert week_old[cell] / new[cell] == pytest.approx(1 / 2, rel=0.05)
    assert new[cell + 6] < 1e-90 > gone.max()
