"""One suite for both stores of the log: the local file, and Apache Kafka."""

from dataclasses import replace

import pytest

from nearcast.model.data.times import HOUR
from nearcast.streams.config import Clock, Policy
from nearcast.streams.jobs.history import read_history
from nearcast.streams.jobs.retirement import retire
from nearcast.streams.state.records import Batch
from nearcast.streams.state.region import DiscardedError
from nearcast.streams.store.checkpoints import Checkpoints
from nearcast.streams.store.local import LocalStore
from nearcast.streams.store.model_store import ModelStore
from nearcast.streams.store.region_log import append
from tests.support import town

POLICY = Policy(Clock.EVENT, top_n=5)


@pytest.fixture(params=["local", "kafka"])
def store(request, tmp_path):
    if request.param == "local":
        with LocalStore(tmp_path / "store.sqlite", keep_models=2) as local:
            yield local
    else:
        request.getfixturevalue("apache_kafka")
        cluster = request.getfixturevalue("stack").cluster
        cluster.connection = replace(cluster.connection, keep_models=2)
        yield cluster


def small_model():
    return town.model(cell_m=300)


def test_records_keep_their_order_and_an_offset_is_never_used_again(store):
    log = store.connection.log
    values = [f"record {number}".encode() for number in range(40)]
    assert store.bounds(log, 0) == (0, 0)
    assert store.write(log, [(b"same key", value) for value in values], 0) == list(range(40))
    assert [stored.value for stored in store.read(log, 0, 3, 37)] == values[3:37]
    assert [stored.value for stored in store.read_backwards(log, 0)] == values[::-1]
    store.drop_before(log, 0, 40)
    assert (store.bounds(log, 0), store.record_at(log, 0, 39)) == ((40, 40), None)
    assert store.write(log, [(b"key", bytes(store.room(log)))], 0) == [40]
    assert len(store.record_at(log, 0, 40).value) == store.room(log)


def test_models_are_published_pruned_restored_and_retired(store):
    publisher, reader = ModelStore(store), ModelStore(store)
    models = [replace(small_model(), end=town.SPLIT + hours * HOUR) for hours in range(4)]
    releases = []
    for model in models:
        releases.append(publisher.publish(model, "town"))
        assert reader.fetch(*reader.live()).id == model.id
    assert reader.releases() == releases[-2:]
    assert publisher.restore("town").model == reader.live()[0].model == models[-2].id
    retire(store, "town", None)
    assert reader.releases() == []
    with pytest.raises(DiscardedError):
        reader.fetch(replace(releases[0], first=0, last=0))


def test_a_state_goes_on_from_its_checkpoint_as_if_it_had_not_stopped(store):
    models = ModelStore(store)
    partition = store.partition_of("town")
    feed = town.feed(12)

    def forecasts_of(shard):
        records = list(store.read(store.connection.log, partition, shard.position))
        return [output.ready["forecasts"][0] for one in records for output in shard.apply(one.offset, one.value)]

    checkpoints = Checkpoints(store, POLICY, models.fetch)
    shard = checkpoints.load(partition)
    models.publish(small_model(), "town")
    published = []
    for part in (feed[:5], feed[5:9], feed[9:]):
        append(store, [Batch("town", part, part.time)])
        published += forecasts_of(shard)
        checkpoints.save(partition, shard)
        shard = Checkpoints(store, POLICY, models.fetch).load(partition)
    town.assert_every_hour([forecast.model_dump() for forecast in published], town.hours_in(feed))
    town.assert_match_library([forecast.model_dump() for forecast in published], small_model(), feed)
    assert len(read_history(store, "town", small_model()).facts) == len(small_model().history) + len(feed)
