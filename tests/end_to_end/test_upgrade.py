"""A worker of each earlier release is replaced by today's."""

from dataclasses import replace

import pytest

from nearcast.model.compiled.guards import Guards
from nearcast.model.data.times import HOUR
from tests.support import town
from tests.support.producers import Librdkafka, unkeyed
from tests.support.release import COMMITS, ReleaseUnavailableError, as_version_1, as_version_2, released_program
from tests.support.stack import out_of_reach, wait_for


@pytest.fixture(params=COMMITS)
def release(request, apache_kafka, stack):
    """The version that the stack runs, until the test upgrades it."""
    try:
        stack.program = released_program(request.param)
    except ReleaseUnavailableError as error:
        pytest.skip(str(error))
    return request.param


def publish_with(release, stack, model):
    """Have the release publish as much of the model as it knows, and return that model."""
    calendar = replace(model.calendar, special_days=None)
    model = replace(model, calendar=calendar, level=replace(model.level, trend=None), dispersion=None, rarity=None)
    if release == "0.1":
        model = replace(model, guards=Guards(), sharpening=None)
    stack.publish(model, "town", as_version_1 if release == "0.1" else as_version_2)
    return model


def test_no_hour_is_missing_or_different_after_a_kill_in_mid_stream(stack, release):
    first, second, third = (town.feed(hours) for hours in (40, 80, 120))
    flags = ("--clock", "event", "--settle-hours", "2", "--horizons", "8h")
    model = publish_with(release, stack, town.model())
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

    stack.program = None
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


def test_the_hour_that_begins_during_the_upgrade_has_the_reports_from_before_it(stack, release):
    top = out_of_reach()
    reports = town.burglaries_just_now(1, 2, 3)
    old = stack.serve()
    model = publish_with(release, stack, town.model_due_at(top))
    stack.send("town", reports[:1])
    stack.forecasts(1)
    wait_for(lambda: old.metric("nearcast_messages_accepted_total") == 1, "the first report")
    assert old.stop() == 0
    stack.send("town", reports[1:2])
    # Kafka's clock cannot be moved, so the report that comes after the top of the hour brings its own stamp.
    stack.admin.configure(stack.topics.incidents, {"message.timestamp.type": "CreateTime"})
    producer = Librdkafka(stack.broker.address, stack.topics.incidents)
    producer.send(unkeyed(town.messages(reports[2:])), timestamp=1000 * (top + 1))

    stack.program = None
    new = stack.serve(clock=top + 2)
    forecasts = stack.forecasts(2)
    town.assert_every_hour(forecasts, 2, start=top - HOUR)
    town.assert_match_library(forecasts[1:], model, reports[:2])
    wait_for(lambda: new.metric("nearcast_incidents_total", outcome="new") == 3, "the late report")
