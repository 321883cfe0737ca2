"""The likelihood of where each incident fell, given a product of factors, and its derivatives.

The gradient is an E step: each term's share of its factor, summed over the incidents, less the same over the controls.
`case_control.py` explains controls and strata, and `corrections.py` factors and terms.
"""

import math

import numpy as np

from nearcast.model.data.arrays import Floats, Ints, Singles
from nearcast.model.data.jit import summing_kernel
from nearcast.model.data.threads import in_parallel, mapped
from nearcast.model.engine.readout import exp_of, log_of
from nearcast.model.fit.default.case_control import CaseControlSample
from nearcast.model.fit.default.corrections import FACTORS, Term, column_values
from nearcast.model.fit.default.features import DAYPARTS, Features

_LOG_LIMIT = 25.0
# `exp_of` holds its argument within limits. An incident's score must stop too, or a wild step would seem to gain.
_MOST_SCORE = 200.0
_LEAST_STRATA_PER_THREAD = 4


@summing_kernel
def _stratum(
    values: Singles,
    mixture: Floats,
    sampled: Floats,
    columns: Ints,
    factors: Ints,
    active: Ints,
    weights: Singles,
    powers: Floats,
    gradient: Floats,
    sums: Singles,
    logs: Floats,
) -> float:
    """The log-likelihood of one stratum. Its gradient is written to `gradient`.

    `values` has a row for each of the terms' `columns`, and `mixture` is the log of the first factor. `sampled` has the
    sample's weights, which are zero for incidents. Only the `active` terms are read in its part of the day.
    `sums` is room with a row for each factor, and `logs` with two more.

    One stratum fits in cache, so going forward and back through it reads memory once.
    """
    count = len(mixture)
    scores = logs[-1]
    excess = logs[-2]
    for factor in range(len(powers)):
        for i in range(count):
            sums[factor, i] = 1
    # Forward: a factor is one plus its weighted terms, and a score is the log of the factors' product.
    for term in active:
        total = sums[factors[term]]
        column = values[columns[term]]
        weight = weights[term]
        for i in range(count):
            total[i] += weight * column[i]
    for i in range(count):
        logs[0, i] = mixture[i]
        scores[i] = powers[0] * mixture[i]
    for factor in range(1, len(powers)):
        total = sums[factor]
        log = logs[factor]
        power = powers[factor]
        for i in range(count):
            log[i] = log_of(np.float64(total[i]))
            scores[i] += power * log[i]
    mass = 0.0
    incidents = 0
    incident_scores = 0.0
    for i in range(count):
        scores[i] = min(scores[i], _MOST_SCORE)
        excess[i] = sampled[i] * exp_of(scores[i])
        mass += excess[i]
        incidents += sampled[i] == 0
        incident_scores += scores[i] if sampled[i] == 0 else 0.0
    # Back: the slope by each score is the incidents observed there less those expected.
    for i in range(count):
        excess[i] = 1.0 if sampled[i] == 0 else excess[i] * (-incidents / mass)
    for factor in range(len(powers)):
        total = sums[factor]
        log = logs[factor]
        slope = 0.0
        for i in range(count):
            slope += excess[i] * log[i]
            total[i] = np.float32(excess[i]) / total[i]  # `sums` is reused for what the terms' slopes need
        gradient[len(weights) + factor] = slope * powers[factor]
    for term in active:
        total = sums[factors[term]]
        column = values[columns[term]]
        credit = np.float32(0)
        for i in range(count):
            credit += total[i] * column[i]
        gradient[term] = credit * weights[term] * powers[factors[term]]
    return float(incident_scores - incidents * math.log(mass))


class Shares:
    """The log-likelihood of the incidents' cells, as a function of the factors' parameters.

    The parameters are the logs of the terms' weights, then those of the powers' sizes.
    """

    def __init__(self, features: Features, sample: CaseControlSample, terms: list[Term], mixture_rates: Floats) -> None:
        columns = {column: number for number, column in enumerate(dict.fromkeys(term.column for term in terms))}
        self.columns = np.array([columns[term.column] for term in terms])
        self.factors = np.array([list(FACTORS).index(term.factor) for term in terms])
        active_by_part = np.array([[part in term.parts for term in terms] for part in range(len(DAYPARTS))])
        stratum_ends = np.cumsum(np.bincount(sample.strata))
        rows_by_stratum = np.split(np.argsort(sample.strata, kind="stable"), stratum_ends[:-1])
        self.active = active_by_part[[features.part_of_hour[sample.hours[rows[0]]] for rows in rows_by_stratum]]
        self._active_terms = list(map(np.flatnonzero, self.active))
        by_column = [column_values(features, *column) for column in columns]
        log_mixture = np.log(mixture_rates / mixture_rates.mean())

        def stratum_at(rows: Ints) -> tuple[Singles, Floats, Floats]:
            return np.array([column[rows] for column in by_column]), log_mixture[rows], sample.weights[rows]

        self._rows = rows_by_stratum
        self.strata = mapped(stratum_at, rows_by_stratum)
        self._at_cases = [
            (values.compress(sampled == 0, axis=1)[self.columns], mixture[sampled == 0])
            for values, mixture, sampled in self.strata
        ]

    def split(self, parameters: Floats) -> tuple[Floats, Floats]:
        """The terms' weights and the factors' signed powers."""
        sizes = np.exp(np.clip(parameters, -_LOG_LIMIT, _LOG_LIMIT))
        return sizes[: -len(FACTORS)], np.sign(list(FACTORS.values())) * sizes[-len(FACTORS) :]

    def evaluate(self, parameters: Floats) -> tuple[float, Floats]:
        """The log-likelihood and its gradient."""
        weights, powers = self.split(parameters)
        singles = weights.astype(np.float32)
        # Each stratum's row holds its log-likelihood and then its gradient.
        found = np.zeros((len(self.strata), 1 + len(parameters)))

        def work(span: slice) -> None:
            longest = max(len(mixture) for _, mixture, _ in self.strata[span])
            room = np.empty((len(powers), longest), np.float32), np.empty((len(powers) + 2, longest))
            for stratum, active, row in zip(self.strata[span], self._active_terms[span], found[span], strict=True):
                row[0] = _stratum(*stratum, self.columns, self.factors, active, singles, powers, row[1:], *room)

        in_parallel(work, len(self.strata), _LEAST_STRATA_PER_THREAD)
        total = found.sum(0)
        return float(total[0]), total[1:]

    def scores(self, parameters: Floats) -> Floats:
        """The logarithm of the factors' product at each of the sample's cell-hours."""
        weights, powers = self.split(parameters)
        scores = np.empty(sum(map(len, self._rows)))
        for rows, (values, mixture, _), active in zip(self._rows, self.strata, self.active, strict=True):
            table = np.zeros((len(powers), len(values)), np.float32)
            np.add.at(table, (self.factors, self.columns), weights * active)
            scores[rows] = powers[0] * mixture + powers @ np.log1p(table @ values)
        return scores

    def information(self, parameters: Floats) -> Floats:
        """The information matrix: the covariance of the incidents' scores, times their number.

        It is close to minus the Hessian.
        """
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
