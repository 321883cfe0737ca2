"""Trials on real incidents that nobody acted on, with a known effect put in.

Each week of a test period gets a real plan. Its arms are then drawn again and again.
"""

import contextlib
import io
import re
from dataclasses import replace

import numpy as np
import polars as pl
import shapely

import nearcast
from benchmarks.cities import CHICAGO, MONTGOMERY, ST_LOUIS, WASHINGTON, Case
from benchmarks.measure import single_threaded_pool
from nearcast.model.data.times import DAY
from nearcast.model.fit.default.method import fit_default
from nearcast.model.products.patrols.effect import comparisons, finding
from nearcast.model.products.patrols.inference import compared, incidents_needed, power_of
from nearcast.model.products.patrols.rotation import draw_arms
from nearcast.service.reading.plan_file import read_plans
from nearcast.service.workflows.patrol_effect import trial_of

CASES = [WASHINGTON, replace(CHICAGO, target="battery"), CHICAGO, ST_LOUIS, MONTGOMERY]
DRAWS = 200
PLACES = 60
WEEK_S = 7 * DAY


def run(case: Case) -> str:
    _, split, end = case.times
    model = fit_default(case.training())
    frame = nearcast.read_incidents(case.events, timezone=case.timezone, quiet=True)
    radius_m = max(160, case.cell_m)
    plans = []
    with contextlib.redirect_stderr(io.StringIO()) as said:
        for week in range((end - split) // WEEK_S - 1):
            start = np.datetime64(case.dates[1]) + 7 * week
            asked = {"shifts": 21, "top": PLACES, "unit": "zone", "radius": radius_m, "earlier": plans[-1:]}
            plans.append(nearcast.plan(model, frame, start=start, trial=True, seed=week, **asked))
    # What the first plan said, before any of the trial was known.
    weekly = plans[0]["expected"].sum() / 2
    stated_weeks = int(re.search(r"fix now, needs ([\d,]+) weeks", said.getvalue())[1].replace(",", ""))
    dispersion = stated_weeks * weekly / incidents_needed(0.1, 1, looks_once=True)

    real = nearcast.effect(pl.concat(plans), frame, quiet=True, settle=0)
    trial, _, _ = trial_of(read_plans(plans))
    own = frame.filter(pl.col("type") == case.target)
    lon, lat, times = own["lon"].to_numpy(), own["lat"].to_numpy(), own["time"].dt.epoch("s").to_numpy()
    shapes, points, outside_m = trial.near(lon, lat, trial.ring_m)
    near = np.unique(points[(times[points] >= split) & (times[points] < end)])
    # For each incident that is at a place during its shift: the pair, and the place.
    shapes, points = shapes[outside_m == 0], points[outside_m == 0]
    during = (times[points, None] >= trial.starts) & (times[points, None] < trial.ends)
    entries, pairs = np.nonzero(during & (shapes[:, None, None] == trial.places).any(2))
    assert len(entries) == real.visited + real.control
    shapes, points = shapes[entries], points[entries]
    centres = shapely.get_coordinates(shapely.centroid(trial.shapes))[shapes]
    ring_lat = centres[:, 1] + (radius_m + trial.ring_m / 2) / 111_000
    weeks = (trial.starts - split) // WEEK_S

    rng = np.random.default_rng(0)
    found = {fall: [] for fall in (0, 0.2, 0.4)}
    rings, false_findings, naive_findings = [], [], []
    for _ in range(DRAWS):
        drawn = replace(trial, places=draw_arms(trial.places, rng))
        is_visited = drawn.places[pairs, 0] == shapes
        for fall, results in found.items():
            kept = ~is_visited | (rng.random(len(points)) >= fall)
            counts = drawn.counts(shapes[kept], times[points[kept]], drawn.starts, drawn.ends)
            results.append(compared(counts))
            if not fall:
                looks = [compared(counts[weeks <= week]) for week in np.unique(weeks)]
                false_findings.append(any(map(finding, looks)))
                naive_findings.append(any(not look.low <= 1 <= look.high for look in looks))
        moved_lon, moved_lat = lon.copy(), lat.copy()
        moved_lon[points[~kept]], moved_lat[points[~kept]] = centres[~kept, 0], ring_lat[~kept]
        rings.append(comparisons(drawn, moved_lon[near], moved_lat[near], times[near], end)["ring"])

    lines = [
        f"{case.name}, {case.target}: {len(plans)} weeks, {len(points):,} incidents at places, "
        f"{2 * weekly * len(plans):,.0f} expected by the first plan, dispersion {dispersion:.2f}",
        f"  False findings with a look each week: {np.mean(false_findings):.1%}, and by the interval "
        f"{np.mean(naive_findings):.1%}",
    ]
    for fall, results in found.items():
        line = (
            f"  A fall of {fall:.0%}: mean ratio {np.mean([one.ratio for one in results]):.3f}, and the interval holds "
            f"the truth in {np.mean([one.low <= 1 - fall <= one.high for one in results]):.1%}"
        )
        if fall:
            once, always = (power_of(weekly * len(plans), fall, dispersion, looks_once) for looks_once in (True, False))
            line += (
                f". Power of one look {np.mean([one.high < 1 for one in results]):.1%} (stated {once:.1%}), and of the "
                f"verdict {np.mean([finding(one) == 'fewer' for one in results]):.1%} (stated {always:.1%})"
            )
        lines.append(line)
    lines.append(
        f"  With 40% moved to the ring: its mean ratio is {np.mean([one.ratio for one in rings]):.2f}, and its "
        f"interval is above 1 in {np.mean([one.low > 1 for one in rings]):.0%}"
    )
    return "\n".join(lines)


if __name__ == "__main__":
    with single_threaded_pool() as pool:
        for text in pool.imap(run, CASES):
            print(text, flush=True)
