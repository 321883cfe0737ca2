"""Topics that someone else made, limited, changed or deleted."""

import json
import shlex
import subprocess
import time

import pytest

from nearcast.model.data.incidents import Incidents
from nearcast.service.doctor import access
from nearcast.streams.broker.topics.audit import Severity, audit_settings
from nearcast.streams.broker.topics.plan import planned_topics
from tests.support import town
from tests.support.brokers import QUICK_START, ApacheKafka, kafka_jars
from tests.support.stack import Stack, new_prefix, wait_for

pytestmark = pytest.mark.usefixtures("apache_kafka")

FLAGS = ("--clock", "event", "--top-n", "10")
POLICY = """
import java.util.Map;
import org.apache.kafka.common.errors.PolicyViolationException;
import org.apache.kafka.server.policy.CreateTopicPolicy;

public class NoSegments implements CreateTopicPolicy {
    public void validate(RequestMetadata request) {
        for (String name : request.configs().keySet()) {
            if (name.startsWith("segment.") && !request.topic().startsWith("__")) {
                throw new PolicyViolationException("Config property '" + name + "' may not be set");
            }
        }
    }
    public void configure(Map<String, ?> settings) {}
    public void close() {}
}
"""


def test_records_are_sized_from_the_topics_limit(stack):
    topics = stack.topics
    for topic in (topics.log, topics.checkpoints, topics.models):
        stack.admin.configure(topic, {"max.message.bytes": 20_000})
    feed = town.feed(48)
    backlog = Incidents.joined([feed[:1]] * 3000 + [feed])
    stack.send("town", backlog)
    stack.publish(town.model(), "town")
    worker = stack.serve(*FLAGS)
    town.assert_match_library(stack.forecasts(town.hours_in(feed)), town.model(), feed)
    # The limit may also fall after the worker has read it.
    for topic in (topics.log, topics.checkpoints):
        stack.admin.configure(topic, {"max.message.bytes": 9000})
    stack.send("town", backlog)
    wait_for(lambda: worker.metric("nearcast_messages_accepted_total") == 2 * len(backlog), "the backlog", 30)
    assert worker.stop() == 0
    assert stack.serve(*FLAGS).wait_ready().owned()[0]["incidents_held"] == len(feed)
    assert len(stack.messages(topics.forecasts)) == town.hours_in(feed), "the checkpoint was written and read"


def test_a_record_that_cannot_fit_stops_the_worker_with_the_cause(stack):
    stack.publish(town.model(), "town")
    worker = stack.serve("--clock", "event").wait_ready()
    stack.admin.configure(stack.topics.forecasts, {"max.message.bytes": 9000})
    stack.send("town", town.feed(2))
    assert f"{stack.topics.forecasts} refuses a record" in worker.last_words()
    status, amiss = stack.doctor()
    assert status == 1
    assert "max.message.bytes=9000" in amiss


def test_a_worker_and_a_publisher_refuse_a_models_topic_with_the_brokers_defaults(stack, tmp_path):
    stack.admin.recreate(stack.topics.models)
    assert "Set cleanup.policy=compact" in stack.serve(*FLAGS).last_words(30)
    town.model().save(tmp_path / "model")
    assert (
        "cleanup.policy=delete" in stack.run("publish-model", tmp_path / "model", "--region", "a", check=False).stderr
    )
    status, amiss = stack.doctor()
    assert status == 1
    assert f"{stack.topics.models} has cleanup.policy=delete with retention.ms=604800000" in amiss


@pytest.mark.parametrize(
    ("topic", "settings", "level", "words"),
    [
        ("log", {"cleanup.policy": "compact"}, Severity.PROBLEM, "only the last record"),
        ("log", {"retention.ms": 7 * 86_400_000}, Severity.PROBLEM, "retention.ms of 7 days"),
        ("log", {"retention.ms": 90 * 86_400_000}, Severity.WARNING, "retention.ms of 90 days"),
        ("checkpoints", {"cleanup.policy": "compact,delete"}, Severity.PROBLEM, "still needed"),
        ("releases", {"cleanup.policy": "delete", "retention.ms": -1}, Severity.WARNING, "grows for ever"),
        ("incidents", {"cleanup.policy": "compact"}, Severity.PROBLEM, "share a key"),
        ("incidents", {"message.timestamp.type": "CreateTime"}, Severity.WARNING, "producers' timestamps"),
        ("incidents", {"retention.ms": 3_600_000}, Severity.WARNING, "under a day"),
    ],
)
def test_each_unsafe_setting_is_named(stack, topic, settings, level, words):
    name = getattr(stack.topics, topic)
    assert not audit_settings(stack.cluster, [name])
    stack.admin.configure(name, settings)
    (finding,) = audit_settings(stack.cluster, [name])
    assert finding.level is level
    assert words in finding.message
    assert finding.remedy


def test_a_deleted_topic_stops_the_worker_and_comes_back_with_the_right_settings(stack):
    first = town.feed(10)
    second = town.feed(20)
    topics = stack.topics
    stack.environment["NEARCAST_CHECKPOINT_SECONDS"] = "0.5"
    stack.publish(town.model(), "town")
    worker = stack.serve(*FLAGS)
    stack.send("town", first)
    stack.calibration(town.hours_in(first))
    worker.wait_ready()
    stack.admin.client.delete_topics([topics.checkpoints])[topics.checkpoints].result(30)
    stack.send("town", second[len(first) :])
    assert f"{topics.checkpoints} was deleted" in worker.last_words(45)
    assert not stack.cluster.describe([topics.checkpoints])[topics.checkpoints].exists, "no client brought it back"

    stack.serve(*FLAGS).wait_ready()
    town.assert_match_library(stack.forecasts(town.hours_in(second)), town.model(), second)
    assert stack.cluster.settings([topics.checkpoints])[topics.checkpoints]["cleanup.policy"] == "compact"


def test_the_doctor_finds_a_sound_deployment_sound_and_writes_nothing(stack):
    stack.environment["NEARCAST_CLOCK"] = "event"
    stack.publish(town.model(), "town")
    stack.send("town", town.feed(24))

    def records():
        return {plan.name: len(stack.messages(plan.name)) for plan in planned_topics(stack.topics)}

    before = records()
    assert stack.doctor() == (0, "")
    assert records() == before

    stack.environment["NEARCAST_PREFIX"] = prefix = new_prefix()
    assert "The first command will create" in stack.run("doctor").stdout
    assert not [name for name in stack.admin.client.list_topics(timeout=30).topics if name.startswith(prefix)]


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"topic": "no.such.topic"}, "does not exist"),
        ({"fields": {"time": "when"}}, "there is nothing at 'when'"),
        ({"fields": {"lon": "lat", "lat": "lon"}}, "Longitude and latitude are swapped"),
        ({"type_map": {"*": "other"}}, "has a type that its model uses"),
    ],
)
def test_the_doctor_names_a_wrong_mapping(stack, change, words):
    stack.publish(town.model(), "town")
    stack.send("town", town.feed(24))
    stack.environment["NEARCAST_INPUTS"] = json.dumps([{"topic": stack.topics.incidents} | change])
    status, amiss = stack.doctor()
    assert status == 1
    assert words in amiss


def test_the_doctor_names_a_wrong_clock(stack, monkeypatch):
    assert [finding.level for finding in access.of_clocks(stack.cluster, set())] == [Severity.OK]

    class Fast:
        time = staticmethod(lambda: time.time() + 600)

    monkeypatch.setattr(access, "time", Fast)
    (finding,) = access.of_clocks(stack.cluster, set())
    assert finding.level is Severity.PROBLEM
    assert "ahead of Kafka's" in finding.message


def test_a_managed_cluster_that_refuses_some_settings_and_limits_every_topic(tmp_path):
    (tmp_path / "NoSegments.java").write_text(POLICY)
    subprocess.run(["javac", "-proc:none", "-cp", f"{kafka_jars()}/*", tmp_path / "NoSegments.java"], check=True)
    more = {"create.topic.policy.class.name": "NoSegments", "log.retention.bytes": 1 << 30}
    with (
        ApacheKafka(tmp_path, lambda _: more, java_flags=QUICK_START, classes=tmp_path) as managed,
        Stack(managed, tmp_path) as stack,
    ):
        stack.admin.recreate(stack.topics.log, 2, {"retention.ms": "-1"})
        assert "retention.bytes=1073741824" in stack.serve(*FLAGS).last_words(30)
        assert "retention.bytes=1073741824" in stack.doctor()[1]

        stack.environment["NEARCAST_PREFIX"] = prefix = new_prefix()
        stack.run("models")
        settings = stack.cluster.settings([f"{prefix}.checkpoints", f"{prefix}.log"])
        assert settings[f"{prefix}.checkpoints"]["max.compaction.lag.ms"] == "86400000"
        assert settings[f"{prefix}.log"]["retention.bytes"] == "-1"


def test_the_printed_commands_are_taken_by_kafkas_own_tool(stack, apache_kafka):
    stack.environment["NEARCAST_PREFIX"] = prefix = new_prefix()
    lines = stack.run("topics").stdout.splitlines()
    (command,) = (shlex.split(line) for line in lines if f"--topic {prefix}.log --partitions" in line)
    subprocess.run([*apache_kafka.java, "org.apache.kafka.tools.TopicCommand", *command[1:]], check=True)
    assert len(stack.cluster.topic(f"{prefix}.log").partitions) == 2
    assert stack.doctor()[0] == 0
