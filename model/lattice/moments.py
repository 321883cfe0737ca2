"""The stationary mean, variance and covariances of the SCSE model, in closed form.

Clark & Dixon's eqs. 15 to 17 hold where the whole log background is drawn afresh each period. In their model (4)
the field lasts through all periods. So here those equations give the variation within an area, and the field adds
the variation of the area's long-run mean.
"""

from dataclasses import dataclass

import numpy as np

from nearcast.model.data.arrays import Floats, Ints
from nearcast.model.lattice.data import Family
from nearcast.model.lattice.field import factorise
from nearcast.model.lattice.problem import Draws, Values


@dataclass(frozen=True, eq=False)
class Moments:
    """The stationary moments of the counts.

    `alpha` is the mean of each area's log background, and `covariance` is that of its lasting part, the field.
    """

    values: Values
    alpha: Floats
    covariance: Floats

    @property
    def mean(self) -> Floats:
        return np.asarray(np.exp(self.alpha + self.covariance.diagonal() / 2 - self.values.shift))

    @property
    def variance(self) -> Floats:
        return self.in_time(0)

    def in_time(self, lag: int) -> Floats:
        """Each area's covariance with itself `lag` periods on."""
        values = self.values
        mean = self.mean
        field_variance = self.covariance.diagonal()
        persistence = values.eta + values.kappa
        noise = (mean * (1 - persistence)) ** 2 * np.exp(field_variance) * np.expm1(values.sigma_noise**2)
        within = mean + (noise + values.eta**2 * mean) / (1 - persistence**2)
        fading = persistence ** (lag - 1) * (persistence * within - values.kappa * mean) if lag else within
        return np.asarray(fading + mean**2 * np.expm1(field_variance))

    def in_space(self, pairs: Ints) -> Floats:
        """The covariance of two different areas, which is the same at every lag."""
        one, other = pairs.T
        return np.asarray(self.mean[one] * self.mean[other] * np.expm1(self.covariance[one, other]))


def implied(draws: Draws) -> dict[str, float] | None:
    """The moments that a fit implies, averaged over the areas, or None for a model that has no closed form here.

    They are taken at the posterior medians and in an average period, for a region whose field is drawn afresh.
    """
    problem = draws.problem
    pairs = problem.lattice.pairs
    if problem.spec.family is Family.CAR_ANOVA or problem.spec.spread:
        return None
    values = Values(**{name: np.median(value) for name, value in vars(draws.values).items()})
    effects = problem.time_effects(np.median(draws.gamma, axis=0))[:-1]
    average_effect = np.log(np.exp(effects).mean())
    covariance = np.zeros((problem.areas, problem.areas))
    if values.sigma_space:
        covariance = factorise(problem.car.structure(values.zeta)).solve(values.sigma_space**2 * np.eye(problem.areas))
    alpha = problem.design @ np.median(draws.beta, axis=0) + average_effect + values.shift
    found = Moments(values, alpha, covariance)
    with np.errstate(all="ignore"):
        summary = {
            "mean": found.mean,
            "variance_to_mean": found.variance / found.mean,
            "lag_one_correlation": found.in_time(1) / found.variance,
            "neighbour_correlation": found.in_space(pairs) / np.sqrt(found.variance[pairs].prod(1)),
        }
    return {name: float(each.mean()) for name, each in summary.items() if len(each) and np.isfinite(each).all()}
