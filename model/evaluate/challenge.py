"""Fit a successor to a live model, and compare the two on recent incidents that neither has seen."""

from dataclasses import dataclass, replace

from nearcast.model.compiled.definition import Model
from nearcast.model.data.arrays import Ints
from nearcast.model.data.errors import TooLittleDataError
from nearcast.model.data.incidents import Incidents
from nearcast.model.data.progress import Progress, silent
from nearcast.model.data.times import DAY, HOUR, floor_hour, rfc3339
from nearcast.model.evaluate.resampling import ratio_estimate
from nearcast.model.evaluate.scores import Estimate
from nearcast.model.evaluate.walk import Detail, Walk, reported_shares, walk_forward
from nearcast.model.fit.fitting import Recipe, fit_model
from nearcast.model.fit.flaws.thin_periods import thin_hours
from nearcast.model.fit.registry import method_named
from nearcast.model.fit.training import prepare
from nearcast.model.fit.training_set import Training

MIN_HELD_OUT = 20
_ENOUGH_HELD_OUT = 200
_USUAL_WINDOW_S = 730 * DAY  # for a model that keeps no old counts


@dataclass(frozen=True, eq=False)
class Challenge:
    """A newly fitted candidate, and how it did against the live model on the incidents held out of its fit.

    `gain` is the candidate's log score less the live model's, in nats for each held-out incident.
    """

    candidate: Model
    held_out_until: int
    held_out_incidents: int
    gain: Estimate


def challenge(
    live: Model, facts: Incidents, until: int, holdout_s: int, window_s: int | None, progress: Progress = silent
) -> Challenge:
    """Fit a candidate with the live model's recipe, and score both on the latest incidents.

    The last `holdout_s` before `until` is held out, and the candidate is fitted on what had been reported before that.
    It forgets what is over `window_s` older. Without a window, the default model forgets nothing.
    The holdout grows until it has 200 target incidents, but never past half of the time since the live
    model's fit ended, so that the candidate has something new to learn from.
    """
    timezone = live.calendar.timezone
    facts = live.screen(facts)
    targets = facts.with_types([live.target]).between(live.end, until).by_time()
    times = targets.time[live.grid.cell_of(targets.lon, targets.lat) >= 0]
    split = floor_hour(_holdout_start(times, live.end, until, holdout_s), timezone)
    until -= (until - split) % HOUR
    held_out = int(((times >= split) & (times < until)).sum())
    if split - live.end < DAY or held_out < MIN_HELD_OUT:
        raise TooLittleDataError(
            f"Only {len(times)} settled incidents of type {live.target!r} have come since the live model's fit "
            f"ended at {rfc3339(live.end)}. A comparison needs two days, and {MIN_HELD_OUT} incidents in their "
            "later half. Try again when more have come."
        )
    training = _training(live, facts[facts.arrivals < split], split, window_s)
    candidate = replace(fit_model(training, Recipe.of(live), live, progress).model, places=live.places)
    later = facts.between(split, until)
    # Both are held to the same reports, and the candidate knows best how late those come now.
    shares = reported_shares(candidate, facts, split, (until - split) // HOUR)

    def walk(model: Model) -> Walk:
        known = facts.between(model.start, split)
        walked = walk_forward(model, known, later, split, until, progress=progress, detail=Detail.TOTALS)
        return walked.allowing_for(shares)

    old = walk(live)
    new = walk(candidate)
    # An outage would favour whichever model expects less.
    used = candidate.counted(facts).between(training.start, until)
    thin = thin_hours(used.time, training.start, until)[-len(new.totals) :] & candidate.guards.fills_thin_days
    if not new.by_period()[~thin].any():
        raise TooLittleDataError(
            "The feed was dead or a trickle in all of the held-out time. Try again when it is back."
        )
    gain = ratio_estimate((new.log_likelihoods() - old.log_likelihoods()) * ~thin, new.by_period() * ~thin)
    return Challenge(candidate, until, len(new.cells), gain)


def _training(live: Model, facts: Incidents, end: int, window_s: int | None) -> Training:
    """The live model's old counts are kept, unless the window would cut into them."""
    if window_s is None:
        window_s = end if method_named(live.name).keeps_old_counts else _USUAL_WINDOW_S
    first = max(live.start, end - window_s)
    old = live.old_counts if live.old_counts and end - window_s <= live.old_counts.start else None
    calendar = live.calendar
    setting = live.grid, calendar.timezone, live.target, first, end, calendar.report_delay_s, live.screen
    return prepare(facts, *setting, old_counts=old, special_days=calendar.special_days)


def _holdout_start(times: Ints, fit_end: int, until: int, holdout_s: int) -> int:
    """When the holdout begins. `times` are those of the target incidents since `fit_end`, in order."""
    # Halfway is measured from the first incident, because a feed may begin long after the live model's history ends.
    halfway = (int(times[0]) + until) // 2 if len(times) else until
    latest_with_enough = int(times[-_ENOUGH_HELD_OUT]) if len(times) >= _ENOUGH_HELD_OUT else fit_end
    return max(halfway, min(until - holdout_s, latest_with_enough))
