"""What to ask a cluster's operator for: nearcast's topics, their settings, and its users' ACLs."""

import shlex
from dataclasses import asdict
from typing import Any

from nearcast.streams.broker.connection import Connection
from nearcast.streams.broker.topics.plan import Grant, TopicPlan, UserRole, planned_grants, planned_topics

_COMMANDS_OF = {
    UserRole.WORKER: "serve and doctor",
    UserRole.ANALYST: "publish-model, publish-areas, refit, models, rollback and retire",
    UserRole.FEED: "replay",
    UserRole.OPERATOR: "recover and erase",
}


def as_json(connection: Connection, users: dict[UserRole, str]) -> dict[str, Any]:
    """Return the topics and ACLs as data. `users` gives each role's principal."""
    replication = connection.replication if connection.replication > 0 else None
    return {
        "topics": [asdict(plan) | {"replication": replication} for plan in planned_topics(connection)],
        "acls": [asdict(grant) | {"principal": users[grant.role]} for grant in planned_grants(connection)],
    }


def as_script(connection: Connection, users: dict[UserRole, str]) -> list[str]:
    """Return the lines of a shell script that makes the topics and ACLs with Apache Kafka's own tools."""
    plans = planned_topics(connection)
    optional = sorted({setting for plan in plans for setting in plan.preferred})
    lines = [
        "# The topics. Three replicas with min.insync.replicas=2 are advised.",
        f"# {connection.log} and {connection.checkpoints} need the same number of partitions, for ever.",
        f"# These settings may be left out where the cluster refuses them: {', '.join(optional)}.",
        *(_create(connection, plan) for plan in plans),
    ]
    for role, commands in _COMMANDS_OF.items():
        lines += ["", f"# The {role} runs {commands}."]
        grouped: dict[tuple[tuple[str, ...], str, bool], list[Grant]] = {}
        for grant in planned_grants(connection):
            if grant.role is role:
                grouped.setdefault((grant.operations, grant.resource, grant.prefixed), []).append(grant)
        lines += [_allow(connection, users[role], grants) for grants in grouped.values()]
    return lines


def _create(connection: Connection, plan: TopicPlan) -> str:
    """Return the command that creates one topic."""
    words = ["kafka-topics.sh", "--bootstrap-server", connection.broker, "--create", "--if-not-exists"]
    words += ["--topic", plan.name, "--partitions", str(plan.partitions)]
    if connection.replication > 0:
        words += ["--replication-factor", str(connection.replication)]
    for setting, value in (plan.required | plan.preferred).items():
        words += ["--config", f"{setting}={value}"]
    return shlex.join(words)


def _allow(connection: Connection, principal: str, grants: list[Grant]) -> str:
    """Return the command that gives a principal these grants, which must differ only in their names."""
    words = ["kafka-acls.sh", "--bootstrap-server", connection.broker, "--add", "--allow-principal", principal]
    for operation in grants[0].operations:
        words += ["--operation", operation]
    for grant in grants:
        words += [f"--{grant.resource}", grant.name]
    if grants[0].prefixed:
        words += ["--resource-pattern-type", "prefixed"]
    return shlex.join(words)
