"""A model joined to its data: the designs, the priors, and the unbounded parameters that both fits work in."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from nearcast.model.data.arrays import Floats
from nearcast.model.data.errors import NearcastError
from nearcast.model.data.phrases import Parameter
from nearcast.model.lattice.car import Car
from nearcast.model.lattice.data import Family, Lattice, Spec, Start, check_lattice

COEFFICIENT_SD = 10.0
SCALE_OF_SDS = 5.0
_LEAST_SEASON_FOR_TWO_HARMONICS = 6  # in periods
# These are on the unbounded scale that `LatticeProblem.bounded` takes.
_FIRST_GUESS = {
    "eta": -2,
    "kappa": -0.7,
    "psi": -2,
    "zeta": 1,
    "rho": 0.5,
    "sigma_space": -0.5,
    "sigma_noise": -1,
    "sigma_time": -2,
}


@dataclass(frozen=True)
class Values:
    """The bounded parameters. Each is one number, or an array over draws, and is zero in a model that lacks it.

    η weighs the last count, κ the last intensity, and ψ the spread from neighbours. ζ is the field's spatial
    dependence, and ρ the correlation between consecutive periods' effects. The three σ are the scales of the field,
    of the noise, and of what is new in each period's effect. `zeta` keeps the spec's value where that is fixed.
    """

    eta: Any = 0.0
    kappa: Any = 0.0
    psi: Any = 0.0
    zeta: Any = 0.0
    rho: Any = 0.0
    sigma_space: Any = 0.0
    sigma_noise: Any = 0.0
    sigma_time: Any = 0.0

    @property
    def shift(self) -> Any:
        """What is added to the log of an area's long-run mean to give its log background.

        The data fix that mean whatever η and κ are. The fits work with the mean, and so avoid a narrow ridge.
        """
        return np.log(1 - self.eta - self.kappa) - self.sigma_noise**2 / 2

    def at(self, draw: int) -> "Values":
        """The parameters of one draw, as plain numbers."""
        return Values(**{name: float(v[draw] if np.ndim(v) else v) for name, v in vars(self).items()})


def _time_design(spec: Spec, periods: int) -> dict[str, Floats]:
    """The named columns of the regression in time, with a row for each period and the next.

    A season has two harmonics where its cycle is long enough for them. The trend runs from −1 to 1 over the periods.
    """
    time = np.arange(periods + 1.0)
    columns = {}
    if spec.season is not None:
        harmonics = (1, 2) if spec.season >= _LEAST_SEASON_FOR_TWO_HARMONICS else (1,)
        for harmonic in harmonics:
            angle = 2 * np.pi * harmonic * time / spec.season
            columns[f"season/cos{harmonic}"] = np.cos(angle)
            # In a cycle of two periods the sine is zero at every period.
            if spec.season != 2:
                columns[f"season/sin{harmonic}"] = np.sin(angle)
    if spec.trend:
        columns["trend"] = 2 * time / (periods - 1) - 1
    return columns


def _parameter_names(spec: Spec) -> list[str]:
    """The bounded parameters that a fit of this model estimates, in the order in which it holds them."""
    field = ["sigma_space", "zeta"] if spec.zeta is None else ["sigma_space"]
    noise = ["sigma_noise"] if spec.noise else []
    spread = ["psi"] if spec.spread else []
    return {
        Family.SCSE: ["eta", "kappa", *field, *noise],
        Family.INGARCH: ["eta", "kappa", *spread],
        Family.CAR_ANOVA: ["rho", "sigma_time", *field],
    }[spec.family]


class LatticeProblem:
    """A model and its data, as the arrays that the fits work with.

    `counts` has zero for an unknown count, and `seen` is one where a count is known and zero elsewhere. `design` has
    a row for each area: a one, then its standardised covariates. Its coefficients are β. `time_design` holds the
    season and trend, and its coefficients are γ. `names` lists the bounded parameters that are estimated.
    """

    def __init__(self, lattice: Lattice, spec: Spec) -> None:
        check_lattice(lattice, spec)
        self.lattice = lattice
        self.spec = spec
        self.periods, self.areas = lattice.counts.shape
        self.counts = np.ascontiguousarray(np.nan_to_num(lattice.counts))
        self.seen = np.ascontiguousarray(np.isfinite(lattice.counts), np.float64)
        self.car = Car(lattice.pairs, self.areas, spec.weighted)
        is_island = self.car.neighbours.sum(1) == 0
        around = sparse.csr_array(self.car.neighbours + sparse.diags_array(is_island.astype(np.float64)))
        self.around = around.indptr.astype(np.int64), around.indices.astype(np.int64)

        covariates = np.reshape(list(lattice.covariates.values()), (-1, self.areas)).T
        self.centres = covariates.mean(0)
        self.spreads = covariates.std(0)
        self.design = np.column_stack([np.ones(self.areas), (covariates - self.centres) / self.spreads])
        in_time = _time_design(spec, self.periods)
        self.time_names = list(in_time)
        self.time_design = np.reshape(list(in_time.values()), (-1, self.periods + 1)).T

        self.names = _parameter_names(spec)
        if "sigma_space" in self.names and spec.zeta is not None and not 0 <= spec.zeta < self.car.zeta_limit:
            raise NearcastError(
                f"With these neighbours ζ must be from 0 to under {self.car.zeta_limit:.4g}. Change ",
                Parameter("zeta"),
                ".",
            )

    @property
    def first_guess(self) -> Floats:
        """The unbounded parameters from which the fast fit starts."""
        return np.array([_FIRST_GUESS[name] for name in self.names], np.float64)

    @property
    def log_means(self) -> Floats:
        """The log of each area's mean count, net of the offsets, and shrunk a little towards the mean of all areas."""
        exposure = self.seen.T @ np.exp(self.lattice.offsets[:-1])
        return np.asarray(np.log((self.counts.sum(0) + 1) / (exposure + exposure.sum() / self.counts.sum())))

    def bounded(self, theta: Any) -> tuple[Values, Any]:
        """The bounded parameters that `theta` stands for, and the log prior of `theta`.

        `theta` has a row of unbounded numbers for each name. They may be complex, which is how the sampler's density
        finds slopes. η and κ are Beta(½, ½) with η + κ < 1, each σ is half-Cauchy, and ψ ≤ κ, ζ and ρ are uniform.
        """
        found: dict[str, Any] = {"zeta": self.spec.zeta or 0.0}
        log_prior = 0.0
        for name, row in zip(self.names, theta, strict=True):
            if name.startswith("sigma"):
                found[name] = np.exp(row)
                log_prior = log_prior + row - np.log(1 + (found[name] / SCALE_OF_SDS) ** 2)
                continue
            share = 1 / (1 + np.exp(-row))
            log_prior = log_prior + 2 * np.log(share) - row
            if name in ("eta", "kappa"):
                room = 1 - found.get("eta", 0)
                found[name] = room * share
                log_prior = log_prior + np.log(room) - np.log(found[name] * (1 - found[name])) / 2
            elif name == "rho":
                found[name] = 2 * share - 1
            elif name == "psi":
                found[name] = share * found["kappa"]
            else:
                found[name] = share * self.car.zeta_limit
        return Values(**found), log_prior

    def head_start(self, values: Values) -> Any:
        """The intensity that the first period has on top of its background, as a multiple of that background's
        median.
        """
        if self.spec.start is Start.BACKGROUND:
            return 0 * values.eta
        return (values.eta + values.kappa) * np.exp(-values.shift)

    def time_effects(self, gamma: Floats) -> Floats:
        """The offset plus the season and trend, for every period and the next."""
        return np.asarray(self.lattice.offsets + gamma @ self.time_design.T)


@dataclass(frozen=True, eq=False)
class Draws:
    """Draws from the posterior, with a row for each draw in every array.

    `theta` holds the unbounded parameters. `levels` are the logs of the areas' long-run means, and `beta` the
    coefficients of their regression. `gamma` holds those of the season and trend. `shocks` are the periods' own
    effects, which only CAR-ANOVA has.
    """

    problem: LatticeProblem
    theta: Floats
    beta: Floats
    gamma: Floats
    levels: Floats
    shocks: Floats | None = None

    @cached_property
    def values(self) -> Values:
        return self.problem.bounded(self.theta.T)[0]

    def __len__(self) -> int:
        return len(self.beta)

    def spaced(self, count: int) -> list[int]:
        """The indices of `count` evenly spaced draws."""
        return [draw * len(self) // count for draw in range(count)]

    def named(self) -> dict[str, Floats]:
        """The draws of each reported parameter, by name.

        Coefficients are for the covariates as they were given, not standardised, and the trend is the change in one
        period.
        """
        problem = self.problem
        slopes = self.beta[:, 1:] / problem.spreads
        found = {name: getattr(self.values, name) for name in problem.names}
        found["intercept"] = self.beta[:, 0] + self.values.shift - slopes @ problem.centres
        found |= {f"beta/{name}": column for name, column in zip(problem.lattice.covariates, slopes.T, strict=True)}
        for name, column in zip(problem.time_names, self.gamma.T, strict=True):
            found[name] = column * (2 / (problem.periods - 1) if name == "trend" else 1)
        return found
