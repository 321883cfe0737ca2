"""The likelihood of Reinhart & Greenhouse (2018), eq. (4), with its EM step and its intervals.

λ(s, t) = exp(βX(s)) + Σ θ[type] · exp(−lag / ω) / ω · exp(−r² / 2σ²) / 2πσ². The kernel background of
Mohler (2014), their eq. (3), adds Σ α[type] · exp(−r² / 2σ²) / 2πσ²T over all other places.
"""

import numpy as np
import shapely
from numpy.typing import NDArray

from nearcast.model.data.arrays import Bools, Floats, Ints, Singles, tally
from nearcast.model.data.errors import NearcastError
from nearcast.model.data.jit import kernel
from nearcast.model.data.phrases import Parameter
from nearcast.model.data.threads import in_parallel
from nearcast.model.engine.readout import exp_of
from nearcast.model.fit.interface import Declustering
from nearcast.model.fit.papers.catalogue import SAME_PLACE_M, Catalogue, Pairs, decluster, find_pairs
from nearcast.model.fit.papers.edges import Exposure, Mass
from nearcast.model.fit.papers.options import ReinhartOptions
from nearcast.model.fit.zones import Zones

# The columns of the sums that `_moments` makes: one for each type, and then the two moments.
_BY_TYPE = slice(None, -2)
_LAG = -2
_SQUARE = -1
_MOMENTS = 2

_LEAST_CHILDREN_PER_THREAD = 4000
_LEAST_DECAY_DAYS = 1e-3
_MOST_DECAY_SPANS = 10
_LEAST_BANDWIDTH_M = 0.01
# The edges' slopes may shrink the divisor of an update to this share of its value without them, and no further.
_LEAST_DIVISOR_SHARE = 0.1
# The fit starts with these shares of the target incidents put down to the background and to triggering.
_FIRST_BACKGROUND_SHARE = 0.5
_FIRST_TRIGGERED_SHARE = 0.3
_LOG_NUDGE = 1e-4
_MAX_NEWTON_STEPS = 20


@kernel
def _moments(
    sums: Floats,
    first: Ints,
    source: NDArray[np.int32],
    lag: Singles,
    squared: Singles,
    sizes: Floats,
    type_indices: Ints,
    rate: float,
    precision: float,
) -> None:
    """Fill a row of `sums` for each child, from its pairs.

    The row has the intensity that the child's sources give it, by type, and then that intensity's sums weighted by lag
    · `rate` and by r² · `precision`. `sizes` has each source's intensity at no lag and no distance.
    """
    shape = np.empty((first[1:] - first[:-1]).max())
    for child in range(len(sums)):
        lags = lag[first[child] : first[child + 1]]
        squares = squared[first[child] : first[child + 1]]
        for pair in range(len(lags)):
            shape[pair] = exp_of(-lags[pair] * rate - squares[pair] * precision)
        by_lag = 0.0
        by_square = 0.0
        for pair in range(len(lags)):
            parent = np.uint64(source[first[child] + pair])
            value = sizes[parent] * shape[pair]
            sums[child, np.uint64(type_indices[parent])] += value
            by_lag += value * lags[pair]
            by_square += value * squares[pair]
        sums[child, _LAG] = by_lag * rate
        sums[child, _SQUARE] = by_square * precision


class Reinhart:
    """The model's likelihood for one catalogue, with its EM step.

    The parameters are exp(β) for standardised covariates, θ by type, ω, σ², and any α by type.
    """

    def __init__(self, catalogue: Catalogue, zones: Zones, options: ReinhartOptions) -> None:
        self.catalogue = catalogue
        self.options = options
        targets = catalogue.targets
        self.type_count = int(catalogue.type_indices.max()) + 1
        self.kernel_background = options.background == "kernel"
        self.pairs = find_pairs(targets, catalogue, options.reach_m, options.reach_days, options.delta_m)
        nearest_m = max(options.delta_m, SAME_PLACE_M)
        self._around = None  # the pairs of the kernel background, at any lag
        if self.kernel_background:
            self._around = find_pairs(targets, catalogue, options.reach_m, None, nearest_m)

        self._zone = zones.zone_of(targets.places)
        self._volumes = shapely.area(shapely.intersection(zones.polygons, catalogue.region)) * catalogue.span
        used = zones.values[self._volumes > 0]
        self.centre = used.mean(0)
        self.spread = np.where(used.std(0) > 0, used.std(0), 1)
        self.design = np.column_stack([np.ones(len(zones.values)), (zones.values - self.centre) / self.spread])
        if np.linalg.matrix_rank(self.design[self._volumes > 0]) < self.design.shape[1]:
            raise NearcastError(
                f"Of the covariates {', '.join(zones.names)}, one is constant or follows from the others in this "
                "region. Choose fewer with ",
                Parameter("options", {"covariates": "A,B"}),
                ".",
            )
        self._betas = self.design.shape[1]

        self._core = self._core_sources()
        self._exposure = self._exposure_of(np.ones(len(catalogue), bool))
        self._core_exposure = self._exposure if self._core.all() else self._exposure_of(self._core)

    def _core_sources(self) -> Bools:
        """Which incidents the trigger is estimated from: all, or those clear of the buffer at the edges and the end."""
        catalogue = self.catalogue
        options = self.options
        if options.edges != "buffer":
            return np.ones(len(catalogue), bool)
        inner = shapely.contains_xy(catalogue.region.buffer(-options.buffer_m), *catalogue.places.T)
        core: Bools = inner & (catalogue.days < catalogue.span - options.buffer_days)
        if len(np.unique(catalogue.type_indices[core])) < self.type_count:
            raise NearcastError("The buffer leaves no incident of some type. Set a smaller buffer_m or buffer_days.")
        return core

    def _exposure_of(self, counted: Bools) -> Exposure:
        options = self.options
        exact = options.edges == "exact"
        return Exposure(self.catalogue, counted, exact, options.delta_m, options.reach_m, options.reach_days)

    def start(self) -> Floats:
        """The parameters that EM starts from. Each type triggers an equal share of the targets."""
        counts = np.bincount(self.catalogue.type_indices)
        targets = counts[0]
        background = [_FIRST_BACKGROUND_SHARE * targets / self._volumes.sum(), *np.ones(self._betas - 1)]
        theta = _FIRST_TRIGGERED_SHARE * targets / counts / self.type_count
        decay_days = min(10, self.options.reach_days / 10)
        variance = max(self.options.reach_m / 8, self.options.delta_m) ** 2
        alpha = theta if self.kernel_background else np.zeros(0)
        return np.concatenate([background, theta, [decay_days, variance], alpha])

    def split(self, parameters: Floats) -> tuple[Floats, Floats, float, float, Floats]:
        """The parameters as β, θ, ω, σ² and α."""
        theta_end = self._betas + self.type_count
        beta = np.log(parameters[: self._betas])
        theta = parameters[self._betas : theta_end]
        decay_days, variance = parameters[theta_end : theta_end + 2].tolist()
        alpha = parameters[theta_end + 2 :]
        return beta, theta, decay_days, variance, alpha

    def step(self, parameters: Floats) -> tuple[Floats, float]:
        """One E and M step: the next parameters, and the log-likelihood at the given ones.

        The edges make the updates of ω and σ implicit, so their slopes are taken at the old values. The fixed point is
        exact.
        """
        beta, theta, decay_days, variance, alpha = self.split(parameters)
        flat, triggered, around, total = self._intensities(parameters)
        objective = self._log_likelihood(parameters, total)
        if self._core_exposure is not self._exposure:
            triggered = self._triggered(theta, decay_days, variance, self._core)
        offspring = (triggered / total[:, None]).sum(0) + 1e-12
        background_sums = (around / total[:, None]).sum(0)
        mass = self._core_exposure.mass(variance, decay_days)
        spread = self._spread(variance)
        theta = offspring[_BY_TYPE] / mass.total
        alpha = background_sums[: len(alpha)] / spread.total[: len(alpha)]
        children = offspring[_BY_TYPE].sum()
        decay_days *= offspring[_LAG] / max(children + theta @ mass.by_decay, _LEAST_DIVISOR_SHARE * children)
        # The trigger and the kernel background share σ, so the incidents of both bear on it.
        near = children + background_sums[_BY_TYPE].sum()
        divisor = near + theta @ mass.by_variance + alpha @ spread.by_variance[: len(alpha)]
        variance *= (offspring[_SQUARE] + background_sums[_SQUARE]) / max(divisor, _LEAST_DIVISOR_SHARE * near)
        shape = (
            np.clip(decay_days, _LEAST_DECAY_DAYS, _MOST_DECAY_SPANS * self.catalogue.span),
            np.clip(variance, max(self.options.delta_m, _LEAST_BANDWIDTH_M) ** 2, self.options.reach_m**2),
        )
        beta = self._regress(beta, tally(self._zone, flat / total, len(self.design)))
        return np.concatenate([np.exp(beta), theta, shape, alpha + 1e-12]), objective

    def covariance(self, parameters: Floats, method: str) -> Floats:
        """The covariance of the parameters' logarithms.

        It comes from Rathbun's estimator, their eq. (6), or else from the observed information.
        """
        if method == "rathbun":
            scores = self._scores(parameters)
            information = scores.T @ scores
        else:
            nudges = np.exp(_LOG_NUDGE * np.eye(len(parameters)))
            slopes = np.array(
                [self.gradient(parameters / nudge) - self.gradient(parameters * nudge) for nudge in nudges]
            )
            # Each central difference spans two nudges, and adding the transpose for symmetry doubles it again.
            information = (slopes + slopes.T) / (4 * _LOG_NUDGE)
        return np.asarray(np.linalg.inv(information + 1e-9 * np.eye(len(parameters))), np.float64)

    def gradient(self, parameters: Floats) -> Floats:
        """The gradient of the log-likelihood, by the parameters' logarithms."""
        beta, theta, decay_days, variance, alpha = self.split(parameters)
        mass = self._exposure.mass(variance, decay_days)
        spread = self._spread(variance)
        count = len(alpha)
        by_decay = theta @ mass.by_decay
        by_variance = theta @ mass.by_variance + alpha @ spread.by_variance[:count]
        by_beta = (np.exp(self.design @ beta) * self._volumes) @ self.design
        expected = np.concatenate([by_beta, theta * mass.total, [by_decay, by_variance], alpha * spread.total[:count]])
        return np.asarray(self._scores(parameters).sum(0) - expected)

    def declustering(self, parameters: Floats) -> Declustering:
        _, theta, decay_days, variance, _ = self.split(parameters)
        flat, _, around, _ = self._intensities(parameters)
        shape = np.exp(-self.pairs.lag / np.float64(decay_days) - self.pairs.squared_distance / (2 * variance))
        triggered = theta[self.catalogue.type_indices[self.pairs.source]] * shape / (2 * np.pi * variance * decay_days)
        background = flat + around[:, _BY_TYPE].sum(1)
        return decluster(self.catalogue.targets, self.catalogue, self.pairs, background, triggered)

    def _sums(self, pairs: Pairs, sizes: Floats, rate: float, variance: float) -> Floats:
        """The rows of `_moments` for every target, where each source's Gaussian has the mass in `sizes`."""
        sums = np.zeros((len(pairs.first) - 1, self.type_count + _MOMENTS))
        squared = pairs.squared_distance
        peaks = sizes / (2 * np.pi * variance)
        precision = 1 / (2 * variance)

        def work(span: slice) -> None:
            first = pairs.first[span.start : span.stop + 1]
            _moments(
                sums[span], first, pairs.source, pairs.lag, squared, peaks, self.catalogue.type_indices, rate, precision
            )

        # Later children have more sources, but two even halves still beat one thread.
        in_parallel(work, len(sums), _LEAST_CHILDREN_PER_THREAD)
        return sums

    def _triggered(self, theta: Floats, decay_days: float, variance: float, counted: Bools | bool) -> Floats:
        """The trigger's moments at each target, from the `counted` sources."""
        return self._sums(
            self.pairs, theta[self.catalogue.type_indices] * counted / decay_days, 1 / decay_days, variance
        )

    def _spread(self, variance: float) -> Mass:
        """The mass of the kernel background's Gaussians, which have no part in time."""
        return self._exposure.mass(variance, None)

    def _intensities(self, parameters: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """At each target: the log-linear background, the moments of the trigger and of the kernels, and λ."""
        beta, theta, decay_days, variance, alpha = self.split(parameters)
        flat = np.exp(self.design @ beta)[self._zone]
        triggered = self._triggered(theta, decay_days, variance, True)
        around = np.zeros_like(triggered)
        if self._around is not None:
            around = self._sums(self._around, alpha[self.catalogue.type_indices] / self.catalogue.span, 0.0, variance)
        return flat, triggered, around, flat + triggered[:, _BY_TYPE].sum(1) + around[:, _BY_TYPE].sum(1)

    def _log_likelihood(self, parameters: Floats, total: Floats) -> float:
        """The log-likelihood, given λ at each target as `total`."""
        beta, theta, decay_days, variance, alpha = self.split(parameters)
        expected = np.exp(self.design @ beta) @ self._volumes + theta @ self._exposure.mass(variance, decay_days).total
        return float(np.log(total).sum() - expected - alpha @ self._spread(variance).total[: len(alpha)])

    def _scores(self, parameters: Floats) -> Floats:
        """The slopes of log λ at each target."""
        flat, triggered, around, total = self._intensities(parameters)
        by_decay = triggered[:, _LAG] - triggered[:, _BY_TYPE].sum(1)
        by_variance = triggered[:, _SQUARE] + around[:, _SQUARE] - (total - flat)
        by_alpha = around[:, : self.type_count * self.kernel_background]
        slopes = np.column_stack(
            [flat[:, None] * self.design[self._zone], triggered[:, _BY_TYPE], by_decay, by_variance, by_alpha]
        )
        return np.asarray(slopes / total[:, None])

    def _regress(self, beta: Floats, background_sums: Floats) -> Floats:
        """The next β: a Poisson regression of each polygon's background incidents, by damped Newton steps."""
        for _ in range(_MAX_NEWTON_STEPS):
            expected = np.exp(self.design @ beta) * self._volumes
            curvature = self.design.T * expected @ self.design + 1e-9 * np.eye(len(beta))
            change = np.linalg.solve(curvature, (background_sums - expected) @ self.design)
            beta = beta + change / max(1.0, float(np.abs(self.design @ change).max()))
            if np.abs(change).max() < 1e-9:
                break
        return beta
