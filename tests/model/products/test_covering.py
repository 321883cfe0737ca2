"""The covering solver, against sets of points in plain Python and against an exact solver."""

from itertools import combinations

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from nearcast.model.products.units.covering import STEP, Candidates, CoveringProblem, best_cover
from tests.support.covering import exact_cover, reach_of


def drawn(seed, points, scattered):
    """Half of the points lie on a coarse lattice, so that many are exactly on the edge of a disc."""
    rng = np.random.default_rng(seed)
    xy = rng.integers(-2 * STEP, 10 * STEP, (points, 2))
    xy[::2] = xy[::2] // (STEP // 2) * (STEP // 2)
    x, y = np.ascontiguousarray(xy[np.argsort(xy[:, 1])].T, np.float64)
    if scattered:
        candidates = Candidates(1.0 * rng.integers(0, 8 * STEP, 30), 1.0 * np.sort(rng.integers(0, 8 * STEP, 30)), 1)
    else:
        candidates = Candidates(np.full(6, STEP / 2), STEP * (np.arange(6) + 0.5), 7)
    radius = float(rng.choice([STEP, 2 * STEP, 5 * STEP // 2, 2185, 30 * STEP]))
    return CoveringProblem(x, y, candidates, radius), rng.integers(0, 50, points) ** 2


@settings(max_examples=150, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.integers(1, 150), st.booleans(), st.lists(st.integers(0, 4), min_size=1, max_size=3))
def test_no_single_swap_or_further_disc_would_cover_more(seed, points, scattered, counts):
    problem, weights = drawn(seed, points, scattered)
    reach = reach_of(problem)
    groups = [np.arange(len(problem.candidates))[first :: len(counts)] for first in range(len(counts))]
    chosen, group_of = best_cover(problem, weights, groups, np.array(counts))

    def covered(discs):
        return weights[reach[:, list(discs)].any(1)].sum()

    assert all(disc in groups[group] for disc, group in zip(chosen, group_of, strict=True))
    assert (np.bincount(group_of, minlength=len(counts)) <= counts).all()
    for position, group in enumerate(group_of):
        others = np.delete(chosen, position)
        assert max(covered([*others, disc]) for disc in groups[group]) == covered(chosen)
        assert np.flatnonzero(reach[:, chosen[position]]).tolist() == problem.points_in(chosen[position]).tolist()
    for group in np.flatnonzero(np.bincount(group_of, minlength=len(counts)) < counts):
        assert max(covered([*chosen, disc]) for disc in groups[group]) == covered(chosen)
    gains = np.diff([covered(chosen[:count]) for count in range(len(chosen) + 1)])
    assert (gains > 0).all()
    assert (np.diff(gains) <= 0).all()


def test_it_escapes_the_trap_that_greedy_falls_into():
    """The best single disc lies between two towns, and the best two lie on them."""
    x = STEP * np.array([0.0, 1, 3, 4])
    problem = CoveringProblem(x, np.zeros(4), Candidates(np.zeros(1), np.zeros(1), 5), float(STEP))
    chosen, _ = best_cover(problem, np.array([4, 5, 5, 4]), [np.arange(5)], np.array([2]))
    assert reach_of(problem)[:, chosen].any(1).all()


def test_it_comes_within_a_percent_of_the_optimum_on_average():
    ratios = []
    for seed in range(25):
        problem, weights = drawn(seed, 200, scattered=True)
        reach = reach_of(problem)
        best = exact_cover(reach, weights, 4)
        if seed == 0:
            assert best == max(weights[reach[:, list(four)].any(1)].sum() for four in combinations(range(30), 4))
        chosen, _ = best_cover(problem, weights, [np.arange(30)], np.array([4]))
        ratios.append(weights[reach[:, chosen].any(1)].sum() / best)
    assert max(ratios) <= 1
    assert np.mean(ratios) > 0.99
