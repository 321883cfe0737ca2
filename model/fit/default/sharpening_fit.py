"""Fits the sharpening, by the likelihood of where each incident fell.

The factors have powers under one, which suits the many ordinary cells and flattens the few highest. There, incidents
come in proportion to a cell's own record. Every score that this step sees is made without the incident that it is
scored on, and without the month after it.
"""

import numpy as np
from scipy.optimize import minimize

from nearcast.model.compiled.sharpening import Sharpening
from nearcast.model.data.arrays import Floats
from nearcast.model.fit.default.case_control import CaseControlSample

# The knots lie where these shares of the expected incidents are in higher cells.
TOP_SHARES = np.array([0.4, 0.15, 0.05, 0.015])
STEP_SD = 0.15
"""The prior's deviation of the rise from one lift to the next."""
# In this first share of the sample the decaying layers are still filling, which they never are in service.
_WARM_UP_SHARE = 0.25
_LEAST_KNOT_GAP = 0.05
_LEAST_SLOPE = -0.5  # keeps the map rising


def fit_sharpening(sample: CaseControlSample, scores: Floats) -> Sharpening:
    """`scores` has the logarithm of the factors' product at each of the sample's cell-hours."""
    later = sample.hours >= np.quantile(sample.hours, _WARM_UP_SHARE, method="lower")
    _, strata = np.unique(sample.strata[later], return_inverse=True)
    weights = sample.weights[later]
    scores = scores[later] - scores[later].max()
    is_case = weights == 0
    cases = np.bincount(strata, is_case)
    masses = weights * np.exp(scores)
    log_risks = scores - np.log(np.bincount(strata, masses) / np.bincount(strata, weights))[strata]
    expected = masses * (cases / np.bincount(strata, masses))[strata]

    highest_first = np.argsort(-log_risks)
    knots = log_risks[highest_first[np.searchsorted(np.cumsum(expected[highest_first]), TOP_SHARES * cases.sum())]]
    spacing = _LEAST_KNOT_GAP * np.arange(len(knots))
    knots = np.maximum.accumulate(knots - spacing) + spacing
    ramps = np.clip((log_risks - knots[:-1, None]) / np.diff(knots)[:, None], 0, 1)
    at_cases = ramps[:, is_case].sum(1)

    def cost(steps: Floats) -> tuple[float, Floats]:
        """Minus the log posterior, and its gradient."""
        lifted = expected * np.exp(steps @ ramps)
        totals = np.bincount(strata, lifted)
        value = cases @ np.log(totals) - steps @ at_cases + steps @ steps / (2 * STEP_SD**2)
        return float(value), ramps @ (lifted * (cases / totals)[strata]) - at_cases + steps / STEP_SD**2

    bounds = [(_LEAST_SLOPE * gap, None) for gap in np.diff(knots)]
    steps = minimize(cost, np.zeros(len(ramps)), method="L-BFGS-B", jac=True, bounds=bounds, tol=1e-12).x
    return Sharpening(knots, np.append(0, np.cumsum(steps)))
