"""Demand forecasts from rolling origins in the test periods, against statsforecast and the eight-week average.

Every forecast starts at a local midnight, runs for a week, and sees only what had been reported. nearcast is fitted
once, before the period. Its rivals are fitted again at each origin.

An incident with a window of time is scored at its midpoint, and everyone is given that as its time. One more line,
which the summary leaves out, gives nearcast the windows. It then spreads them over their true hours.
"""

import warnings
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy.stats import poisson

from benchmarks.cities import (
    BARCELONA,
    CASTELLON,
    CHICAGO,
    CHICAGO_LONG,
    MONTGOMERY,
    ST_LOUIS,
    WARD_8,
    WASHINGTON,
    Case,
)
from benchmarks.measure import single_threaded_pool
from nearcast.model.data.times import DAY, HOUR, from_local, to_local
from nearcast.model.engine.rolling import rolling_totals
from nearcast.model.evaluate.demand_trial import weekly_average
from nearcast.model.evaluate.period import Period
from nearcast.model.fit.default.method import fit_default
from nearcast.model.products.demand.counts import HourlyDemand, counts_of

SERIES = [
    CHICAGO,
    CHICAGO_LONG,
    replace(CHICAGO, target="battery"),
    ST_LOUIS,
    CASTELLON,
    WASHINGTON,
    WARD_8,
    MONTGOMERY,
    replace(MONTGOMERY, target="traffic"),
    BARCELONA,
]
ORIGIN_EVERY_DAYS = 2
MSTL_EVERY = 3  # origins
MSTL_WEEKS = 12
SHARES = np.array([0.05, 0.5, 0.95])


@dataclass(frozen=True)
class Result:
    """Each dict has nearcast first. `pinball` and `inside` are by the hours in a step."""

    name: str
    daily_count: float
    errors: dict[str, float]
    pinball: dict[int, dict[str, float]]
    inside: dict[int, float]
    inside_poisson: float


def pinball(quantiles, observed) -> float:
    misses = observed - np.asarray(quantiles)
    return float(np.maximum(SHARES[:, None] * misses, (SHARES[:, None] - 1) * misses).mean())


def rival_quantiles(times, origin: int, step: int) -> dict[str, np.ndarray]:
    """The 5%, middle and 95% forecasts of each block of `step` hours in the week from `origin`."""
    from statsforecast.models import MSTL

    week = 168 // step
    history = np.histogram(times, origin + step * HOUR * np.arange(-MSTL_WEEKS * week, 1) - 0.5)[0].astype(float)
    mstl = MSTL([24 // step, week]).forecast(history, week, level=[90])
    weeks = history.reshape(MSTL_WEEKS, week)[-8:]
    mean = weeks.mean(0)
    return {
        "MSTL": np.maximum([mstl["lo-90"], mstl["mean"], mstl["hi-90"]], 0),
        "average, Poisson": np.array([poisson.ppf(0.05, mean), mean, poisson.ppf(0.95, mean)]),
        "average, empirical": np.array([np.quantile(weeks, 0.05, 0), mean, np.quantile(weeks, 0.95, 0)]),
    }


def score(case: Case, with_windows: bool = False) -> Result:
    from statsforecast.models import AutoETS, AutoTheta

    warnings.simplefilter("ignore")
    start, split, end = case.times
    incidents = replace(case.incidents, rows=case.incidents.rows.copy())
    incidents.rows["half_window_s"] *= with_windows
    model = fit_default(case.training(incidents=incidents))
    targets = incidents.with_types([case.target])
    targets = targets[model.grid.cell_of(targets.lon, targets.lat) >= 0]
    first, middle, last = to_local(np.array(case.times), case.timezone) // DAY
    midnights = from_local(np.arange(first, last + 1) * DAY, case.timezone)
    days = np.arange(middle - first, last - first - 6, ORIGIN_EVERY_DAYS)
    facts = Period.of(model, incidents, split, end).facts(model)
    forecasts = rolling_totals(model, facts, midnights[days], np.full(len(days), 169))

    errors, counts, poisson_inside = [], [], []
    losses = {1: [], 8: []}
    inside = {1: [], 8: [], 24: []}
    for number, (day, totals) in enumerate(zip(days.tolist(), forecasts, strict=True)):
        origin = int(midnights[day])
        known = targets.time[targets.arrivals < origin]
        demand = [HourlyDemand(model, origin, origin, totals[:, None])]
        for step in inside:
            edges = midnights[day : day + 8] if step == 24 else origin + HOUR * np.arange(0, 169, step)
            own = counts_of(demand, edges)
            observed = np.histogram(targets.time, edges - 0.5)[0]
            low, expected, high = own.low[:, 0], own.expected[:, 0], own.high[:, 0]
            inside[step].append((low <= observed) & (observed <= high))
            if step < 24 and number % MSTL_EVERY == 0:
                quantiles = {"nearcast": [low, expected, high]} | rival_quantiles(known, origin, step)
                losses[step].append({name: pinball(values, observed) for name, values in quantiles.items()})
        history = np.histogram(known, midnights[: day + 1] - 0.5)[0].astype(float)
        average = np.append(0, weekly_average(known, start, origin, 169, case.timezone).cumsum())
        daily = {
            "nearcast": expected,
            "AutoETS": AutoETS(7).forecast(history, 7)["mean"],
            "AutoTheta": AutoTheta(7).forecast(history, 7)["mean"],
            "average": np.array([average[b] - average[a] for a, b in pairwise((edges - origin) // HOUR)]),
        }
        errors.append({name: np.abs(values - observed).mean() for name, values in daily.items()})
        counts.append(observed)
        poisson_inside.append((poisson.ppf(0.05, expected) <= observed) & (observed <= poisson.ppf(0.95, expected)))
    return Result(
        name=f"{case.name}{', 7 years' * bool(case.earlier)}: {case.target}{', with windows' * with_windows}",
        daily_count=float(np.mean(counts)),
        errors=means(errors),
        pinball={step: means(rows) for step, rows in losses.items()},
        inside={step: float(np.mean(rows)) for step, rows in inside.items()},
        inside_poisson=float(np.mean(poisson_inside)),
    )


def means(rows: list[dict[str, float]]) -> dict[str, float]:
    return {name: float(np.mean([row[name] for row in rows])) for name in rows[0]}


def over_the_best(scores: dict[str, float]) -> float:
    own, *rivals = scores.values()
    return own / min(rivals)


def listed(scores: dict[str, float]) -> str:
    return ", ".join(f"{name} {value:.3g}" for name, value in scores.items()) + f": {over_the_best(scores):.3f}×"


def say(result: Result) -> Result:
    print(f"{result.name}, {result.daily_count:.1f} a day\n  Daily error: {listed(result.errors)}")
    for step, losses in result.pinball.items():
        print(f"  Pinball loss, {step} h: {listed(losses)}")
    held = ", ".join(f"{share:.1%} of {step} h" for step, share in result.inside.items())
    print(f"  Inside the 90% range: {held}. A Poisson range of a day: {result.inside_poisson:.1%}", flush=True)
    return result


if __name__ == "__main__":
    with single_threaded_pool() as pool:
        windowed = pool.apply_async(score, (WASHINGTON, True))
        results = list(map(say, pool.imap(score, SERIES)))
        say(windowed.get())
    ratios = [over_the_best(result.errors) for result in results]
    print(f"Daily error over the best rival's: {np.mean(ratios):.3f} on average, and at most {max(ratios):.3f}")
    for step in (1, 8):
        ratios = [over_the_best(result.pinball[step]) for result in results]
        print(f"Pinball loss over the best rival's, {step} h: {np.mean(ratios):.3f}, and at most {max(ratios):.3f}")
    for step in (24, 8, 1):
        shares = [result.inside[step] for result in results]
        print(
            f"Inside the range, {step} h: {np.mean(shares):.1%} on average, from {min(shares):.1%} to {max(shares):.1%}"
        )
