"""The refit job: challenges a live model with a new fit, and publishes the new one if it is no worse."""

import time
from dataclasses import dataclass, replace

from nearcast.model.compiled.definition import Model
from nearcast.model.data.errors import NearcastError, TooLittleDataError
from nearcast.model.data.progress import Progress, silent
from nearcast.model.data.times import DAY, HOUR, rfc3339
from nearcast.model.evaluate.challenge import challenge
from nearcast.model.evaluate.scores import Estimate
from nearcast.model.fit.flaws.kinds import reworded
from nearcast.service.output.wording import as_flags
from nearcast.service.settings import Settings
from nearcast.streams.broker.log_store import LogStore
from nearcast.streams.jobs.history import Gap, History, read_history
from nearcast.streams.state.records import Release
from nearcast.streams.store.model_store import ModelStore


@dataclass(frozen=True)
class Outcome:
    """What a refit decided and why, as `nearcast refit --json` prints it.

    `live` and `candidate` are the ids of the old model and the new one. `gaps` has the start and end of each period for
    which the log holds next to no incident.
    """

    region: str
    target: str
    live: str
    published: bool
    reason: str
    candidate: str | None = None
    iterations: int | None = None
    held_out_from: str | None = None
    held_out_until: str | None = None
    held_out_incidents: int | None = None
    gain_nats_per_incident: Estimate | None = None
    gaps: tuple[tuple[str, str], ...] = ()


def refit(
    log_store: LogStore,
    release: Release,
    settings: Settings,
    dry_run: bool,
    progress: Progress = silent,
    allow_gaps: bool = False,
) -> Outcome:
    """Refit one live model on its region's history, and publish the new one if it is no worse.

    Unless `allow_gaps` is set, it raises if part of that history has expired from the log.
    """
    progress("Reading the region log")
    store = ModelStore(log_store)
    live = store.fetch(release)
    history = read_history(log_store, release.region, live)
    if not allow_gaps and (expired := [gap for gap in history.gaps if gap.expired]):
        raise NearcastError(
            f"The log no longer holds the incidents {_period(expired[0])}, and a fit would have to do without them. "
            "Send them again with `nearcast replay`, or fit on a file and publish that. --allow-gaps refits anyway."
        )
    outcome = _challenge(store, release, live, history, settings, dry_run, progress)
    if not history.gaps:
        return outcome
    return replace(
        outcome,
        reason=f"{outcome.reason} The log has next to no incident {' and '.join(map(_period, history.gaps))}, which "
        "a fit takes as unrecorded. Send that time's incidents if you have them.",
        gaps=tuple((rfc3339(gap.start), rfc3339(gap.end)) for gap in history.gaps),
    )


def _period(gap: Gap) -> str:
    return f"from {rfc3339(gap.start)} to {rfc3339(gap.end)}"


def _challenge(
    store: ModelStore,
    release: Release,
    live: Model,
    history: History,
    settings: Settings,
    dry_run: bool,
    progress: Progress,
) -> Outcome:
    """Fit a candidate, score it against the live model on held-out incidents, and publish it if it passes."""
    kept = Outcome(release.region, release.target, live=release.model, published=False, reason="")
    # The last hours still lack their late reports, which would favour whichever model expects less.
    until = min(history.reached, int(time.time())) - settings.settle_hours * HOUR
    holdout_s = settings.refit_holdout_days * DAY
    window_s = settings.refit_window_days and settings.refit_window_days * DAY
    try:
        result = challenge(live, history.facts, until, holdout_s, window_s, progress)
    except TooLittleDataError as error:
        return replace(kept, reason=as_flags(error))
    candidate = reworded(result.candidate, as_flags)
    kept = replace(
        kept,
        candidate=candidate.id,
        iterations=candidate.fit.iterations,
        held_out_from=rfc3339(candidate.end),
        held_out_until=rfc3339(result.held_out_until),
        held_out_incidents=result.held_out_incidents,
        gain_nats_per_incident=result.gain,
    )
    if candidate.fit.fault:
        return replace(kept, reason=f"The new fit {candidate.fit.fault}.")
    # Written with `not`, so that a gain of NaN also counts as worse.
    if not result.gain.estimate >= -settings.refit_tolerance:
        return replace(kept, reason="The new model scored worse on the held-out incidents.")
    if dry_run:
        return replace(kept, reason="The new model is no worse, but this is a dry run.")
    if store.live(release.region, release.target) != [release]:
        return replace(kept, reason="Another model was published while this one was being fitted.")
    store.publish(candidate, release.region, f"refit of {live.id}, {result.gain.estimate:+.4f} nats")
    return replace(kept, published=True, reason="The new model is no worse on the held-out incidents.")
