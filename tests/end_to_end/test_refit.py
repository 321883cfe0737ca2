"""The refit job and the model store, against a real broker."""

import json
import re
from dataclasses import replace

import pytest

from nearcast.model import NearcastError
from nearcast.model.data.incidents import Incidents
from nearcast.model.data.times import DAY
from nearcast.service.jobs.refit import refit
from nearcast.service.settings import Settings
from nearcast.streams.jobs.history import read_history
from nearcast.streams.state.record_format import encode_batch
from nearcast.streams.state.records import Batch
from nearcast.streams.store import model_store
from tests.support import town
from tests.support.forking import ForkedNearcast
from tests.support.stack import wait_for


def append(stack, incidents):
    records = [(b"town", value) for value in encode_batch(Batch("town", incidents, incidents.time))]
    stack.cluster.write(stack.topics.log, records, stack.cluster.partition_of("town"))


def test_a_worse_candidate_is_not_published(stack):
    release = stack.store.publish(town.model(), "town")
    append(stack, town.feed(60 * 24))
    outcome = refit(stack.cluster, release, Settings(refit_window_days=15), dry_run=False)
    assert outcome.gain_nats_per_incident.estimate < 0
    assert not outcome.published
    assert stack.store.releases() == [release]


def test_a_dry_run_and_an_overtaken_refit_publish_nothing(stack):
    release = stack.store.publish(town.model(start=town.SPLIT - 15 * DAY), "town")
    append(stack, town.feed(60 * 24))
    assert "dry run" in refit(stack.cluster, release, Settings(), dry_run=True).reason
    newer = stack.store.publish(town.model(), "town")
    assert "Another model" in refit(stack.cluster, release, Settings(), dry_run=False).reason
    assert stack.store.live() == [newer]


def test_a_scheduled_refit_repeats_until_it_is_stopped(stack, tmp_path):
    stack.store.publish(town.model(start=town.SPLIT - 15 * DAY), "town")
    append(stack, town.feed(60 * 24))
    job = ForkedNearcast(["refit", "--every", "1s", "--json"], stack.environment, tmp_path / "log")

    def outcomes():
        return re.findall(r"^\{.*\}$", (tmp_path / "log").read_text(), re.M)

    try:
        wait_for(lambda: len(outcomes()) >= 2, "two refits")
    finally:
        job.terminate()
    assert job.wait(60) == 0
    first, second = map(json.loads, outcomes()[:2])
    assert second["live"] == first["candidate"]


def test_each_rollback_goes_one_step_further_back(stack):
    models = [town.model(start=town.SPLIT - days * DAY) for days in (15, 20, 25)]
    for model in models:
        stack.store.publish(model, "town")
    assert [stack.store.restore("town").model for _ in range(2)] == [models[1].id, models[0].id]
    with pytest.raises(NearcastError, match="no earlier model"):
        stack.store.restore("town")
    assert stack.store.restore("town", model=models[2].id).model == models[2].id


def test_an_unconverged_model_is_not_published(stack):
    with pytest.raises(NearcastError, match="did not converge"):
        stack.store.publish(replace(town.model(), fit=replace(town.model().fit, converged=False)), "town")


def test_a_region_past_the_limit_is_refused(stack, monkeypatch):
    monkeypatch.setattr(model_store, "MAX_REGIONS", 1)
    for _ in range(2):
        stack.store.publish(town.model(), "town")
    with pytest.raises(NearcastError, match="Use another prefix"):
        stack.store.publish(town.model(), "another")


def test_the_refit_sees_the_final_facts(stack):
    model = town.model()
    feed = town.feed(48)
    moved = town.changed(feed[:5], revision=2, lon=town.CITY.lon)
    withdrawn = town.changed(Incidents.joined([feed[5:9], model.history[-3:]]), retracted=True)
    for reports in (moved, feed[::-1], withdrawn, feed, model.history[-50:]):
        append(stack, reports)
    facts = read_history(stack.cluster, "town", model).facts
    final = Incidents.joined([model.history[:-3], moved, feed[9:]])
    assert sorted(facts.with_types(model.types).rows.tolist()) == sorted(final.with_types(model.types).rows.tolist())
