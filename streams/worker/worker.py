"""The Faust worker: runs intake and the processor until it is told to stop, or either fails."""

import asyncio
import logging
import time
from pathlib import Path
from typing import Any

import faust
from aiokafka import AIOKafkaProducer
from mode import CrashingSupervisor

from nearcast.model.errors import NearcastError
from nearcast.streams.broker.cluster import Cluster
from nearcast.streams.config import Policy
from nearcast.streams.worker.intake import Intake
from nearcast.streams.worker.processor import Processor
from nearcast.streams.worker.replicas import Replicas

log = logging.getLogger(__name__)

_MAINTAIN_EVERY_S = 0.1
_REBALANCE_LIMIT_S = 180
_STOP_LIMIT_S = 10


class Worker:
    """Create it inside the event loop that will run it."""

    def __init__(self, cluster: Cluster, policy: Policy, data: Path, checkpoint_s: float) -> None:
        self._cluster, self._topics, self.policy = cluster, cluster.connection, policy
        # The embedded broker never evicts a dead member, so there a restart must come back as the same one.
        member = "nearcast" if cluster.embedded else None
        self._producer = AIOKafkaProducer(
            **self._topics.client_options("nearcast"), enable_idempotence=True, max_batch_size=262_144
        )
        self.intake = Intake(self._topics, policy.clock, cluster.log_partitions, self._producer, member)
        self.processor = Processor(cluster, policy, self._producer, data / "models", checkpoint_s)
        self.replicas = Replicas(self._topics, policy, data / "replicas")
        self._failure: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        self._app = self._faust_app(data, member)
        self._recovered = False

    @property
    def healthy(self) -> bool:
        return not self._failure.done() and not self._app.crashed

    @property
    def ready(self) -> bool:
        """Whether the worker has joined its groups and recovered every region that it was given."""
        joined = self.intake.started and not self._app.rebalancing
        return self.healthy and self._cluster.reachable and joined and self._recovered

    async def run(self, stop: asyncio.Event) -> None:
        await self._producer.start()
        self._cluster.patient.set()
        jobs = self.intake.run(), self._run_faust(), self._maintain(), self.replicas.run()
        tasks = [asyncio.create_task(job) for job in jobs]
        stopping = asyncio.create_task(stop.wait())
        try:
            waiting: list[asyncio.Future[Any]] = [*tasks, stopping, self._failure]
            done, _ = await asyncio.wait(waiting, return_when=asyncio.FIRST_COMPLETED)
            for finished in done:
                finished.result()
            tasks[0].cancel()
            try:
                await asyncio.wait_for(self.processor.close(), _STOP_LIMIT_S)
            except TimeoutError:
                log.warning("Stopping without a checkpoint. The next start will repeat the latest forecasts.")
        finally:
            self._cluster.patient.clear()
            for task in (*tasks, stopping):
                task.cancel()
            closing = asyncio.gather(self._app.stop(), self._producer.stop(), *tasks, return_exceptions=True)
            await asyncio.wait([closing], timeout=_STOP_LIMIT_S)

    def _faust_app(self, data: Path, member: str | None) -> faust.App:
        app = faust.App(
            f"{self._topics.prefix}.processor",
            broker=[f"kafka://{server}" for server in self._topics.servers],
            datadir=str(data).replace("{", "{{").replace("}", "}}"),
            broker_credentials=self._credentials(),
            consumer_auto_offset_reset="latest",
            web_enabled=False,
            key_serializer="raw",
            value_serializer="raw",
            agent_supervisor=CrashingSupervisor,
            consumer_group_instance_id=member,
            broker_session_timeout=self._topics.session_s,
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
                message = event.message
                try:
                    # Faust cancels agents at a rebalance. A record that has begun must finish.
                    await asyncio.shield(self.processor.handle(message.partition, message.offset, message.value))
                except Exception as error:
                    if not self._failure.done():
                        self._failure.set_exception(error)
                    return

        # The position lives in the checkpoints. Faust commits nothing, and so cannot fail at a commit.
        app.agent(app.topic(self._topics.log, acks=False), name="nearcast.processor")(process)
        return app

    def _credentials(self) -> faust.SASLCredentials | faust.SSLCredentials | None:
        s = self._topics.security
        if s.mechanism is None:
            return faust.SSLCredentials(s.context) if s.tls else None
        return faust.SASLCredentials(
            username=s.username, password=s.password, ssl_context=s.context, mechanism=s.mechanism
        )

    async def _run_faust(self) -> None:
        await self._app.start()
        await self._app.wait_until_stopped()
        raise RuntimeError("Faust stopped") from self._app.crash_reason

    async def _maintain(self) -> None:
        settled_at = time.monotonic()
        while True:
            await asyncio.sleep(_MAINTAIN_EVERY_S)
            if self._app.crashed:
                raise RuntimeError("Faust crashed") from self._app.crash_reason
            if self._app.rebalancing_count and not self._app.rebalancing:
                assigned = {p.partition for p in self._app.consumer.assignment() if p.topic == self._topics.log}
                self._recovered = assigned <= self.processor.owned.keys()
                await self.processor.maintain(assigned)
                settled_at = time.monotonic()
            elif not await self.processor.broker_answers_promptly():
                settled_at = time.monotonic()
            elif time.monotonic() - settled_at > _REBALANCE_LIMIT_S:
                raise NearcastError(
                    f"The worker could not join its consumer group for {_REBALANCE_LIMIT_S} s. Check the broker, "
                    "and start the worker again."
                )
