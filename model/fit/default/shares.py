"""The likelihood of where each incident fell, given a product of factors, and its derivatives.

The gradient is an E step: each term's share of its factor, summed over the incidents, less the same over
the controls.
"""

import numpy as np

from nearcast.model.data.arrays import Bools, Floats, Ints, Singles
from nearcast.model.data.jit import summing_kernel
from nearcast.model.data.threads import in_parallel, mapped
from nearcast.model.engine.readout import exp_of, log_of
from nearcast.model.fit.default.case_control import Sample
from nearcast.model.fit.default.corrections import FACTORS, Term, column_values
from nearcast.model.fit.default.features import DAYPARTS, Features

_LOG_LIMIT = 25.0


@summing_kernel
def _stratum(
    values: Singles,
    mixture: Floats,
    sampled: Floats,
    columns: Ints,
    factors: Ints,
    active: Bools,
    weights: Singles,
    powers: Floats,
    gradient: Floats,
) -> float:
    """One stratum fits in cache, so going forward and back through it reads memory once."""
    count = len(mixture)
    sums = np.ones((len(powers), count), np.float32)
    logs = np.empty((len(powers), count))
    for term in np.flatnonzero(active):
        total = sums[factors[term]]
        column = values[columns[term]]
        weight = weights[term]
        for i in range(count):
            total[i] += weight * column[i]
    logs[0] = mixture
    scores = powers[0] * mixture
    for factor in range(1, len(powers)):
        total = sums[factor]
        log = logs[factor]
        power = powers[factor]
        for i in range(count):
            log[i] = log_of(np.float64(total[i]))
            scores[i] += power * log[i]
    excess = np.empty(count)
    mass = 0.0
    incidents = 0
    value = 0.0
    for i in range(count):
        excess[i] = sampled[i] * exp_of(scores[i])
        mass += excess[i]
        incidents += sampled[i] == 0
        value += scores[i] if sampled[i] == 0 else 0.0
    for i in range(count):
        excess[i] = 1.0 if sampled[i] == 0 else excess[i] * (-incidents / mass)
    for factor in range(len(powers)):
        total = sums[factor]
        log = logs[factor]
        slope = 0.0
        for i in range(count):
            slope += excess[i] * log[i]
            total[i] = np.float32(excess[i]) / total[i]
        gradient[len(weights) + factor] = slope * powers[factor]
    for term in np.flatnonzero(active):
        total = sums[factors[term]]
        column = values[columns[term]]
        credit = np.float32(0)
        for i in range(count):
            credit += total[i] * column[i]
        gradient[term] = credit * weights[term] * powers[factors[term]]
    return float(value - incidents * np.log(mass))


class Shares:
    """Parameters are the logs of the weights, then those of the powers' sizes."""

    def __init__(self, features: Features, sample: Sample, terms: list[Term], mixture_rates: Floats) -> None:
        columns = {column: j for j, column in enumerate(dict.fromkeys(term.column for term in terms))}
        self.columns = np.array([columns[term.column] for term in terms])
        self.factors = np.array([list(FACTORS).index(term.factor) for term in terms])
        by_part = np.array([[part in term.parts for term in terms] for part in range(len(DAYPARTS))])
        rows = np.split(np.argsort(sample.strata, kind="stable"), np.cumsum(np.bincount(sample.strata))[:-1])
        self.active = by_part[[features.part_of_hour[sample.hours[some[0]]] for some in rows]]
        values = [column_values(features, *column) for column in columns]
        mixture = np.log(mixture_rates / mixture_rates.mean())
        self.strata = mapped(lambda at: (np.array([v[at] for v in values]), mixture[at], sample.weights[at]), rows)
        self._at_cases = [(v.compress(w == 0, axis=1)[self.columns], m[w == 0]) for v, m, w in self.strata]

    def split(self, parameters: Floats) -> tuple[Floats, Floats]:
        sizes = np.exp(np.clip(parameters, -_LOG_LIMIT, _LOG_LIMIT))
        return sizes[: -len(FACTORS)], np.sign(list(FACTORS.values())) * sizes[-len(FACTORS) :]

    def evaluate(self, parameters: Floats) -> tuple[float, Floats]:
        """The log-likelihood and its gradient."""
        weights, powers = self.split(parameters)
        singles = weights.astype(np.float32)
        found = np.zeros((len(self.strata), 1 + len(parameters)))

        def work(span: slice) -> None:
            for stratum, active, out in zip(self.strata[span], self.active[span], found[span], strict=True):
                out[0] = _stratum(*stratum, self.columns, self.factors, active, singles, powers, out[1:])

        in_parallel(work, len(self.strata), 4)
        total = found.sum(0)
        return float(total[0]), total[1:]

    def information(self, parameters: Floats) -> Floats:
        """The covariance of the incidents' scores, times their number: close to minus the Hessian."""
        weights, powers = self.split(parameters)
        members = (np.arange(len(powers))[:, None] == self.factors).astype(np.float32)

        def of_stratum(number: int) -> Singles:
            values, mixture = self._at_cases[number]
            parts = values * (weights * self.active[number]).astype(np.float32)[:, None]
            sums = 1 + members @ parts
            scores = np.vstack([parts / sums[self.factors], mixture, np.log(sums[1:])], dtype=np.float32)
            scores -= scores.mean(1, keepdims=True)
            return scores @ scores.T

        total = sum(mapped(of_stratum, range(len(self.strata))), np.zeros((len(parameters), len(parameters))))
        sizes = np.concatenate([powers[self.factors], powers])
        return np.asarray(total * np.outer(sizes, sizes))
