"""What the stream needs to be told."""

from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any

from nearcast.model.times import DAY
from nearcast.streams.security import Security


class Clock(StrEnum):
    WALL = "wall"
    EVENT = "event"


@dataclass(frozen=True)
class Connection:
    """Where Kafka is, and how missing topics are created."""

    broker: str
    prefix: str = "nearcast"
    partitions: int = 12
    replication: int = -1
    log_retention_days: int = 800
    security: Security = field(default_factory=Security)
    session_s: int = 10

    def client_options(self, client_id: str) -> dict[str, Any]:
        return {"bootstrap_servers": self.servers, "client_id": client_id, **self.security.client_options()}

    @property
    def intake_group(self) -> str:
        return f"{self.prefix}.intake"

    @property
    def servers(self) -> list[str]:
        return [server.strip() for server in self.broker.split(",")]

    @property
    def incidents(self) -> str:
        return f"{self.prefix}.incidents"

    @property
    def forecasts(self) -> str:
        return f"{self.prefix}.forecasts"

    @property
    def outlooks(self) -> str:
        return f"{self.prefix}.outlooks"

    @property
    def calibration(self) -> str:
        return f"{self.prefix}.calibration"

    @property
    def lattice(self) -> str:
        return f"{self.prefix}.lattice"

    @property
    def rejected(self) -> str:
        return f"{self.prefix}.rejected"

    @property
    def log(self) -> str:
        return f"{self.prefix}.log"

    @property
    def models(self) -> str:
        return f"{self.prefix}.models"

    @property
    def releases(self) -> str:
        return f"{self.prefix}.releases"

    @property
    def checkpoints(self) -> str:
        return f"{self.prefix}.checkpoints"


@dataclass(frozen=True)
class Policy:
    """With the region log, this decides everything that is published. Workers must agree on it."""

    clock: Clock = Clock.WALL
    top_n: int = 100
    settle_s: int = DAY
    id_horizon_s: int = 180 * DAY
    outlook_hours: tuple[int, ...] = ()
    stale_after_s: int | None = None
    beat_top_n: int = 3
