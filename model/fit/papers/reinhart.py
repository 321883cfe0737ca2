"""Fits the model of Reinhart & Greenhouse (2018), names its estimates, and compiles it."""

from dataclasses import dataclass, replace

import numpy as np
import shapely

from nearcast.model.compiled.parts import FitSummary, Layer
from nearcast.model.data.arrays import Floats
from nearcast.model.data.progress import Progress, silent
from nearcast.model.fit.em import Z_95, run_em
from nearcast.model.fit.interface import Fitted, Method, Task
from nearcast.model.fit.papers.catalogue import Catalogue, catalogue_of
from nearcast.model.fit.papers.options import ReinhartOptions
from nearcast.model.fit.papers.reinhart_em import Reinhart
from nearcast.model.fit.papers.serving import compiled, gaussian_offspring, kernel_map
from nearcast.model.fit.zones import Zones

# The trigger has faded within this many times σ and ω.
_REACH_SIGMAS = 4
_REACH_DECAYS = 8
_TOLERANCE = 1e-5
_MAX_ITERATIONS = 500
# EM cannot revive a θ of zero, so a warm start has at least this.
_LEAST_WARM_THETA = 0.01
_NEGLIGIBLE_TRIGGERING = 0.01
# An estimate whose logarithm is less certain than this gets no interval.
_MAX_LOG_VARIANCE = 1e6
_MAX_LOG_MARGIN = 20


@dataclass(frozen=True, eq=False)
class ReinhartFit:
    """A finished fit. `problem.split` turns its `parameters` into the paper's symbols."""

    problem: Reinhart
    parameters: Floats
    summary: FitSummary


def estimate(
    catalogue: Catalogue,
    zones: Zones,
    options: ReinhartOptions,
    types: tuple[str, ...] = ("target",),
    warm: dict[str, float] | None = None,
    progress: Progress = silent,
) -> ReinhartFit:
    """Fit the model by EM. `warm` has earlier estimates to start from, by name.

    The reaches only save work, so they are doubled, and the fit continued, until the trigger has faded within them.
    """
    widest_m = float(np.hypot(*np.ptp(catalogue.places, axis=0)))
    parameters = None
    iterations = 0
    while True:
        problem = Reinhart(catalogue, zones, options)
        if parameters is None:
            parameters = _start(problem, warm)
        result = run_em(problem.step, parameters, _TOLERANCE, _MAX_ITERATIONS, progress)
        parameters = result.parameters
        iterations += len(result.trace)
        _, theta, decay_days, variance, alpha = problem.split(parameters)
        grown = {}
        if options.reach_m < min(_REACH_SIGMAS * variance**0.5, widest_m):
            grown["reach_m"] = 2 * options.reach_m
        if options.reach_days < min(_REACH_DECAYS * decay_days, catalogue.span):
            grown["reach_days"] = 2 * options.reach_days
        # With no triggering to speak of, ω and σ are noise, and not worth chasing.
        if not grown or theta.sum() + alpha.sum() < _NEGLIGIBLE_TRIGGERING:
            break
        options = options.model_copy(update=grown)
    estimates, intervals = named(problem, parameters, zones, types, options.intervals)
    summary = FitSummary(
        converged=result.converged,
        iterations=iterations,
        incidents=len(catalogue.targets),
        log_likelihood=result.trace[-1],
        parameters=estimates,
        intervals=intervals,
        aic=2 * len(parameters) - 2 * result.trace[-1],
    )
    return ReinhartFit(problem, parameters, summary)


def _start(problem: Reinhart, warm: dict[str, float] | None) -> Floats:
    """The first parameters, with the target's θ, and ω and σ², taken from any earlier estimates."""
    parameters = problem.start()
    if warm and "bandwidth_m" in warm:
        theta_at = problem.design.shape[1]
        decay_at = theta_at + problem.type_count
        parameters[theta_at] = max(warm["branching_ratio"], _LEAST_WARM_THETA)
        parameters[decay_at] = warm["decay_days"]
        parameters[decay_at + 1] = warm["bandwidth_m"] ** 2
    return parameters


def named(
    problem: Reinhart, parameters: Floats, zones: Zones, types: tuple[str, ...], method: str
) -> tuple[dict[str, float], dict[str, list[float]]]:
    """The estimates by name, and the 95% intervals of those that the data pin down.

    β is for the covariates as given, with the intercept in log incidents for each m² and day. `method` is how the
    covariance is estimated.
    """
    beta, theta, decay_days, variance, alpha = problem.split(parameters)
    covariance = problem.covariance(parameters, method)
    betas = len(beta)
    unscale = np.diag([1, *(1 / problem.spread)])
    unscale[0, 1:] = -problem.centre / problem.spread
    variances = np.diag(covariance).copy()
    variances[:betas] = np.diag(unscale @ covariance[:betas, :betas] @ unscale.T)
    names = ["intercept", *(f"beta/{name}" for name in zones.names), "branching_ratio"]
    names += [*(f"theta/{name}" for name in types[1:]), "decay_days", "bandwidth_m"]
    names += [f"alpha/{name}" for name in types[: len(alpha)]]
    values = [*unscale @ beta, *theta, decay_days, variance**0.5, *alpha]
    intervals = {}
    for number, (name, value, uncertainty) in enumerate(zip(names, values, variances, strict=True)):
        if not 0 < uncertainty < (np.inf if number < betas else _MAX_LOG_VARIANCE):
            continue
        # The parameter is σ², and the logarithm of σ has half its error.
        margin = Z_95 * uncertainty**0.5 / (2 if name == "bandwidth_m" else 1)
        if number < betas:
            intervals[name] = [float(value - margin), float(value + margin)]
        elif name not in ("decay_days", "bandwidth_m"):
            intervals[name] = [float(max(value * (1 - margin), 0)), float(value * (1 + margin))]
        elif margin < _MAX_LOG_MARGIN:
            intervals[name] = [float(value * np.exp(-margin)), float(value * np.exp(margin))]
    return dict(zip(names, map(float, values), strict=True)), intervals


def fit_reinhart(task: Task[ReinhartOptions]) -> Fitted:
    """Fit and compile the model. With covariates, only the part of the region that their polygons cover is fitted."""
    training = task.training
    options = task.options
    zones = task.zones
    grid = training.grid
    types = training.history.types
    if zones is None:
        catalogue = catalogue_of(training)
        zones = Zones.whole(catalogue.region)
    else:
        zones = replace(zones, polygons=np.array([grid.in_metres(polygon) for polygon in zones.polygons]))
        catalogue = catalogue_of(training, shapely.union_all(zones.polygons))
    warm = task.warm.fit.parameters if task.warm else None
    fit = estimate(catalogue, zones, options, types, warm, task.progress)
    beta, theta, decay_days, variance, alpha = fit.problem.split(fit.parameters)

    zone_of_cell = zones.zone_of(grid.metres(*grid.centres()))
    daily = np.exp(fit.problem.design @ beta)[zone_of_cell] * grid.cell_m**2
    stencil = gaussian_offspring(variance**0.5, grid.cell_m, options.delta_m)
    if len(alpha):
        daily += kernel_map(grid, catalogue.places, alpha[catalogue.type_indices] / catalogue.span, variance**0.5)
    weights = np.pad(theta, (0, len(types) - len(theta)))[:, None]
    expected = theta * np.bincount(catalogue.type_indices) * stencil.sum() / len(catalogue.targets)
    summary = replace(
        fit.summary,
        type_shares={name: float(share) for name, share in zip(types, expected, strict=False)},
        explosive=bool(theta[0] * stencil.sum() >= 1),
    )
    model = compiled(task.name, training, catalogue, daily, (stencil,), (Layer(weights, decay_days),), summary)
    return Fitted(model, fit.problem.declustering(fit.parameters))


METHOD = Method(
    ReinhartOptions,
    fit_reinhart,
    declusters=True,
    gaussian_trigger=True,
    trials=({"indicators": "Theft"}, {"background": "kernel"}),
)
