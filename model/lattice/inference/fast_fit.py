"""The fast fit: each model's posterior in the form that the Laplace approximation takes, and draws from it."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from nearcast.model.data.arrays import Floats
from nearcast.model.data.progress import Progress, silent
from nearcast.model.lattice.data import Family
from nearcast.model.lattice.field import Likelihood, Point, integrate_field
from nearcast.model.lattice.inference import recursion
from nearcast.model.lattice.inference.laplace import approximate
from nearcast.model.lattice.inference.noise_filter import run_filter
from nearcast.model.lattice.problem import COEFFICIENT_SD, Draws, LatticeProblem, Values

DRAWS = 4000
NO_NOISE = np.zeros((0, 0))
_STEP = 0.01  # of the finite differences in an area's level


@dataclass(frozen=True, eq=False)
class FastFit:
    """The draws of a fast fit, its log evidence up to a constant of the model, and whether it found the mode."""

    draws: Draws
    log_evidence: float
    converged: bool


def plain_intensities(problem: LatticeProblem, values: Values, levels: Floats, effects: Floats) -> Floats:
    """The intensities of a model without noise, for as many periods as there are `effects`."""
    background = recursion.backgrounds(levels + values.shift, effects, NO_NOISE, 0.0)
    rates = np.array([values.eta, values.kappa, values.psi])
    extra = problem.head_start(values) * background[0]
    return recursion.intensities(background, extra, problem.counts, problem.seen, rates, problem.around)


def filtered(problem: LatticeProblem, values: Values, levels: Floats, effects: Floats) -> tuple[Floats, Floats]:
    """The result of `run_filter` for this problem: each area's log-likelihood, and each intensity's distribution."""
    return run_filter(
        levels + values.shift,
        effects,
        problem.counts,
        problem.seen,
        values.eta,
        values.kappa,
        values.sigma_noise,
        problem.head_start(values),
    )


def area_log_likelihoods(problem: LatticeProblem, values: Values, levels: Floats, gamma: Floats) -> Floats:
    """Each area's log-likelihood under SCSE or INGARCH, without the factorials, and with any noise integrated out."""
    effects = problem.time_effects(gamma)[:-1]
    if values.sigma_noise:
        return filtered(problem, values, levels, effects)[0]
    return recursion.log_likelihoods(plain_intensities(problem, values, levels, effects), problem.counts, problem.seen)


def shock_structure(periods: int, rho: float) -> sparse.csr_array:
    """The precision of a stationary AR(1) with unit innovations. Its determinant is 1 − ρ²."""
    diagonal = np.append(np.sqrt(1 - rho**2), np.ones(periods - 1))
    to_innovations = sparse.diags_array(diagonal) - rho * sparse.eye_array(periods, k=-1)
    return sparse.csr_array(to_innovations.T @ to_innovations)


def _with_regression(precision: sparse.csr_array, design: Floats) -> sparse.csc_array:
    """The joint precision of a field whose mean is a regression, and of its coefficients."""
    crossed = precision @ design
    corner = design.T @ crossed + np.eye(design.shape[1]) / COEFFICIENT_SD**2
    blocks = [[precision, sparse.csr_array(-crossed)], [sparse.csr_array(-crossed.T), sparse.csr_array(corner)]]
    return sparse.csc_array(sparse.block_array(blocks))


def _space_prior(problem: LatticeProblem, values: Values) -> tuple[sparse.csc_array, float]:
    """The joint precision of the areas' levels and β, and half its log determinant up to a constant."""
    determinant = problem.car.log_determinant(values.zeta)[0] if problem.spec.zeta is None else 0
    precision = _with_regression(problem.car.structure(values.zeta) / values.sigma_space**2, problem.design)
    return precision, determinant / 2 - problem.areas * float(np.log(values.sigma_space))


def _split(problem: LatticeProblem, theta: Floats) -> tuple[Values, Floats, float]:
    """The bounded parameters, the coefficients after them, and the log prior of both."""
    values, prior = problem.bounded(theta[: len(problem.names)])
    rest = theta[len(problem.names) :]
    return values, rest, float(prior - rest @ rest / (2 * COEFFICIENT_SD**2))


def _ingarch(problem: LatticeProblem, theta: Floats, field: Floats) -> Point:
    """INGARCH's log posterior. It has no field, so β and γ follow the bounded parameters in `theta`."""
    values, coefficients, log_prior = _split(problem, theta)
    beta, gamma = np.split(coefficients, [problem.design.shape[1]])
    log_likelihood = area_log_likelihoods(problem, values, problem.design @ beta, gamma).sum()
    return Point(log_prior + log_likelihood, field)


def _scse(problem: LatticeProblem, theta: Floats, field: Floats) -> Point:
    """SCSE's log posterior, with the field integrated out. The field holds the areas' levels and then β.

    Given the levels the areas are independent, so one finite difference gives the slopes of all of them.
    """
    values, gamma, prior = _split(problem, theta)
    betas = problem.design.shape[1]

    def likelihood(field: Floats) -> tuple[float, Floats, sparse.csc_array]:
        levels = field[:-betas]
        below, at, above = (area_log_likelihoods(problem, values, levels + step, gamma) for step in (-_STEP, 0, _STEP))
        # The counts depend on β only through the levels, so its entries are zero.
        gradient = np.pad((above - below) / (2 * _STEP), (0, betas))
        bends = np.pad(np.maximum((2 * at - above - below) / _STEP**2, 0), (0, betas))
        return at.sum(), gradient, sparse.csc_array(sparse.diags_array(bends))

    precision, normaliser = _space_prior(problem, values)
    return _completed(likelihood, precision, field, prior + normaliser)


def _car_anova(problem: LatticeProblem, theta: Floats, field: Floats) -> Point:
    """CAR-ANOVA's log posterior, with the field integrated out.

    The field holds the areas' levels, β, the periods' effects and γ, in that order.
    """
    values, _, prior = _split(problem, theta)
    periods, areas = problem.counts.shape
    first_period = areas + problem.design.shape[1]
    in_space = np.arange(areas)
    in_time = first_period + np.arange(periods)
    rows = np.repeat(in_time, areas)
    columns = np.tile(in_space, periods)

    def likelihood(field: Floats) -> tuple[float, Floats, sparse.csc_array]:
        logs = (field[in_time] + problem.lattice.offsets[:-1])[:, None] + field[in_space]
        expected = np.exp(logs) * problem.seen
        gradient = np.zeros(len(field))
        diagonal = np.zeros(len(field))
        for positions, axis in ((in_space, 0), (in_time, 1)):
            diagonal[positions] = expected.sum(axis)
            gradient[positions] = problem.counts.sum(axis) - diagonal[positions]
        crossed = sparse.csc_array((expected.ravel(), (rows, columns)), (len(field),) * 2)
        curvature = sparse.csc_array(crossed + crossed.T + sparse.diags_array(diagonal))
        return float((problem.counts * logs - expected).sum()), gradient, curvature

    space, normaliser = _space_prior(problem, values)
    time = _with_regression(shock_structure(periods, values.rho) / values.sigma_time**2, problem.time_design[:-1])
    normaliser += np.log(1 - values.rho**2) / 2 - periods * np.log(values.sigma_time)
    return _completed(likelihood, sparse.csc_array(sparse.block_diag([space, time])), field, prior + normaliser)


def _completed(likelihood: Likelihood, precision: sparse.csc_array, field: Floats, log_prior: float) -> Point:
    """The field's integral, plus the `log_prior` of the parameters, which includes the field's normalising term."""
    try:
        point = integrate_field(likelihood, precision, field)
    except RuntimeError:  # a probe so far out that its matrix is singular
        return Point(-np.inf, field)
    return replace(point, value=point.value + log_prior)


def fit_fast(problem: LatticeProblem, seed: int = 0, progress: Progress = silent) -> FastFit:
    """Fits by the Laplace approximation, and takes `DRAWS` draws from it."""
    family = problem.spec.family
    areas = problem.areas
    betas = problem.design.shape[1]
    gammas = len(problem.time_names)
    beta = np.linalg.lstsq(problem.design, problem.log_means)[0]
    posterior, coefficients, field = {
        Family.INGARCH: (_ingarch, [*beta, *np.zeros(gammas)], []),
        Family.SCSE: (_scse, np.zeros(gammas), [*problem.log_means, *beta]),
        Family.CAR_ANOVA: (_car_anova, [], [*problem.log_means, *beta, *np.zeros(problem.periods + gammas)]),
    }[family]
    start = np.concatenate([problem.first_guess, np.asarray(coefficients)])
    found = approximate(lambda theta, field: posterior(problem, theta, field), start, np.array(field), progress)
    thetas, fields = found.draw(DRAWS, np.random.default_rng(seed))
    theta, rest = np.split(thetas, [len(problem.names)], axis=1)
    if family is Family.INGARCH:
        beta, gamma = np.split(rest, [betas], axis=1)
        draws = Draws(problem, theta, beta, gamma, levels=beta @ problem.design.T)
    elif family is Family.SCSE:
        levels, beta = np.split(fields, [areas], axis=1)
        draws = Draws(problem, theta, beta, gamma=rest, levels=levels)
    else:
        levels, beta, effects, gamma = np.split(fields, np.cumsum([areas, betas, problem.periods]), axis=1)
        shocks = effects - gamma @ problem.time_design[:-1].T
        draws = Draws(problem, theta, beta, gamma, levels, shocks)
    return FastFit(draws, found.log_evidence, found.converged)
