"""A worker of the first release is replaced by today's."""

import time
from dataclasses import replace

import pytest

from nearcast.model.compiled.guards import Guards
from nearcast.model.data.incidents import Incidents
from nearcast.model.data.times import rfc3339
from tests.support import town
from tests.support.release import ReleaseUnavailableError, released_program
from tests.support.stack import NEARCAST


@pytest.fixture
def released(apache_kafka):
    try:
        return released_program()
    except ReleaseUnavailableError as error:
        pytest.skip(str(error))


def test_no_hour_is_missing_or_different_after_a_kill_in_mid_stream(stack, released):
    first, second, third = (town.feed(hours) for hours in (40, 80, 120))
    flags = ("--clock", "event", "--settle-hours", "2", "--horizons", "8h")
    stack.program = released
    model = replace(town.model(), guards=Guards(), sharpening=None)
    stack.publish(model, "town")
    old = stack.serve(*flags)
    stack.send("town", first)
    stack.calibration(town.hours_in(first))
    assert old.stop() == 0
    stack.environment["NEARCAST_CHECKPOINT_SECONDS"] = "1000"
    old = stack.serve(*flags, data=old.data)
    stack.send("town", second[len(first) :])
    stack.calibration(town.hours_in(second))
    old.kill()
    stack.send("town", third[len(second) :])

    stack.program = [NEARCAST]
    new = stack.serve(*flags, data=old.data)
    hours = town.hours_in(third)
    forecasts = stack.forecasts(hours)
    for published in (forecasts, stack.calibration(hours), stack.hourly(stack.topics.outlooks, hours)):
        town.assert_every_hour(published, hours)
    town.assert_match_library(forecasts, model, third)
    assert len(stack.messages(stack.topics.forecasts)) > hours, "some hours were published by both, byte for byte"
    assert new.wait_ready().metric("nearcast_incidents_total", region="town", outcome="new") == len(third)
    assert new.metric("nearcast_messages_accepted_total") <= len(third) - len(first), "it went on from the old offset"
    assert stack.doctor()[0] == 0


def test_the_hour_that_begins_during_the_upgrade_has_the_reports_from_before_it(stack, released):
    stack.program = released
    old = stack.serve().wait_ready()
    top = int(time.time()) + 15
    model = replace(town.model_due_at(top), guards=Guards(), sharpening=None)
    reports = Incidents.of([top - 60] * 3, [town.CITY.lon] * 3, [town.CITY.lat] * 3, ["burglary"] * 3)
    stack.publish(model, "town")
    stack.send("town", reports[:1])
    stack.forecasts(1)
    assert old.stop() == 0
    stack.send("town", reports[1:2])
    assert time.time() < top
    time.sleep(top + 1 - time.time())
    stack.send("town", reports[2:])

    stack.program = [NEARCAST]
    stack.serve()
    forecast = stack.forecasts(2)[-1]
    assert forecast["start"] == rfc3339(top)
    town.assert_match_library([forecast], model, reports[:2])
