"""Fits the weights and powers of the factors, by the likelihood of *where* each incident fell.

The gradient is an E step: each term's share of its factor, summed over the incidents, less the same over
the controls. No closed-form M step exists, so L-BFGS takes the steps, scaled by the observed information.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.linalg import cho_factor, cho_solve, cholesky, solve_triangular
from scipy.optimize import minimize

from nearcast.model.arrays import Floats, Singles
from nearcast.model.case_control import Sample
from nearcast.model.corrections import FACTORS, Term, column_values, prior
from nearcast.model.em import Progress, silent
from nearcast.model.features import DAYPARTS, Features

LOG_POWER_SD = 0.35
_STEPS_EACH_ROUND, _MAX_ROUNDS = 12, 60
_TOLERANCE_PER_INCIDENT = 5e-5
_LOG_LIMIT = 25.0


class Shares:
    """The log of each incident's share of its hour. Parameters are the log weights, then the log |powers|."""

    def __init__(self, features: Features, sample: Sample, terms: list[Term], mixture_rates: Floats) -> None:
        order = np.argsort(sample.strata, kind="stable")
        columns = {column: j for j, column in enumerate(dict.fromkeys(term.column for term in terms))}
        cuts = np.searchsorted(features.part_of_hour[sample.hours[order]], np.arange(len(DAYPARTS) + 1))
        self._spans = [slice(first, last) for first, last in pairwise(cuts)]
        self._values = np.empty((len(columns), len(order)), np.float32)
        for column, j in columns.items():
            self._values[j] = column_values(features, *column)[order]
        self._mixture = np.log(mixture_rates[order] / mixture_rates.mean()).astype(np.float32)
        self._weights, self._strata = sample.weights[order], sample.strata[order]
        self._cases = np.flatnonzero(self._weights == 0)
        self._firsts = np.searchsorted(self._strata, np.arange(self._strata[-1] + 1))
        self._incidents = np.bincount(self._strata[self._cases])
        self._signs = np.sign(list(FACTORS.values()))
        self._factor = np.array([list(FACTORS).index(term.factor) - 1 for term in terms])
        self._column = np.array([columns[term.column] for term in terms])
        self._active = np.array([[part in term.parts for term in terms] for part in range(len(DAYPARTS))])

    def split(self, parameters: Floats) -> tuple[Floats, Floats]:
        sizes = np.exp(np.clip(parameters, -_LOG_LIMIT, _LOG_LIMIT))
        return sizes[: -len(FACTORS)], self._signs * sizes[-len(FACTORS) :]

    def evaluate(self, parameters: Floats) -> tuple[float, Floats]:
        """The log-likelihood and its gradient."""
        weights, powers = self.split(parameters)
        sums = self._sums(weights)
        logs = np.log(sums)
        scores = (powers[1:].astype(np.float32) @ logs).astype(np.float64) + powers[0] * self._mixture
        peaks = np.maximum.reduceat(np.where(self._weights > 0, scores, -np.inf), self._firsts)
        mass = self._weights * np.exp(np.minimum(scores - peaks[self._strata], 0))
        totals = np.add.reduceat(mass, self._firsts)
        value = scores[self._cases].sum() - self._incidents @ (np.log(totals) + peaks)

        excess = (mass * (-self._incidents / totals)[self._strata]).astype(np.float32)
        excess[self._cases] = 1
        np.divide(excess, sums, out=sums)
        credit = np.zeros(len(weights))
        for span, active in zip(self._spans, self._active, strict=True):
            credit += (self._values[:, span] @ sums[:, span].T)[self._column, self._factor] * active
        by_power = np.concatenate([[self._mixture @ excess], logs @ excess])
        return float(value), np.concatenate([credit * weights * powers[1:][self._factor], by_power * powers])

    def information(self, parameters: Floats) -> Floats:
        """The covariance of the incidents' scores, times their number: close to minus the Hessian."""
        weights, powers = self.split(parameters)
        sums, cases = self._sums(weights)[:, self._cases], self._cases
        parts = np.searchsorted([span.stop for span in self._spans], cases, side="right")
        by_weight = self._values[:, cases][self._column] / sums[self._factor] * self._active.T[:, parts]
        scores = np.vstack([by_weight, self._mixture[cases], np.log(sums)])
        scores *= np.concatenate([weights * powers[1:][self._factor], powers]).astype(np.float32)[:, None]
        means = np.add.reduceat(scores, np.cumsum(self._incidents) - self._incidents, axis=1) / self._incidents
        scores -= np.repeat(means.astype(np.float32), self._incidents, axis=1)
        return np.asarray(scores @ scores.T, np.float64)

    def _sums(self, weights: Floats) -> Singles:
        sums = np.empty((len(FACTORS) - 1, self._values.shape[1]), np.float32)
        for span, active in zip(self._spans, self._active, strict=True):
            table = np.zeros((len(sums), len(self._values)), np.float32)
            table[self._factor[active], self._column[active]] = weights[active]
            sums[:, span] = table @ self._values[:, span]
        sums += 1
        return sums


@dataclass(frozen=True, eq=False)
class ProductFit:
    weights: Floats
    powers: Floats
    parameters: dict[str, float]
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
    names = [term.name(features.training.history.types) for term in terms] + [f"{f}:power" for f in FACTORS]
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

    lowest, converged = np.inf, False
    for done in range(1, _MAX_ROUNDS + 1):
        information = shares.information(current)
        # The ridge covers the rounding of single-precision sums.
        root = cholesky(information + precision + np.diag(1e-5 * np.diag(information)))
        scale = solve_triangular(root, np.eye(len(mean)))
        found = minimize(
            cost, np.zeros(len(mean)), (current, scale), "L-BFGS-B", jac=True, options={"maxiter": _STEPS_EACH_ROUND}
        )
        current, gained, lowest = current + scale @ found.x, lowest - found.fun, found.fun
        progress(f"Factors, round {done}: objective {-lowest:,.2f}")
        if converged := bool(gained < _TOLERANCE_PER_INCIDENT * len(sample.cases)):
            break
    weights, powers = shares.split(current)
    parameters = dict(zip(names, np.concatenate([weights, powers]).tolist(), strict=True))
    return ProductFit(weights, powers, parameters, shares.evaluate(current)[0], converged)
