"""The settings that decide what is published, and when."""

from dataclasses import dataclass
from enum import StrEnum

from nearcast.model.data.times import DAY


class Clock(StrEnum):
    """What moves time on: the real time of day, or the times of the incidents when history is replayed."""

    WALL = "wall"
    EVENT = "event"


@dataclass(frozen=True)
class Policy:
    """The settings that, with the region log, decide everything that is published. Workers must agree on them."""

    clock: Clock = Clock.WALL
    top_n: int = 100
    settle_s: int = DAY
    id_horizon_s: int = 180 * DAY
    horizons: tuple[int, ...] = ()
    stale_after_s: int | None = None
    per_beat: int = 3
    demand_days: int = 0
    batched_feed: bool = False
    cluster_recurrence_days: float = 0
    cluster_hour: int = 6


@dataclass(frozen=True)
class Pace:
    """How often a worker checkpoints, and how long an hour waits for messages that cannot be read yet."""

    checkpoint_s: float = 30
    intake_wait_s: float = 60
