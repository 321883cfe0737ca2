"""Each model's exact joint log density and its gradient, for the sampler."""

from dataclasses import replace
from typing import Any

import numpy as np

from nearcast.model.data.arrays import Floats
from nearcast.model.lattice.data import Family
from nearcast.model.lattice.inference import recursion
from nearcast.model.lattice.problem import COEFFICIENT_SD, Draws, LatticeProblem, Values

_IMAGINARY = 1e-30  # the step of complex-step differentiation

# The least depth of the sampler's tree. Left alone, the many small effects turn back long before η, κ, ρ and σ have
# moved, and end each path too soon.
_DEPTH_WITH_NOISE_OR_SHOCKS = 6
_DEPTH_WITH_FIELD = 5


class Density:
    """The log posterior and its gradient, as a function of the sampler's position.

    A position holds the unbounded parameters, β, γ, the areas' levels, the periods' effects, and the noise, in that
    order. A part that the model lacks is empty. The first `kept` numbers are all but the noise. A local name such as
    `in_beta` is the log density's slope in that part.

    The noise is stored divided by σ to the power `loose`. A power of one suits small counts, which say little about
    each term, and zero suits large ones.

    The periods' effects enter the likelihood with their mean taken off, and the levels and the intercept carry that
    mean instead. No count bears on it, so it is stored divided by its prior's spread.
    """

    def __init__(self, problem: LatticeProblem, loose: float = 1.0) -> None:
        self._problem = problem
        self._loose = loose
        family = problem.spec.family
        level_count = 0 if family is Family.INGARCH else problem.areas
        effect_count = problem.periods if family is Family.CAR_ANOVA else 0
        noise_count = problem.counts.size if "sigma_noise" in problem.names else 0
        sizes = [len(problem.names), problem.design.shape[1], len(problem.time_names), level_count, effect_count]
        self.kept = sum(sizes)
        self.size = self.kept + noise_count
        starts = np.cumsum([0, *sizes])
        ends = [*starts[1:], None]
        self._parts = [slice(start, end) for start, end in zip(starts, ends, strict=True)]
        if noise_count or effect_count:
            self.least_depth = _DEPTH_WITH_NOISE_OR_SHOCKS
        else:
            self.least_depth = _DEPTH_WITH_FIELD if level_count else 0
        self._incidents = float(problem.counts.sum())
        self._nudges = 1j * _IMAGINARY * np.eye(len(problem.names))

    def __call__(self, position: Floats) -> tuple[float, Floats]:
        problem = self._problem
        gradient = np.zeros(self.size)
        theta, beta, gamma, levels, effects, noise = (position[part] for part in self._parts)
        in_theta, in_beta, in_gamma, in_levels, in_effects, in_noise = (gradient[part] for part in self._parts)
        # A tiny imaginary step gives the exact slopes of the bounded parameters and of their prior.
        nudged, prior = problem.bounded(theta[:, None] + self._nudges)
        values = replace(nudged, **{name: float(getattr(nudged, name)[0].real) for name in problem.names})
        regression = problem.design @ beta
        slopes = dict.fromkeys(problem.names, 0.0)
        if len(effects):
            stored_mean = effects.mean()
            stretch = self._stretch(values)
            effects = effects + (stretch - 1) * stored_mean
            beta = np.append(beta[0] - effects.mean(), beta[1:])
            in_effects += beta[0] / COEFFICIENT_SD**2 / problem.periods
        total = prior[0].real - (beta @ beta + gamma @ gamma) / (2 * COEFFICIENT_SD**2)
        in_beta -= beta / COEFFICIENT_SD**2
        in_gamma -= gamma / COEFFICIENT_SD**2
        if len(levels):
            value, pull, slopes["sigma_space"], slopes["zeta"] = problem.car.log_density(
                levels - regression, values.sigma_space, values.zeta, fixed=problem.spec.zeta is not None
            )
            total += value
            in_levels += pull
            in_beta -= pull @ problem.design
        if len(effects):
            total += self._periods(values, levels, effects, gamma, slopes, in_levels, in_effects, in_gamma)
            total += np.log(stretch)
            prior = prior + np.log(self._stretch(nudged)) + in_effects.sum() * stored_mean * self._stretch(nudged)
            in_effects += (stretch - 1) * in_effects.mean()
        else:
            value, in_areas, in_periods, in_head_start = self._recursive(
                values, levels if len(levels) else regression, gamma, noise, slopes, in_noise
            )
            total += value
            in_gamma += in_periods @ problem.time_design[:-1]
            in_levels += in_areas[: len(levels)]
            in_beta += 0 if len(levels) else in_areas @ problem.design
            prior = prior + in_areas.sum() * nudged.shift + in_head_start * problem.head_start(nudged)
        # The chain rule: `prior` has gathered the indirect terms, and `slopes` holds those in the bounded parameters.
        direct = sum(slopes[name] * getattr(nudged, name) for name in problem.names)
        in_theta += (prior + direct).imag / _IMAGINARY
        return float(total), gradient

    def start(self, near: Draws, rng: np.random.Generator) -> Floats:
        """A position from which to start a chain.

        It is a draw of the fit `near`, with its parameters up to twice as far from their medians, so that chains
        start apart.
        """
        problem = self._problem
        draw = rng.integers(len(near))
        theta = near.theta[draw] + np.clip(near.theta[draw] - np.median(near.theta, axis=0), -1, 1)
        beta = near.beta[draw].copy()
        levels = near.levels[draw]
        effects = np.zeros(0)
        if near.shocks is not None:
            effects = near.shocks[draw] + problem.time_design[:-1] @ near.gamma[draw]
            mean = effects.mean()
            beta[0] += mean
            levels = levels + mean
            effects = effects - mean
        elif problem.spec.family is Family.INGARCH:
            levels = np.zeros(0)
        noise = rng.standard_normal(self.size - self.kept) * np.exp(theta[-1]) ** (1 - self._loose)
        return np.concatenate([theta, beta, near.gamma[draw], levels, effects, noise])

    def draws(self, positions: Floats) -> Draws:
        """The draws in the model's own terms, from rows that each hold the first `kept` numbers of a position."""
        problem = self._problem
        theta, beta, gamma, levels, effects, _ = (positions[:, part] for part in self._parts)
        if not effects.size:
            return Draws(problem, theta, beta, gamma, levels if levels.size else beta @ problem.design.T)
        values, _ = problem.bounded(theta.T)
        effects = effects + (self._stretch(values) - 1)[:, None] * effects.mean(1, keepdims=True)
        shocks = effects - gamma @ problem.time_design[:-1].T
        mean = effects.mean(1, keepdims=True)
        is_intercept = np.arange(beta.shape[1]) == 0
        return Draws(problem, theta, beta - mean * is_intercept, gamma, levels - mean, shocks)

    def _stretch(self, values: Values) -> Any:
        """The factor from the stored mean of the periods' effects to their true mean.

        It makes the stored mean about as wide as the counts leave each single effect.
        """
        periods = self._problem.periods
        rho = values.rho
        return values.sigma_time * np.sqrt(self._incidents / ((periods - 1) * (1 - rho) ** 2 + 1 - rho**2))

    def _recursive(
        self, values: Values, levels: Floats, gamma: Floats, noise: Floats, slopes: dict[str, float], in_noise: Floats
    ) -> tuple[float, Floats, Floats, float]:
        """The log-likelihood of SCSE or INGARCH plus the noise's log prior, and its slopes.

        The slopes in the levels, the periods' effects and the head start are returned. Those in the bounded
        parameters are written to `slopes`, and those in the noise to `in_noise`.
        """
        problem = self._problem
        sigma = values.sigma_noise
        levels = levels + values.shift
        effects = problem.time_effects(gamma)[:-1]
        scale = sigma**self._loose
        background = recursion.backgrounds(levels, effects, noise.reshape(-1, problem.areas), scale)
        median = np.exp(levels + effects[0])
        head_start = problem.head_start(values)
        rates = np.array([values.eta, values.kappa, values.psi])
        extra = head_start * median
        intensity = recursion.intensities(background, extra, problem.counts, problem.seen, rates, problem.around)
        value = recursion.log_likelihoods(intensity, problem.counts, problem.seen).sum()
        in_extra, in_rates = recursion.slopes(
            background, intensity, problem.counts, problem.seen, rates, problem.around
        )
        slopes["eta"], slopes["kappa"], slopes["psi"] = in_rates
        in_logs = background  # `recursion.slopes` has overwritten it with the slopes in its logs
        in_areas = in_logs.sum(0) + extra * in_extra
        in_periods = in_logs.sum(1)
        in_head_start = float(median @ in_extra)
        in_periods[0] += head_start * in_head_start
        if len(noise):
            flat = in_logs.ravel()
            sd = sigma / scale
            squares = noise @ noise / sd**2
            value -= squares / 2 + len(noise) * np.log(sd)
            slopes["sigma_noise"] = (
                self._loose * scale * (flat @ noise) + (1 - self._loose) * (squares - len(noise))
            ) / sigma
            np.multiply(noise, -(sd**-2), out=in_noise)
            flat *= scale
            in_noise += flat
        return value, in_areas, in_periods, in_head_start

    def _periods(
        self,
        values: Values,
        levels: Floats,
        effects: Floats,
        gamma: Floats,
        slopes: dict[str, float],
        in_levels: Floats,
        in_effects: Floats,
        in_gamma: Floats,
    ) -> float:
        """The log-likelihood of CAR-ANOVA plus the log of its periods' AR(1) prior.

        The slopes in ρ and σ are written to `slopes`. The others are added to `in_levels`, `in_effects` and
        `in_gamma`.
        """
        problem = self._problem
        rho = values.rho
        sigma = values.sigma_time
        in_time = effects - effects.mean() + problem.lattice.offsets[:-1]
        by_area = np.exp(levels)
        by_period = np.exp(in_time)
        in_areas = problem.counts.sum(0) - by_area * (by_period @ problem.seen)
        expected = by_period * (problem.seen @ by_area)
        in_periods = problem.counts.sum(1) - expected
        value = problem.counts.sum(0) @ levels + problem.counts.sum(1) @ in_time - expected.sum()

        shocks = effects - problem.time_design[:-1] @ gamma
        innovations = shocks[1:] - rho * shocks[:-1]
        quadratic_form = (innovations @ innovations + (1 - rho**2) * shocks[0] ** 2) / sigma**2
        pull = (np.append(rho * innovations, 0) - np.append((1 - rho**2) * shocks[0], innovations)) / sigma**2
        slopes["rho"] = (innovations @ shocks[:-1] + rho * shocks[0] ** 2) / sigma**2 - rho / (1 - rho**2)
        slopes["sigma_time"] = (quadratic_form - len(shocks)) / sigma
        in_levels += in_areas
        in_effects += in_periods - in_periods.mean() + pull
        in_gamma += -pull @ problem.time_design[:-1]
        return float(value + (np.log(1 - rho**2) - quadratic_form) / 2 - len(shocks) * np.log(sigma))
