"""The default model: how many incidents the region will have, times each cell's share of them."""

from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

from nearcast.model.compiled.definition import Model
from nearcast.model.compiled.stencils import gaussian_stencil, street_stencil
from nearcast.model.data.arrays import Floats
from nearcast.model.fit.default.calendar_fit import fit_calendar
from nearcast.model.fit.default.case_control import draw_sample
from nearcast.model.fit.default.corrections import CELL, DISTRICT, NEAR, STREET, WIDE, correction_layers, terms_for
from nearcast.model.fit.default.features import Features, memories_for
from nearcast.model.fit.default.level_fit import fit_level
from nearcast.model.fit.default.mixture import fit_mixture
from nearcast.model.fit.default.product_fit import fit_product
from nearcast.model.fit.em import Progress, silent
from nearcast.model.fit.training import Training

MIXTURE_SPREADS = [CELL, NEAR, WIDE]
_NEGLIGIBLE_WEIGHT = 1e-4


def stencils_for(cell_m: float) -> dict[str, Floats]:
    """With cells of up to 75 m the Gaussians are 75, 250 and 750 m wide. Larger cells scale them up."""
    unit_m = max(75.0, cell_m)
    bandwidths_m = {CELL: 0.0, NEAR: unit_m, WIDE: unit_m * 10 / 3, DISTRICT: unit_m * 10}
    stencils = {name: gaussian_stencil(bandwidth, cell_m) for name, bandwidth in bandwidths_m.items()}
    return stencils | {STREET: street_stencil(2 * unit_m, cell_m)}


def fit_default(training: Training, warm: Model | None = None, progress: Progress = silent) -> Model:
    """Fit the mixture and the level by EM, then the factors. `warm` supplies the starting values."""
    # The matrices are too small for BLAS's threads, which would only spin beside the fit's own.
    with threadpool_limits(1, "blas"):
        progress("Calendar")
        training = replace(training, calendar=fit_calendar(training))
        kinds, memories, start = (
            len(training.history.types),
            memories_for(training),
            warm.fit.parameters if warm else None,
        )
        sample, terms = draw_sample(training), terms_for(kinds, memories)
        features = Features(training, stencils_for(training.grid.cell_m), sample.hours, sample.cells)
        features.compute([(kind, term.spread) for term in terms for kind in term.kinds], progress)
        mixture, rates = fit_mixture(features, sample.cases, kinds, MIXTURE_SPREADS, memories, start, progress)
        level = fit_level(training)
        factors = fit_product(features, sample, terms, rates, start, progress)
    weights = factors.weights * (factors.weights > _NEGLIGIBLE_WEIGHT)
    return replace(
        mixture,
        name="default",
        calendar=level.calendar,
        layers=mixture.layers + tuple(correction_layers(features, terms, weights)),
        powers=tuple(factors.powers.tolist()),
        level=level.level,
        fit=replace(
            mixture.fit,
            converged=mixture.fit.converged and level.converged and factors.converged,
            log_likelihood=level.log_likelihood + factors.log_likelihood,
            parameters=mixture.fit.parameters | level.parameters | factors.parameters,
            intervals=mixture.fit.intervals | level.intervals | factors.intervals,
        ),
    )


def fit_plain_mixture(training: Training) -> Model:
    """The first stage alone, against which the rest is measured."""
    training = replace(training, calendar=fit_calendar(training))
    kinds, (hours, cells) = len(training.history.types), training.targets()
    features = Features(training, stencils_for(training.grid.cell_m), hours, cells)
    features.compute([(kind, spread) for kind in range(kinds) for spread in MIXTURE_SPREADS])
    return fit_mixture(features, np.arange(len(hours)), kinds, MIXTURE_SPREADS, memories_for(training))[0]
