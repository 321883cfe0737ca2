"""The default model's first stage alone, against which the benchmarks measure its other stages."""

from nearcast.model.compiled.definition import Model
from nearcast.model.fit.default.features import memories_for
from nearcast.model.fit.default.method import MIXTURE_SPREADS, binned, fit_mixture_alone, stencils_for
from nearcast.model.fit.training_set import Training


def fit_plain_mixture(training: Training) -> Model:
    """The mixture with no factors and no level."""
    bins = binned(training)
    stencils = stencils_for(bins.grid.cell_m)
    return fit_mixture_alone("mixture", training, bins, stencils, MIXTURE_SPREADS, memories_for(bins))
