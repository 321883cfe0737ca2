"""The multi-scale, multi-type Hawkes mixture.

There is one weight for each incident type, spread and memory. The shapes are fixed, so the likelihood is
concave in the weights and no decay or bandwidth can collapse onto tied times or repeated places.
"""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from itertools import product
from os import cpu_count

import numpy as np

from nearcast.model.arrays import Floats
from nearcast.model.definition import FitSummary, Layer, Model
from nearcast.model.em import Progress, run_em, silent
from nearcast.model.features import Features, Memory
from nearcast.model.stencils import gaussian_stencil
from nearcast.model.training import Training
from nearcast.model.weekly import SLOTS, calendar_prior

PERMANENT = Memory("permanent")
_BY_DAYPART = Memory("time_of_day", dayparts=tuple(0b111111 << first for first in range(0, 24, 6)))
_DECAYS_DAYS = (1, 7, 45)
_TOLERANCE_PER_INCIDENT = 1e-7
_NEGLIGIBLE_SHARE = 1e-6
# One imagined incident belongs to the flat background, so that no cell is ever forecast zero.
_BACKGROUND_PRIOR = 1.0


@dataclass(frozen=True)
class Shapes:
    """The components on offer: the first `kinds` types, each with every spread and memory."""

    name: str
    kinds: int
    bandwidths_m: tuple[float, ...]
    memories: tuple[Memory, ...]


def default_shapes(training: Training) -> Shapes:
    unit_m = max(75.0, training.grid.cell_m)
    days = training.recorded.sum() / 24
    memories = [Memory(f"{decay}d", decay) for decay in _DECAYS_DAYS if 3 * decay <= days]
    memories += [PERMANENT] if training.calendar.dates_only else [PERMANENT, _BY_DAYPART]
    return Shapes("mixture", len(training.history.types), (0, unit_m, unit_m * 10 / 3), tuple(memories))


@dataclass(frozen=True, eq=False)
class Likelihood:
    """Poisson counts by cell and hour, with mean calendar[slot] × (values @ weights).

    `values` has a row for each incident and `exposure` one for each slot of the calendar. Column 0 is the
    flat background. Parameters are the weights followed by the calendar, which has a gamma prior.
    """

    values: Floats
    exposure: Floats
    slot_counts: Floats
    prior_mean: Floats
    prior_shape: float

    def log_likelihood(self, parameters: Floats, rates: Floats) -> float:
        weights, calendar = parameters[:-SLOTS], parameters[-SLOTS:]
        at_incidents = np.log(rates).sum() + self.slot_counts @ np.log(calendar)
        return float(at_incidents - calendar @ self.exposure @ weights)

    def step(self, parameters: Floats) -> tuple[Floats, float]:
        weights, calendar = parameters[:-SLOTS], parameters[-SLOTS:]
        rates = self.values @ weights
        ratio = calendar / self.prior_mean
        prior = _BACKGROUND_PRIOR * np.log(weights[0]) + self.prior_shape * (np.log(ratio) - ratio + 1).sum()
        credit = weights * ((1 / rates) @ self.values)
        credit[0] += _BACKGROUND_PRIOR
        weights = np.maximum(credit / np.maximum(calendar @ self.exposure, 1e-100), 1e-100)
        expected = self.exposure @ weights
        calendar = (self.slot_counts + self.prior_shape) / (expected + self.prior_shape / self.prior_mean)
        return np.concatenate([weights, calendar]), self.log_likelihood(parameters, rates) + prior


def fit_mixture(
    training: Training, shapes: Shapes | None = None, warm: Model | None = None, progress: Progress = silent
) -> Model:
    """Fit by EM, starting from the estimates of `warm` where it has them."""
    shapes = shapes or default_shapes(training)
    types = training.history.types[: shapes.kinds]
    stencils = tuple(gaussian_stencil(b, training.grid.cell_m) for b in shapes.bandwidths_m)
    names = ["background"] + [
        f"{kind}/{f'{b:.0f}m' if b else 'cell'}/{memory.name}"
        for memory, kind, b in product(shapes.memories, types, shapes.bandwidths_m)
    ]
    features = Features(training, stencils, *training.targets())
    likelihood = _likelihood(training, shapes, features, progress)
    incidents = len(likelihood.values)

    weights = incidents / len(names) / np.maximum(likelihood.prior_mean @ likelihood.exposure, 1e-9)
    if warm is not None:
        # EM cannot revive a weight of zero, so each keeps a little of its cold start.
        weights = np.array([warm.fit.parameters.get(name, 0.0) for name in names]) + 0.01 * weights
    start = np.concatenate([weights, likelihood.prior_mean])
    result = run_em(likelihood.step, start, _TOLERANCE_PER_INCIDENT * incidents, progress=progress)

    weights, factors = result.parameters[:-SLOTS].copy(), result.parameters[-SLOTS:]
    shares = weights * (factors @ likelihood.exposure)
    shares /= shares.sum()
    weights[1:][shares[1:] < _NEGLIGIBLE_SHARE] = 0
    table = (len(shapes.memories), len(types), len(stencils))
    by_type = shares[1:].reshape(table).sum(axis=(0, 2))
    return Model(
        name=shapes.name,
        target=types[0],
        grid=training.grid,
        calendar=replace(training.calendar, factors=factors),
        background=np.full(len(training.grid), weights[0] / len(training.grid)),
        stencils=stencils,
        layers=_layers(shapes, weights[1:].reshape(table), features),
        history=training.history.with_types(types),
        start=training.start,
        end=training.end,
        fit=FitSummary(
            converged=result.converged,
            iterations=len(result.trace),
            incidents=incidents,
            log_likelihood=likelihood.log_likelihood(result.parameters, likelihood.values @ result.parameters[:-SLOTS]),
            parameters={name: float(w) for name, w in zip(names, weights, strict=True) if w},
            type_shares={types[k]: float(by_type[k]) for k in np.argsort(-by_type)},
        ),
    )


def _likelihood(training: Training, shapes: Shapes, features: Features, progress: Progress) -> Likelihood:
    hours, _ = training.targets()
    slots = training.slots
    components = list(product(shapes.memories, range(shapes.kinds), range(len(shapes.bandwidths_m))))
    values = np.empty((len(hours), 1 + len(components)), order="F")
    exposure = np.empty((SLOTS, 1 + len(components)))
    values[:, 0], exposure[:, 0] = 1 / len(training.grid), np.bincount(slots, training.recorded, SLOTS)
    with ThreadPoolExecutor(cpu_count()) as pool:
        found = pool.map(lambda c: features.component(c[1], c[2], c[0]), components)
        for column, (at_incidents, totals) in enumerate(found, 1):
            progress(f"Layer {column} of {len(components)}")
            values[:, column] = at_incidents
            exposure[:, column] = np.bincount(slots, totals * training.recorded, SLOTS)
    counts = np.bincount(slots[hours], minlength=SLOTS).astype(np.float64)
    prior = calendar_prior(counts, exposure[:, 0], training.calendar.dates_only)
    return Likelihood(values, exposure, counts, *prior)


def _layers(shapes: Shapes, weights: Floats, features: Features) -> tuple[Layer, ...]:
    layers = []
    for memory, table in zip(shapes.memories, weights, strict=True):
        if memory.decay_days is not None:
            layers.append(Layer(table, memory.decay_days))
            continue
        for part in memory.dayparts:
            counts = np.array([len(features.sources(kind, part)) for kind in range(shapes.kinds)])[:, None]
            present = table * (counts > 0)
            layers.append(Layer(present / np.maximum(counts, 1), rate=float(present.sum()), hours=part))
    return tuple(layer for layer in layers if layer.weights.any())
