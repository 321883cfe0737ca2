"""Forecasts of one period from all those before it, and their backtest."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import gammaln, logsumexp

from nearcast.model.data.arrays import Floats, Ints
from nearcast.model.data.errors import NearcastError
from nearcast.model.data.progress import Progress, silent
from nearcast.model.lattice.data import MIN_PERIODS, Lattice, Spec
from nearcast.model.lattice.inference.fast_fit import filtered, fit_fast, plain_intensities
from nearcast.model.lattice.inference.noise_filter import MEDIAN, SHIFT, WIDTH
from nearcast.model.lattice.problem import Draws, LatticeProblem, Values

_POSTERIOR_DRAWS = 200
_INTENSITIES_PER_DRAW = 10
_RECENT_PERIODS = 12
_TOP_SHARE = 0.1
_NEWTON_STEPS = 8
_MOST_INTENSITY = 1e15  # NumPy refuses to draw from a Poisson whose mean is near the largest integer
_LEAST_PAST_INCIDENTS = 0.5  # so that a baseline does not call an area's first incident impossible


@dataclass(frozen=True, eq=False)
class PeriodForecast:
    """The forecast of one period.

    For each area it has the expected count, a range that holds the count at least 95% of the time, and the
    probability of at least one incident.
    """

    expected: Floats
    low: Ints
    high: Ints
    probability: Floats


def _shocks_ahead(problem: LatticeProblem, values: Values, levels: Floats, effects: Floats) -> tuple[Floats, Floats]:
    """The mean and standard deviation of each period's shock, given the counts before that period.

    A shock is a period's own effect in CAR-ANOVA. The period's total count updates it, and the AR(1) carries it on.
    """
    mean = 0.0
    variance = values.sigma_time**2 / (1 - values.rho**2)
    found = []
    totals_without_shock = problem.seen @ np.exp(levels) * np.exp(effects[:-1])
    for count, usual in zip(problem.counts.sum(1), totals_without_shock, strict=True):
        found.append((mean, variance**0.5))
        mode = mean
        for _ in range(_NEWTON_STEPS):
            expected = usual * np.exp(mode)
            mode += np.clip((count - expected - (mode - mean) / variance) / (expected + 1 / variance), -1, 1)
        mean = values.rho * mode
        variance = values.rho**2 / (expected + 1 / variance) + values.sigma_time**2
    found.append((mean, variance**0.5))
    means, deviations = np.array(found).T
    return means, deviations


def _ahead(draws: Draws, known: LatticeProblem, first: int, last: int) -> Floats:
    """The distribution of each intensity, given the counts before it, for the periods from `first` up to `last`.

    Each is a shifted lognormal. The axes are the period, the posterior draw, SHIFT, MEDIAN or WIDTH, and the area.
    """
    found = np.zeros((last - first, _POSTERIOR_DRAWS, 3, known.areas))
    for number, draw in enumerate(draws.spaced(_POSTERIOR_DRAWS)):
        values = draws.values.at(draw)
        levels = draws.levels[draw]
        effects = known.time_effects(draws.gamma[draw])
        if values.sigma_noise:
            _, priors = filtered(known, values, levels, effects)
            found[:, number] = priors[first:last]
        elif values.sigma_time:
            means, deviations = _shocks_ahead(known, values, levels, effects)
            found[:, number, MEDIAN] = np.exp((effects + means)[first:last, None] + levels)
            found[:, number, WIDTH] = deviations[first:last, None]
        else:
            found[:, number, SHIFT] = plain_intensities(known, values, levels, effects)[first:last]
    return found


def _period_forecasts(
    draws: Draws, known: LatticeProblem, first: int, last: int, seed: int
) -> Iterator[tuple[PeriodForecast, Floats]]:
    """The forecast of each period from `first` up to `last`, with a sample of that period's intensities."""
    rng = np.random.default_rng(seed)
    for shift, median, width in _ahead(draws, known, first, last).transpose(0, 2, 1, 3):
        normals = rng.standard_normal((_INTENSITIES_PER_DRAW, *shift.shape))
        rates = (shift + median * np.exp(width * normals)).reshape(-1, known.areas)
        counts = rng.poisson(np.minimum(rates, _MOST_INTENSITY))
        low, high = np.quantile(counts, [0.025, 0.975], axis=0, method="inverted_cdf")
        expected = (shift + median * np.exp(width**2 / 2)).mean(0)
        probability = -np.expm1(-rates).mean(0)
        yield PeriodForecast(expected, low, high, probability), rates


def next_period(draws: Draws, seed: int = 0) -> PeriodForecast:
    """The forecast of the period after the last one that was fitted."""
    problem = draws.problem
    predicted, _ = next(_period_forecasts(draws, problem, problem.periods, problem.periods + 1, seed))
    return predicted


@dataclass(frozen=True)
class Score:
    """How well one forecast did in a backtest.

    `log_score` is the mean log probability of a count. `top_share` is the share of incidents in the top tenth of
    areas. `coverage` is the share of counts inside the forecast's range, which the baselines do not have.
    """

    forecast: str
    rmse: float
    mae: float
    log_score: float
    top_share: float | None
    coverage: float | None = None


def _score(
    name: str, counts: Floats, expected: Floats, log_probabilities: Floats, coverage: float | None = None
) -> Score:
    seen = np.isfinite(counts)
    top_areas = int(np.ceil(_TOP_SHARE * counts.shape[1]))
    top = np.argsort(-expected, axis=1, kind="stable")[:, :top_areas]
    errors = (counts - expected)[seen]
    total = np.nansum(counts)
    caught = float(np.nansum(np.take_along_axis(counts, top, 1)) / total) if total else None
    return Score(
        forecast=name,
        rmse=float(np.mean(errors**2) ** 0.5),
        mae=float(np.abs(errors).mean()),
        log_score=float(log_probabilities[seen].mean()),
        top_share=caught,
        coverage=coverage,
    )


def _log_poisson(counts: Floats, rates: Floats) -> Floats:
    return np.asarray(counts * np.log(rates) - rates - gammaln(counts + 1))


def _baseline_score(name: str, lattice: Lattice, first: int, window_periods: int) -> Score:
    """The score of forecasting each period from `first` on by each area's mean over the window before it."""
    rows = []
    for period in range(first, len(lattice.counts)):
        past = lattice.counts[max(period - window_periods, 0) : period]
        incidents = np.maximum(np.nansum(past, 0), _LEAST_PAST_INCIDENTS)
        rows.append(incidents / np.maximum(np.isfinite(past).sum(0), 1))
    means = np.array(rows)
    counts = lattice.counts[first:]
    return _score(name, counts, means, _log_poisson(np.nan_to_num(counts), means))


def backtest(lattice: Lattice, spec: Spec, periods: int, seed: int = 0, progress: Progress = silent) -> list[Score]:
    """The scores of the model, and then of two baselines, over the last `periods`.

    The fast fit sees none of those periods. Each is then forecast from the counts before it.
    """
    first = len(lattice.counts) - periods
    counts = lattice.counts[first:]
    if first < MIN_PERIODS or not np.isfinite(counts).any():
        raise NearcastError(
            f"A backtest of {periods} periods leaves too few to fit or to score. Give at most "
            f"{len(lattice.counts) - MIN_PERIODS}."
        )
    draws = fit_fast(LatticeProblem(lattice.before(first), spec), seed, progress).draws
    forecasts = _period_forecasts(draws, LatticeProblem(lattice, spec), first, first + periods, seed)
    expected: list[Floats] = []
    log_probabilities: list[Floats] = []
    in_range = 0
    for (predicted, rates), observed in zip(forecasts, counts, strict=True):
        progress(f"Backtest: period {len(expected) + 1} of {periods}")
        expected.append(predicted.expected)
        given_rates = _log_poisson(np.nan_to_num(observed), rates)
        log_probabilities.append(logsumexp(given_rates, axis=0) - np.log(len(rates)))
        in_range += ((predicted.low <= observed) & (observed <= predicted.high)).sum()
    coverage = float(in_range / np.isfinite(counts).sum())
    return [
        _score(str(spec.family), counts, np.array(expected), np.array(log_probabilities), coverage),
        _baseline_score("own mean", lattice, first, len(lattice.counts)),
        _baseline_score(f"own mean of the last {_RECENT_PERIODS}", lattice, first, _RECENT_PERIODS),
    ]
