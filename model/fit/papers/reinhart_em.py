"""The likelihood of Reinhart & Greenhouse (2018), eq. (4), with its EM step and its intervals.

λ(s, t) = exp(βX(s)) + Σ θ[type] · exp(−lag / ω) / ω · exp(−r² / 2σ²) / 2πσ². The kernel background of
Mohler (2014), their eq. (3), adds Σ α[type] · exp(−r² / 2σ²) / 2πσ²T over all other places.
"""

import numpy as np
import shapely
from numpy.typing import NDArray

from nearcast.model.data.arrays import Floats, Ints, Singles, tally
from nearcast.model.data.errors import NearcastError
from nearcast.model.data.jit import kernel
from nearcast.model.data.threads import in_parallel
from nearcast.model.engine.readout import exp_of
from nearcast.model.fit.interface import Declustering
from nearcast.model.fit.papers.catalogue import Catalogue, Pairs, decluster, find_pairs
from nearcast.model.fit.papers.edges import Exposure, Mass
from nearcast.model.fit.papers.options import ReinhartOptions
from nearcast.model.fit.zones import Zones


@kernel
def _moments(
    sums: Floats,
    first: Ints,
    source: NDArray[np.int32],
    lag: Singles,
    squared: Singles,
    sizes: Floats,
    kinds: Ints,
    rate: float,
    precision: float,
) -> None:
    """For each child: its sources' intensity by type, then the sums of that times lag · rate and r² · precision."""
    shape = np.empty((first[1:] - first[:-1]).max())
    for child in range(len(sums)):
        lags = lag[first[child] : first[child + 1]]
        squares = squared[first[child] : first[child + 1]]
        for k in range(len(lags)):
            shape[k] = exp_of(-lags[k] * rate - squares[k] * precision)
        by_lag = by_square = 0.0
        for k in range(len(lags)):
            parent = np.uint64(source[first[child] + k])
            value = sizes[parent] * shape[k]
            sums[child, np.uint64(kinds[parent])] += value
            by_lag += value * lags[k]
            by_square += value * squares[k]
        sums[child, -2] = by_lag * rate
        sums[child, -1] = by_square * precision


class Reinhart:
    """Parameters are exp(β) for standardised covariates, θ by type, ω, σ², and any α by type."""

    def __init__(self, catalogue: Catalogue, zones: Zones, options: ReinhartOptions) -> None:
        self.catalogue = catalogue
        self.options = options
        targets = catalogue.targets
        self.kinds = int(catalogue.kinds.max()) + 1
        self.kernel_background = options.background == "kernel"
        self.pairs = find_pairs(targets, catalogue, options.reach_m, options.reach_days, options.delta_m)
        nearest_m = max(options.delta_m, 1e-6)
        self._around = (
            find_pairs(targets, catalogue, options.reach_m, None, nearest_m) if self.kernel_background else None
        )

        self._zone = zones.zone_of(targets.places)
        self._volumes = shapely.area(shapely.intersection(zones.polygons, catalogue.region)) * catalogue.span
        used = zones.values[self._volumes > 0]
        self.centre = used.mean(0)
        self.spread = np.where(used.std(0) > 0, used.std(0), 1)
        self.design = np.column_stack([np.ones(len(zones.values)), (zones.values - self.centre) / self.spread])
        if np.linalg.matrix_rank(self.design[self._volumes > 0]) < self.design.shape[1]:
            raise NearcastError(
                f"Of the covariates {', '.join(zones.names)}, one is constant or follows from the others in this "
                "region. Choose fewer with --set covariates=A,B."
            )
        self._betas = self.design.shape[1]

        self._core = np.ones(len(catalogue), bool)
        if options.edges == "buffer":
            inner = shapely.contains_xy(catalogue.region.buffer(-options.buffer_m), *catalogue.places.T)
            self._core = inner & (catalogue.days < catalogue.span - options.buffer_days)
            if len(np.unique(catalogue.kinds[self._core])) < self.kinds:
                raise NearcastError(
                    "The buffer leaves no incident of some type. Set a smaller buffer_m or buffer_days."
                )
        reaches = options.edges == "exact", options.delta_m, options.reach_m, options.reach_days
        self._exposure = Exposure(catalogue, np.ones(len(catalogue), bool), *reaches)
        self._core_exposure = self._exposure if self._core.all() else Exposure(catalogue, self._core, *reaches)

    def start(self) -> Floats:
        counts = np.bincount(self.catalogue.kinds)
        reach_m = self.options.reach_m
        shares = 0.3 * counts[0] / counts / self.kinds
        background = [0.5 * counts[0] / self._volumes.sum(), *np.ones(self._betas - 1)]
        shape = min(10, self.options.reach_days / 10), max(reach_m / 8, self.options.delta_m) ** 2
        return np.concatenate([background, shares, shape, shares[: self.kinds * self.kernel_background]])

    def split(self, parameters: Floats) -> tuple[Floats, Floats, float, float, Floats]:
        """β, θ, ω, σ² and α."""
        at = self._betas + self.kinds
        decay_days, variance = parameters[at : at + 2].tolist()
        return (
            np.log(parameters[: self._betas]),
            parameters[self._betas : at],
            decay_days,
            variance,
            parameters[at + 2 :],
        )

    def step(self, parameters: Floats) -> tuple[Floats, float]:
        """The edges make ω and σ implicit, so their slopes are taken at the old values. The fixed point is exact."""
        beta, theta, decay_days, variance, alpha = self.split(parameters)
        flat, triggered, around, total = self._intensities(parameters)
        objective = self._log_likelihood(parameters, total)
        if self._core_exposure is not self._exposure:
            triggered = self._triggered(theta, decay_days, variance, self._core)
        offspring = (triggered / total[:, None]).sum(0) + 1e-12
        founders = (around / total[:, None]).sum(0)
        mass = self._core_exposure.mass(variance, decay_days)
        spread = self._spread(variance)
        theta = offspring[:-2] / mass.total
        alpha = founders[: len(alpha)] / spread.total[: len(alpha)]
        children = offspring[:-2].sum()
        decay_days *= offspring[-2] / max(children + theta @ mass.by_decay, 0.1 * children)
        near = children + founders[:-2].sum()
        pull = near + theta @ mass.by_variance + alpha @ spread.by_variance[: len(alpha)]
        variance *= (offspring[-1] + founders[-1]) / max(pull, 0.1 * near)
        shape = (
            np.clip(decay_days, 1e-3, 10 * self.catalogue.span),
            np.clip(variance, max(self.options.delta_m, 0.01) ** 2, self.options.reach_m**2),
        )
        beta = self._regress(beta, tally(self._zone, flat / total, len(self.design)))
        return np.concatenate([np.exp(beta), theta, shape, alpha + 1e-12]), objective

    def covariance(self, parameters: Floats, method: str) -> Floats:
        """Of the parameters' logarithms: by Rathbun's estimator, their eq. (6), or from the observed information."""
        if method == "rathbun":
            scores = self._scores(parameters)
            information = scores.T @ scores
        else:
            nudges = np.exp(1e-4 * np.eye(len(parameters)))
            slopes = np.array(
                [self.gradient(parameters / nudge) - self.gradient(parameters * nudge) for nudge in nudges]
            )
            information = (slopes + slopes.T) / 4e-4
        return np.asarray(np.linalg.inv(information + 1e-9 * np.eye(len(parameters))), np.float64)

    def gradient(self, parameters: Floats) -> Floats:
        """Of the log-likelihood, by the parameters' logarithms."""
        beta, theta, decay_days, variance, alpha = self.split(parameters)
        mass = self._exposure.mass(variance, decay_days)
        spread = self._spread(variance)
        count = len(alpha)
        shape = theta @ mass.by_decay, theta @ mass.by_variance + alpha @ spread.by_variance[:count]
        by_beta = (np.exp(self.design @ beta) * self._volumes) @ self.design
        expected = np.concatenate([by_beta, theta * mass.total, shape, alpha * spread.total[:count]])
        return np.asarray(self._scores(parameters).sum(0) - expected)

    def declustering(self, parameters: Floats) -> Declustering:
        _, theta, decay_days, variance, _ = self.split(parameters)
        flat, _, around, _ = self._intensities(parameters)
        shape = np.exp(-self.pairs.lag / np.float64(decay_days) - self.pairs.squared_distance / (2 * variance))
        triggered = theta[self.catalogue.kinds[self.pairs.source]] * shape / (2 * np.pi * variance * decay_days)
        return decluster(self.catalogue.targets, self.catalogue, self.pairs, flat + around[:, :-2].sum(1), triggered)

    def _sums(self, pairs: Pairs, sizes: Floats, rate: float, variance: float) -> Floats:
        sums = np.zeros((len(pairs.first) - 1, self.kinds + 2))
        fixed = pairs.source, pairs.lag, pairs.squared_distance, sizes / (2 * np.pi * variance), self.catalogue.kinds

        def work(span: slice) -> None:
            _moments(sums[span], pairs.first[span.start : span.stop + 1], *fixed, rate, 1 / (2 * variance))

        # Later children have more sources, but two even halves still beat one thread.
        in_parallel(work, len(sums), 4000)
        return sums

    def _triggered(
        self, theta: Floats, decay_days: float, variance: float, counted: NDArray[np.bool_] | bool
    ) -> Floats:
        return self._sums(self.pairs, theta[self.catalogue.kinds] * counted / decay_days, 1 / decay_days, variance)

    def _spread(self, variance: float) -> Mass:
        return self._exposure.mass(variance, None)

    def _intensities(self, parameters: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """At each target: the log-linear background, the moments of the trigger and of the kernels, and λ."""
        beta, theta, decay_days, variance, alpha = self.split(parameters)
        flat = np.exp(self.design @ beta)[self._zone]
        triggered = self._triggered(theta, decay_days, variance, True)
        around = np.zeros_like(triggered)
        if self._around is not None:
            around = self._sums(self._around, alpha[self.catalogue.kinds] / self.catalogue.span, 0.0, variance)
        return flat, triggered, around, flat + triggered[:, :-2].sum(1) + around[:, :-2].sum(1)

    def _log_likelihood(self, parameters: Floats, total: Floats) -> float:
        beta, theta, decay_days, variance, alpha = self.split(parameters)
        expected = np.exp(self.design @ beta) @ self._volumes + theta @ self._exposure.mass(variance, decay_days).total
        return float(np.log(total).sum() - expected - alpha @ self._spread(variance).total[: len(alpha)])

    def _scores(self, parameters: Floats) -> Floats:
        """The slopes of log λ at each target."""
        flat, triggered, around, total = self._intensities(parameters)
        by_decay = triggered[:, -2] - triggered[:, :-2].sum(1)
        by_variance = triggered[:, -1] + around[:, -1] - (total - flat)
        by_alpha = around[:, : self.kinds * self.kernel_background]
        slopes = np.column_stack(
            [flat[:, None] * self.design[self._zone], triggered[:, :-2], by_decay, by_variance, by_alpha]
        )
        return np.asarray(slopes / total[:, None])

    def _regress(self, beta: Floats, founders: Floats) -> Floats:
        """A Poisson regression of each polygon's share of the incidents, by damped Newton steps."""
        for _ in range(20):
            expected = np.exp(self.design @ beta) * self._volumes
            curvature = self.design.T * expected @ self.design + 1e-9 * np.eye(len(beta))
            change = np.linalg.solve(curvature, (founders - expected) @ self.design)
            beta = beta + change / max(1.0, float(np.abs(self.design @ change).max()))
            if np.abs(change).max() < 1e-9:
                break
        return beta
