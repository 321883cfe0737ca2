"""From each target's expected incidents by hour to the counts of some periods, each with its range."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from nearcast.model.compiled.definition import Model
from nearcast.model.compiled.dispersion import typical_dispersion
from nearcast.model.data.arrays import Floats, Ints
from nearcast.model.data.times import HOUR
from nearcast.model.products.demand.periods import sums_between
from nearcast.model.products.demand.quantiles import count_quantiles

DEFAULT_INTERVAL = 90.0
# Each target's model knows only its own errors. Weather and season move them together, by about this much.
_CORRELATION_OF_TARGETS = 0.5


@dataclass(frozen=True, eq=False)
class PeriodCounts:
    """The arrays have a row for each period between two `edges`, and a column for each part of the region."""

    edges: Ints
    expected: Floats
    low: Floats
    high: Floats


@dataclass(frozen=True, eq=False)
class HourlyDemand:
    """The expected incidents of one model's target, from records that end at `known_until`.

    `expected` has a row for each hour from `start`, and a column for each part of the region. The parts tile it.
    """

    model: Model
    start: int
    known_until: int
    expected: Floats

    def of_the_region(self) -> "HourlyDemand":
        return replace(self, expected=self.expected.sum(1, keepdims=True))


def counts_of(demands: Sequence[HourlyDemand], edges: Ints, interval: float = DEFAULT_INTERVAL) -> PeriodCounts:
    """The sum of the targets' counts in each period, with a range that holds at least `interval` percent of the time.

    The ends of a range are whole numbers, unless it had to be stretched to hold its own expected count.
    """
    steps_hours = np.diff(edges) / HOUR
    means, clumped, deviations = [], [], []
    for demand in demands:
        dispersion = demand.model.dispersion or typical_dispersion()
        mean = sums_between(demand.expected, demand.start, edges)
        # The region's own variance already holds the clumping of the whole.
        share_elsewhere = 1 - mean / np.maximum(mean.sum(1, keepdims=True), np.finfo(float).tiny)
        variance = dispersion.variance(interval, steps_hours, np.maximum(edges[:-1] - demand.known_until, 0) / HOUR)
        means.append(mean)
        clumped.append(dispersion.clumping_of(steps_hours)[:, None] * mean * share_elsewhere)
        deviations.append(np.sqrt(variance)[:, None] * mean)
    together = np.sum(deviations, axis=0) ** 2
    apart = np.sum(np.square(deviations), axis=0)
    excess = np.sum(clumped, axis=0) + _CORRELATION_OF_TARGETS * together + (1 - _CORRELATION_OF_TARGETS) * apart
    expected = np.sum(means, axis=0)
    low, high = count_quantiles(expected, excess, 0.5 + np.array([-interval, interval]) / 200)
    return PeriodCounts(edges, expected, np.minimum(low, expected), np.maximum(high, expected))


def what_is_counted(models: Sequence[Model]) -> str:
    """The sentence that says which incidents a count is of."""
    if any(model.delays is not None for model in models):
        return (
            "The counts are of incidents that will happen in each period and be reported sooner or later. Fewer will "
            "have been reported by its end."
        )
    return "The counts are of incidents that will happen in each period and be reported, however late."


def warnings_about(models: Sequence[Model]) -> list[str]:
    """A sentence for each model whose ranges are not from its own past errors."""
    warnings = []
    for model in (model for model in models if model.dispersion is None):
        cause = f"The {model.name} model" if model.level is None else "A model from an earlier release"
        remedy = "The default model does" if model.level is None else "A refit will improve them"
        warnings.append(
            f"The ranges of {model.target} are those of a typical city. {cause} does not learn them from its own "
            f"errors. {remedy}."
        )
    return warnings
