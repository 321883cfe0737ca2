"""The multi-scale, multi-type Hawkes mixture.

There is one weight for each incident type, spread and memory. The shapes are fixed, so the likelihood is
concave in the weights and no decay or bandwidth can collapse onto tied times or repeated places.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np

from nearcast.model.compiled.parts import FitSummary, Layer
from nearcast.model.data.arrays import Floats, Ints
from nearcast.model.data.progress import Progress, silent
from nearcast.model.fit.default.features import DECAYS_DAYS, Features
from nearcast.model.fit.em import fit_rates, rate_intervals

_NEGLIGIBLE_SHARE = 1e-5
# The prior shares these incidents evenly, so that a rare type or a small town does not rest on a few components.
_TOTAL_PRIOR_COUNT = 30.0


@dataclass(frozen=True, eq=False)
class MixtureFit:
    """The fitted mixture. `rates` has its rate at every query, apart from the calendar."""

    background: Floats
    layers: tuple[Layer, ...]
    summary: FitSummary
    rates: Floats


def fit_mixture(
    features: Features,
    cases: Ints,
    type_count: int,
    spreads: list[str],
    memories: list[str],
    warm: dict[str, float] | None = None,
    progress: Progress = silent,
) -> MixtureFit:
    """Fit a flat background, and a component for each spread and memory of the first `type_count` types.

    `cases` are the queries that are incidents. `warm` has earlier weights to start from, by name.
    """
    types = features.bins.types[:type_count]
    cells = len(features.bins.grid)
    components = [
        (type_index, spread, memory)
        for type_index, spread, memory in product(range(type_count), spreads, memories)
        if memory not in DECAYS_DAYS or features.sources[type_index].come_in_time_for(DECAYS_DAYS[memory])
    ]
    names = ["background", *(f"{types[type_index]}/{spread}/{memory}" for type_index, spread, memory in components)]
    at_cases = [features.values[component][cases] for component in components]
    values = np.array([np.full(len(cases), 1 / cells), *at_cases])
    exposure = np.array([features.hourly.sum(), *(features.exposure(*component) for component in components)])
    # A prior count of one incident belongs to the flat background, so that no cell is ever forecast zero.
    prior_counts = np.eye(1, len(names))[0]
    if len(components) > 1:
        prior_counts += _TOTAL_PRIOR_COUNT / len(names)
    start = None if warm is None else np.array([warm.get(name, 0.0) for name in names])
    result = fit_rates(values, np.ones(len(cases)), exposure, prior_counts, start, progress)

    weights = result.parameters.copy()
    shares = weights * exposure / (weights @ exposure)
    weights[1:][shares[1:] < _NEGLIGIBLE_SHARE] = 0
    rates = np.full(len(features.hours), weights[0] / cells)
    tables = {memory: np.zeros((type_count, len(features.stencils))) for memory in memories}
    for (type_index, spread, memory), weight in zip(components, weights[1:], strict=True):
        if weight:
            tables[memory][type_index, list(features.stencils).index(spread)] = weight
            rates += weight * features.values[type_index, spread, memory]
    by_type = np.bincount([type_index for type_index, _, _ in components], shares[1:], type_count)
    parameters = {name: float(weight) for name, weight in zip(names, weights, strict=True) if weight}
    used = weights > 0
    ends = rate_intervals(values[used], np.ones(len(cases)), weights[used], prior_counts[used])
    case_rates = rates[cases] * features.hourly[features.hours[cases]]
    summary = FitSummary(
        converged=result.converged,
        iterations=len(result.trace),
        incidents=len(cases),
        log_likelihood=float(np.log(case_rates).sum() - weights @ exposure),
        parameters=parameters,
        intervals=dict(zip(parameters, ends, strict=True)),
        type_shares={types[type_index]: float(by_type[type_index]) for type_index in np.argsort(-by_type)},
    )
    return MixtureFit(
        background=np.full(cells, weights[0] / cells),
        layers=tuple(layer for memory, table in tables.items() for layer in features.layers(memory, table)),
        summary=summary,
        rates=rates,
    )
