"""Out-of-sample scores for a model and for the baselines that it must beat."""

from dataclasses import dataclass

import numpy as np

from nearcast.model.arrays import Floats
from nearcast.model.definition import Model
from nearcast.model.em import Progress, silent
from nearcast.model.errors import NearcastError, TooLittleDataError
from nearcast.model.incidents import Incidents
from nearcast.model.mixture import PERMANENT, Shapes, fit_mixture
from nearcast.model.times import HOUR, rfc3339
from nearcast.model.training import prepare
from nearcast.model.walk import Walk, walk_forward

COVERAGES = (0.01, 0.05, 0.10, 0.20)
BASELINES = (Shapes("cell counts", 1, (0,), (PERMANENT,)), Shapes("kernel density", 1, (150,), (PERMANENT,)))
_RESAMPLES = 2000
_MIN_DAYS_FOR_INTERVAL = 5


@dataclass(frozen=True)
class Estimate:
    """With a 95% interval, where there are enough days for one."""

    estimate: float
    low: float | None
    high: float | None


@dataclass(frozen=True)
class AtCoverage:
    coverage: float
    cells: int
    hit_rate: Estimate
    pai: Estimate
    pei: Estimate
    hit_rate_over_cell_counts: Estimate


@dataclass(frozen=True)
class Scores:
    forecast: str
    coverages: list[AtCoverage]
    gain_nats_per_incident: Estimate
    observed_over_expected: Estimate


@dataclass(frozen=True)
class Backtest:
    model: str
    target: str
    start: str
    end: str
    hours: int
    incidents: int
    report_delay_s: int
    scores: list[Scores]


def ratio_estimate(top: Floats, bottom: Floats) -> Estimate:
    """The ratio of two hourly series' sums. Whole days are resampled, because incidents cluster."""
    days = np.arange(0, len(top), 24)
    top, bottom = np.add.reduceat(top, days), np.add.reduceat(bottom, days)
    estimate = float(top.sum() / bottom.sum())
    if np.count_nonzero(bottom) < _MIN_DAYS_FOR_INTERVAL:
        return Estimate(estimate, None, None)
    draws = np.random.default_rng(0).integers(len(days), size=(_RESAMPLES, len(days)))
    tops, bottoms = top[draws].sum(1), bottom[draws].sum(1)
    low, high = np.quantile(tops[bottoms > 0] / bottoms[bottoms > 0], [0.025, 0.975])
    return Estimate(estimate, float(low), float(high))


def backtest(
    model: Model,
    incidents: Incidents,
    start: int | None = None,
    end: int | None = None,
    delay_s: int = 0,
    coverages: tuple[float, ...] = COVERAGES,
    progress: Progress = silent,
) -> Backtest:
    """Score the hours from `start` (the end of the fit) to `end` (the last incident)."""
    later = incidents[incidents.time >= model.end]
    start = model.end if start is None else start + (model.end - start) % HOUR
    if start < model.end:
        raise NearcastError(
            f"The model was fitted on incidents up to {rfc3339(model.end)}, so an earlier backtest would "
            "score it on what it has seen. Start there or later, or fit with an earlier --end."
        )
    if end is None:
        end = int(model.calendar.known_at(later.time).max(initial=start)) + HOUR
    training = prepare(model.history, model.grid, model.calendar.timezone, model.target, model.start, model.end)
    # The fit's last incidents are held back like any others, though its parameters have seen them.
    reported = model.history.time + delay_s < start
    known, later = model.history[reported], Incidents.joined([model.history[~reported], later])
    walks = {model.name: walk_forward(model, known, later, start, end, delay_s, progress)}
    if not len(walks[model.name].cells):
        raise TooLittleDataError(
            f"No incident of type {model.target!r} lies in the grid between {rfc3339(start)} and "
            f"{rfc3339(end)}. Give incidents from after the end of the fit, or fit with an earlier --end."
        )
    for shapes in BASELINES:
        walks[shapes.name] = walk_forward(fit_mixture(training, shapes), known, later, start, end, delay_s, progress)
    flat_rate = len(training.targets()[0]) / training.recorded.sum()
    counts = walks[BASELINES[0].name]
    return Backtest(
        model=model.id,
        target=model.target,
        start=rfc3339(start),
        end=rfc3339(start + HOUR * len(counts.totals)),
        hours=len(counts.totals),
        incidents=len(counts.cells),
        report_delay_s=delay_s,
        scores=[_scores(name, walk, counts, flat_rate, coverages) for name, walk in walks.items()],
    )


def best_possible_hits(walk: Walk, flagged: int) -> Floats:
    """For each hour, the incidents that the best choice of cells would have caught."""
    pairs, counts = np.unique(walk.hours * walk.cell_count + walk.cells, return_counts=True)
    hours = pairs // walk.cell_count
    order = np.lexsort((-counts, hours))
    place = np.arange(len(hours)) - np.searchsorted(hours, hours)
    return np.bincount(hours, counts[order] * (place < flagged), len(walk.totals)).astype(np.float64)


def _scores(name: str, walk: Walk, counts: Walk, flat_rate: float, coverages: tuple[float, ...]) -> Scores:
    observed = walk.by_hour()

    def at(coverage: float) -> AtCoverage:
        flagged, hits = walk.flagged(coverage), walk.by_hour(walk.hits(coverage))
        return AtCoverage(
            coverage=coverage,
            cells=flagged,
            hit_rate=ratio_estimate(hits, observed),
            pai=ratio_estimate(hits, observed * flagged / walk.cell_count),
            pei=ratio_estimate(hits, best_possible_hits(walk, flagged)),
            hit_rate_over_cell_counts=ratio_estimate(hits - counts.by_hour(counts.hits(coverage)), observed),
        )

    flat = observed * np.log(flat_rate / walk.cell_count) - flat_rate
    return Scores(
        forecast=name,
        coverages=[at(coverage) for coverage in coverages],
        gain_nats_per_incident=ratio_estimate(walk.log_likelihoods() - flat, observed),
        observed_over_expected=ratio_estimate(observed, walk.totals),
    )
