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
from nearcast.model.lattice.problem import Draws, Problem, Values

_DRAWS = 200
_EACH = 10
_LATELY = 12
_TOP_SHARE = 0.1


@dataclass(frozen=True, eq=False)
class Outlook:
    """For each area: the expected count, a range that holds it at least 95% of the time, and the chance of any."""

    expected: Floats
    low: Ints
    high: Ints
    probability: Floats


def _shocks_ahead(problem: Problem, values: Values, levels: Floats, effects: Floats) -> tuple[Floats, Floats]:
    """The mean and deviation of each period's own effect before it is seen. Its total count then pins it down."""
    mean = 0.0
    variance = values.sigma_time**2 / (1 - values.rho**2)
    found = []
    for count, usual in zip(problem.counts.sum(1), problem.seen @ np.exp(levels) * np.exp(effects[:-1]), strict=True):
        found.append((mean, variance**0.5))
        mode = mean
        for _ in range(8):
            expected = usual * np.exp(mode)
            mode += np.clip((count - expected - (mode - mean) / variance) / (expected + 1 / variance), -1, 1)
        mean = values.rho * mode
        variance = values.rho**2 / (expected + 1 / variance) + values.sigma_time**2
    means, deviations = np.array([*found, (mean, variance**0.5)]).T
    return means, deviations


def _ahead(draws: Draws, known: Problem, first: int, last: int) -> Floats:
    """By period and draw, each area's intensity as shift, median and width of a shifted lognormal."""
    found = np.zeros((last - first, _DRAWS, 3, known.areas))
    for number, draw in enumerate(draws.spaced(_DRAWS)):
        values = draws.values.at(draw)
        levels = draws.levels[draw]
        effects = known.time_effects(draws.gamma[draw])
        if values.sigma_noise:
            found[:, number] = filtered(known, values, levels, effects)[1][first:last]
        elif values.sigma_time:
            means, deviations = _shocks_ahead(known, values, levels, effects)
            found[:, number, 1] = np.exp((effects + means)[first:last, None] + levels)
            found[:, number, 2] = deviations[first:last, None]
        else:
            found[:, number, 0] = plain_intensities(known, values, levels, effects)[first:last]
    return found


def _outlooks(draws: Draws, known: Problem, first: int, last: int, seed: int) -> Iterator[tuple[Outlook, Floats]]:
    """Each with a sample of its intensities."""
    rng = np.random.default_rng(seed)
    for shift, median, width in _ahead(draws, known, first, last).transpose(0, 2, 1, 3):
        rates = (shift + median * np.exp(width * rng.standard_normal((_EACH, *shift.shape)))).reshape(-1, known.areas)
        low, high = np.quantile(rng.poisson(np.minimum(rates, 1e15)), [0.025, 0.975], axis=0, method="inverted_cdf")
        yield Outlook((shift + median * np.exp(width**2 / 2)).mean(0), low, high, -np.expm1(-rates).mean(0)), rates


def next_period(draws: Draws, seed: int = 0) -> Outlook:
    return next(_outlooks(draws, draws.problem, draws.problem.periods, draws.problem.periods + 1, seed))[0]


@dataclass(frozen=True)
class Score:
    """`log_score` is the mean for one count, and `top_share` is the share of incidents in the top tenth of areas."""

    forecast: str
    rmse: float
    mae: float
    log_score: float
    top_share: float | None
    coverage: float | None = None


def _score(name: str, counts: Floats, expected: Floats, logs: Floats, inside: float | None = None) -> Score:
    seen = np.isfinite(counts)
    top = np.argsort(-expected, axis=1, kind="stable")[:, : int(np.ceil(_TOP_SHARE * counts.shape[1]))]
    errors = (counts - expected)[seen]
    total = np.nansum(counts)
    caught = float(np.nansum(np.take_along_axis(counts, top, 1)) / total) if total else None
    return Score(
        name, float(np.mean(errors**2) ** 0.5), float(np.abs(errors).mean()), float(logs[seen].mean()), caught, inside
    )


def _log_poisson(counts: Floats, rates: Floats) -> Floats:
    return np.asarray(counts * np.log(rates) - rates - gammaln(counts + 1))


def backtest(lattice: Lattice, spec: Spec, periods: int, seed: int = 0, progress: Progress = silent) -> list[Score]:
    """The fast fit sees none of the last `periods`. Each of those is then forecast from the counts before it."""
    first = len(lattice.counts) - periods
    if first < MIN_PERIODS or not np.isfinite(counts := lattice.counts[first:]).any():
        raise NearcastError(
            f"A backtest of {periods} periods leaves too few to fit or to score. Give at most "
            f"{len(lattice.counts) - MIN_PERIODS}."
        )
    draws = fit_fast(Problem(lattice.before(first), spec), seed, progress).draws
    outlooks = []
    logs: list[Floats] = []
    for (outlook, rates), own in zip(
        _outlooks(draws, Problem(lattice, spec), first, first + periods, seed), counts, strict=True
    ):
        progress(f"Backtest: period {len(logs) + 1} of {periods}")
        outlooks.append(outlook)
        logs.append(logsumexp(_log_poisson(np.nan_to_num(own), rates), axis=0) - np.log(len(rates)))
    inside = (
        sum(((o.low <= own) & (own <= o.high)).sum() for o, own in zip(outlooks, counts, strict=True))
        / np.isfinite(counts).sum()
    )
    scores = [_score(str(spec.family), counts, np.array([o.expected for o in outlooks]), np.array(logs), float(inside))]
    for name, span in (("own mean", len(lattice.counts)), (f"own mean of the last {_LATELY}", _LATELY)):
        pasts = [lattice.counts[max(period - span, 0) : period] for period in range(first, first + periods)]
        # An area that has had none is given half an incident, so that its first is not impossible.
        means = np.array(
            [np.maximum(np.nansum(past, 0), 0.5) / np.maximum(np.isfinite(past).sum(0), 1) for past in pasts]
        )
        scores.append(_score(name, counts, means, _log_poisson(np.nan_to_num(counts), means)))
    return scores
