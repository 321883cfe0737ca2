"""Which incidents a model may learn from, and under which names."""

import re
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from functools import lru_cache

import numpy as np

from nearcast.model.data.incidents import Incidents


@lru_cache(4096)
def grouped_name(name: str, groups: tuple[tuple[str, ...], ...]) -> str:
    """An exact name wins, and then the first pattern. A group's own name stays, so grouping twice is harmless."""
    if any(name == group for _, group in groups):
        return name
    exact = (group for pattern, group in groups if pattern == name)
    return next(exact, None) or next((group for pattern, group in groups if _matches(name, pattern)), name)


def _matches(name: str, pattern: str) -> bool:
    """Only * is special."""
    return fnmatchcase(name, re.sub(r"([?\[])", r"[\1]", pattern))


@dataclass(frozen=True)
class Screen:
    """What patrols discover depends on where forecasts sent them, so by default it does not count.

    The fit, the state, the scores and every refit of a model go through its one screen. So a feed may send the
    types that `groups`, pairs of a pattern and a name, joined for the fit.
    """

    counts_discovered: bool = False
    excluded_types: list[str] = field(default_factory=list)
    groups: list[list[str]] = field(default_factory=list)

    def grouped(self, incidents: Incidents) -> Incidents:
        """An excluded type keeps its name, or its group would let it in."""
        if not self.groups:
            return incidents
        groups = tuple(map(tuple, self.groups))
        names = [name if name in self.excluded_types else grouped_name(name, groups) for name in incidents.types]
        types = tuple(dict.fromkeys(names))
        rows = incidents.rows.copy()
        rows["kind"] = np.array([types.index(name) for name in names], np.int32)[rows["kind"]]
        return Incidents(rows, types)

    def __call__(self, incidents: Incidents) -> Incidents:
        incidents = self.grouped(incidents)
        kept = np.ones(len(incidents), bool) if self.counts_discovered else ~incidents.rows["discovered"]
        if self.excluded_types:
            kept &= incidents.kinds_in(self.excluded_types) < 0
        return incidents if kept.all() else incidents[kept]
