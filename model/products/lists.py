"""Draws up a list of places from a surface. Every list that nearcast gives or scores comes from `draw_up`."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nearcast.model.data.arrays import Floats, Ints, Rows, tally
from nearcast.model.products.ground import NO_BEAT, Ground
from nearcast.model.products.units.cells import CellUnits
from nearcast.model.products.units.interface import NOT_LISTED, CellShares, Quota, Units
from nearcast.model.products.units.kinds import Unit

DEFAULT_TOP = 100
"""The length of the list that workers publish and backtests score, unless they are told another."""


class ListRules:
    """Which list to draw up: the `top` places of the region, or else `per_beat` places in each beat.

    A list has one *section* for each beat, or a single section for the region. Places are ranked within a section.
    They are cells, unless other `units` are given.
    """

    def __init__(
        self, ground: Ground, top: int = DEFAULT_TOP, per_beat: int | None = None, units: Units | None = None
    ) -> None:
        self.ground = ground
        self.top = top
        self.per_beat = per_beat
        self.units = units or CellUnits(ground)

    @property
    def lists_cells(self) -> bool:
        return self.units.kind is Unit.CELL

    @cached_property
    def section_lengths(self) -> Ints:
        """The most places that each section can have. Zones and stretches may leave no room for so many."""
        candidates = self.units.candidates(self.per_beat is not None)
        return np.array([min(self.per_beat or self.top, len(own)) for own in candidates], np.int64)

    @property
    def length(self) -> int:
        """The most places that the whole list can have."""
        return int(self.section_lengths.sum())

    def sections_of(self, cells: Ints) -> Ints:
        """The number of the section that each cell lies in, or `NO_BEAT` for a cell that is never listed."""
        sections = 0 if self.per_beat is None else self.ground.beat_of[cells]
        return np.where(self.ground.is_allowed[cells], sections, NO_BEAT)

    def described(self) -> str:
        """The list in words, such as "the top 3 cells in each of 56 beats, outside the exclusion areas"."""
        count = int(self.section_lengths.max(initial=0))
        words = f"the top {f'{count:,} ' * (count != 1)}{self.units.noun(count)}"
        if self.per_beat is not None:
            beats = int(np.count_nonzero(self.section_lengths))
            words += " in the one beat" if beats == 1 else f" in each of {beats:,} beats"
        if self.per_beat is not None and self.units.kind is Unit.BEAT:
            words = "every beat"
        return words + " outside the exclusion areas" * self.ground.has_exclusions


@dataclass(frozen=True, eq=False)
class PlaceList:
    """The `numbers` of the listed units, and the section that each is listed in. A section's best comes first.

    Ground that several zones cover counts for the first of them. A cell or a hexagon that lies in two overlapping beats
    may be listed in both.
    """

    rules: ListRules
    numbers: Ints
    section_of: Ints

    def __len__(self) -> int:
        return len(self.numbers)

    @property
    def sections(self) -> list[Ints]:
        """The positions of each section's places."""
        return np.split(np.argsort(self.section_of, kind="stable"), np.cumsum(self.section_counts)[:-1])

    @property
    def section_counts(self) -> Ints:
        return np.bincount(self.section_of, minlength=len(self.rules.section_lengths))

    @property
    def section_sizes(self) -> Floats:
        """The area or the length of each section's places."""
        return tally(self.section_of, self.rules.units.sizes(self.numbers), len(self.rules.section_lengths))

    @property
    def ranks(self) -> Ints:
        """Each place's rank within its section, from 1."""
        ranks = np.zeros(len(self), np.int64)
        for own in self.sections:
            ranks[own] = np.arange(1, len(own) + 1)
        return ranks

    @property
    def beats(self) -> list[str | None]:
        """The name of the beat for which each place is listed, or in which it lies. None where there is none."""
        rules = self.rules
        ground = rules.ground
        if rules.per_beat is not None:
            numbers = self.section_of
        elif rules.lists_cells:
            numbers = ground.beat_of[self.numbers]
        else:
            numbers = np.full(len(self), NO_BEAT)
            for beat, inside in enumerate(ground.in_each_beat(ground.grid.metres(*rules.units.points(self.numbers)))):
                numbers[inside] = beat
        return [None if number == NO_BEAT else ground.beat_names[number] for number in numbers.tolist()]

    @cached_property
    def shares(self) -> CellShares:
        """What each place counts of each cell."""
        return self.rules.units.shares(self.numbers)

    @cached_property
    def distinct(self) -> Ints:
        """The position at which each unit is first listed."""
        return np.sort(np.unique(self.numbers, return_index=True)[1])

    @property
    def size(self) -> float:
        """The area or the length of all the places together."""
        return float(self.rules.units.sizes(self.numbers)[self.distinct].sum())

    def total(self, surface: Floats) -> float:
        """What all the places together get of a surface."""
        return float(self.shares.of(surface)[self.distinct].sum())

    def catches(self, located: Rows, tied_on: Floats | None = None) -> Floats:
        """1 for each point that the list holds, and 0 for the others. The points are as the units `locate` them.

        A map of counts has many ties. Give it as `tied_on`, and a cell that ties for a list's last places gets its
        chance of being listed if they were broken at random. So the cells with low numbers are not favoured.
        """
        caught: Floats = (self.rules.units.holders(self.numbers, located) != NOT_LISTED).astype(np.float64)
        if tied_on is None or not self.rules.lists_cells:
            return caught
        candidates = self.rules.units.candidates(self.rules.per_beat is not None)
        for point, (cell, section) in enumerate(zip(located, self.rules.sections_of(located), strict=True)):
            listed = tied_on[self.numbers[self.section_of == section]]
            if len(listed) and tied_on[cell] == listed[-1]:
                tied = np.count_nonzero(tied_on[candidates[section]] == listed[-1])
                caught[point] = np.count_nonzero(listed == listed[-1]) / tied
        return caught


def draw_up(surface: Floats, rules: ListRules, sizes: Floats | None = None, is_a_pool: bool = False) -> PlaceList:
    """List the places that get the most of a surface.

    Blocks and stretches differ in length. With `sizes`, each section takes them until it has that many kilometres.
    """
    quota = Quota(rules.section_lengths, rules.per_beat is not None, sizes, is_a_pool)
    return PlaceList(rules, *rules.units.choose(surface, quota))
