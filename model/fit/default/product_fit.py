"""Fits the weights and powers of the factors, by the likelihood of *where* each incident fell.

No closed-form M step exists, so L-BFGS takes the steps, scaled by the observed information.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_factor, cho_solve, cholesky, solve_triangular
from scipy.optimize import minimize

from nearcast.model.data.arrays import Floats
from nearcast.model.data.progress import Progress, silent
from nearcast.model.fit.default.case_control import Sample
from nearcast.model.fit.default.corrections import FACTORS, Term, prior
from nearcast.model.fit.default.features import Features
from nearcast.model.fit.default.shares import Shares
from nearcast.model.fit.em import Z_95

LOG_POWER_SD = 0.35
_STEPS_EACH_ROUND = 12
_MAX_ROUNDS = 60
_TOLERANCE_PER_INCIDENT = 5e-5


@dataclass(frozen=True, eq=False)
class ProductFit:
    weights: Floats
    powers: Floats
    parameters: dict[str, float]
    intervals: dict[str, list[float]]
    log_likelihood: float
    converged: bool


def fit_product(
    features: Features,
    sample: Sample,
    terms: list[Term],
    mixture_rates: Floats,
    warm: dict[str, float] | None = None,
    progress: Progress = silent,
) -> ProductFit:
    shares = Shares(features, sample, terms, mixture_rates)
    names = [term.name(features.bins.types) for term in terms] + [f"{f}:power" for f in FACTORS]
    mean, covariance = prior(features, terms)
    mean = np.concatenate([mean, np.log(np.abs(list(FACTORS.values())))])
    precision = np.eye(len(mean)) / LOG_POWER_SD**2
    precision[: len(terms), : len(terms)] = cho_solve(cho_factor(covariance), np.eye(len(terms)))
    current = np.array([np.log(abs(warm[n])) if warm and warm.get(n) else m for n, m in zip(names, mean, strict=True)])

    def cost(step: Floats, origin: Floats, scale: Floats) -> tuple[float, Floats]:
        parameters = origin + scale @ step
        value, gradient = shares.evaluate(parameters)
        pull = precision @ (parameters - mean)
        return float(pull @ (parameters - mean) / 2 - value), (pull - gradient) @ scale

    lowest = np.inf
    converged = False
    for done in range(1, _MAX_ROUNDS + 1):
        information = shares.information(current)
        # The ridge covers the rounding of single-precision sums.
        root = cholesky(information + precision + np.diag(1e-5 * np.diag(information)))
        scale = solve_triangular(root, np.eye(len(mean)))
        found = minimize(
            cost, np.zeros(len(mean)), (current, scale), "L-BFGS-B", jac=True, options={"maxiter": _STEPS_EACH_ROUND}
        )
        current = current + scale @ found.x
        gained = lowest - found.fun
        lowest = found.fun
        progress(f"Factors, round {done}: objective {-lowest:,.2f}")
        if converged := bool(gained < _TOLERANCE_PER_INCIDENT * len(sample.cases)):
            break
    weights, powers = shares.split(current)
    parameters = dict(zip(names, np.concatenate([weights, powers]).tolist(), strict=True))
    spans = np.exp(Z_95 * np.linalg.norm(scale, axis=1)).tolist()
    intervals = {n: sorted([v / span, v * span]) for (n, v), span in zip(parameters.items(), spans, strict=True)}
    return ProductFit(weights, powers, parameters, intervals, shares.evaluate(current)[0], converged)
