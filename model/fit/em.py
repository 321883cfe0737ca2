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
_CALM_ITERATIONS = 3
# The cap on SQUAREM's step length starts here, and then follows how well the leaps do.
_FIRST_LENGTH_CAP = 4.0
_LEAST_LENGTH_CAP = 2.0
_MAX_LOG_LEAP = 3
# EM cannot revive a weight of zero, so a warm start keeps this share of the cold one.
_COLD_SHARE = 0.01
# The ridge, as a share of the information's diagonal, covers the rounding of single-precision sums.
_RIDGE = 1e-6
# An interval whose lower end is below this share of the estimate starts at zero.
_LEAST_LOWER_END = 1e-3


@dataclass(frozen=True, eq=False)
class EmResult:
    """The last parameters, the objective at each iteration, and whether it settled."""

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
    length_cap = _FIRST_LENGTH_CAP
    trace: list[float] = []
    while True:
        first, objective = step(current)
        trace.append(objective)
        progress(f"EM iteration {len(trace)}: objective {objective:,.2f}")
        changes = np.abs(np.diff(trace[-_CALM_ITERATIONS - 1 :]))
        converged = len(changes) == _CALM_ITERATIONS and bool(changes.max() < tolerance)
        if converged or len(trace) >= max_iterations:
            return EmResult(current, trace, converged)
        if not accelerate:
            current = first
            continue
        second, objective_at_first = step(first)
        leap, length = _leap(current, first, second, length_cap)
        landed, objective_at_leap = step(leap)
        if objective_at_leap >= objective_at_first:
            current = landed
            if length == length_cap:
                length_cap *= 2
        else:
            current = second
            length_cap = max(length / 2, _LEAST_LENGTH_CAP)


def _leap(current: Floats, first: Floats, second: Floats, length_cap: float) -> tuple[Floats, float]:
    """SQUAREM's extrapolation from the parameters and their next two EM steps, and the step length that it used."""
    log_current, log_first, log_second = (np.log(np.maximum(point, _TINY)) for point in (current, first, second))
    slope = log_first - log_current
    bend = log_second - 2 * log_first + log_current
    length = float(np.clip(np.linalg.norm(slope) / max(float(np.linalg.norm(bend)), _TINY), 1, length_cap))
    log_change = np.clip(2 * length * slope + length**2 * bend, -_MAX_LOG_LEAP, _MAX_LOG_LEAP)
    return np.exp(log_current + log_change), length


def run_stochastic_em(step: Callable[[], float], incidents: int, progress: Progress = silent) -> tuple[int, bool]:
    """Iterate a step that draws at random. Returns the number of iterations, and whether they converged.

    The step returns the share of the incidents that it drew as offspring. The fit has converged once that share's mean
    over the last draws differs from its mean over those before by no more than its sampling noise.
    """
    trace: list[float] = []
    while len(trace) < _MOST_DRAWS:
        trace.append(step())
        progress(f"EM iteration {len(trace)}: {trace[-1]:.1%} drawn as offspring")
        if len(trace) >= _FEWEST_DRAWS:
            before, last = np.reshape(trace[-2 * AVERAGED_DRAWS :], (2, -1)).mean(1)
            standard_error = np.sqrt(max(last * (1 - last), 1 / incidents) / incidents)
            if abs(last - before) <= standard_error:
                return len(trace), True
    return len(trace), False


def rate_intervals(values: Floats, counts: Floats, weights: Floats, prior_counts: Floats) -> list[list[float]]:
    """A 95% interval for each of the weights that `fit_rates` found.

    Each is that of a gamma distribution with the curvature that the objective has at its maximum.
    """
    shares = np.multiply(values, weights[:, None], dtype=np.float32)
    shares *= (np.sqrt(counts) / shares.sum(0)).astype(np.float32)
    shares[shares < 1e-12] = 0
    information = (shares @ shares.T).astype(np.float64)
    ridge = prior_counts + _RIDGE * np.diag(information) + 1e-20
    variances = np.abs(np.diag(np.linalg.inv(information + np.diag(ridge))))
    low, high = gammaincinv(1 / variances, np.array([[0.025], [0.975]])) * variances
    ends = np.column_stack([low * (low > _LEAST_LOWER_END), np.maximum(high, 1 + Z_95 * np.sqrt(variances))])
    return [[float(weight * end) for end in pair] for weight, pair in zip(weights, ends, strict=True)]


def fit_rates(
    values: Floats,
    counts: Floats,
    exposure: Floats,
    prior_counts: Floats,
    warm: Floats | None = None,
    progress: Progress = silent,
) -> EmResult:
    """Fit the weights of a sum of Poisson components, which is a concave problem.

    `values` has a row for each component and a column for each place where `counts` incidents fell. `exposure` is each
    component's total everywhere. The prior credits each component with its `prior_counts`, besides its share of
    the real ones. `warm` has earlier weights to start from.
    """
    exposure = np.maximum(exposure, 1e-9)
    # Single precision halves the traffic to memory, which is all that a step costs.
    scaled = (values / exposure[:, None] * (exposure[0] / values[0].mean())).astype(np.float32)
    scaled[scaled < 1e-12] = 0

    def step(credit: Floats) -> tuple[Floats, float]:
        """One EM step on each component's credit: the incidents that it accounts for, or weight times exposure."""
        rates = (credit.astype(np.float32) @ scaled).astype(np.float64)
        objective = counts @ np.log(rates) + prior_counts @ np.log(credit) - credit.sum()
        explained = credit * (scaled @ (counts / rates).astype(np.float32))
        return np.maximum(explained + prior_counts, 1e-12), float(objective)

    start = np.full(len(values), counts.sum() / len(values))
    if warm is not None:
        start = warm * exposure + _COLD_SHARE * start
    result = run_em(step, start, _TOLERANCE_PER_INCIDENT * counts.sum(), progress=progress)
    return EmResult(result.parameters / exposure, result.trace, result.converged)
