from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import shapely
from scipy import sparse, stats
from scipy.special import digamma, gammaln, logsumexp

from nearcast.model.lattice.aggregate import area_of, neighbours_of
from nearcast.model.lattice.checks import predictive_checks, statistics
from nearcast.model.lattice.data import Family, Spec, Start
from nearcast.model.lattice.field import Point, factorise, integrate_field, normal_draws
from nearcast.model.lattice.forecast import backtest, next_period
from nearcast.model.lattice.inference.density import Density
from nearcast.model.lattice.inference.fast_fit import fit_fast
from nearcast.model.lattice.inference.laplace import approximate
from nearcast.model.lattice.inference.noise_filter import run_filter
from nearcast.model.lattice.inference.sampler import sample
from nearcast.model.lattice.moments import Moments
from nearcast.model.lattice.problem import LatticeProblem, Values
from tests.support.lattices import Truth, car_covariance, neighbour_matrix, rook_pairs

SCSE = Truth(eta=0.15, kappa=0.4, sigma_space=0.7, sigma_noise=0.6, intercept=-1.5, slope=0.2)
CASES = {
    "scse": (SCSE, Spec(zeta=0.9)),
    "seasons": (
        replace(SCSE, swing=0.3, trend=-0.01, sigma_noise=0, weighted=False, zeta=0.2),
        Spec(weighted=False, zeta=None, noise=False, season=12, trend=True),
    ),
    "ingarch": (Truth(eta=0.25, kappa=0.5, psi=0.3, intercept=-2, slope=0.4), Spec(Family.INGARCH, spread=True)),
    "car-anova": (
        Truth(sigma_space=0.7, rho=0.6, sigma_time=0.2, intercept=-0.5, slope=0.2),
        Spec(Family.CAR_ANOVA, zeta=0.9),
    ),
}
SPECS = [
    Spec(start=Start.STATIONARY, zeta=None, season=4, trend=True),
    Spec(weighted=False, zeta=None, noise=False),
    Spec(Family.INGARCH, Start.STATIONARY, spread=True, trend=True),
    Spec(Family.CAR_ANOVA, zeta=None, season=4),
    Spec(Family.CAR_ANOVA),
]


def awkward():
    """With an island, a missing period, missing counts and offsets."""
    lattice = SCSE.simulate(3, 9, 0)
    rng = np.random.default_rng(0)
    counts = np.where(rng.random((9, 9)) < 0.1, np.nan, lattice.counts)
    counts[4] = np.nan
    return replace(
        lattice, counts=counts, pairs=lattice.pairs[(lattice.pairs != 8).all(1)], offsets=rng.normal(0, 0.2, 10)
    )


def slow_density(problem, density, position, loose):
    """In the model's own terms, times a numerical Jacobian."""
    spec = problem.spec
    lattice = problem.lattice
    size = len(problem.names)
    draws = density.draws(position[None, : density.kept])
    noise = position[density.kept :]
    v = draws.values.at(0)
    beta = draws.beta[0]
    gamma = draws.gamma[0]
    levels = draws.levels[0]

    def natural(theta):
        return np.array([getattr(problem.bounded(theta)[0], name) for name in problem.names])

    steps = [natural(position[:size] + step) - natural(position[:size] - step) for step in 1e-5 * np.eye(size)]
    total = np.linalg.slogdet(np.array(steps))[1] + stats.norm(0, 10).logpdf([*beta, *gamma]).sum()
    for name in problem.names:
        priors = {"eta": stats.beta(0.5, 0.5), "kappa": stats.beta(0.5, 0.5), "psi": stats.uniform(0, v.kappa or 1)}
        total += priors.get(name, stats.halfcauchy(0, 5) if "sigma" in name else stats.uniform(-1, 2)).logpdf(
            getattr(v, name)
        )
    if v.sigma_space:
        total += stats.multivariate_normal.logpdf(
            levels, problem.design @ beta, car_covariance(lattice.pairs, 9, v.sigma_space, v.zeta, spec.weighted)
        )
    logs = (
        levels
        + np.log(1 - v.eta - v.kappa)
        - v.sigma_noise**2 / 2
        + (lattice.offsets + problem.time_design @ gamma)[:9, None]
    )
    carried = (
        (spec.start is Start.STATIONARY) * np.exp(logs[0] + v.sigma_noise**2 / 2) * (1 / (1 - v.eta - v.kappa) - 1)
    )
    if v.sigma_time:
        covariance = v.sigma_time**2 / (1 - v.rho**2) * v.rho ** np.abs(np.subtract.outer(range(9), range(9)))
        total += stats.multivariate_normal.logpdf(draws.shocks[0], cov=covariance)
        logs = logs + draws.shocks[0][:, None]
        # How the shocks' sum follows the last stored effect is the rest of the Jacobian.
        moved = density.draws(position[None] + np.eye(len(position))[-1])
        total += np.log(moved.shocks.sum() - draws.shocks.sum())
    if v.sigma_noise:
        total += stats.norm(0, v.sigma_noise ** (1 - loose)).logpdf(noise).sum()
        logs = logs + noise.reshape(9, 9) * v.sigma_noise**loose
    matrix = neighbour_matrix(lattice.pairs, 9)
    for log, counts in zip(logs, lattice.counts, strict=True):
        rate = np.exp(log) + carried
        seen = np.isfinite(counts)
        total += stats.poisson.logpmf(counts[seen], rate[seen]).sum()
        spread = (matrix * (rate - rate[:, None])).sum(1) / np.maximum(matrix.sum(1), 1)
        carried = v.eta * np.where(seen, counts, rate) + v.kappa * rate + v.psi * spread
    return total


@pytest.mark.parametrize("spec", SPECS)
def test_the_density_and_its_gradient_are_those_of_the_model(spec):
    problem = LatticeProblem(awkward(), spec)
    rng = np.random.default_rng(1)
    density = Density(problem, 0.7)
    one, other = rng.normal(0, 0.5, (2, density.size))
    slow = [slow_density(problem, density, position, 0.7) for position in (one, other)]
    assert density(one)[0] - density(other)[0] == pytest.approx(slow[0] - slow[1], abs=1e-5)
    numerical = [(density(one + step)[0] - density(one - step)[0]) / 2e-6 for step in 1e-6 * np.eye(density.size)]
    np.testing.assert_allclose(density(one)[1], numerical, atol=1e-4, rtol=1e-6)


@pytest.mark.parametrize(("level", "sigma", "kappa"), [(-1, 0.7, 0.4), (0.5, 0.3, 0.8), (4, 0.4, 0.3), (0, 1e-4, 0.5)])
def test_the_noise_filter_gives_the_likelihood_of_a_particle_filter(level, sigma, kappa):
    rng = np.random.default_rng(0)
    particles = 40_000
    counts = Truth(eta=0.1, kappa=kappa, sigma_noise=sigma).run(rng, np.full(1, float(level)), 30)
    seen = np.ones_like(counts)
    carried = np.zeros(particles)
    exact = 0.0
    counts[7] = 0
    seen[7] = 0
    for (count,), (known,) in zip(counts, seen, strict=True):
        rates = carried + np.exp(level + sigma * rng.standard_normal(particles))
        logs = known * (count * np.log(rates) - rates - gammaln(count + 1))
        exact += logsumexp(logs) - np.log(particles)
        rates = rng.choice(rates, particles, p=np.exp(logs - logsumexp(logs)))
        carried = 0.1 * (count if known else rates) + kappa * rates
    found, priors = run_filter(np.full(1, float(level)), np.zeros(31), counts, seen, 0.1, kappa, sigma, 0.0)
    assert found[0] - gammaln(counts + 1).sum() == pytest.approx(exact, abs=0.15)
    shift, median, width = priors[-1, :, 0]
    assert shift + median * np.exp(width**2 / 2) == pytest.approx(
        carried.mean() + np.exp(level + sigma**2 / 2), rel=0.01
    )


def test_draws_from_a_sparse_precision_have_its_inverse_as_their_covariance():
    covariance = car_covariance(rook_pairs(3), 9, 1, 0.9, True)
    draws = normal_draws(
        factorise(sparse.csc_array(np.linalg.inv(covariance).round(9))), 100_000, np.random.default_rng(0)
    )
    np.testing.assert_allclose(np.cov(draws.T), covariance, atol=0.015)


def test_draws_of_a_field_have_the_mean_of_its_skewed_posterior():
    def likelihood(logs):
        return (5 * logs - np.exp(logs)).sum(), 5 - np.exp(logs), sparse.csc_array(sparse.diags_array(np.exp(logs)))

    point = integrate_field(likelihood, sparse.csc_array(1e-9 * sparse.eye_array(200)), np.zeros(200))
    assert point.field == pytest.approx(np.log(5))
    assert (point.field + point.around(500, np.random.default_rng(0))).mean() == pytest.approx(digamma(5), abs=0.015)


@pytest.mark.parametrize("sigma_space", [0, 0.4])
def test_the_closed_forms_match_simulation(sigma_space):
    truth = Truth(eta=0.25, kappa=0.35, sigma_noise=0.5)
    rng = np.random.default_rng(0)
    pairs = rook_pairs(2)
    alpha = np.array([0.0, 0.5, -0.5, 0.2])
    covariance = car_covariance(pairs, 4, sigma_space, 0.8, True)
    *_, first, second, third = truth.run(rng, rng.multivariate_normal(alpha, covariance, 100_000), 22)
    found = Moments(Values(eta=0.25, kappa=0.35, sigma_noise=0.5), alpha, covariance)
    assert found.mean == pytest.approx(first.mean(0), rel=0.01)
    for lag, later in enumerate((first, second, third)):
        assert found.in_time(lag) == pytest.approx(np.cov(first.T, later.T).diagonal(4), rel=0.05)
    assert found.in_space(pairs) == pytest.approx(np.cov(first.T)[tuple(pairs.T)], rel=0.05, abs=0.04)


@cache
def fitted(case, side=10, periods=48, seed=0):
    truth, spec = CASES[case]
    return fit_fast(LatticeProblem(truth.simulate(side, periods, seed), spec))


@pytest.mark.parametrize("case", CASES)
def test_the_fast_fit_recovers_the_truth_with_honest_intervals(case):
    truth = CASES[case][0]
    scores = []
    known = vars(truth) | {"beta/x": truth.slope, "season/cos1": truth.swing}
    for seed in range(12 if case == "ingarch" else 3):
        assert fitted(case, seed=seed).converged
        scores += [
            stats.norm.ppf((draws < known.get(name, 0)).mean())
            for name, draws in fitted(case, seed=seed).draws.named().items()
        ]
    assert np.abs(scores).max() < 3.5
    assert 0.6 < np.sqrt(np.mean(np.square(scores))) < 1.5


@pytest.mark.parametrize("case", ["scse", "ingarch", "car-anova"])
def test_the_fast_fit_agrees_with_the_sampler(case):
    fast = fitted(case, 7, 30).draws
    exact, mixing = sample(fast, 2, 200 if case in ("scse", "car-anova") else 400, 0)
    assert max(mixing.r_hat.values()) < 1.06
    assert mixing.divergences < 6
    for name, draws in exact.named().items():
        assert abs(np.median(fast.named()[name]) - np.median(draws)) < 0.5 * draws.std(), name
        assert 0.6 < stats.iqr(fast.named()[name]) / stats.iqr(draws) < 1 / 0.6, name
    assert next_period(fast).expected == pytest.approx(next_period(exact).expected, rel=0.12)


def test_the_approximation_follows_a_bent_ridge_into_a_long_tail():
    """exp(x) is Gamma(½), so x has the tail that η has near zero. y is normal around exp(x)."""

    def posterior(place, field):
        x, y = place
        return Point(x / 2 - np.exp(x) - (y - np.exp(x)) ** 2 / (2 * 0.3**2), field)

    found = approximate(posterior, np.zeros(2), np.zeros(0))
    x, y = found.draw(40_000, np.random.default_rng(0))[0].T
    assert stats.gamma(0.5).cdf(np.exp(np.quantile(x, [0.025, 0.5, 0.975]))) == pytest.approx(
        [0.025, 0.5, 0.975], abs=0.02
    )
    assert np.exp(np.quantile(x, 0.025)) < 0.002
    assert np.median(y[x < -4]) == pytest.approx(0, abs=0.05)
    assert found.log_evidence == pytest.approx(gammaln(0.5) + np.log(0.3), abs=0.1)


def test_a_spatial_field_alone_poses_as_self_excitation_only_without_the_field():
    lattice = Truth(sigma_space=1, sigma_noise=0.3).simulate(10, 48, 0)
    plain, spatial = (
        fit_fast(LatticeProblem(lattice, Spec(family, Start.STATIONARY))).draws
        for family in (Family.INGARCH, Family.SCSE)
    )
    assert np.quantile(plain.values.eta, 0.025) > 0.05
    assert np.quantile(spatial.values.eta, 0.975) < 0.05
    assert predictive_checks(plain, replicates=100)["morans_i"].rejects
    assert not any(check.rejects for check in predictive_checks(spatial, replicates=200).values())


def test_missing_counts_and_an_island_leave_the_estimates_alone():
    whole = SCSE.simulate(10, 48, 0)
    rng = np.random.default_rng(0)
    counts = np.where(rng.random(whole.counts.shape) < 0.1, np.nan, whole.counts)
    counts[20] = np.nan
    counts[:, 50] = np.nan
    lattice = replace(whole, counts=counts, pairs=whole.pairs[(whole.pairs != 0).all(1)])
    found = fit_fast(LatticeProblem(lattice, CASES["scse"][1])).draws
    assert lattice.islands == ["1"]
    for name, draws in fitted("scse").draws.named().items():
        assert abs(np.median(found.named()[name]) - np.median(draws)) < 1.5 * draws.std(), name
    assert np.isfinite(next_period(found).expected).all()


def test_the_statistics_are_the_usual_ones():
    counts = SCSE.simulate(4, 9, 0).counts
    matrix = np.kron(np.eye(9), neighbour_matrix(rook_pairs(4), 16))
    apart = counts.ravel() - counts.mean()
    wanted = {
        "morans_i": len(apart) / matrix.sum() * (apart @ matrix @ apart) / (apart @ apart),
        "variance_to_mean": counts.var() / counts.mean(),
        "roughness": np.diff(counts, axis=0).var(),
        "lag_one_correlation": np.corrcoef(counts).diagonal(1).mean(),
        "maximum": counts.max(),
        "zeros": (counts == 0).sum(),
    }
    assert statistics(counts, np.ones_like(counts), rook_pairs(4)) == pytest.approx(wanted)
    assert statistics(
        np.vstack([counts, 99 + counts[:1]]), np.vstack([np.ones_like(counts), np.zeros(16)]), rook_pairs(4)
    ) == pytest.approx(wanted)


@pytest.mark.parametrize("case", CASES)
def test_forecasts_beat_each_areas_own_mean_and_their_ranges_hold(case):
    truth, spec = CASES[case]
    lattice = truth.simulate(12, 60, 1)
    model, own, _ = backtest(lattice, spec, 18)
    assert model.log_score > own.log_score
    assert model.rmse < own.rmse
    assert 0.94 < model.coverage < 0.995
    past = lattice.counts.cumsum(0)[41:59] / np.arange(42, 60)[:, None]
    assert own.mae == pytest.approx(np.abs(lattice.counts[42:] - past).mean(), rel=1e-3)


@pytest.mark.parametrize("case", ["scse", "ingarch", "car-anova"])
def test_the_backtest_makes_the_forecast_that_a_user_would_have_had(case):
    lattice = CASES[case][0].simulate(6, 30, 0)
    spec = CASES[case][1]
    earlier = replace(lattice, counts=lattice.counts[:-1], offsets=lattice.offsets[:-1])
    errors = lattice.counts[-1] - next_period(fit_fast(LatticeProblem(earlier, spec)).draws).expected
    assert backtest(lattice, spec, 1)[0].rmse == pytest.approx(np.mean(errors**2) ** 0.5, rel=0.02)


def test_neighbours_share_a_border_even_across_a_sliver_but_not_a_corner():
    west, south = np.array(np.divmod(np.arange(9), 3))[::-1] * 0.01
    boxes = shapely.box(west, south, west + 0.01 - 5e-6 * (np.arange(9) % 2), south + 0.01)
    assert neighbours_of(boxes).tolist() == sorted(rook_pairs(3).tolist())
    assert area_of(boxes, np.array([0.015, 0.01, 0.5]), np.array([0.025, 0.005, 0.5])).tolist() == [7, 0, -1]
