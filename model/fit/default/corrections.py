"""The factors that multiply the mixture, and what each is made of.

A *factor* is one plus a weighted sum of *terms*, raised to a power. A sum cannot say that burglary nearby matters more
where there is something to burgle, or that a busy street has less of it than its thefts suggest. A product can.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np

from nearcast.model.compiled.parts import Layer
from nearcast.model.data.arrays import Floats, Singles
from nearcast.model.fit.default.bins import TARGET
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
# The parts of the day that make up each shift.
_SHIFTS = {"night": (0,), "day": (1, 2), "evening": (3,)}
_ALL_DAY = tuple(range(len(DAYPARTS)))
_TYPICAL_LOG_WEIGHT = {"3h": -4.0, "1d": -3.0, "7d": -2.0, "45d": -1.5, PERMANENT: 0.0, TIME_OF_DAY: -1.0}
_TARGET_ALONE = (TARGET,)
# In the prior, this stands in for the share of the incidents where a term has the target or several types.
_TARGET_OR_GROUP_SHARE = 0.3
PRIOR_SDS = {"factor": 2.5, "type": 0.5, "shape": 1.0, "pair": 0.5, "own": 0.2}


@dataclass(frozen=True)
class Term:
    """One weight: these types' incidents through a spread and a memory, read in some parts of the day."""

    factor: str
    type_indices: tuple[int, ...]
    spread: str
    memory: str
    shift: str | None = None

    @property
    def column(self) -> tuple[tuple[int, ...], str, str]:
        """The types, spread and memory. Terms that agree in these have the same values."""
        return self.type_indices, self.spread, self.memory

    @property
    def parts(self) -> tuple[int, ...]:
        """The parts of the day in which the term is read."""
        return _ALL_DAY if self.shift is None else _SHIFTS[self.shift]

    def name(self, types: tuple[str, ...]) -> str:
        """The name of the term's weight among a model's parameters."""
        who = types[self.type_indices[0]] if len(self.type_indices) == 1 else "others"
        return f"{self.factor}:{who}/{self.spread}/{self.memory}" + (f"/{self.shift}" if self.shift else "")


def terms_for(type_count: int, memories: list[str]) -> list[Term]:
    """The terms of every factor, for this number of types and these memories."""
    each_type = [(type_index,) for type_index in range(type_count)]
    groups = [_TARGET_ALONE, tuple(range(1, type_count))] if type_count > 1 else [_TARGET_ALONE]
    decays = [memory for memory in memories if memory in DECAYS_DAYS]
    spreads = (CELL, NEAR, WIDE)
    timed = TIME_OF_DAY in memories
    shifts: list[str | None] = [*_SHIFTS] if timed else [None]
    # The target alone is also seen across its district.
    views = [*product(groups, spreads), (_TARGET_ALONE, DISTRICT)]

    terms = [Term("place", who, spread, PERMANENT) for who, spread in product(each_type, (CELL, STREET))]
    terms += [Term("surroundings", who, spread, PERMANENT) for who, spread in product(each_type, spreads)]
    terms += [
        Term("offset", who, spread, PERMANENT, shift) for who, spread, shift in product(each_type, spreads, shifts)
    ]
    terms += [Term("recent", who, spread, decay) for who, spread in views for decay in decays]
    if timed:
        terms += [Term("hour", who, spread, TIME_OF_DAY) for who, spread in views]
    terms += [Term("all_hours", who, spread, PERMANENT) for who, spread in views]
    return terms


def _coefficients(features: Features, type_indices: tuple[int, ...], memory: str) -> Floats:
    """For each of a term's types, the multiplier that makes the term average one over the grid."""
    bins = features.bins
    sources = [features.sources[type_index] for type_index in type_indices]
    counts = np.array([max(len(own.hours) if memory in DECAYS_DAYS else own.by_part.sum(), 1) for own in sources])
    shares = bins.hourly.recorded.sum() * np.ones(len(type_indices)) if memory in DECAYS_DAYS else counts
    return np.asarray(len(bins.grid) * shares / counts.sum())


def column_values(features: Features, type_indices: tuple[int, ...], spread: str, memory: str) -> Singles:
    """A term's value at each query, before its weight."""
    total = np.zeros(len(features.hours), np.float32)
    for type_index, coefficient in zip(
        type_indices, _coefficients(features, type_indices, memory).tolist(), strict=True
    ):
        total += coefficient * features.values[type_index, spread, memory]
    return total


def prior(features: Features, terms: list[Term]) -> tuple[Floats, Floats]:
    """The prior mean and covariance of the terms' log weights.

    A type is first expected to count in proportion to its number, and terms that share a type, a spread
    or a memory vary together. So a rare type borrows from the common ones, and a small town's factors stay
    near those of a plain count.
    """
    counts = np.array([max(sources.by_part.sum(), 1) for sources in features.sources])
    shares = [
        counts[term.type_indices[0]] / counts.sum()
        if len(term.type_indices) == 1 and term.type_indices != _TARGET_ALONE
        else _TARGET_OR_GROUP_SHARE
        for term in terms
    ]
    mean = np.log(shares) + np.array([_TYPICAL_LOG_WEIGHT[term.memory] for term in terms])

    def same(keys: list[object]) -> Floats:
        """A matrix with a one for each pair of terms that have the same factor and the same key."""
        labels = [repr((term.factor, key)) for term, key in zip(terms, keys, strict=True)]
        _, codes = np.unique(labels, return_inverse=True)
        return np.asarray(codes[:, None] == codes, np.float64)

    groups: list[tuple[str, list[object]]] = [
        ("factor", [None for _ in terms]),
        ("type", [term.type_indices for term in terms]),
        ("shape", [(term.type_indices == _TARGET_ALONE, term.spread) for term in terms]),
        ("shape", [(term.type_indices == _TARGET_ALONE, term.memory) for term in terms]),
        ("pair", [(term.type_indices == _TARGET_ALONE, term.spread, term.memory, term.shift) for term in terms]),
        ("pair", [(term.type_indices, term.shift) if term.shift else None for term in terms]),
        ("own", [term.column for term in terms]),
        ("own", list(terms)),
    ]
    return mean, np.sum([PRIOR_SDS[name] ** 2 * same(keys) for name, keys in groups], axis=0)


def correction_layers(features: Features, terms: list[Term], weights: Floats) -> list[Layer]:
    """The layers that serve these weighted terms. Terms with the same factor, memory and parts share a table."""
    tables: dict[tuple[str, str, tuple[int, ...]], Floats] = {}
    shape = len(features.sources), len(features.stencils)
    for term, weight in zip(terms, weights, strict=True):
        table = tables.setdefault((term.factor, term.memory, term.parts), np.zeros(shape))
        spread = list(features.stencils).index(term.spread)
        table[list(term.type_indices), spread] += weight * _coefficients(features, term.type_indices, term.memory)
    layers = []
    for (factor, memory, parts), table in tables.items():
        reads = np.logical_or.reduce([DAYPARTS[part] for part in parts])
        layers += features.layers(memory, table, list(FACTORS).index(factor), reads)
    return layers
