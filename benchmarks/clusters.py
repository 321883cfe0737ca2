"""Daily scans through the test periods: how often new clusters come, and how many added series are found.

A series is some incidents at random times in one week, and at random points within 150 m of a past target incident.
It is found if a cluster holds at least half of its incidents so far, on a morning up to the one after its week.
"""

from dataclasses import dataclass, replace

import numpy as np

from benchmarks.cities import BARCELONA, CASTELLON, CHICAGO, DATA, MONTGOMERY, ST_LOUIS, WARD_8, WASHINGTON, Case
from benchmarks.measure import single_threaded_pool
from benchmarks.permutation_scan import permutation_scan
from nearcast.model.data.times import DAY, HOUR
from nearcast.model.evaluate.period import Period
from nearcast.model.fit.default.method import fit_default
from nearcast.model.naming.gazetteer import Gazetteer
from nearcast.model.products.clusters.finding import Finder
from nearcast.model.products.clusters.lives import scan_again
from nearcast.model.products.clusters.review import review
from nearcast.model.products.clusters.stages import Stage
from nearcast.model.products.ground import Ground
from nearcast.model.scanning.daily import DailyScans, ScanWindow
from nearcast.model.scanning.rarity_fit import LINGERS_DAYS, new_between, typical_rarity
from nearcast.model.scanning.scan import LEAST_SCORE, RADII_M, Disc
from nearcast.service.reading.shapes.boundary_file import read_areas

CASES = [
    CHICAGO,
    ST_LOUIS,
    replace(WASHINGTON, target="burglary"),
    WASHINGTON,
    CASTELLON,
    WARD_8,
    MONTGOMERY,
    BARCELONA,
]
RECURRENCES_DAYS = (7, 30, 90)
SIZES = (8, 5)
SERIES = 200
SERIES_RADIUS_M = 150


@dataclass(frozen=True)
class Result:
    """`found` and `delay_days` are by the size of a series. The first has the share at the model's own threshold, and
    then nearcast's and the permutation scan's at the thresholds that give each one new cluster in 30 days."""

    name: str
    days: int
    new: dict[int, int]
    new_if_typical: int
    found: dict[int, tuple[float, float, float]]
    delay_days: dict[int, float]
    marked_weeks: str


def new_clusters(finder: Finder, mornings: list[int]) -> int:
    lives, count = [], 0
    for number, at in enumerate(mornings):
        lives = scan_again(finder, lives, at).lives
        count += sum(life.stage is Stage.NEW for life in lives) * (number >= LINGERS_DAYS)
    return count


def matched_threshold(grid, by_day: list[list[Disc]]) -> float:
    """The lowest threshold above which new clusters never come more often than once in 30 days."""
    earlier, own = new_between(grid, by_day).T
    allowed = round((len(by_day) - LINGERS_DAYS) / 30)
    return next(score for score in np.sort(own)[::-1] if ((earlier < score) & (own >= score)).sum() > allowed) + 1e-6


def score(case: Case, series_count: int = SERIES) -> Result:
    _, split, end = case.times
    model = fit_default(case.training())
    grid = model.grid
    facts = Period.of(model, case.incidents, split, end).facts(model)
    mornings = list(range(split + 6 * HOUR - LINGERS_DAYS * DAY, end, DAY))

    def finder(rarity, days: int) -> Finder:
        return Finder(DailyScans(model, facts, rarity.dump_points), rarity, days, Gazetteer(grid, model.places))

    scans = finder(model.rarity, 30).scans
    windows = list(map(scans.window, mornings))
    scanners = list(map(scans.scanner_for, mornings))
    targets = scans.targets
    points_m = grid.metres(targets.lon, targets.lat)
    radii_m = RADII_M * max(grid.cell_m / 150, 1)

    def rival(at: int, added_m=None, added_times=(), near=None):
        known = targets.reported < at
        all_m = points_m[known] if added_m is None else np.vstack([points_m[known], added_m])
        return permutation_scan(all_m, np.append(targets.time[known], added_times), at, radii_m, near)

    def cell_at(point_m) -> int:
        return int(grid.cell_of(*grid.degrees(point_m[None]))[0])

    by_day = [scanner.scan(own.cells, own.times, own.at)[:12] for scanner, own in zip(scanners, windows, strict=True)]
    rivals_by_day = [[Disc(cell_at(centre), *rest) for centre, *rest in rival(at)] for at in mornings]
    thresholds = np.array(
        [model.rarity.threshold(30), *(matched_threshold(grid, own) for own in (by_day, rivals_by_day))]
    )

    rng = np.random.default_rng(0)
    found, delays = {}, {}
    for size in SIZES:
        first_found = []
        for _ in range(series_count):
            day = int(rng.integers(LINGERS_DAYS, len(mornings) - 8))
            centre_m = points_m[rng.integers(np.count_nonzero(targets.time < split))]
            offsets = SERIES_RADIUS_M * np.sqrt(rng.random(50 * size)) * np.exp(2j * np.pi * rng.random(50 * size))
            added_m = centre_m + np.column_stack([offsets.real, offsets.imag])
            added_m = added_m[grid.cell_of(*grid.degrees(added_m)) >= 0][:size]
            times = np.sort(mornings[day] - 6 * HOUR + rng.integers(7 * DAY, size=size))
            best = []
            for scanner, window in zip(scanners[day + 1 : day + 8], windows[day + 1 : day + 8], strict=True):
                so_far = times < window.at
                own = _with(window, grid.cell_of(*grid.degrees(added_m[so_far])), times[so_far])
                discs = scanner.scan(own.cells, own.times, own.at, max(thresholds[:2].min() - 1e-3, LEAST_SCORE))
                ours = [
                    (
                        (grid.positions[d.cell][::-1] + 0.5) * grid.cell_m,
                        d.radius_m + grid.cell_m / 2,
                        d.span_days,
                        d.score,
                    )
                    for d in discs
                ]
                theirs = rival(window.at, added_m[so_far], times[so_far], centre_m)
                best.append(
                    [_best_holding(each, added_m[so_far], times[so_far], window.at) for each in (ours, ours, theirs)]
                )
            reached = np.array(best) >= thresholds
            ages_days = (np.array(mornings[day + 1 : day + 8]) - times[0]) / DAY
            first_found.append(np.where(reached.any(0), ages_days[reached.argmax(0)], np.nan))
        found[size] = tuple(np.isfinite(first_found).mean(0).tolist())
        own_delays = np.array(first_found)[:, 0]
        delays[size] = float(np.median(own_delays[np.isfinite(own_delays)])) if found[size][0] else np.nan

    marked = ""
    if (beats := DATA / f"{case.name}.beats.geojson").exists():
        ground = Ground(grid, read_areas(beats))
        weeks = [review(finder(model.rarity, 30).scans, at, ground) for at in mornings[LINGERS_DAYS::7]]
        marked = f"{sum(bool(week.beats.is_marked.any()) for week in weeks)} of {len(weeks)} weekly briefs mark a beat"
    return Result(
        name=f"{case.name}: {case.target}",
        days=len(mornings) - LINGERS_DAYS,
        new={days: new_clusters(finder(model.rarity, days), mornings) for days in RECURRENCES_DAYS},
        new_if_typical=new_clusters(finder(typical_rarity(model, model.rarity.dump_points), 30), mornings),
        found=found,
        delay_days=delays,
        marked_weeks=marked,
    )


def _with(window: ScanWindow, cells, times) -> ScanWindow:
    return replace(window, cells=np.append(window.cells, cells), times=np.append(window.times, times))


def _best_holding(cylinders, added_m, times, at: int) -> float:
    """The best score of a cylinder that holds at least half of the added incidents, and at least two."""
    return max(
        (
            score
            for centre_m, radius_m, span_days, score in cylinders
            if ((np.hypot(*(added_m - centre_m).T) <= radius_m) & (times >= at - span_days * DAY)).sum()
            >= max(len(times) / 2, 2)
        ),
        default=0.0,
    )


def report(cases: list[Case]) -> None:
    results = []
    with single_threaded_pool() as pool:
        for result in pool.imap(score, cases):
            results.append(result)
            rates = ", ".join(
                f"{count} at {days}d ({count * days / result.days:.2f}×)" for days, count in result.new.items()
            )
            print(f"{result.name}, {result.days} days. New clusters: {rates}. {result.marked_weeks}")
            for size, (own, matched, rival) in result.found.items():
                print(
                    f"  Series of {size}: {own:.1%} found, after {result.delay_days[size]:.1f} days at the median. "
                    f"At equal false alarms {matched:.1%}, and the permutation scan {rival:.1%}",
                    flush=True,
                )
    days = sum(result.days for result in results)
    for recurrence in RECURRENCES_DAYS:
        count = sum(result.new[recurrence] for result in results)
        print(
            f"All together at {recurrence}d: {count} in {days} days, {count * recurrence / days:.2f}× the stated rate"
        )
    typical = [result.new_if_typical for result in results]
    print(f"With a typical city's rarity at 30d: {typical}, {sum(typical) * 30 / days:.2f}× the stated rate")
    for size in SIZES:
        _, matched, rival = np.mean([result.found[size] for result in results], axis=0)
        print(f"Series of {size} at equal false alarms, on average: {matched:.1%} against {rival:.1%}")


if __name__ == "__main__":
    report(CASES)
