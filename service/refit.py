"""The refit job: challenges a live model with a new fit, and publishes the new one if it is no worse."""

import time
from dataclasses import dataclass, replace

from nearcast.model.backtest import Estimate
from nearcast.model.challenge import challenge
from nearcast.model.em import Progress, silent
from nearcast.model.errors import TooLittleDataError
from nearcast.model.times import DAY, HOUR, rfc3339
from nearcast.service.settings import Settings
from nearcast.streams.broker.cluster import Cluster
from nearcast.streams.state.records import Release
from nearcast.streams.store.history import read_history
from nearcast.streams.store.model_store import ModelStore


@dataclass(frozen=True)
class Outcome:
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


def refit(
    cluster: Cluster, release: Release, settings: Settings, dry_run: bool, progress: Progress = silent
) -> Outcome:
    store, kept = ModelStore(cluster), Outcome(release.region, release.target, release.model, False, "")
    progress("Reading the region log")
    live = store.fetch(release)
    facts, reached = read_history(cluster, release.region, live)
    # The last hours still lack their late reports, which would favour whichever model expects less.
    until = min(reached, int(time.time())) - settings.settle_hours * HOUR
    try:
        result = challenge(
            live, facts, until, settings.refit_holdout_days * DAY, settings.refit_window_days * DAY, progress
        )
    except TooLittleDataError as error:
        return replace(kept, reason=str(error))
    candidate = result.candidate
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
    if not result.gain.estimate >= -settings.refit_tolerance:
        return replace(kept, reason="The new model scored worse on the held-out incidents.")
    if dry_run:
        return replace(kept, reason="The new model is no worse, but this is a dry run.")
    if store.live(release.region, release.target) != [release]:
        return replace(kept, reason="Another model was published while this one was being fitted.")
    store.publish(candidate, release.region, f"refit of {live.id}, {result.gain.estimate:+.4f} nats")
    return replace(kept, published=True, reason="The new model is no worse on the held-out incidents.")
