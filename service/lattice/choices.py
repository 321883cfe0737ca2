"""What the lattice commands' flags choose among."""

from dataclasses import dataclass
from enum import StrEnum


class Absent(StrEnum):
    """What to take a count as when the file has no row for it."""

    ZERO = "zero"
    UNKNOWN = "unknown"


class Span(StrEnum):
    """The length of the periods in which incidents are counted."""

    MONTH = "month"
    WEEK = "week"
    DAY = "day"


class InferenceMethod(StrEnum):
    """The fast approximation, or the sampler."""

    LAPLACE = "laplace"
    NUTS = "nuts"


@dataclass(frozen=True)
class Inference:
    """How to fit. `chains` and `draws`, which is the number kept from each chain, apply only to the sampler."""

    method: InferenceMethod
    chains: int
    draws: int
    seed: int
