"""The factors that multiply the mixture, and what each is made of.

A sum cannot say that burglary nearby matters more where there is something to burgle, or that a busy
street has less of it than its thefts suggest. A product can.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np

from nearcast.model.compiled.definition import Layer
from nearcast.model.data.arrays import Floats, Singles
from nearcast.model.fit.default.features import DAYPARTS, DECAYS_DAYS, PERMANENT, TIME_OF_DAY, Features

CELL = "cell"
STREET = "street"
NEAR = "near"
WIDE = "wide"
DISTRICT = "district"

# The power that each factor starts from. Its sign never changes, so each keeps its meaning.
FACTORS = {
    "mixture": 0.4,
    "place": 0.55,  # all that has happened in the cell and along its row and column
    "surroundings": 0.5,  # the types whose presence nearby goes with the target
    "offset": -0.5,  # the types that overstate it, by time of day
    "recent": 0.5,  # what has happened lately
    "hour": 0.2,  # what happens here at this time of day...
    "all_hours": -0.2,  # ...against what happens here at all
}
_SHIFTS = {"night": (0,), "day": (1, 2), "evening": (3,)}
_ALL_DAY = tuple(range(len(DAYPARTS)))
_TYPICAL_LOG_WEIGHT = {"3h": -4.0, "1d": -3.0, "7d": -2.0, "45d": -1.5, PERMANENT: 0.0, TIME_OF_DAY: -1.0}
PRIOR_SDS = {"factor": 2.5, "type": 0.5, "shape": 1.0, "pair": 0.5, "own": 0.2}


@dataclass(frozen=True)
class Term:
    """One weight: these types' incidents through a spread and a memory, read in some parts of the day."""

    factor: str
    kinds: tuple[int, ...]
    spread: str
    memory: str
    shift: str | None = None

    @property
    def column(self) -> tuple[tuple[int, ...], str, str]:
        return self.kinds, self.spread, self.memory

    @property
    def parts(self) -> tuple[int, ...]:
        return _ALL_DAY if self.shift is None else _SHIFTS[self.shift]

    def name(self, types: tuple[str, ...]) -> str:
        who = types[self.kinds[0]] if len(self.kinds) == 1 else "others"
        return f"{self.factor}:{who}/{self.spread}/{self.memory}" + (f"/{self.shift}" if self.shift else "")


def terms_for(kinds: int, memories: list[str]) -> list[Term]:
    each = [(kind,) for kind in range(kinds)]
    groups = [(0,), tuple(range(1, kinds))] if kinds > 1 else [(0,)]
    decays = [m for m in memories if m in DECAYS_DAYS]
    spreads = (CELL, NEAR, WIDE)
    timed = TIME_OF_DAY in memories
    return [
        *(Term("place", k, s, PERMANENT) for k, s in product(each, (CELL, STREET))),
        *(Term("surroundings", k, s, PERMANENT) for k, s in product(each, spreads)),
        *(Term("offset", k, s, PERMANENT, t) for k, s, t in product(each, spreads, _SHIFTS if timed else [None])),
        *(Term("recent", k, s, m) for k, s, m in product(groups, spreads, decays)),
        *(Term("recent", (0,), DISTRICT, m) for m in decays),
        *(Term("hour", k, s, TIME_OF_DAY) for k, s in product(groups, spreads) if timed),
        *(Term("hour", (0,), DISTRICT, TIME_OF_DAY) for _ in range(timed)),
        *(Term("all_hours", k, s, PERMANENT) for k, s in product(groups, spreads)),
        Term("all_hours", (0,), DISTRICT, PERMANENT),
    ]


def _coefficients(features: Features, kinds: tuple[int, ...], memory: str) -> Floats:
    """What makes a term average one over the grid, for each of its types."""
    bins = features.bins
    counts = np.array([max(len(features.sources[kind].hours), 1) for kind in kinds])
    shares = bins.hourly.recorded.sum() * np.ones(len(kinds)) if memory in DECAYS_DAYS else counts
    return np.asarray(len(bins.grid) * shares / counts.sum())


def column_values(features: Features, kinds: tuple[int, ...], spread: str, memory: str) -> Singles:
    total = np.zeros(len(features.hours), np.float32)
    for kind, coefficient in zip(kinds, _coefficients(features, kinds, memory).tolist(), strict=True):
        total += coefficient * features.values[kind, spread, memory]
    return total


def prior(features: Features, terms: list[Term]) -> tuple[Floats, Floats]:
    """Mean and covariance of the log weights.

    A type is first expected to count in proportion to its number, and terms that share a type, a spread
    or a memory vary together. So a rare type borrows from the common ones, and a small town's factors stay
    near those of a plain count.
    """
    counts = np.array([max(len(sources.hours), 1) for sources in features.sources])
    shares = [counts[t.kinds[0]] / counts.sum() if len(t.kinds) == 1 and t.kinds[0] else 0.3 for t in terms]
    mean = np.log(shares) + np.array([_TYPICAL_LOG_WEIGHT[term.memory] for term in terms])

    def same(keys: list[object]) -> Floats:
        codes = np.unique(
            [repr((term.factor, key)) for term, key in zip(terms, keys, strict=True)], return_inverse=True
        )[1]
        return np.asarray(codes[:, None] == codes, np.float64)

    groups: list[tuple[str, list[object]]] = [
        ("factor", [None for _ in terms]),
        ("type", [t.kinds for t in terms]),
        ("shape", [(t.kinds == (0,), t.spread) for t in terms]),
        ("shape", [(t.kinds == (0,), t.memory) for t in terms]),
        ("pair", [(t.kinds == (0,), t.spread, t.memory, t.shift) for t in terms]),
        ("pair", [(t.kinds, t.shift) if t.shift else None for t in terms]),
        ("own", [t.column for t in terms]),
        ("own", list(terms)),
    ]
    return mean, np.sum([PRIOR_SDS[name] ** 2 * same(keys) for name, keys in groups], axis=0)


def correction_layers(features: Features, terms: list[Term], weights: Floats) -> list[Layer]:
    tables: dict[tuple[str, str, tuple[int, ...]], Floats] = {}
    shape = len(features.sources), len(features.stencils)
    for term, weight in zip(terms, weights, strict=True):
        table = tables.setdefault((term.factor, term.memory, term.parts), np.zeros(shape))
        spread = list(features.stencils).index(term.spread)
        table[list(term.kinds), spread] += weight * _coefficients(features, term.kinds, term.memory)
    return [
        layer
        for (factor, memory, parts), table in tables.items()
        for layer in features.layers(
            memory, table, list(FACTORS).index(factor), np.logical_or.reduce([DAYPARTS[p] for p in parts])
        )
    ]
