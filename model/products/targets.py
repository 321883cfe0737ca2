"""Several targets on one list. Each has its own model, and their surfaces are added with weights."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from functools import cached_property
from typing import Self

import numpy as np

from nearcast.model.compiled.definition import Model
from nearcast.model.data.arrays import Floats
from nearcast.model.data.errors import NearcastError
from nearcast.model.data.grid import Grid
from nearcast.model.data.incidents import Incidents
from nearcast.model.data.phrases import Parameter, some_of
from nearcast.model.data.times import HOUR

MAX_TARGETS = 16
MAX_WEIGHT = 1e12


@dataclass(frozen=True, eq=False)
class Targets:
    """The `models` of one list, in order of target. `weights` has one for each, or is None if none were given."""

    models: tuple[Model, ...]
    weights: tuple[float, ...] | None = None

    @classmethod
    def of(cls, models: Sequence[Model], weights: Mapping[str, float] | None = None) -> Self:
        """Check that the models can share a list. Their order makes no difference."""
        ordered = sorted(models, key=lambda model: model.target)
        names = [model.target for model in ordered]
        check_targets(names, weights)
        first, *others = ordered
        for other in others:
            same_hours = other.calendar.timezone == first.calendar.timezone and (other.end - first.end) % HOUR == 0
            if not (same_hours and first.grid.has_the_cells_of(other.grid)):
                raise NearcastError(
                    f"The models of {first.target} and {other.target} differ in their cells or their time zone, so "
                    "their forecasts cannot be added. Fit both with the same ",
                    Parameter("boundary"),
                    ", ",
                    Parameter("cell_size"),
                    " and ",
                    Parameter("timezone"),
                    ".",
                )
        return cls(tuple(ordered), None if weights is None else tuple(float(weights[name]) for name in names))

    @property
    def names(self) -> list[str]:
        return [model.target for model in self.models]

    @property
    def id(self) -> str:
        """The models' ids, joined by plus signs."""
        return "+".join(model.id for model in self.models)

    @property
    def grid(self) -> Grid:
        return self.models[0].grid

    @property
    def timezone(self) -> str:
        return self.models[0].calendar.timezone

    @property
    def end(self) -> int:
        """When the last of the fits ended."""
        return max(model.end for model in self.models)

    @property
    def has_a_score(self) -> bool:
        """Whether places are ranked by something other than one target's expected incidents."""
        return len(self.models) > 1 or self.weights is not None

    @cached_property
    def past(self) -> Incidents:
        """The incidents that the models were fitted on. Each type is taken from the first model that has it."""
        parts = []
        seen: set[str] = set()
        for model in self.models:
            parts.append(model.history.with_types([name for name in model.types if name not in seen]))
            seen.update(model.types)
        return Incidents.joined(parts)

    def score(self, surfaces: Sequence[Floats]) -> Floats:
        """The weighted sum of a surface for each target. It is what ranks the places."""
        if self.weights is None:
            return summed(surfaces)
        return summed([weight * surface for weight, surface in zip(self.weights, surfaces, strict=True)])


def summed(surfaces: Sequence[Floats]) -> Floats:
    return surfaces[0] if len(surfaces) == 1 else np.asarray(np.sum(surfaces, axis=0))


def in_words(names: Sequence[str]) -> str:
    """Such as "burglary, robbery and theft"."""
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def check_targets(names: Sequence[str], weights: Mapping[str, float] | None) -> None:
    """Refuse targets that cannot make one list. It needs no model, so it can come before a fit."""
    if not 1 <= len(names) <= MAX_TARGETS:
        raise NearcastError(f"A list has from 1 to {MAX_TARGETS} targets, and not {len(names):,}. Give that many.")
    if twice := [name for name in names if names.count(name) > 1]:
        raise NearcastError(f"The target {twice[0]!r} is given twice, and would count double. Give it once.")
    if weights is None:
        return
    for name, weight in weights.items():
        if not (math.isfinite(weight) and 0 <= weight <= MAX_WEIGHT):
            raise NearcastError(f"The weight of {name!r} is {weight:g}. Give a number from 0 to {MAX_WEIGHT:g}.")
    if lacking := [name for name in names if name not in weights]:
        raise NearcastError(
            f"The target {lacking[0]!r} has no weight. Add it to ",
            Parameter("weights"),
            f", which has: {some_of(list(weights))}.",
        )
    if not any(weights[name] for name in names):
        raise NearcastError("Every target has a weight of zero, so nothing would rank the places. Give one more.")


def unused_weights(weights: Mapping[str, float] | None, targets: Collection[str], known: Collection[str]) -> list[str]:
    """A sentence that names the weighted types which are no target. A type that is not `known` at all is an error."""
    spare = [name for name in weights or () if name not in targets]
    if unknown := [name for name in spare if name not in known]:
        near = "".join(f" Did you mean {name!r}?" for name in get_close_matches(unknown[0], list(known), 1))
        raise NearcastError(
            f"There is a weight for {unknown[0]!r}, but no incident has that type.{near} Correct it in ",
            Parameter("weights"),
            f", or remove it. The types are: {some_of(sorted(known))}.",
        )
    return [f"These types have a weight but are no target, so they play no part: {some_of(spare)}."] * bool(spare)
