"""Stochastic declustering: the fit of Mohler et al. (2011) and of Gilmour & Higham (2021).

Each iteration draws one parent, or none, for every incident. It estimates the background from the incidents that
drew none, and the trigger from the drawn pairs. The draws never settle, so the estimate is the mean of the last ones.
"""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from scipy.special import ndtr

from nearcast.model.compiled.definition import Model
from nearcast.model.compiled.parts import FitSummary
from nearcast.model.data.arrays import Bools, Floats, Ints
from nearcast.model.data.filters import share_within
from nearcast.model.data.jit import kernel
from nearcast.model.data.progress import Progress, silent
from nearcast.model.fit.em import AVERAGED_DRAWS, run_stochastic_em
from nearcast.model.fit.interface import Declustering, Fitted, Task
from nearcast.model.fit.papers.background import cross_validated_bandwidth, kernel_matrix
from nearcast.model.fit.papers.catalogue import Catalogue, Pairs, catalogue_of, decluster
from nearcast.model.fit.papers.options import DeclusteringOptions, MohlerOptions
from nearcast.model.fit.papers.serving import Trigger, as_exponentials, compiled, kernel_map
from nearcast.model.fit.papers.triggers import LAG, SPACE, KernelTrigger
from nearcast.model.fit.training_set import Training

_TREND_BINS = 200
_TREND_NEIGHBOURS = 100
_HELD_TREND_BINS = _TREND_BINS // 10
_NO_PARENT = -1
# The first trigger is that of Gilmour & Higham §8.
_START_DECAY_DAYS = 5.0
_START_BANDWIDTH_M = 500.0


@kernel
def _draw(first: Ints, bins: Ints, densities: Floats, background: Floats, chances: Floats) -> tuple[Ints, Floats]:
    """Draw a parent for each child. Returns the drawn pair or `_NO_PARENT`, and the intensity at the child.

    The trigger of a pair is `densities[bins[pair]]`. `chances` has a uniform random number for each child.
    """
    drawn = np.full(len(background), _NO_PARENT)
    totals = background.copy()
    for child in range(len(background)):
        total = background[child]
        for pair in range(first[child], first[child + 1]):
            total += densities[np.uint64(bins[pair])]
        totals[child] = total
        left = chances[child] * total - background[child]
        for pair in range(first[child], first[child + 1] if left > 0 else first[child]):
            left -= densities[np.uint64(bins[pair])]
            if left <= 0:
                drawn[child] = pair
                break
    return drawn, totals


_Options = TypeVar("_Options", bound=DeclusteringOptions)
TriggerOf = Callable[[Catalogue, _Options], tuple[Pairs, KernelTrigger]]
"""Finds the pairs that may be parent and child, and sets up the estimate of the trigger over them."""


@dataclass(frozen=True, eq=False)
class Draw:
    """What one iteration estimates.

    `weights` are each incident's part in the background, `masses` are the trigger's, and `offspring` counts the
    incidents that drew a parent. `moments` are the drawn pairs' root mean squares in space, and then their mean lag.
    """

    weights: Floats
    trend: Floats
    masses: Floats
    offspring: int
    moments: Floats


class Declusterer:
    """The state of a stochastic declustering. `draws` holds the estimates of the last iterations."""

    def __init__(self, catalogue: Catalogue, options: _Options, trigger_of: TriggerOf[_Options]) -> None:
        self.catalogue = catalogue
        self.options = options
        self._rng = np.random.default_rng(options.seed)
        chosen = options.background_m
        self.bandwidth_m = cross_validated_bandwidth(catalogue) if chosen == "cv" else chosen
        self._kernels = kernel_matrix(catalogue, self.bandwidth_m, options.leave_location_out)
        self.pairs, self.kernel = trigger_of(catalogue, options)
        self._time_bin = np.minimum(catalogue.days / catalogue.span * _TREND_BINS, _TREND_BINS - 1).astype(np.int64)
        self.draws: deque[Draw] = deque(maxlen=AVERAGED_DRAWS)

    def background(self, weights: Floats, trend: Floats) -> Floats:
        """The background at each incident, for each m² and day. One incident spread evenly keeps it above zero."""
        in_space = self._kernels @ weights.astype(np.float32) + 1 / self.catalogue.region.area
        return np.asarray(in_space * trend[self._time_bin] / self.catalogue.span)

    def step(self) -> float:
        """Draw the parents and estimate from them. Returns the share of the incidents that were drawn as offspring."""
        count = len(self.catalogue)
        pairs = self.pairs
        if self.draws:
            last = self.draws[-1]
            bins = self.kernel.bins
            densities = self.kernel.densities(last.masses)
            background = self.background(last.weights, last.trend)
        else:  # their eq. (7.2) and (7.3)
            exponents = pairs.lag / _START_DECAY_DAYS + pairs.squared_distance / (2 * _START_BANDWIDTH_M**2)
            bins = np.arange(len(exponents))
            densities = np.exp(-exponents.astype(np.float64))
            background = np.ones(count)
        drawn, totals = _draw(pairs.first, bins, densities, background, self._rng.random(count))
        is_background = drawn == _NO_PARENT
        chosen = drawn[~is_background]
        weights = background / totals if self.options.leave_location_out else is_background.astype(np.float64)
        with_trend = isinstance(self.options, MohlerOptions) and self.options.trend
        trend = self._trend(is_background) if with_trend else np.ones(_TREND_BINS)
        sample = self.kernel.samples[chosen]
        size = max(len(chosen), 1)
        root_mean_squares_m = np.sqrt((sample[:, SPACE] ** 2).sum(0) / size)
        mean_lag_days = sample[:, LAG].sum() / size
        moments = np.append(root_mean_squares_m, mean_lag_days)
        self.draws.append(Draw(weights, trend, self.kernel.masses(chosen, count), len(chosen), moments))
        return len(chosen) / count

    def mean(self, name: str) -> Floats:
        """The mean of this field of `Draw` over the last draws."""
        return np.asarray(np.mean([getattr(draw, name) for draw in self.draws], axis=0))

    def _trend(self, is_background: Bools) -> Floats:
        """The trend ν(t), by bin, with mean one. Each kernel is as wide as the distance to its 100th neighbour."""
        counts = np.bincount(self._time_bin[is_background], minlength=_TREND_BINS)
        below = np.concatenate([[0], np.cumsum(counts)])
        at = np.arange(_TREND_BINS)
        # `within[bin, radius]` counts the background incidents that are at most `radius` bins away.
        within = below[np.minimum(at[:, None] + at + 1, _TREND_BINS)] - below[np.maximum(at[:, None] - at, 0)]
        widths = (within <= _TREND_NEIGHBOURS).sum(1) + 0.5
        kernels = np.diff(ndtr((np.arange(_TREND_BINS + 1) - 0.5 - at[:, None]) / widths[:, None]), axis=1)
        # Dividing by what a steady rate would give keeps the ends, which forecasts rest on, from sagging.
        trend = counts @ kernels / kernels.sum(0) + 1e-3
        return np.asarray(trend / trend.mean())


@dataclass(frozen=True, eq=False)
class DeclusteringFit:
    """The means of the last draws, and what follows from them. `weights` are each incident's part in the background."""

    weights: Floats
    trend: Floats
    trigger: Trigger
    summary: FitSummary
    declustering: Declustering


def estimate(
    catalogue: Catalogue, options: _Options, trigger_of: TriggerOf[_Options], progress: Progress = silent
) -> DeclusteringFit:
    """Draw until the share of offspring settles, and average the last draws."""
    fit = Declusterer(catalogue, options, trigger_of)
    iterations, converged = run_stochastic_em(fit.step, len(catalogue), progress)
    weights = fit.mean("weights")
    trend = fit.mean("trend")
    masses = fit.mean("masses")
    background = fit.background(weights, trend)
    triggered = fit.kernel.densities(masses)[fit.kernel.bins]
    declustering = decluster(catalogue, catalogue, fit.pairs, background, triggered)
    branching = float(fit.mean("offspring")) / len(catalogue)
    moments = fit.mean("moments").tolist()
    names = ["sigma_x_m", "sigma_y_m"] if len(moments) == 3 else ["rms_distance_m"]
    parameters = {
        "branching_ratio": branching,
        **dict(zip([*names, "decay_days"], moments, strict=True)),
        "background_per_day": (1 - branching) * len(catalogue) / catalogue.span,
        "background_m": fit.bandwidth_m,
    }
    # As in the papers, the integral ignores the region's edges.
    expected = weights.sum() + 1 + len(catalogue) * masses.sum()
    log_likelihood = float(np.log(background / declustering.background).sum() - expected)
    summary = FitSummary(converged, iterations, len(catalogue), log_likelihood, parameters)
    # The estimate misses the offspring that fell after the end, and what its kernels spread beyond the reach.
    # Forecasts would be too low, so the trigger is scaled to bring the offspring that were drawn.
    seen = masses.sum(0) @ np.searchsorted(catalogue.days, catalogue.span - fit.kernel.edges_days[:-1])
    masses = masses * branching * len(catalogue) / max(seen, 1e-300)
    return DeclusteringFit(weights, trend, fit.kernel.trigger(masses), summary, declustering)


def compile_fit(name: str, training: Training, catalogue: Catalogue, fit: DeclusteringFit) -> Model:
    """The model that serves the fit. The trend is held at its mean over the last tenth of the period."""
    weights = fit.weights * fit.trend[-_HELD_TREND_BINS:].mean() / catalogue.span
    daily = kernel_map(training.grid, catalogue.places, weights, fit.summary.parameters["background_m"])
    # The fit ignores the boundary, so the background and the stencils are scaled up by what they lose over it.
    daily *= weights.sum() / max(daily.sum(), 1e-300)
    stencils, layers, error = as_exponentials(fit.trigger, training.grid.cell_m)
    if stencils:
        whole = np.sum(stencils, axis=0)
        mask = training.grid.mask
        kept = share_within(mask, whole)[training.cells].mean()
        stencils = tuple(stencil * whole.sum() / kept for stencil in stencils)
    summary = fit.summary.served(training.history.types[0], float(fit.trigger.masses.sum()), error)
    return compiled(name, training, catalogue, daily, stencils, layers, summary)


def fit_by_declustering(task: Task[_Options], trigger_of: TriggerOf[_Options]) -> Fitted:
    """Fit and compile a model whose kind of trigger is set up by `trigger_of`."""
    catalogue = catalogue_of(task.training)
    fit = estimate(catalogue, task.options, trigger_of, task.progress)
    return Fitted(compile_fit(task.name, task.training, catalogue, fit), fit.declustering)
