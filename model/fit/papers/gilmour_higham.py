"""Gilmour & Higham: stochastic declustering, with a trigger in distance and lag."""

from functools import partial

from nearcast.model.fit.interface import Method
from nearcast.model.fit.papers.catalogue import SAME_PLACE_M, Catalogue, Pairs, find_pairs
from nearcast.model.fit.papers.declustering import fit_by_declustering
from nearcast.model.fit.papers.options import GilmourHighamOptions
from nearcast.model.fit.papers.triggers import IsotropicTrigger, KernelTrigger


def isotropic_trigger(catalogue: Catalogue, options: GilmourHighamOptions) -> tuple[Pairs, KernelTrigger]:
    """The pairs that may be parent and child, and the estimate of the trigger over them.

    An isotropic density is infinite at the parent's own place, so exact repeats are left out (their §5).
    """
    square = options.distance == "chebyshev"
    pairs = find_pairs(catalogue, catalogue, options.reach_m, options.reach_days, SAME_PLACE_M, square=square)
    return pairs, IsotropicTrigger(pairs, options)


METHOD = Method(
    GilmourHighamOptions,
    partial(fit_by_declustering, trigger_of=isotropic_trigger),
    declusters=True,
    trials=({"reach_m": 400},),
)
