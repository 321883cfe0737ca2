"""TLS, SASL and the documented ACLs, against Apache Kafka."""

import json
import re
import subprocess
from pathlib import Path

import pytest
import trustme
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat, load_pem_private_key
from kafka.admin import ACL, ACLOperation, ACLPermissionType, ACLResourcePatternType, ResourcePattern, ResourceType

from nearcast.model.model_file import save_model
from nearcast.service.embedded_broker import free_port
from tests.support import town
from tests.support.brokers import ApacheKafka
from tests.support.stack import NEARCAST, Stack

DOCS = Path(__file__).parents[2] / "docs" / "security.md"
PATTERNS = {False: ACLResourcePatternType.LITERAL, True: ACLResourcePatternType.PREFIXED}
MECHANISMS = {"worker": "SCRAM-SHA-512", "analyst": "SCRAM-SHA-256", "feed": "PLAIN"}


def password(role):
    return f"not-for-logs-{role}"


def documented_acls(prefix):
    """Each row of the table gives a role, operations, a kind of resource and names."""
    for role, operations, kind, names in re.findall(
        r"^\| (\w+) \| ([\w, ]+) \| (Topic|Group) \| (.+) \|$", DOCS.read_text(), re.M
    ):
        for name in re.findall(r"`nearcast(\.\S*?)`", names):
            pattern = ResourcePattern(
                ResourceType[kind.upper()], prefix + name.rstrip("*"), PATTERNS[name.endswith("*")]
            )
            for operation in operations.split(", "):
                yield ACL(
                    f"User:{role.lower()}", "*", ACLOperation[operation.upper()], ACLPermissionType.ALLOW, pattern
                )


@pytest.fixture(scope="module")
def secured(broker, tmp_path_factory):
    """A broker with a SASL_SSL and an SSL listener. The tests' own plain listener is the administrator."""
    if not isinstance(broker, ApacheKafka):
        pytest.skip("needs Apache Kafka: install Java 17 and Maven")
    folder, ca = tmp_path_factory.mktemp("secured"), trustme.CA()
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
            "sasl.enabled.mechanisms": ",".join(MECHANISMS.values()),
            jaas("plain"): f'{login}.plain.PlainLoginModule required user_feed="{password("feed")}";',
            **{jaas(f"scram-sha-{bits}"): f"{login}.scram.ScramLoginModule required;" for bits in (256, 512)},
            "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
            "super.users": "User:ANONYMOUS",
        }

    users = [
        f"--add-scram={MECHANISMS[role]}=[name={role},password={password(role)}]" for role in ("worker", "analyst")
    ]
    with ApacheKafka(folder, more, users) as running:
        running.addresses = addresses
        yield running


@pytest.fixture
def stack(secured, tmp_path):
    with Stack(secured, tmp_path) as running:
        assert not running.cluster.clients.admin.create_acls(list(documented_acls(running.topics.prefix)))["failed"]
        running.environment["NEARCAST_TLS_CA_FILE"] = str(secured.folder / "ca.pem")
        yield running


def act_as(stack, secured, role):
    (stack.folder / role).write_text(password(role) + "\n")
    stack.environment = stack.environment | {
        "NEARCAST_BROKER": secured.addresses["SASL_SSL"],
        "NEARCAST_SASL_MECHANISM": MECHANISMS[role],
        "NEARCAST_SASL_USERNAME": role,
        "NEARCAST_SASL_PASSWORD_FILE": str(stack.folder / role),
    }


def test_each_role_works_with_its_documented_acls_and_no_secret_is_logged(stack, secured, tmp_path):
    save_model(town.model(), tmp_path / "model")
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


def test_a_worker_can_log_in_with_a_client_certificate(stack, secured):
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
    tries = [
        subprocess.Popen([NEARCAST, "models"], env=stack.environment | change, stderr=subprocess.PIPE, text=True)
        for change in wrong
    ]
    for attempt in tries:
        said = attempt.communicate()[1]
        assert attempt.returncode == 1
        assert "TLS and SASL settings" in said
        assert "not-for-logs" not in said
