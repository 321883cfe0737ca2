"""Finds the times of day on which a source piles the incidents whose time it does not know."""

import numpy as np
from scipy.special import bdtrc

from nearcast.model.compiled.calendar import DefaultTimes
from nearcast.model.compiled.guards import Finding
from nearcast.model.data.arrays import Floats, Ints
from nearcast.model.data.phrases import Phrase
from nearcast.model.data.times import DAY, HOUR
from nearcast.model.fit.flaws.kinds import DEFAULT_TIMES, new_finding, what_was_done

# People round to the hour, so a time is compared with the same minute of these other hours.
_NEIGHBOURS_S = np.array([-2, -1, 1, 2]) * HOUR
# A pile is this many times its highest neighbour, holds this share of the incidents, and is this unlikely by chance.
_HEIGHT = 2.5
_LEAST_SHARE = 0.01
_CHANCE = 1e-7
# Piles are mended where they multiply their hour's incidents by this much.
_FALSE_PEAK = 1.5


def _piles(counts: Ints, chance: float) -> Ints:
    """The seconds of the day whose counts stand far above their neighbours'."""
    clocks = np.flatnonzero(counts >= max(_LEAST_SHARE * counts.sum(), 3))
    around = counts[(clocks[:, None] + _NEIGHBOURS_S) % DAY]
    own = counts[clocks]
    p_values = bdtrc(own - 1, own + around.sum(1), 1 / (1 + len(_NEIGHBOURS_S)))
    return np.asarray(clocks[(own >= _HEIGHT * around.max(1, initial=0)) & (p_values < chance)])


def find_piles(target_clocks: Ints, all_clocks: Ints) -> Ints:
    """The target's piles, given the local seconds of the day. Other types' piles confirm those of a rare target."""
    counts = np.bincount(target_clocks, minlength=DAY)
    of_all = _piles(np.bincount(all_clocks, minlength=DAY), _CHANCE)
    return np.union1d(_piles(counts, _CHANCE), np.intersect1d(of_all, _piles(counts, 1)))


def default_times_among(piles: Ints, target_clocks: Ints) -> DefaultTimes | None:
    """The piles that make a false peak. Taking a smaller one for dates would lose more than it mends."""
    counts = np.bincount(target_clocks, minlength=DAY)
    kept: Floats = counts.astype(np.float64)
    kept[piles] = 0
    kept[piles] = kept[(piles[:, None] + _NEIGHBOURS_S) % DAY].mean(1)
    # A prior count of one incident in each hour keeps a day with few known times from having empty hours.
    by_hour = kept.reshape(24, HOUR).sum(1) + 1
    peaks = counts.reshape(24, HOUR).sum(1) / by_hour
    clocks = piles[peaks[piles // HOUR] >= _FALSE_PEAK]
    return DefaultTimes(clocks, kept[clocks] / counts[clocks], by_hour / by_hour.sum()) if len(clocks) else None


def describe_piles(
    piles: Ints, mended: DefaultTimes | None, target_clocks: Ints, target: str, as_recorded: list[str]
) -> Finding:
    names = {clock: f"{clock // HOUR:02}:{clock % HOUR // 60:02}" for clock in piles.tolist()}
    shares = " and ".join(f"{np.mean(target_clocks == clock):.0%} at {name}" for clock, name in names.items())
    if mended is None:
        done = Phrase("Nothing was done, since that raises no hour by half.")
    else:
        which = " or ".join(names[clock] for clock in mended.clocks.tolist())
        done = what_was_done(DEFAULT_TIMES, as_recorded, f"Incidents at {which} are taken to have a date alone.")
    said = f"The times of {target} pile up, with {shares}, which probably stands for an unknown time."
    return new_finding(DEFAULT_TIMES, f"{said} ", done)
