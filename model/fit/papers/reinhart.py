"""Fits the model of Reinhart & Greenhouse (2018), names its estimates, and compiles it."""

from dataclasses import dataclass, replace

import numpy as np
import shapely

from nearcast.model.compiled.definition import FitSummary, Layer
from nearcast.model.data.arrays import Floats
from nearcast.model.data.progress import Progress, silent
from nearcast.model.fit.em import Z_95, run_em
from nearcast.model.fit.interface import Fitted, Method, Task
from nearcast.model.fit.papers.catalogue import Catalogue, catalogue_of
from nearcast.model.fit.papers.options import ReinhartOptions
from nearcast.model.fit.papers.reinhart_em import Reinhart
from nearcast.model.fit.papers.serving import compiled, gaussian_offspring, kernel_map
from nearcast.model.fit.zones import Zones

_REACH_SIGMAS = 4
_REACH_DECAYS = 8
_TOLERANCE = 1e-5


@dataclass(frozen=True, eq=False)
class ReinhartFit:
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
    """The reaches only save work: they grow until the trigger has faded within them."""
    widest_m = float(np.hypot(*np.ptp(catalogue.places, axis=0)))
    parameters = None
    iterations = 0
    while True:
        problem = Reinhart(catalogue, zones, options)
        if parameters is None:
            parameters = problem.start()
            if warm and "bandwidth_m" in warm:
                at = problem.design.shape[1] + problem.kinds
                parameters[at : at + 2] = warm["decay_days"], warm["bandwidth_m"] ** 2
                parameters[at - problem.kinds] = max(warm["branching_ratio"], 0.01)
        result = run_em(problem.step, parameters, _TOLERANCE, 500, progress)
        parameters = result.parameters
        iterations = iterations + len(result.trace)
        _, theta, decay_days, variance, alpha = problem.split(parameters)
        grown = {}
        if options.reach_m < min(_REACH_SIGMAS * variance**0.5, widest_m):
            grown["reach_m"] = 2 * options.reach_m
        if options.reach_days < min(_REACH_DECAYS * decay_days, catalogue.span):
            grown["reach_days"] = 2 * options.reach_days
        # With no triggering to speak of, ω and σ are noise, and not worth chasing.
        if not grown or theta.sum() + alpha.sum() < 0.01:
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


def named(
    problem: Reinhart, parameters: Floats, zones: Zones, types: tuple[str, ...], method: str
) -> tuple[dict[str, float], dict[str, list[float]]]:
    """β is for the covariates as given, with the intercept in log incidents for each m² and day."""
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
        if not 0 < uncertainty < (np.inf if number < betas else 1e6):
            continue
        margin = Z_95 * uncertainty**0.5 / (2 if name == "bandwidth_m" else 1)
        if number < betas:
            intervals[name] = [float(value - margin), float(value + margin)]
        elif name not in ("decay_days", "bandwidth_m"):
            intervals[name] = [float(max(value * (1 - margin), 0)), float(value * (1 + margin))]
        elif margin < 20:
            intervals[name] = [float(value * np.exp(-margin)), float(value * np.exp(margin))]
    return dict(zip(names, map(float, values), strict=True)), intervals


def fit_reinhart(task: Task[ReinhartOptions]) -> Fitted:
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
    fit = estimate(catalogue, zones, options, types, task.warm.fit.parameters if task.warm else None, task.progress)
    beta, theta, decay_days, variance, alpha = fit.problem.split(fit.parameters)

    daily = np.exp(fit.problem.design @ beta)[zones.zone_of(grid.metres(*grid.centres()))] * grid.cell_m**2
    stencil = gaussian_offspring(variance**0.5, grid.cell_m, options.delta_m)
    if len(alpha):
        daily += kernel_map(grid, catalogue.places, alpha[catalogue.kinds] / catalogue.span, variance**0.5)
    weights = np.pad(theta, (0, len(types) - len(theta)))[:, None]
    expected = theta * np.bincount(catalogue.kinds) * stencil.sum() / len(catalogue.targets)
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
