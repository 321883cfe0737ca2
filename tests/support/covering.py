"""The covering problem as a matrix, and its exact solution."""

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp
from scipy.spatial.distance import cdist


def reach_of(problem):
    """Whether each candidate, by column, reaches each point, by row."""
    centres = problem.candidates.centres(np.arange(len(problem.candidates)))
    return cdist(np.column_stack([problem.x, problem.y]), centres, "sqeuclidean") <= problem.radius**2


def merged(reach, weights):
    """The same problem, with one point for all those that the same candidates reach."""
    _, firsts, point_of = np.unique(np.packbits(reach, axis=1), axis=0, return_index=True, return_inverse=True)
    return reach[firsts], np.bincount(point_of.ravel(), weights)


def exact_cover(reach, weights, count, seconds=60):
    """The most weight that `count` candidates cover, or None if HiGHS has not proved it in time."""
    reach, weights = merged(reach, weights)
    points, candidates = reach.shape
    is_a_candidate = np.r_[np.ones(candidates), np.zeros(points)]
    found = milp(
        np.r_[np.zeros(candidates), -weights / weights.mean()],
        constraints=[
            LinearConstraint(sparse.hstack([sparse.csr_array(1.0 * reach), -sparse.eye(points)]), 0),
            LinearConstraint(is_a_candidate, 0, count),
        ],
        integrality=is_a_candidate,
        bounds=Bounds(0, 1),
        options={"time_limit": seconds, "mip_rel_gap": 1e-6},
    )
    return weights[reach[:, found.x[:candidates] > 0.5].any(1)].sum() if found.status == 0 else None
