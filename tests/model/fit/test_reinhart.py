from dataclasses import replace

import numpy as np
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import approx_fprime

from nearcast.model import NearcastError
from nearcast.model.data.times import DAY
from nearcast.model.fit.fitting import Recipe, fit_model
from nearcast.model.fit.papers.catalogue import find_pairs
from nearcast.model.fit.papers.edges import Exposure
from nearcast.model.fit.papers.options import ReinhartOptions
from nearcast.model.fit.papers.reinhart import estimate, named
from nearcast.model.fit.papers.reinhart_em import Reinhart
from nearcast.model.fit.papers.serving import gaussian_offspring
from nearcast.model.fit.training import prepare
from nearcast.model.fit.zones import Zones
from nearcast.model.simulate.cluster_process import Offspring, descend, uniform_in
from tests.support import numpy_papers, processes, town

SQUARE = shapely.box(0, 0, 2000, 2000)
OPTIONS = ReinhartOptions(delta_m=0, reach_m=30, reach_days=150, buffer_m=8)


@given(st.integers(0, 2**32), st.sampled_from([None, 20.0]), st.booleans())
def test_the_neighbour_search_finds_what_a_scan_of_all_pairs_does(seed, reach_days, square):
    rng = np.random.default_rng(seed)
    found = processes.catalogue(
        np.sort(rng.integers(100, size=150)) * 1.0, rng.integers(20, size=(150, 2)) * 50.0, SQUARE, 100
    )
    pairs = find_pairs(found, found, 210, reach_days, 1, square)
    apart = found.places[:, None] - found.places
    lags = found.days[:, None] - found.days
    near = (np.linalg.norm(apart, np.inf if square else 2, axis=2) < 210) & apart.any(axis=2)
    wanted = near & (True if reach_days is None else (lags > 0) & (lags <= reach_days))
    assert sorted(zip(pairs.child, pairs.source, strict=True)) == sorted(zip(*np.nonzero(wanted), strict=True))
    np.testing.assert_array_equal(np.column_stack([pairs.east, pairs.north]), apart[pairs.child, pairs.source])


@pytest.mark.parametrize(("sigma", "delta"), [(30, 0), (150, 0), (150, 60)])
def test_the_mass_inside_a_polygon_with_a_hole_agrees_with_numerical_integration(sigma, delta):
    outer = [(0, 0), (900, 0), (500, 400), (900, 900), (0, 700)]
    region = shapely.Polygon(outer, [[(200, 200), (300, 200), (250, 400)]]) | shapely.box(950, 0, 1100, 300)
    places = uniform_in(np.random.default_rng(0), region, 12)
    days = np.linspace(0, 29.9, 12)
    mass = Exposure(processes.catalogue(days, places, region, 30), np.ones(12, bool), True, delta, 1000, 100).mass(
        sigma**2, 7
    )
    x, y = np.meshgrid(np.arange(0.5, 1100), np.arange(0.5, 900))
    points = np.column_stack([x.ravel(), y.ravel()])[shapely.contains_xy(region, x.ravel(), y.ravel())]
    squares = [((points - place) ** 2).sum(1) for place in places]
    inside = [(np.exp(-r / (2 * sigma**2)) * (r >= delta**2)).sum() / (2 * np.pi * sigma**2) for r in squares]
    assert mass.total[0] == pytest.approx(inside @ -np.expm1((days - 30) / 7), rel=2e-3)


def test_the_likelihood_agrees_with_a_sum_over_all_pairs():
    found, _ = processes.uniform(np.random.default_rng(0), SQUARE, 600, Offspring(0.4, 5, 60))
    problem = Reinhart(found, Zones.whole(SQUARE), ReinhartOptions(edges="none", delta_m=15))
    point = np.array([4e-7, 0.3, 6, 70.0**2])
    totals, _ = numpy_papers.reinhart_step(found, *point, delta=15)
    offspring = 0.3 * np.exp(-(15**2) / (2 * 70**2)) * -np.expm1((found.days - 365) / 6).sum()
    assert problem.step(point)[1] == pytest.approx(
        np.log(totals).sum() - 4e-7 * SQUARE.area * 365 - offspring, abs=0.02
    )


@pytest.mark.parametrize("background", ["loglinear", "kernel"])
def test_the_gradient_agrees_with_differences_and_vanishes_where_em_ends(background):
    rng = np.random.default_rng(1)
    zones = processes.smooth_zones(rng)
    found, _ = processes.loglinear(rng, zones, np.array([1, -1]), 400, Offspring(0.4, 7, 4))
    found = replace(found, type_indices=(rng.random(len(found)) < 0.3).astype(np.int64))
    options = OPTIONS.model_copy(update={"background": background, "delta_m": 1})
    fit = estimate(found, zones.chosen(["a"]), options, ("target", "other"))
    start = fit.problem.start()
    differences = [approx_fprime(np.log(start), lambda x: fit.problem.step(np.exp(x))[1], h) for h in (1e-4, -1e-4)]
    np.testing.assert_allclose(fit.problem.gradient(start), np.mean(differences, 0), rtol=1e-4, atol=1e-3)
    assert np.abs(fit.problem.gradient(fit.parameters)).max() < 0.05


def test_intervals_cover_the_truth_and_each_edge_treatment_has_its_bias():
    rng = np.random.default_rng(2)
    covered = []
    ratios = []
    for _ in range(20):
        zones = processes.smooth_zones(rng)
        found, intercept = processes.loglinear(rng, zones, np.array([1.2, -1.5]), 500, Offspring(0.5, 7, 4))
        truth = {
            "intercept": intercept,
            "beta/a": 1.2,
            "beta/b": -1.5,
            "branching_ratio": 0.5,
            "decay_days": 7,
            "bandwidth_m": 4,
        }
        fits = [estimate(found, zones, OPTIONS.model_copy(update={"edges": e})) for e in ("exact", "buffer", "none")]
        ratios.append([fit.summary.parameters["branching_ratio"] for fit in fits])
        for method in ("rathbun", "hessian"):
            ends = named(fits[0].problem, fits[0].parameters, zones, ("target",), method)[1]
            covered += [ends[name][0] < value < ends[name][1] for name, value in truth.items()]
    exact, buffer, none = np.mean(ratios, axis=0)
    assert 0.88 < np.mean(covered) < 1
    assert exact == pytest.approx(0.5, abs=0.03)
    assert none < min(buffer, 0.45)


def test_a_leading_indicator_gets_its_own_theta_and_lowers_the_aic():
    rng = np.random.default_rng(3)
    leading, idle = ((rng.uniform(0, 365, 800), uniform_in(rng, SQUARE, 800)) for _ in "ab")
    parent, delays, offsets = Offspring(0.6, 5, 50)(rng, 800)
    first = (
        np.append(leading[0][parent] + delays, rng.uniform(0, 365, 300)),
        np.vstack([leading[1][parent] + offsets, uniform_in(rng, SQUARE, 300)]),
    )
    kept = (first[0] < 365) & shapely.contains_xy(SQUARE, *first[1].T)
    parts = [descend(rng, first[0][kept], first[1][kept], Offspring(0.2, 5, 50), SQUARE, 365)[:2], leading, idle]
    days, places = (np.concatenate(column) for column in zip(*parts, strict=True))
    type_indices = np.repeat([0, 1, 2], [len(part[0]) for part in parts])
    order = np.argsort(days)
    found = processes.catalogue(days[order], places[order], SQUARE, 365, type_indices[order])
    options = ReinhartOptions(delta_m=0, reach_m=100, reach_days=20)  # too short, so they must grow
    fit = estimate(found, Zones.whole(SQUARE), options, ("target", "leading", "idle")).summary
    for name, truth in {
        "branching_ratio": 0.2,
        "theta/leading": 0.6,
        "theta/idle": 0,
        "decay_days": 5,
        "bandwidth_m": 50,
    }.items():
        assert fit.parameters[name] == pytest.approx(truth, rel=0.12, abs=0.05)
    assert fit.aic < estimate(found.targets, Zones.whole(SQUARE), options).summary.aic - 100


def test_a_growing_process_is_called_explosive():
    rng = np.random.default_rng(0)
    grid = town.grid()
    centre = grid.metres(np.array([town.CITY.lon]), np.array([town.CITY.lat]))
    days, places, _ = descend(
        rng, rng.uniform(0, 60, 60), centre + rng.normal(0, 200, (60, 2)), Offspring(1.3, 5, 20), None, 60
    )
    incidents = town.changed(town.incidents()[: len(days)], time=town.START + days * DAY, type_index=0)
    incidents.rows["lon"], incidents.rows["lat"] = grid.degrees(places)
    training = prepare(incidents, grid, "UTC", incidents.types[0], None, None)
    assert "explosive" in fit_model(training, Recipe.checked("reinhart", {"delta_m": 1})).model.fit.fault


@pytest.mark.parametrize(("sigma", "delta"), [(20, 0), (100, 0), (100, 30)])
def test_the_served_stencil_is_where_simulated_offspring_fall(sigma, delta):
    rng = np.random.default_rng(0)
    stencil = gaussian_offspring(sigma, 75, delta)
    offsets = rng.normal(0, sigma, (400_000, 2))
    cells = (offsets / 75 + rng.random((400_000, 2)))[np.hypot(*offsets.T) >= delta]
    edges = np.arange(len(stencil) + 1) - len(stencil) // 2
    counts = np.histogram2d(*cells.T, [edges, edges])[0] / 400_000
    assert stencil.sum() == pytest.approx(counts.sum(), abs=2e-3)
    assert np.abs(stencil - counts).max() < (0.02 if delta else 0.003)


def test_covariates_that_repeat_each_other_are_explained():
    rng = np.random.default_rng(0)
    zones = processes.smooth_zones(rng)
    found, _ = processes.loglinear(rng, zones, np.zeros(2), 100, Offspring(0.1, 7, 4))
    with pytest.raises(NearcastError, match="follows from the others"):
        estimate(found, replace(zones, values=zones.values[:, [0, 0]]), OPTIONS)
