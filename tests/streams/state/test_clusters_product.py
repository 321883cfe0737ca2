"""The stream's clusters are the library's, and each alert is made once."""

import numpy as np
import pytest

import nearcast
from nearcast.model.data.times import DAY, HOUR, rfc3339
from nearcast.streams.config import Clock
from nearcast.streams.state.record_format import encode
from nearcast.streams.state.records import Delivered
from tests.support import series, town
from tests.support.log import Log
from tests.support.series import MORNING

RUN = series.series([-4, -4, -3, -3, -2, -2, -1, -1, 0, 0, 0, 1, 1, 1])
FEED = series.with_the_towns(RUN, end=MORNING + 2 * DAY + 3 * HOUR)


def run(restarts=False, **policy):
    log = Log(**{"cluster_recurrence_days": 365} | policy).release(series.model())
    for part in np.array_split(np.arange(len(FEED)), 3):
        log.send(series.hashed(FEED[part]))
        if restarts:
            log.restart()
    return log


def alerts_in(messages):
    return list({alert["id"]: alert for message in messages for alert in message["alerts"]}.values())


def test_each_mornings_clusters_are_the_librarys_and_a_restart_changes_nothing(tmp_path):
    messages = run().clusters
    assert run(restarts=True).clusters == messages
    scans = {message["scanned_at"]: message for message in messages}
    assert list(scans) == list(map(rfc3339, (town.SPLIT, MORNING, MORNING + DAY, MORNING + 2 * DAY)))
    events = town.write_csv(tmp_path / "events.csv", FEED)
    for at, message in list(scans.items())[1:]:
        table = nearcast.clusters(series.model(), events, at=at, recurrence="365d", quiet=True)
        assert len(table) == 1
        series.assert_equals_the_table(message, table)
    assert [alert["type"] for alert in alerts_in(messages)] == ["cluster.new", "cluster.grown"]
    assert not run(cluster_recurrence_days=0).clusters


def test_a_withdrawal_is_told_of_at_the_next_scan():
    log = run().send(town.changed(series.hashed(RUN), retracted=True, revision=1))
    log.send(town.incidents().between(int(FEED.time.max()) + 1, MORNING + 3 * DAY + 5 * HOUR))
    alert = alerts_in(log.clusters)[-1]
    assert (alert["type"], alert["timestamp"]) == ("cluster.withdrawn", rfc3339(town.local("2016-03-13 06:00")))
    assert alert["text"].endswith("They were withdrawn or corrected. It is over.")


def test_a_silent_feed_gets_one_alert_for_each_silence():
    log = Log(Clock.WALL, cluster_recurrence_days=365, stale_after_s=5 * HOUR).release(series.model(), town.SPLIT)
    log.tick(town.SPLIT + 12 * HOUR).send(town.feed(12), at=town.SPLIT + 12 * HOUR + 1).tick(town.SPLIT + 30 * HOUR)
    assert [alert["type"] for alert in alerts_in(log.clusters)] == ["feed.stale"] * 2


@pytest.mark.parametrize("factor", [1, 3])
def test_a_changed_level_gets_one_alert(factor):
    later = town.incidents().between(town.SPLIT, town.SPLIT + factor * 9 * DAY)
    squeezed = town.changed(later, time=town.SPLIT + (later.time - town.SPLIT) // factor)
    log = Log(cluster_recurrence_days=36_500, settle_s=0).release(town.model(cell_m=300)).send(squeezed)
    texts = [alert["text"] for alert in alerts_in(log.clusters) if alert["type"] == "level.changed"]
    assert len(texts) == (factor > 1)
    assert all("more incidents than before" in text for text in texts)


def test_a_delivery_is_remembered_through_a_restart_and_forgotten_after_a_month():
    log = Log().release(series.model()).append(encode(Delivered("town", "msg_1", town.SPLIT))).restart()
    assert list(log.region.delivered) == ["msg_1"]
    assert list(log.append(encode(Delivered("town", "msg_2", town.SPLIT + 31 * DAY))).region.delivered) == ["msg_2"]
