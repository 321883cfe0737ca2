"""How often the test of the level raises a false alarm, and how soon it flags a true shift."""

import numpy as np

from nearcast.model.data.arrays import Floats
from nearcast.model.evaluate.level_shift import DAYS_USED, level_shift

YEARS = 100
RUNS = 500
LONGEST_DELAY_DAYS = 84
_BRANCHING_RATIO = 0.25
_DECAY_DAYS = 4
_WEEK = np.array([0.95, 0.95, 0.95, 0.95, 1.1, 1.15, 0.95])
# An alarm that comes back within this many days is the same one.
_SAME_ALARM_DAYS = 7


def simulate(rng: np.random.Generator, rates: Floats) -> tuple[Floats, Floats]:
    """Daily counts with these means, a weekly cycle and near repeats, and each day's share in the calendar."""
    exposure = _WEEK[np.arange(len(rates)) % 7]
    days = np.repeat(np.arange(len(rates)), rng.poisson(rates * exposure * (1 - _BRANCHING_RATIO)))
    times = days + rng.random(len(days))
    counts = np.zeros(len(rates))
    while len(times := times[times < len(rates)]):
        counts += np.bincount(times.astype(np.int64), minlength=len(rates))
        parents = np.repeat(times, rng.poisson(_BRANCHING_RATIO, len(times)))
        times = parents + rng.exponential(_DECAY_DAYS, len(parents))
    return counts, exposure


def _alarm_after(day: int, counts: Floats, exposure: Floats, direction: float = 0) -> bool:
    shift = level_shift(counts[day - DAYS_USED : day], exposure[day - DAYS_USED : day])
    return shift is not None and shift.changed and direction * (shift.ratio - 1) >= 0


def false_alarms_a_year(rng: np.random.Generator, per_day: float, years: int, season: float = 0) -> float:
    days = np.arange(DAYS_USED + 365 * years)
    counts, exposure = simulate(rng, per_day * np.exp(season * np.sin(2 * np.pi * days / 365)))
    alarms = [day for day in days[DAYS_USED:] if _alarm_after(day, counts, exposure)]
    return np.count_nonzero(np.diff(alarms, prepend=0) > _SAME_ALARM_DAYS) / years


def delays(rng: np.random.Generator, per_day: float, ratio: float, runs: int) -> Floats:
    """The days of data after a shift until it raises an alarm, or infinity."""
    found = []
    for _ in range(runs):
        counts, exposure = simulate(rng, per_day * np.repeat([1, ratio], [DAYS_USED + 30, LONGEST_DELAY_DAYS]))
        after = range(1, LONGEST_DELAY_DAYS + 1)
        alarms = (days for days in after if _alarm_after(DAYS_USED + 30 + days, counts, exposure, ratio - 1))
        found.append(next(alarms, np.inf))
    return np.array(found)


if __name__ == "__main__":
    generator = np.random.default_rng(0)
    for rate in (1, 5, 30):
        steady, seasonal = (false_alarms_a_year(generator, rate, YEARS, swing) for swing in (0, 0.15))
        print(f"{rate} a day: {steady:.2f} false alarms a year, and {seasonal:.2f} alarms with a season of ±15%")
        for shift_ratio in (1.3, 0.7, 1.5, 0.5):
            took = delays(generator, rate, shift_ratio, RUNS)
            median, ninth = np.quantile(took, [0.5, 0.9], method="higher")
            soon = np.mean(took <= 14)
            print(f"  {shift_ratio - 1:+.0%}: median {median:g} days, nine in ten {ninth:g}, in 14 days {soon:.0%}")
