"""TLS, SASL and the documented ACLs, against Apache Kafka."""

import json
import re
import time
from dataclasses import replace
from pathlib import Path

import pytest
import trustme
from confluent_kafka.admin import ScramCredentialInfo, ScramMechanism, UserScramCredentialUpsertion
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat, load_pem_private_key
from kafka.admin import ACL, ACLOperation, ACLPermissionType, ACLResourcePatternType, ResourcePattern, ResourceType

from nearcast.streams.broker.connection import Connection
from nearcast.streams.broker.topics.plan import planned_grants
from nearcast.streams.feed.inputs import Input
from tests.support import town
from tests.support.brokers import QUICK_START, ApacheKafka
from tests.support.commands import run_in_process
from tests.support.identity import IdentityProvider
from tests.support.ports import free_port
from tests.support.producers import Librdkafka, unkeyed
from tests.support.stack import Stack, new_prefix, wait_for

DOCS = Path(__file__).parents[2] / "docs" / "operate" / "kafka.md"
PATTERNS = {False: ACLResourcePatternType.LITERAL, True: ACLResourcePatternType.PREFIXED}
MECHANISMS = {"worker": "SCRAM-SHA-512", "analyst": "SCRAM-SHA-256", "feed": "PLAIN", "operator": "PLAIN"}


def password(role):
    return f"not-for-logs-{role}"


def acls_of(grants):
    for grant in grants:
        pattern = ResourcePattern(ResourceType[grant.resource.upper()], grant.name, PATTERNS[grant.prefixed])
        for operation in grant.operations:
            name = re.sub("(?<=[a-z])(?=[A-Z])", "_", operation).upper()
            yield ACL(f"User:{grant.role}", "*", ACLOperation[name], ACLPermissionType.ALLOW, pattern)


def as_first_released(grants):
    """The first release asked for no DescribeConfigs, and an analyst had no right on the checkpoints."""
    for grant in grants:
        if not (grant.role == "analyst" and grant.name.endswith(".checkpoints")):
            yield replace(grant, operations=tuple(name for name in grant.operations if name != "DescribeConfigs"))


def grant(stack, grants):
    assert not stack.cluster.clients.admin.create_acls(list(acls_of(grants)))["failed"]


@pytest.fixture(scope="module")
def secured(broker, tmp_path_factory):
    """A broker with a SASL_SSL and an SSL listener. The tests' own plain listener is the administrator."""
    if not isinstance(broker, ApacheKafka):
        pytest.skip("needs Apache Kafka: install Java 17 and Maven")
    folder = tmp_path_factory.mktemp("secured")
    ca = trustme.CA()
    ca.cert_pem.write_to_path(folder / "ca.pem")
    trustme.CA().cert_pem.write_to_path(folder / "other-ca.pem")
    for name, identity in (("broker", "127.0.0.1"), ("worker", "worker.example")):
        issued = ca.issue_cert(identity, common_name=name)
        key = load_pem_private_key(issued.private_key_pem.bytes(), None)
        pkcs8 = key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption())
        (folder / f"{name}.pem").write_bytes(pkcs8 + issued.cert_chain_pems[0].bytes())
    addresses = {name: f"127.0.0.1:{free_port()}" for name in ("SASL_SSL", "SSL")}
    listeners = "".join(f",{name}://{address}" for name, address in addresses.items())
    login = "org.apache.kafka.common.security"
    plain_users = " ".join(f'user_{role}="{password(role)}"' for role in ("feed", "operator"))

    def more(properties):
        jaas = "listener.name.sasl_ssl.{}.sasl.jaas.config".format
        return {
            **{name: properties[name] + listeners for name in ("listeners", "advertised.listeners")},
            "listener.security.protocol.map": "CONTROLLER:PLAINTEXT,PLAINTEXT:PLAINTEXT,SSL:SSL,SASL_SSL:SASL_SSL",
            "ssl.keystore.type": "PEM",
            "ssl.keystore.location": folder / "broker.pem",
            "ssl.truststore.type": "PEM",
            "ssl.truststore.location": folder / "ca.pem",
            "listener.name.ssl.ssl.client.auth": "required",
            "ssl.principal.mapping.rules": "RULE:^.*CN=([a-z]+).*$/$1/",
            "sasl.enabled.mechanisms": ",".join({*MECHANISMS.values(), "OAUTHBEARER"}),
            jaas("plain"): f"{login}.plain.PlainLoginModule required {plain_users};",
            jaas(
                "oauthbearer"
            ): f'{login}.oauthbearer.OAuthBearerLoginModule required unsecuredLoginStringClaim_sub="b";',
            "listener.name.sasl_ssl.oauthbearer.connections.max.reauth.ms": 3_600_000,
            **{jaas(f"scram-sha-{bits}"): f"{login}.scram.ScramLoginModule required;" for bits in (256, 512)},
            "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
            "super.users": "User:ANONYMOUS",
        }

    users = [
        f"--add-scram={MECHANISMS[role]}=[name={role},password={password(role)}]" for role in ("worker", "analyst")
    ]
    with ApacheKafka(folder, more, users, java_flags=QUICK_START) as running:
        running.addresses = addresses
        yield running


@pytest.fixture
def stack(secured, tmp_path):
    with Stack(secured, tmp_path) as running:
        running.environment["NEARCAST_TLS_CA_FILE"] = str(secured.folder / "ca.pem")
        yield running
        for worker in running.workers:
            print(worker.log.read_text())


def act_as(stack, secured, role):
    (stack.folder / role).write_text(password(role) + "\n")
    stack.environment = stack.environment | {
        "NEARCAST_BROKER": secured.addresses["SASL_SSL"],
        "NEARCAST_SASL_MECHANISM": MECHANISMS[role],
        "NEARCAST_SASL_USERNAME": role,
        "NEARCAST_SASL_PASSWORD_FILE": str(stack.folder / role),
    }


def test_the_documented_acls_are_the_ones_that_the_command_prints():
    rows = re.findall(r"^\| (\w+) \| ([\w, ]+) \| (Topic|Group) \| (.+) \|$", DOCS.read_text(), re.M)
    documented = {
        (role.lower(), operation, kind.lower(), name.rstrip("*"), name.endswith("*"))
        for role, operations, kind, names in rows
        for name in re.findall(r"`(nearcast\.\S*?)`", names)
        for operation in operations.split(", ")
    }
    grants = planned_grants(Connection("unused:1"))
    assert documented == {(g.role, name, g.resource, g.name, g.prefixed) for g in grants for name in g.operations}


def test_each_role_works_with_the_acls_of_the_first_release_and_no_secret_is_logged(stack, secured, tmp_path):
    grant(stack, as_first_released(planned_grants(stack.topics)))
    town.model().save(tmp_path / "model")
    events = town.write_csv(tmp_path / "events.csv", town.feed(12))
    act_as(stack, secured, "worker")
    stack.environment |= {"NEARCAST_HTTP_TOKEN": password("http"), "NEARCAST_LOG_FORMAT": "json"}
    worker = stack.serve("--clock", "event").wait_ready()
    act_as(stack, secured, "analyst")
    said = [stack.run("publish-model", tmp_path / "model", "--region", "town")]
    act_as(stack, secured, "feed")
    stack.send_raw(b"malformed")
    said.append(stack.run("replay", events, "--region", "town", "--timezone", "UTC"))
    town.assert_match_library(stack.forecasts(12), town.model(), town.feed(12))
    said.append(stack.run("publish-model", tmp_path / "model", "--region", "town", check=False))
    assert "ACLs" in said[-1].stderr
    act_as(stack, secured, "analyst")
    said.append(stack.run("refit"))

    assert [worker.get(path)[0] for path in ("/", "/metrics", "/v1/regions", "/healthz")] == [401, 401, 401, 200]
    assert worker.get("/metrics", Authorization="Bearer wrong")[0] == 401
    assert worker.get("/metrics", Authorization=f"Bearer {password('http')}")[0] == 200
    assert worker.stop() == 0
    lines = [json.loads(line) for line in worker.log.read_text().splitlines()]
    assert {"time", "level", "logger", "message"} <= lines[-1].keys()
    assert any("Checkpointing" in line["message"] for line in lines)
    assert "not-for-logs" not in worker.log.read_text() + "".join(done.stdout + done.stderr for done in said)


def test_a_cluster_that_was_set_up_before_lists_serves_without_their_topic(stack, secured, tmp_path):
    lists = stack.topics.topic_of("lists")
    stack.cluster.clients.admin.delete_topics([lists])
    wait_for(lambda: not stack.cluster.has_topic(lists), "the topic to go")
    grant(stack, [one for one in planned_grants(stack.topics) if one.name != lists])
    stack.publish(town.model(), "town")
    act_as(stack, secured, "worker")
    stack.serve("--clock", "event").wait_ready()
    assert stack.doctor()[0] == 0
    act_as(stack, secured, "analyst")
    assert "`nearcast topics` prints" in stack.run("publish-list", "a", "--region", "town", check=False).stderr


def test_a_worker_can_log_in_with_a_client_certificate(stack, secured):
    grant(stack, planned_grants(stack.topics))
    stack.environment |= {
        "NEARCAST_BROKER": secured.addresses["SSL"],
        "NEARCAST_TLS_CERT_FILE": str(secured.folder / "worker.pem"),
    }
    stack.store.publish(town.model(), "town")
    stack.serve("--clock", "event")
    stack.send("town", town.feed(3))
    town.assert_match_library(stack.forecasts(3), town.model(), town.feed(3))


def test_a_wrong_password_and_an_unknown_authority_are_refused(stack, secured):
    act_as(stack, secured, "analyst")
    wrong = [{"NEARCAST_SASL_PASSWORD": "not-for-logs"}, {"NEARCAST_TLS_CA_FILE": str(secured.folder / "other-ca.pem")}]
    for change in wrong:
        attempt = run_in_process("models", environment=stack.environment | change)
        said = attempt.stderr
        assert attempt.returncode == 1
        assert "TLS and SASL settings" in said
        assert "not-for-logs" not in said


def test_the_doctor_names_missing_rights_and_the_printed_ones_are_enough(stack, secured):
    theirs = f"cad.{stack.topics.prefix}"
    stack.admin.create(theirs)
    source = {"topic": theirs, "region": "town"}
    stack.environment["NEARCAST_INPUTS"] = json.dumps([source])
    grants = planned_grants(replace(stack.topics, inputs=(Input(**source),)))
    withheld = [
        g for g in grants if g.role == "worker" and g.name in (stack.topics.forecasts, stack.topics.intake_group)
    ]
    assert [g.operations for g in grants if g.name == theirs and g.role == "worker"] == [("Read",)]
    grant(stack, [g for g in grants if g not in withheld])
    act_as(stack, secured, "worker")
    status, amiss = stack.doctor()
    assert status == 1
    assert f"Write on the topic {stack.topics.forecasts}; Read on the group {stack.topics.intake_group}" in amiss
    assert "Grant this user the ACLs" in stack.serve().last_words(45)

    grant(stack, withheld)
    stack.store.publish(town.model(), "town")
    Librdkafka(secured.address, theirs).send(unkeyed(town.messages(town.feed(12))))
    assert stack.doctor()[0] == 0
    stack.serve("--clock", "event")
    town.assert_match_library(stack.forecasts(12), town.model(), town.feed(12))
    act_as(stack, secured, "operator")
    stack.run("erase", town.messages(town.feed(12))[0]["id"], "--region", "town", "--yes")
    act_as(stack, secured, "analyst")
    stack.run("retire", "--region", "town", "--yes")

    stack.environment["NEARCAST_PREFIX"] = prefix = new_prefix()
    grant(stack, planned_grants(replace(stack.topics, prefix=prefix)))
    assert "may not create them" in stack.run("models", check=False).stderr


def test_oauth_tokens_are_renewed_while_the_worker_runs(stack, secured):
    grant(stack, planned_grants(stack.topics))
    stack.store.publish(town.model(), "town")
    with IdentityProvider("worker", password("oauth"), lifetime_s=6) as provider:
        stack.environment |= {
            "NEARCAST_BROKER": secured.addresses["SASL_SSL"],
            "NEARCAST_SASL_MECHANISM": "OAUTHBEARER",
            "NEARCAST_OAUTH_TOKEN_URL": provider.url,
            "NEARCAST_OAUTH_CLIENT_ID": "worker",
            "NEARCAST_OAUTH_CLIENT_SECRET": password("oauth"),
            "NEARCAST_OAUTH_SCOPE": "kafka",
        }
        worker = stack.serve("--clock", "event").wait_ready()
        for hours in (6, 12, 18):
            stack.send("town", town.feed(hours))
            forecasts = stack.forecasts(town.hours_in(town.feed(hours)))
            time.sleep(6.5 * (hours < 18))  # the broker ends every session whose token has expired
        town.assert_match_library(forecasts, town.model(), town.feed(18))
        assert len(provider.scopes) >= 3
        assert set(provider.scopes) == {"kafka"}

        provider.secret = "another"
        assert "refuses to give a token (HTTP 401, invalid_client)" in worker.last_words(90)
        assert "invalid_client" in stack.doctor()[1]
    assert "not-for-logs" not in worker.log.read_text()


def test_a_changed_password_is_named_and_not_waited_for(stack, secured):
    grant(stack, planned_grants(stack.topics))
    act_as(stack, secured, "worker")
    worker = stack.serve().wait_ready()

    def set_password(text):
        mechanism = ScramCredentialInfo(ScramMechanism.SCRAM_SHA_512, 4096)
        change = UserScramCredentialUpsertion("worker", mechanism, text.encode())
        stack.admin.client.alter_user_scram_credentials([change])["worker"].result(60)

    set_password("another")
    try:
        secured.kill()
        secured.start()
        assert "the name or the password is wrong" in worker.last_words()
        assert "the name or the password is wrong" in stack.doctor()[1]
    finally:
        set_password(password("worker"))
