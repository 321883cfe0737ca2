"""Mohler et al. (2011): stochastic declustering, with a trigger in east, north and lag."""

from functools import partial

from nearcast.model.fit.interface import Method
from nearcast.model.fit.papers.catalogue import SAME_PLACE_M, Catalogue, Pairs, find_pairs
from nearcast.model.fit.papers.declustering import fit_by_declustering
from nearcast.model.fit.papers.options import MohlerOptions
from nearcast.model.fit.papers.triggers import KernelTrigger, PlanarTrigger


def planar_trigger(catalogue: Catalogue, options: MohlerOptions) -> tuple[Pairs, KernelTrigger]:
    """The pairs that may be parent and child, and the estimate of the trigger over them."""
    nearest_m = 0 if options.exact_repeats else SAME_PLACE_M
    pairs = find_pairs(catalogue, catalogue, options.reach_m, options.reach_days, nearest_m, square=True)
    return pairs, PlanarTrigger(pairs, options)


METHOD = Method(
    MohlerOptions,
    partial(fit_by_declustering, trigger_of=planar_trigger),
    declusters=True,
    trials=({"reach_m": 400, "reach_days": 20},),
)
