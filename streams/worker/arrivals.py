"""When the messages of one input partition reached Kafka."""

from dataclasses import dataclass
from operator import attrgetter
from typing import Any

import numpy as np

from nearcast.model.data.arrays import Ints

_LOG_APPEND_TIME = 1
# A producer's stamp may be this much older than its arrival, through batching, retries and an unsteady clock.
_HONEST_DELAY_S = 300


@dataclass(frozen=True, eq=False)
class Arrivals:
    """The seconds at which some messages reached Kafka.

    `received` is the best estimate for each message, and it certainly came no later than `at_latest`.

    `heard_at` is zero unless the estimates may be so early that a live feed would look silent.
    """

    received: Ints
    at_latest: Ints
    heard_at: int


def arrivals_of(messages: list[Any], caught_up_at: int, now: int) -> Arrivals:
    """Estimate when consecutive messages of one partition reached Kafka.

    The broker's own stamps are trusted. A producer may stamp a message with any time, often the incident's own. But a
    message cannot have come before intake last found the partition fully read, at `caught_up_at`.
    """
    stamps = np.clip(np.fromiter(map(attrgetter("timestamp"), messages), np.int64, len(messages)) // 1000, 0, now)
    if messages[0].timestamp_type == messages[-1].timestamp_type == _LOG_APPEND_TIME:
        return Arrivals(stamps, stamps, 0)
    honest = caught_up_at > 0 and stamps.min() >= caught_up_at - _HONEST_DELAY_S
    return Arrivals(np.maximum(stamps, min(caught_up_at, now)), np.full(len(stamps), now), 0 if honest else now)
