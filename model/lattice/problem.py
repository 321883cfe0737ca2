"""A model joined to its data: the designs, the priors, and the unbounded parameters that both fits work in."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from nearcast.model.data.arrays import Floats
from nearcast.model.data.errors import NearcastError
from nearcast.model.lattice.car import Car
from nearcast.model.lattice.data import Family, Lattice, Spec, Start, check_lattice

COEFFICIENT_SD = 10.0
SCALE_OF_SDS = 5.0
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
    """The bounded parameters. Each is one number, or an array over draws."""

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
        """From the log of an area's long-run mean to its log background.

        The data fix that mean whatever η and κ are, so the fits work with it, and avoid a narrow ridge.
        """
        return np.log(1 - self.eta - self.kappa) - self.sigma_noise**2 / 2

    def at(self, draw: int) -> "Values":
        return Values(**{name: float(v[draw] if np.ndim(v) else v) for name, v in vars(self).items()})


def _time_design(spec: Spec, periods: int) -> dict[str, Floats]:
    """Two harmonics where the cycle is long enough for them, and a trend from −1 to 1."""
    time = np.arange(periods + 1.0)
    columns = {}
    for harmonic in () if spec.season is None else (1, 2)[: 1 + (spec.season >= 6)]:
        angle = 2 * np.pi * harmonic * time / (spec.season or 1)
        columns[f"season/cos{harmonic}"] = np.cos(angle)
        if spec.season != 2:
            columns[f"season/sin{harmonic}"] = np.sin(angle)
    return columns | ({"trend": 2 * time / (periods - 1) - 1} if spec.trend else {})


class Problem:
    def __init__(self, lattice: Lattice, spec: Spec) -> None:
        check_lattice(lattice, spec)
        self.lattice = lattice
        self.spec = spec
        (self.periods, self.areas) = lattice.counts.shape
        self.counts = np.ascontiguousarray(np.nan_to_num(lattice.counts))
        self.seen = np.ascontiguousarray(np.isfinite(lattice.counts), np.float64)
        self.car = Car(lattice.pairs, self.areas, spec.weighted)
        alone = self.car.neighbours.sum(1) == 0
        around = sparse.csr_array(self.car.neighbours + sparse.diags_array(alone.astype(np.float64)))
        self.around = around.indptr.astype(np.int64), around.indices.astype(np.int64)

        raw = np.reshape(list(lattice.covariates.values()), (-1, self.areas)).T
        self.centres = raw.mean(0)
        self.spreads = raw.std(0)
        self.design = np.column_stack([np.ones(self.areas), (raw - self.centres) / self.spreads])
        in_time = _time_design(spec, self.periods)
        self.time_names = list(in_time)
        self.time_design = np.reshape(list(in_time.values()), (-1, self.periods + 1)).T

        field = ["sigma_space"] + ["zeta"] * (spec.zeta is None)
        self.names = {
            Family.SCSE: ["eta", "kappa", *field] + ["sigma_noise"] * spec.noise,
            Family.INGARCH: ["eta", "kappa"] + ["psi"] * spec.spread,
            Family.CAR_ANOVA: ["rho", "sigma_time", *field],
        }[spec.family]
        if "sigma_space" in self.names and spec.zeta is not None and not 0 <= spec.zeta < self.car.zeta_limit:
            raise NearcastError(
                f"With these neighbours ζ must be from 0 to under {self.car.zeta_limit:.4g}. Change --zeta."
            )

    @property
    def first_guess(self) -> Floats:
        return np.array([_FIRST_GUESS[name] for name in self.names], np.float64)

    @property
    def log_means(self) -> Floats:
        """Each area's own, drawn a little towards the whole's."""
        exposure = self.seen.T @ np.exp(self.lattice.offsets[:-1])
        return np.asarray(np.log((self.counts.sum(0) + 1) / (exposure + exposure.sum() / self.counts.sum())))

    def bounded(self, theta: Any) -> tuple[Values, Any]:
        """From a row of unbounded numbers for each name, with their log prior. It also takes complex numbers.

        η and κ are Beta(½, ½) with η + κ < 1, each σ is half-Cauchy, and ψ ≤ κ, ζ and ρ are uniform.
        """
        found: dict[str, Any] = {"zeta": self.spec.zeta or 0.0}
        prior = 0.0
        for name, row in zip(self.names, theta, strict=True):
            if name.startswith("sigma"):
                found[name] = np.exp(row)
                prior = prior + row - np.log(1 + (found[name] / SCALE_OF_SDS) ** 2)
                continue
            share = 1 / (1 + np.exp(-row))
            prior = prior + 2 * np.log(share) - row
            if name in ("eta", "kappa"):
                room = 1 - found.get("eta", 0)
                found[name] = room * share
                prior = prior + np.log(room) - np.log(found[name] * (1 - found[name])) / 2
            else:
                found[name] = (
                    2 * share - 1
                    if name == "rho"
                    else share * (found["kappa"] if name == "psi" else self.car.zeta_limit)
                )
        return Values(**found), prior

    def head_start(self, values: Values) -> Any:
        """What the first period has on top of its background, for each unit of that background's median."""
        if self.spec.start is Start.BACKGROUND:
            return 0 * values.eta
        return (values.eta + values.kappa) * np.exp(-values.shift)

    def time_effects(self, gamma: Floats) -> Floats:
        """For every period and the next."""
        return np.asarray(self.lattice.offsets + gamma @ self.time_design.T)


@dataclass(frozen=True, eq=False)
class Draws:
    """From the posterior, a row each. `levels` are the areas' log long-run means, and `beta` their regression.

    `theta` holds the unbounded parameters. `shocks` are the periods' own effects, which only car-anova has.
    """

    problem: Problem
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
        return [draw * len(self) // count for draw in range(count)]

    def named(self) -> dict[str, Floats]:
        """Coefficients are for the covariates as they were given, and the trend is for each period."""
        problem = self.problem
        slopes = self.beta[:, 1:] / problem.spreads
        found = {name: getattr(self.values, name) for name in problem.names}
        found["intercept"] = self.beta[:, 0] + self.values.shift - slopes @ problem.centres
        found |= {f"beta/{name}": column for name, column in zip(problem.lattice.covariates, slopes.T, strict=True)}
        for name, column in zip(problem.time_names, self.gamma.T, strict=True):
            found[name] = column * (2 / (problem.periods - 1) if name == "trend" else 1)
        return found
