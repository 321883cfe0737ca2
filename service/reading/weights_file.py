"""Reads the weights of incident types, such as their harm or their cost."""

import math
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any

from nearcast.model.data.errors import NearcastError
from nearcast.model.data.incidents import normal_type
from nearcast.service.reading.formats.table import LINE
from nearcast.service.reading.small_tables import numbers_in, read_columns
from nearcast.service.reading.sources import source_of

# The names that each of the two columns may have.
_NAMES = {"type": "type|target|category|offen[cs]e|severity", "weight": "weights?|harm|cost|score"}


def read_weights(given: Any) -> dict[str, float]:
    """Each type's weight, from a mapping, or from a file or a frame with the columns `type` and `weight`."""
    if isinstance(given, Mapping):
        numbers = (float(value) if isinstance(value, Real) else math.nan for value in given.values())
        return _weights_of(zip((f"The entry {name!r} of the weights" for name in given), given, numbers, strict=True))
    source = source_of(given, "the weights")
    table = read_columns(source, _NAMES)
    places = (f"Line {line} of {source}" for line in table[LINE])
    return _weights_of(zip(places, table["type"], numbers_in(source, table, "weight").tolist(), strict=True))


def _weights_of(entries: Iterable[tuple[str, Any, float]]) -> dict[str, float]:
    """Each entry is the place to name in an error, a type and its weight."""
    weights: dict[str, float] = {}
    for place, text, weight in entries:
        name = normal_type(str(text or ""))
        if not name or not 0 <= weight < math.inf:
            raise NearcastError(f"{place} needs a type, and a weight that is a number from 0 up. Correct it.")
        if weights.setdefault(name, weight) != weight:
            raise NearcastError(f"{place} gives {name!r} a second weight. Keep one.")
    return weights
