"""Finds the days on which a feed was dead or a trickle, from its daily counts."""

import math

import numpy as np

from nearcast.model.data.arrays import Bools, Floats
from nearcast.model.data.jit import kernel

# A trickle is taken to bring this share of the usual incidents, and the quietest true day that share.
_TRICKLE = 0.1
_QUIET = 0.6
# A run of days is thin if it favours a trickle by this many nats.
_EVIDENCE_NATS = 10.0


def thin_days(counts: Floats, usual: Floats) -> Bools:
    """Marks the days that lie in thin runs. In the long run, those have under 28% of their `usual` counts.

    The runs are those with the highest sum of log likelihood ratios, less `_EVIDENCE_NATS` for each run.
    """
    ratios = (_QUIET - _TRICKLE) * usual - counts * math.log(_QUIET / _TRICKLE)
    thin = np.zeros(len(counts), bool)
    if (ratios > 0).any():
        _mark_thin(ratios, thin)
    return thin


@kernel
def _mark_thin(leads: Floats, thin: Bools) -> None:
    """Each day's ratio becomes its *lead*: how much better the days so far are explained if that one is thin."""
    lead = -_EVIDENCE_NATS
    for day in range(len(leads)):
        lead = min(max(lead, -_EVIDENCE_NATS), 0.0) + leads[day]
        leads[day] = lead
    next_is_thin = False
    for day in range(len(leads) - 1, -1, -1):
        next_is_thin = leads[day] > (-_EVIDENCE_NATS if next_is_thin else 0.0)
        thin[day] = next_is_thin


def runs_of(marks: Bools) -> list[tuple[int, int]]:
    """The first position of each run of true marks, and the one after its last."""
    padded = np.concatenate([[False], marks, [False]])
    edges = np.flatnonzero(padded[1:] != padded[:-1]).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))
