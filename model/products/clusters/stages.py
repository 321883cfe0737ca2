"""The stages of a cluster's life. Messages need them without the engine."""

from enum import StrEnum


class Stage(StrEnum):
    """A cluster is `growing` on a day when it has gained an incident. It is `over` in one scan, and then forgotten."""

    NEW = "new"
    GROWING = "growing"
    FADING = "fading"
    OVER = "over"
