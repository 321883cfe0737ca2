"""The one function that draws up lists, against sorting in plain Python."""

from itertools import permutations

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nearcast import NearcastError
from nearcast.model.products.choices import ListChoices, short_beats
from nearcast.model.products.ground import Ground
from nearcast.model.products.lists import ListRules, draw_up
from tests.support.strips import spans, strip

CELLS = 70
ranges = st.lists(st.integers(0, CELLS), min_size=2, max_size=2, unique=True).map(sorted)


@settings(max_examples=200)
@given(
    values=st.lists(st.integers(1, 12), min_size=CELLS, max_size=CELLS),
    beats=st.lists(ranges, min_size=1, max_size=5),
    exclusions=st.lists(ranges, max_size=3),
    count=st.integers(1, CELLS + 5) | st.integers(1, 3),
    by_beat=st.booleans(),
)
def test_each_section_has_its_highest_allowed_cells(values, beats, exclusions, count, by_beat):
    grid = strip(CELLS)
    ground = Ground(grid, spans(grid, *beats), spans(grid, *exclusions))
    places = draw_up(np.array(values, float), ListRules(ground, count, count if by_beat else None))
    barred = {cell for span in exclusions for cell in range(*span)}
    sections = [
        sorted(set(range(*span)) - barred, key=lambda cell: (-values[cell], cell))[:count]
        for span in (beats if by_beat else [(0, CELLS)])
    ]
    assert [places.numbers[section].tolist() for section in places.sections] == sections
    assert places.ranks.tolist() == [rank for section in sections for rank in range(1, len(section) + 1)]
    if by_beat:
        assert places.beats == [str(number) for number, section in enumerate(sections) for _ in section]


@pytest.mark.parametrize("per_beat", [None, 1, 2])
def test_a_tied_cells_share_is_its_chance_over_every_way_of_breaking_ties(per_beat):
    surface = np.array([2.0, 1, 1, 1, 1, 3])
    grid = strip(6)
    rules = ListRules(Ground(grid, spans(grid, (0, 3), (3, 6)), spans(grid, (5, 6))), 3, per_beat)
    lists = [draw_up(surface + np.array(order) / 100, rules).numbers for order in permutations(range(6))]
    chances = np.bincount(np.concatenate(lists), minlength=6) / len(lists)
    assert draw_up(surface, rules).catches(np.arange(6), tied_on=surface) == pytest.approx(chances)


def test_the_rules_say_which_list_they_give_and_which_beats_fall_short():
    grid = strip(10)
    beats = spans(strip(20), (0, 5), (5, 8), (8, 10), (15, 20))
    rules = ListChoices(20, 3, beats, spans(grid, (7, 10))).on(grid)
    assert rules.described() == "the top 3 cells in each of 2 beats outside the exclusion areas"
    assert short_beats(rules) == [
        "These beats lie outside the model's region, and get no places: 3.",
        "These beats have fewer than 3 cells that may be listed: 1, 2.",
    ]
    assert ListChoices(10**30, beats=beats).on(grid).described() == "the top 10 cells"


@pytest.mark.parametrize(
    ("choices", "words"),
    [
        ({"per_beat": 0}, "per_beat= is a number of cells"),
        ({"per_beat": 1.5}, "per_beat= is a number of cells"),
        ({"per_beat": True}, "per_beat= is a number of cells"),
        ({"per_beat": 2}, "Give the beats' polygons with beats="),
        ({"beats": spans(strip(20), (15, 20))}, "None of the beats lies in the region"),
        ({"exclusions": spans(strip(10), (0, 10))}, "cover the region"),
        ({"per_beat": 1, "beats": spans(strip(10), (0, 2)), "exclusions": spans(strip(10), (0, 3))}, "every beat"),
    ],
)
def test_choices_that_would_list_nothing_are_refused(choices, words):
    with pytest.raises(NearcastError, match=words):
        ListChoices(20, **choices).on(strip(10))
