"""Draws up a list of places from a surface. Every list that nearcast gives or scores comes from `draw_up`."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nearcast.model.data.arrays import Floats, Ints, top_cells
from nearcast.model.data.jit import kernel
from nearcast.model.products.ground import NO_BEAT, Ground

DEFAULT_TOP = 100
"""The length of the list that workers publish and backtests score, unless they are told another."""


@dataclass(frozen=True, eq=False)
class ListRules:
    """Which list to draw up: the `top` places of the region, or else `per_beat` places in each beat.

    A list has one *section* for each beat, or a single section for the region. Places are ranked within a section.
    """

    ground: Ground
    top: int = DEFAULT_TOP
    per_beat: int | None = None

    @cached_property
    def section_lengths(self) -> Ints:
        """How many places each section has. A section with too few allowed cells lists them all."""
        if self.per_beat is None:
            return np.array([min(self.top, self.ground.allowed_count)])
        return np.array([min(self.per_beat, len(cells)) for cells in self.ground.allowed_in_beats], np.int64)

    @cached_property
    def section_ends(self) -> Ints:
        return np.cumsum(self.section_lengths)

    @property
    def length(self) -> int:
        """How many places the whole list has."""
        return int(self.section_lengths.sum())

    def sections_of(self, cells: Ints) -> Ints:
        """The number of the section that each cell competes in, or `NO_BEAT` for a cell that is never listed."""
        sections = 0 if self.per_beat is None else self.ground.beat_of[cells]
        return np.where(self.ground.is_allowed[cells], sections, NO_BEAT)

    def candidates(self, section: int) -> Ints | slice:
        """An index of the cells that compete in a section."""
        if self.per_beat is not None:
            return self.ground.allowed_in_beats[section]
        return self.ground.allowed if self.ground.has_exclusions else slice(None)

    def described(self) -> str:
        """The list in words, such as "the top 3 cells in each of 56 beats, outside the exclusion areas"."""
        count = int(self.section_lengths.max(initial=0))
        words = "the top cell" if count == 1 else f"the top {count:,} cells"
        if self.per_beat is not None:
            beats = int(np.count_nonzero(self.section_lengths))
            words += " in the one beat" if beats == 1 else f" in each of {beats:,} beats"
        return words + " outside the exclusion areas" * self.ground.has_exclusions


@dataclass(frozen=True, eq=False)
class PlaceList:
    """The listed `cells`, section by section, with the highest of each section first.

    A cell that lies in two overlapping beats may be listed in both.
    """

    rules: ListRules
    cells: Ints

    @property
    def sections(self) -> list[slice]:
        """The part of `cells` that each section has."""
        lengths = self.rules.section_lengths.tolist()
        ends = self.rules.section_ends.tolist()
        return [slice(end - length, end) for length, end in zip(lengths, ends, strict=True)]

    @property
    def ranks(self) -> Ints:
        """Each place's rank within its section, from 1."""
        lengths = self.rules.section_lengths
        return np.arange(1, len(self.cells) + 1) - np.repeat(self.rules.section_ends - lengths, lengths)

    @property
    def beats(self) -> list[str | None]:
        """The name of the beat for which each place is listed, or in which it lies. None where there is none."""
        ground = self.rules.ground
        if self.rules.per_beat is None:
            numbers = ground.beat_of[self.cells]
        else:
            numbers = np.repeat(np.arange(len(ground.beat_names)), self.rules.section_lengths)
        return [None if number == NO_BEAT else ground.beat_names[number] for number in numbers.tolist()]

    def holds(self, cell: int) -> bool:
        return bool((self.cells == cell).any())

    def share_of(self, cell: int, surface: Floats) -> float:
        """The chance that the list would hold a cell, if ties for its last places were broken at random.

        `surface` is the one that the list was drawn up from. A map of counts has many ties, and this scores it
        without favouring the cells with low numbers.
        """
        section = int(self.rules.sections_of(np.array([cell]))[0])
        if section == NO_BEAT:
            return 0.0
        end = self.rules.section_ends[section]
        listed = surface[self.cells[end - self.rules.section_lengths[section] : end]]
        if surface[cell] != listed[-1]:
            return float(self.holds(cell))
        tied = np.count_nonzero(surface[self.rules.candidates(section)] == listed[-1])
        return np.count_nonzero(listed == listed[-1]) / tied


def draw_up(surface: Floats, rules: ListRules) -> PlaceList:
    """List the allowed cells that are highest on a surface. A tie goes to the cell with the lower number."""
    ground = rules.ground
    if not rules.length:
        cells = np.zeros(0, np.int64)
    elif rules.per_beat is not None:
        cells = np.zeros(rules.length, np.int64)
        _top_of_each(surface, *ground.allowed_by_beat, rules.section_ends, cells)
    elif ground.has_exclusions:
        cells = ground.allowed[top_cells(surface[ground.allowed], rules.length)]
    else:
        cells = top_cells(surface, rules.length)
    return PlaceList(rules, cells)


@kernel
def _top_of_each(surface: Floats, candidates: Ints, candidate_ends: Ints, section_ends: Ints, listed: Ints) -> None:
    """Fill each section of `listed` with the highest of its own candidates, by insertion."""
    first_candidate = 0
    first = 0
    for section in range(len(section_ends)):
        end = section_ends[section]
        filled = first
        for i in range(first_candidate, candidate_ends[section]):
            value = surface[candidates[i]]
            if filled < end:
                filled += 1
            elif value <= surface[listed[end - 1]]:
                continue
            at = filled - 1
            while at > first and surface[listed[at - 1]] < value:
                listed[at] = listed[at - 1]
                at -= 1
            listed[at] = candidates[i]
        first_candidate = candidate_ends[section]
        first = end
