"""What a hundred refits leave on the models topic, and how long it takes to erase an incident from Chicago."""

import time

from benchmarks.cities import CHICAGO
from nearcast.model.data.incidents import keys_of
from nearcast.model.data.times import DAY, HOUR
from nearcast.model.fit.default.method import fit_default
from nearcast.service.jobs.refit import refit
from nearcast.service.settings import Settings
from tests.support import town
from tests.support.stack import Stack, own_kafka, wait_for
from tests.support.stored import compact_now, held_now, live_values

REFITS = 100
KEPT_MODELS = 10


def refits(stack: Stack) -> None:
    """Each follows two more days of the feed, and the tolerance lets each be published."""
    settings = Settings(refit_tolerance=10, refit_window_days=120)
    stack.environment["NEARCAST_CHECKPOINT_SECONDS"] = "0.5"
    stack.store.publish(town.model(), "town")
    worker = stack.serve("--clock", "event", "--top-n", "10")
    feed = town.CITY.simulate(town.SPLIT, town.SPLIT + 400 * DAY, seed=3)
    feed = town.changed(feed, key=feed.rows["key"] + 10**6)
    now = town.SPLIT

    def send(days: int) -> int:
        nonlocal now
        stack.send("town", some := feed.between(now, now + days * DAY))
        now += days * DAY
        hours = (int(some.time[-1]) - town.SPLIT) // HOUR + 1
        wait_for(lambda: stack.cluster.ends(stack.topics.calibration, [0])[0] >= hours, "the hours")
        return hours

    send(30)
    published = 0
    while published < REFITS:
        send(2)
        published += (done := refit(stack.cluster, stack.store.live()[0], settings, dry_run=False).published)
        if done and published % 25 == 0:
            live = live_values(stack, stack.topics.models)
            print(f"After {published} refits: {len(live)} live models, {sum(map(len, live)) / 1e6:.2f} MB", flush=True)
    written = sum(len(stored.value or b"") for stored in held_now(stack, stack.topics.models))
    compact_now(stack, stack.topics.models)
    wait_for(lambda: sum(bool(s.value) for s in held_now(stack, stack.topics.models)) == len(live), "compaction")
    print(f"{written / 1e6:.1f} MB were written, and compaction left the live models alone.")

    previous = stack.store.releases()[-2]
    stack.run("rollback", "--region", "town")
    hours = send(2)
    model = stack.store.fetch(previous)
    town.assert_match_library(stack.forecasts(hours)[-3:], model, feed.between(model.end, now))
    print(f"The rollback to {previous.model} forecasts as the library does.")
    worker.kill()


def erasure(stack: Stack) -> None:
    _, split, end = CHICAGO.times
    rows = CHICAGO.rows
    renamed = town.changed(rows, key=keys_of(map(str, rows.rows["key"].tolist())))
    for days in range(KEPT_MODELS):
        stack.store.publish(fit_default(CHICAGO.training(incidents=renamed.between(0, split - days * DAY))), "chicago")
    stack.serve("--clock", "event")
    stack.send("chicago", rows.between(split - 30 * DAY, end).by_time())
    wait_for(lambda: stack.cluster.ends(stack.topics.calibration, [0])[0] >= (end - split) // HOUR, "the quarter", 300)
    incident = rows.between(split - 20 * DAY, split).with_types([CHICAGO.target]).rows["key"][0]
    began = time.perf_counter()
    said = stack.run("erase", incident, "--region", "chicago", "--yes").stdout
    print(f"{said.splitlines()[0]} That took {time.perf_counter() - began:.0f} s.")


if __name__ == "__main__":
    for study in (refits, erasure):
        with own_kafka(partitions=1) as running:
            study(running)
