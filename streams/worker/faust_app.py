"""The Faust app, whose one agent hands the region log to the processor."""

from collections.abc import Awaitable, Callable
from pathlib import Path

import faust
from faust.auth import Credentials, OAuthCredentials
from mode import CrashingSupervisor

from nearcast.streams.broker.connection import Connection
from nearcast.streams.broker.oauth import AsyncTokens
from nearcast.streams.broker.security import Security

Handler = Callable[[int, int, bytes | None], Awaitable[None]]
"""Takes a record's partition, offset and value."""


def faust_app(connection: Connection, data: Path, member: str | None, handle: Handler) -> faust.App:
    """Return the app that passes each record of the log to `handle`. `member` is its fixed id in the group, if any."""
    app = faust.App(
        connection.processor_group,
        broker=[f"kafka://{server}" for server in connection.servers],
        datadir=str(data).replace("{", "{{").replace("}", "}}"),
        broker_credentials=_credentials(connection.security),
        consumer_auto_offset_reset="latest",
        web_enabled=False,
        key_serializer="raw",
        value_serializer="raw",
        agent_supervisor=CrashingSupervisor,
        consumer_group_instance_id=member,
        broker_session_timeout=connection.session_s,
        broker_heartbeat_interval=1,
        broker_max_poll_records=100,
        stream_buffer_maxsize=256,
        stream_recovery_delay=0,
        stream_wait_empty=False,
        table_standby_replicas=0,
        topic_allow_declare=False,
        topic_disable_leader=True,
    )

    async def process(stream: faust.StreamT[bytes]) -> None:
        async for event in stream.events():
            await handle(event.message.partition, event.message.offset, event.message.value)

    # The position lives in the checkpoints. Faust commits nothing, and so cannot fail at a commit.
    app.agent(app.topic(connection.log, acks=False), name="nearcast.processor")(process)
    return app


def _credentials(security: Security) -> Credentials | None:
    if security.tokens is not None:
        return OAuthCredentials(oauth_cb=AsyncTokens(security.tokens), ssl_context=security.context)
    if security.mechanism is None:
        return faust.SSLCredentials(security.context) if security.tls else None
    return faust.SASLCredentials(
        username=security.username,
        password=security.password,
        ssl_context=security.context,
        mechanism=security.mechanism,
    )
