"""Out-of-sample scores for a model and for the baselines that it must beat."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from nearcast.model.compiled.definition import Model
from nearcast.model.data.arrays import Floats
from nearcast.model.data.errors import NearcastError, TooLittleDataError
from nearcast.model.data.incidents import Incidents
from nearcast.model.data.progress import Progress, silent
from nearcast.model.data.threads import alongside
from nearcast.model.data.times import HOUR, rfc3339
from nearcast.model.evaluate.bands import bands_of
from nearcast.model.evaluate.resampling import ratio_estimate
from nearcast.model.evaluate.scores import AtCoverage, Backtest, Scores
from nearcast.model.evaluate.simple_maps import DENSITY_M, RANKING_MAPS, ranking_maps
from nearcast.model.evaluate.verdict import lead_over_best, verdict
from nearcast.model.evaluate.walk import (
    Detail,
    Forecasting,
    Walk,
    reported_after_the_fit,
    reported_shares,
    walk_forward,
)
from nearcast.model.fit.default.bins import hourly_counts
from nearcast.model.fit.default.calendar_fit import fit_calendar
from nearcast.model.fit.default.method import fit_density
from nearcast.model.fit.training import Training, prepare

COVERAGES = (0.01, 0.05, 0.10, 0.20)
"""The shares of the cells that are flagged, unless others are asked for."""

CELL_COUNTS = "cell counts"
BASELINES_M = {CELL_COUNTS: 0, "kernel density": DENSITY_M}
"""The bandwidth of each baseline that is a density of past incidents."""

TOP_N = 100
"""The length of the list that workers publish, unless they are told another."""


def baselines_of(model: Model) -> tuple[Training, dict[str, Model], float]:
    """The model's own training data, the baselines fitted to it, and its mean hourly rate."""
    timezone = model.calendar.timezone
    setting = model.grid, timezone, model.target, model.start, model.end
    training = prepare(model.history, *setting, screen=model.screen, old_counts=model.old_counts, advises=False)
    hourly = hourly_counts(training)
    training = replace(training, calendar=fit_calendar(hourly, training.calendar))
    baselines = {name: fit_density(training, name, bandwidth_m) for name, bandwidth_m in BASELINES_M.items()}
    return training, baselines, float(hourly.counts.sum() / hourly.exposure.sum())


Walker = Callable[[Model, Progress, Detail, Forecasting | None], Walk]
"""Walks a model, or a stand-in for its engine, through one period."""


@dataclass(frozen=True, eq=False)
class SimpleWalks:
    """The walk of each simple map by its name, the data that they were fitted to, and its mean hourly rate."""

    walks: dict[str, Walk]
    training: Training
    flat_rate: float


def walk_simple_maps(model: Model, incidents: Incidents, start: int, walk: Walker, progress: Progress) -> SimpleWalks:
    """Make the simple maps that `model` must beat, and walk each through the period that begins at `start`."""
    training, baselines, flat_rate = baselines_of(model)
    rankings = ranking_maps(model, incidents, start)
    walks = {name: walk(baseline, progress, Detail.TOTALS, None) for name, baseline in baselines.items()}
    walks |= {name: walk(model, progress, Detail.RANKS, ranking) for name, ranking in rankings.items()}
    return SimpleWalks(walks, training, flat_rate)


def backtest(
    model: Model,
    incidents: Incidents,
    start: int | None = None,
    end: int | None = None,
    delay_s: int = 0,
    coverages: tuple[float, ...] = COVERAGES,
    hours: int = 1,
    progress: Progress = silent,
    top_n: int = TOP_N,
) -> Backtest:
    """Score a model and the baselines on forecasts of `hours` each, from `start` to `end`.

    By default the period runs from the end of the fit to the last incident. `start` is moved up to the next of the
    model's hours. Each incident informs the forecasts from its report, and no sooner than `delay_s` after it happened.
    """
    later = incidents[incidents.time >= model.end]
    start = model.end if start is None else start + (model.end - start) % HOUR
    if start < model.end:
        raise NearcastError(
            f"The model was fitted on incidents up to {rfc3339(model.end)}, so an earlier backtest would "
            "score it on what it has seen. Start there or later, or fit with an earlier --end."
        )
    if end is None:
        end = int(model.calendar.ended_by(later.time).max(initial=start)) + HOUR
    if end - start < hours * HOUR:
        raise NearcastError(f"The period from {rfc3339(start)} to {rfc3339(end)} is shorter than one forecast.")
    # The delay also holds back the last incidents of the fit, although the parameters were fitted on them.
    reported = model.history.time + delay_s < start
    known = model.history[reported]
    later = Incidents.joined([model.history[~reported], reported_after_the_fit(model, incidents), later])
    shares = reported_shares(model, incidents, start, (end - start) // (hours * HOUR), hours)

    def walk(model: Model, progress: Progress, detail: Detail, direct: Forecasting | None) -> Walk:
        walked = walk_forward(model, known, later, start, end, delay_s, hours, progress, direct, detail=detail)
        return walked.allowing_for(shares)

    with alongside(partial(walk_simple_maps, model, later, start, walk), progress) as simple_walks:
        own = walk(model, progress, Detail.BANDS, None)
        if not len(own.cells):
            raise TooLittleDataError(
                f"No incident of type {model.target!r} lies in the grid between {rfc3339(start)} and "
                f"{rfc3339(end)}. Give incidents from after the end of the fit, or fit with an earlier --end."
            )
        walked = simple_walks()
    simple = walked.walks
    flat_rate = walked.flat_rate
    walks = {model.name: own} | simple
    scored_hours = hours * len(own.totals)
    return Backtest(
        model=model.id,
        target=model.target,
        start=rfc3339(start),
        end=rfc3339(start + HOUR * scored_hours),
        hours=scored_hours,
        horizon_hours=hours,
        incidents=len(own.cells),
        report_delay_s=delay_s,
        scores=[scores_of(name, walk, simple, hours * flat_rate, coverages, top_n) for name, walk in walks.items()],
        verdict=verdict(own, simple, top_n),
    )


def best_possible_hits(walk: Walk, flagged: int) -> Floats:
    """For each period, the incidents that the best choice of `flagged` cells would have caught."""
    period_cells, counts = np.unique(walk.periods * walk.cell_count + walk.cells, return_counts=True)
    periods = period_cells // walk.cell_count
    busiest_first = np.lexsort((-counts, periods))
    rank_in_period = np.arange(len(periods)) - np.searchsorted(periods, periods)
    caught = counts[busiest_first] * (rank_in_period < flagged)
    return np.bincount(periods, caught, len(walk.totals)).astype(np.float64)


def scores_of(
    name: str,
    walk: Walk,
    simple: Mapping[str, Walk],
    flat_rate: float,
    coverages: tuple[float, ...],
    top_n: int = TOP_N,
) -> Scores:
    """All the scores of one forecast's walk.

    `simple` has the walks of the simple maps over the same periods, cell counts among them. The gain is measured
    against `flat_rate` incidents in each period, spread evenly over the cells.
    """
    counts = simple[CELL_COUNTS]
    only_ranks = name in RANKING_MAPS
    observed = walk.by_period()
    ratio = partial(ratio_estimate, hours=walk.hours)

    def at_coverage(coverage: float) -> AtCoverage:
        flagged = walk.flagged(coverage)
        hits = walk.by_period(walk.hits(coverage))
        baseline_hits = counts.by_period(counts.hits(coverage))
        best_map, lead = lead_over_best(walk, simple, coverage)
        return AtCoverage(
            coverage=coverage,
            cells=flagged,
            hit_rate=ratio(hits, observed),
            pai=ratio(hits, observed * flagged / walk.cell_count),
            pei=ratio(hits, best_possible_hits(walk, flagged)),
            hit_rate_over_cell_counts=ratio(hits - baseline_hits, observed),
            best_map=best_map,
            hit_rate_over_best_map=lead,
        )

    flat_totals = flat_rate * walk.reported
    flat_scores = observed * np.log(flat_totals / walk.cell_count) - flat_totals
    return Scores(
        forecast=name,
        coverages=[at_coverage(coverage) for coverage in coverages],
        gain_nats_per_incident=None if only_ranks else ratio(walk.log_likelihoods() - flat_scores, observed),
        observed_over_expected=None if only_ranks else ratio(observed, walk.totals),
        in_the_list=at_coverage(walk.coverage_of(top_n)),
        bands=bands_of(walk),
    )
