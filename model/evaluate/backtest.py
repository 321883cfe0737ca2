"""Out-of-sample scores for a model and for the baselines that it must beat."""

from dataclasses import replace
from functools import partial

import numpy as np

from nearcast.model.compiled.definition import Model
from nearcast.model.data.arrays import Floats
from nearcast.model.data.errors import NearcastError, TooLittleDataError
from nearcast.model.data.incidents import Incidents
from nearcast.model.data.progress import Progress, silent
from nearcast.model.data.times import HOUR, rfc3339
from nearcast.model.evaluate.direct import prospective_map
from nearcast.model.evaluate.resampling import ratio_estimate
from nearcast.model.evaluate.scores import AtCoverage, Backtest, Scores
from nearcast.model.evaluate.verdict import verdict
from nearcast.model.evaluate.walk import Walk, walk_forward
from nearcast.model.fit.default.bins import hourly_counts
from nearcast.model.fit.default.calendar_fit import fit_calendar
from nearcast.model.fit.default.method import fit_density
from nearcast.model.fit.training import Training, prepare

COVERAGES = (0.01, 0.05, 0.10, 0.20)
"""The shares of the cells that are flagged, unless others are asked for."""

CELL_COUNTS = "cell counts"
BASELINES_M = {CELL_COUNTS: 0, "kernel density": 150}
"""The bandwidth of each baseline that is a density of past incidents."""

PROSPECTIVE = "prospective map"
"""The baseline that only ranks cells. It expects no number of incidents, so it has no gain."""

TOP_N = 100
"""The length of the list that workers publish, unless they are told another."""


def baselines_of(model: Model) -> tuple[Training, dict[str, Model], float]:
    """The model's own training data, the baselines fitted to it, and its mean hourly rate."""
    timezone = model.calendar.timezone
    training = prepare(model.history, model.grid, timezone, model.target, model.start, model.end, screen=model.screen)
    hourly = hourly_counts(training)
    training = replace(training, calendar=fit_calendar(hourly, training.calendar))
    baselines = {name: fit_density(training, name, bandwidth_m) for name, bandwidth_m in BASELINES_M.items()}
    return training, baselines, float(hourly.counts.sum() / hourly.recorded.sum())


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
    model's hours. Each incident informs the forecasts from `delay_s` after it happened.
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
    later = Incidents.joined([model.history[~reported], later])
    walks = {model.name: walk_forward(model, known, later, start, end, delay_s, hours, progress)}
    if not len(walks[model.name].cells):
        raise TooLittleDataError(
            f"No incident of type {model.target!r} lies in the grid between {rfc3339(start)} and "
            f"{rfc3339(end)}. Give incidents from after the end of the fit, or fit with an earlier --end."
        )
    _, baselines, flat_rate = baselines_of(model)
    for name, baseline in baselines.items():
        walks[name] = walk_forward(baseline, known, later, start, end, delay_s, hours, progress)
    walks[PROSPECTIVE] = walk_forward(model, known, later, start, end, delay_s, hours, direct=prospective_map(model))
    counts = walks[CELL_COUNTS]
    scored_hours = hours * len(counts.totals)
    return Backtest(
        model=model.id,
        target=model.target,
        start=rfc3339(start),
        end=rfc3339(start + HOUR * scored_hours),
        hours=scored_hours,
        horizon_hours=hours,
        incidents=len(counts.cells),
        report_delay_s=delay_s,
        scores=[scores_of(name, walk, counts, hours * flat_rate, coverages, top_n) for name, walk in walks.items()],
        verdict=verdict(walks[model.name], {name: walks[name] for name in (*baselines, PROSPECTIVE)}, top_n),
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
    name: str, walk: Walk, counts: Walk, flat_rate: float, coverages: tuple[float, ...], top_n: int = TOP_N
) -> Scores:
    """All the scores of one forecast's walk.

    `counts` is the walk of the cell counts baseline over the same periods. The gain is measured against `flat_rate`
    incidents in each period, spread evenly over the cells.
    """
    observed = walk.by_period()
    ratio = partial(ratio_estimate, hours=walk.hours)

    def at_coverage(coverage: float) -> AtCoverage:
        flagged = walk.flagged(coverage)
        hits = walk.by_period(walk.hits(coverage))
        baseline_hits = counts.by_period(counts.hits(coverage))
        return AtCoverage(
            coverage=coverage,
            cells=flagged,
            hit_rate=ratio(hits, observed),
            pai=ratio(hits, observed * flagged / walk.cell_count),
            pei=ratio(hits, best_possible_hits(walk, flagged)),
            hit_rate_over_cell_counts=ratio(hits - baseline_hits, observed),
        )

    flat_scores = observed * np.log(flat_rate / walk.cell_count) - flat_rate
    return Scores(
        forecast=name,
        coverages=[at_coverage(coverage) for coverage in coverages],
        gain_nats_per_incident=ratio(walk.log_likelihoods() - flat_scores, observed) if name != PROSPECTIVE else None,
        observed_over_expected=ratio(observed, walk.totals) if name != PROSPECTIVE else None,
        in_the_list=at_coverage(walk.coverage_of(top_n)),
    )
