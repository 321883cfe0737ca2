"""What the lattice commands' flags choose among."""

from dataclasses import dataclass
from enum import StrEnum


class Absent(StrEnum):
    ZERO = "zero"
    UNKNOWN = "unknown"


class Span(StrEnum):
    MONTH = "month"
    WEEK = "week"
    DAY = "day"


class Method(StrEnum):
    LAPLACE = "laplace"
    NUTS = "nuts"


@dataclass(frozen=True)
class Inference:
    method: Method
    chains: int
    draws: int
    seed: int
