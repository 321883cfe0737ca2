"""The names of the units. The commands import this to show their help, so it imports nothing large."""

from enum import StrEnum


class Unit(StrEnum):
    """What each place of a list is."""

    CELL = "cell"
    ZONE = "zone"
    STREET = "street"
    H3 = "h3"
    BEAT = "beat"
