"""The EM loop. It owns acceleration, convergence and the trace; a model supplies one step."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import gammaincinv, ndtri

from nearcast.model.data.arrays import Floats
from nearcast.model.data.progress import Progress, silent

Step = Callable[[Floats], tuple[Floats, float]]
"""One E and M step: the next parameters, and the objective at the given ones. Parameters are positive."""

AVERAGED_DRAWS = 20
Z_95 = float(ndtri(0.975))
_FEWEST_DRAWS = 100
_MOST_DRAWS = 500
_TINY = 1e-150
_TOLERANCE_PER_INCIDENT = 1e-6


@dataclass(frozen=True, eq=False)
class EmResult:
    parameters: Floats
    trace: list[float]
    converged: bool


def run_em(
    step: Step,
    start: Floats,
    tolerance: float,
    max_iterations: int = 1000,
    progress: Progress = silent,
    accelerate: bool = True,
) -> EmResult:
    """Iterate until three iterations in a row each change the objective by less than `tolerance`.

    An iteration is a SQUAREM cycle (Varadhan & Roland) on the logarithms: two steps, a leap along
    them, and a third step. A leap that lowers the objective is dropped, so the trace never falls.
    """
    current = start
    longest = 4.0
    trace: list[float] = []
    while True:
        first, objective = step(current)
        trace.append(objective)
        progress(f"EM iteration {len(trace)}: objective {objective:,.2f}")
        converged = len(trace) > 3 and bool(np.abs(np.diff(trace[-4:])).max() < tolerance)
        if converged or len(trace) >= max_iterations:
            return EmResult(current, trace, converged)
        if not accelerate:
            current = first
            continue
        second, floor = step(first)
        a, b, c = (np.log(np.maximum(p, _TINY)) for p in (current, first, second))
        slope = b - a
        bend = c - 2 * b + a
        length = float(np.clip(np.linalg.norm(slope) / max(float(np.linalg.norm(bend)), _TINY), 1, longest))
        leap = np.exp(a + np.clip(2 * length * slope + length**2 * bend, -3, 3))
        landed, reached = step(leap)
        if reached >= floor:
            current = landed
            longest = longest * 2 if length == longest else longest
        else:
            current = second
            longest = max(length / 2, 2.0)


def run_stochastic_em(step: Callable[[], float], incidents: int, progress: Progress = silent) -> tuple[int, bool]:
    """Iterate a step that draws at random, and returns a share of the incidents. Gives the count and convergence.

    It has converged once the share's mean over the last draws is within its noise of that over those before.
    """
    trace: list[float] = []
    while len(trace) < _MOST_DRAWS:
        trace.append(step())
        progress(f"EM iteration {len(trace)}: {trace[-1]:.1%} drawn as offspring")
        if len(trace) >= _FEWEST_DRAWS:
            before, last = np.reshape(trace[-2 * AVERAGED_DRAWS :], (2, -1)).mean(1)
            if abs(last - before) <= np.sqrt(max(last * (1 - last), 1 / incidents) / incidents):
                return len(trace), True
    return len(trace), False


def rate_intervals(values: Floats, counts: Floats, weights: Floats, imagined: Floats) -> list[list[float]]:
    """95% intervals for `fit_rates`' weights: those of the gamma distributions with its maximum's curvature."""
    shares = np.multiply(values, weights[:, None], dtype=np.float32)
    shares *= (np.sqrt(counts) / shares.sum(0)).astype(np.float32)
    shares[shares < 1e-12] = 0
    information = (shares @ shares.T).astype(np.float64)
    # The ridge covers the rounding of single-precision sums.
    ridge = imagined + 1e-6 * np.diag(information) + 1e-20
    variances = np.abs(np.diag(np.linalg.inv(information + np.diag(ridge))))
    low, high = gammaincinv(1 / variances, np.array([[0.025], [0.975]])) * variances
    ends = np.column_stack([low * (low > 1e-3), np.maximum(high, 1 + Z_95 * np.sqrt(variances))])
    return [[float(weight * end) for end in pair] for weight, pair in zip(weights, ends, strict=True)]


def fit_rates(
    values: Floats,
    counts: Floats,
    exposure: Floats,
    imagined: Floats,
    warm: Floats | None = None,
    progress: Progress = silent,
) -> EmResult:
    """The weights of a sum of Poisson components, which is a concave problem.

    `values` has a row for each component and a column for each place where `counts` incidents fell.
    `exposure` is each component's total everywhere. The prior gives each its `imagined` incidents.
    """
    exposure = np.maximum(exposure, 1e-9)
    # Single precision halves the traffic to memory, which is all that a step costs.
    scaled = (values / exposure[:, None] * (exposure[0] / values[0].mean())).astype(np.float32)
    scaled[scaled < 1e-12] = 0

    def step(credit: Floats) -> tuple[Floats, float]:
        rates = (credit.astype(np.float32) @ scaled).astype(np.float64)
        objective = counts @ np.log(rates) + imagined @ np.log(credit) - credit.sum()
        return np.maximum(credit * (scaled @ (counts / rates).astype(np.float32)) + imagined, 1e-12), float(objective)

    start = np.full(len(values), counts.sum() / len(values))
    if warm is not None:
        # EM cannot revive a weight of zero, so each keeps a little of its cold start.
        start = warm * exposure + 0.01 * start
    result = run_em(step, start, _TOLERANCE_PER_INCIDENT * counts.sum(), progress=progress)
    return EmResult(result.parameters / exposure, result.trace, result.converged)
