"""On the wall clock, an hour has the reports from before it, whichever partitions they came through."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from nearcast.model.data.incidents import Incidents
from nearcast.model.data.times import HOUR
from nearcast.streams.config import Clock
from nearcast.streams.state.record_format import encode
from nearcast.streams.state.records import Arrival, Batch, Erase, Tick
from tests.support import town
from tests.support.log import Log
from tests.support.town import SPLIT


def mixed(log, reports, received, arrival=Arrival.MIXED):
    return log.append(encode(Batch("town", reports, received, arrival)))


@settings(max_examples=10)
@given(st.integers(0, 2**32))
def test_a_backlog_in_any_order_gives_the_hours_that_prompt_reading_would_have(seed):
    rng = np.random.default_rng(seed)
    feed = town.feed(12)
    received = feed.time + rng.integers(2 * HOUR, size=len(feed))
    order = np.argsort(received, kind="stable")
    prompt = Log(Clock.WALL).release(town.model(), SPLIT).send(feed[order], received[order]).tick(SPLIT + 15 * HOUR)
    backlog = Log(Clock.WALL).release(town.model(), SPLIT)
    for rows in np.array_split(rng.permutation(len(feed)), 4):
        mixed(backlog, feed[rows], received[rows]).restart()
    assert not backlog.forecasts, "only a tick shows that every partition has been read"
    backlog.tick(SPLIT + 5 * HOUR).restart().tick(SPLIT + 15 * HOUR)
    assert len(backlog.forecasts) == 16
    assert backlog.forecasts == prompt.forecasts


def test_only_the_hours_of_an_incomplete_tick_say_so():
    log = Log(Clock.WALL).release(town.model(), SPLIT).tick(SPLIT + 1)
    log.append(encode(Tick("town", SPLIT + HOUR, incomplete=True))).restart().tick(SPLIT + 2 * HOUR)
    assert [forecast.get("incomplete") for forecast in log.forecasts] == [None, True, None]


def test_copies_move_no_clock_and_count_once():
    feed = town.feed(12)
    log = mixed(Log().release(town.model()), feed, np.zeros(len(feed), np.int64), Arrival.COPY)
    assert not log.forecasts
    town.assert_match_library(log.send(feed).forecasts, town.model(), feed)


def test_an_erased_incident_leaves_the_forecast_and_is_not_taken_again():
    feed = town.feed(12)
    gone = Incidents.joined([feed[:1], town.model().history[-1:]])
    log = Log().release(town.model()).send(feed[:3])
    for key in gone.rows["key"].tolist():
        log.append(encode(Erase("town", key, SPLIT)))
    log.restart().send(town.changed(gone, revision=7)).send(feed[3:])
    town.assert_match_facts(log.forecasts[-1:], town.model(), Incidents.joined([town.model().history[:-1], feed[1:]]))
    assert not np.isin(log.region.ledger.reports.lon[log.region.ledger.reports.rows["retracted"]], gone.lon).any()
