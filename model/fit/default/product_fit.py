"""Fits the weights and powers of the factors, by the likelihood of *where* each incident fell.

No closed-form M step exists, so L-BFGS takes the steps, scaled by the observed information.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_factor, cho_solve, cholesky, solve_triangular
from scipy.optimize import minimize

from nearcast.model.data.arrays import Floats
from nearcast.model.data.progress import Progress, silent
from nearcast.model.fit.default.case_control import CaseControlSample
from nearcast.model.fit.default.corrections import FACTORS, Term, prior
from nearcast.model.fit.default.features import Features
from nearcast.model.fit.default.shares import Shares
from nearcast.model.fit.em import Z_95

LOG_POWER_SD = 0.35
_STEPS_EACH_ROUND = 12
_MAX_ROUNDS = 60
_TOLERANCE_PER_INCIDENT = 5e-5
# The ridge, as a share of the information's diagonal, covers the rounding of single-precision sums.
_RIDGE = 1e-5


@dataclass(frozen=True, eq=False)
class ProductFit:
    """A weight for each term and a power for each factor. `parameters` and `intervals` have both by name.

    `scores` has the logarithm of the factors' product at each of the sample's cell-hours.
    """

    weights: Floats
    powers: Floats
    parameters: dict[str, float]
    intervals: dict[str, list[float]]
    log_likelihood: float
    converged: bool
    scores: Floats


def _joint_prior(features: Features, terms: list[Term]) -> tuple[Floats, Floats]:
    """The prior mean and precision of the log weights, followed by the logs of the powers' sizes."""
    weights_mean, covariance = prior(features, terms)
    mean = np.concatenate([weights_mean, np.log(np.abs(list(FACTORS.values())))])
    precision = np.eye(len(mean)) / LOG_POWER_SD**2
    precision[: len(terms), : len(terms)] = cho_solve(cho_factor(covariance), np.eye(len(terms)))
    return mean, precision


def fit_product(
    features: Features,
    sample: CaseControlSample,
    terms: list[Term],
    mixture_rates: Floats,
    warm: dict[str, float] | None = None,
    progress: Progress = silent,
) -> ProductFit:
    """Find the likeliest weights and powers under their prior. `warm` has earlier estimates to start from.

    Each round scales the parameters by the information where it starts, and then takes a few steps.
    """
    shares = Shares(features, sample, terms, mixture_rates)
    names = [term.name(features.bins.types) for term in terms] + [f"{factor}:power" for factor in FACTORS]
    mean, precision = _joint_prior(features, terms)
    current = mean.copy()
    for number, name in enumerate(names):
        if warm and warm.get(name):
            current[number] = np.log(abs(warm[name]))

    def cost(step: Floats, origin: Floats, scale: Floats) -> tuple[float, Floats]:
        """Minus the log posterior at a scaled `step` from `origin`, and its gradient by the step."""
        parameters = origin + scale @ step
        value, gradient = shares.evaluate(parameters)
        pull = precision @ (parameters - mean)
        return float(pull @ (parameters - mean) / 2 - value), (pull - gradient) @ scale

    lowest = np.inf
    converged = False
    for done in range(1, _MAX_ROUNDS + 1):
        information = shares.information(current)
        root = cholesky(information + precision + np.diag(_RIDGE * np.diag(information)))
        scale = solve_triangular(root, np.eye(len(mean)))
        found = minimize(
            cost, np.zeros(len(mean)), (current, scale), "L-BFGS-B", jac=True, options={"maxiter": _STEPS_EACH_ROUND}
        )
        current = current + scale @ found.x
        gained = lowest - found.fun
        lowest = found.fun
        progress(f"Factors, round {done}: objective {-lowest:,.2f}")
        converged = bool(gained < _TOLERANCE_PER_INCIDENT * len(sample.cases))
        if converged:
            break
    weights, powers = shares.split(current)
    parameters = dict(zip(names, np.concatenate([weights, powers]).tolist(), strict=True))
    # The rows of `scale` have the lengths of the logs' standard errors, so an interval's margin is a ratio.
    ratios = np.exp(Z_95 * np.linalg.norm(scale, axis=1)).tolist()
    intervals = {
        name: sorted([value / ratio, value * ratio])
        for (name, value), ratio in zip(parameters.items(), ratios, strict=True)
    }
    log_likelihood, _ = shares.evaluate(current)
    return ProductFit(weights, powers, parameters, intervals, log_likelihood, converged, shares.scores(current))
