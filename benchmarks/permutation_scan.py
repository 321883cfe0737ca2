"""Kulldorff's prospective space-time permutation scan (2005), written plainly, as the baseline for clusters.

A cylinder's expected count is its disc's count in the last year, times the share of that year's incidents that fell
in its span. It has nearcast's radii and spans, and a centre at each incident of the last two weeks.
"""

import numpy as np
from scipy.spatial import cKDTree
from scipy.special import xlogy

from nearcast.model.data.times import DAY
from nearcast.model.scanning.scan import SPANS_DAYS, WINDOW_DAYS

STUDY_DAYS = 365


def permutation_scan(points_m, times, at, radii_m, near=None, most=12) -> list[tuple]:
    """The centre, radius, span and score of the strongest cylinders that do not overlap.

    With `near`, only discs that could reach that point are tried.
    """
    studied = (times >= at - STUDY_DAYS * DAY) & (times < at)
    points_m, ages_days = points_m[studied], (at - times[studied]) / DAY
    total = len(points_m)
    local = np.ones(total, bool) if near is None else np.hypot(*(points_m - near).T) <= 2 * radii_m[-1] + 300
    centres = np.unique(points_m[local & (ages_days <= WINDOW_DAYS)], axis=0)

    def counts(chosen):
        tree = cKDTree(points_m[chosen & local])
        return np.array([tree.query_ball_point(centres, radius_m, return_length=True) for radius_m in radii_m])

    if near is not None:
        centres = centres[np.hypot(*(centres - near).T) <= radii_m[-1] + 300]
    if not len(centres):
        return []
    in_the_year = counts(local)
    scores = []
    for span_days in SPANS_DAYS:
        observed = counts(ages_days <= span_days)
        expected = np.maximum(in_the_year * np.mean(ages_days <= span_days), 1e-12)
        ratio = xlogy(observed, observed / expected) + xlogy(total - observed, (total - observed) / (total - expected))
        scores.append(np.where((observed > expected) & (observed >= 2), ratio, 0))
    scores = np.array(scores)
    found = []
    while len(found) < most and scores.max() > 0:
        span, radius, centre = np.unravel_index(scores.argmax(), scores.shape)
        found.append((centres[centre], radii_m[radius], SPANS_DAYS[span], scores.max()))
        scores[:, np.hypot(*(centres - centres[centre]).T) <= radii_m[:, None] + radii_m[radius]] = 0
    return found
