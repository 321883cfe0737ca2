"""Demand by beat and for several targets, its cost, gaps, a level that has moved, and holidays. All on real records."""

from dataclasses import replace
from functools import partial

import numpy as np

import nearcast
from benchmarks.cities import CHICAGO, CHICAGO_LONG, DATA, MONTGOMERY, ST_LOUIS, WASHINGTON, Case
from benchmarks.measure import compare
from nearcast.model.data.arrays import uniform_from
from nearcast.model.data.incidents import Incidents
from nearcast.model.data.times import DAY, HOUR, from_local, local_at, to_local
from nearcast.model.engine.engine import Engine
from nearcast.model.engine.rolling import rolling_totals
from nearcast.model.evaluate.demand_trial import score_demand, weekly_average
from nearcast.model.evaluate.period import Period
from nearcast.model.fit.default.method import fit_default
from nearcast.model.products.demand.counts import counts_of
from nearcast.model.products.demand.forecasting import BeatParts, demand_later
from nearcast.model.products.ground import Ground
from nearcast.service.reading.shapes.boundary_file import read_areas
from nearcast.streams.config import Clock
from tests.support import town
from tests.support.log import Log

WEEK_S = 7 * DAY


def beats_hold(case: Case) -> None:
    """An incident belongs to the beat whose polygon holds it, whichever beat its cell was given to."""
    _, split, end = case.times
    model = fit_default(case.training())
    ground = Ground(model.grid, read_areas(DATA / f"{case.name}.beats.geojson"))
    parts = BeatParts.of(ground)
    targets = case.incidents.with_types([case.target]).between(split, end)
    in_beats = [targets.time[own] for own in ground.in_each_beat(model.grid.metres(targets.lon, targets.lat))]
    engine = Engine(model)
    engine.add(Period.of(model, case.incidents, split, end).facts(model))
    inside = {1: [], 8: [], 24: [], 168: []}
    for origin in range(split, end - WEEK_S, 6 * DAY):
        demand = demand_later(engine, origin, origin + WEEK_S, origin, parts)()
        for step, rows in inside.items():
            counts = counts_of([demand], origin + HOUR * np.arange(0, 169, step))
            observed = np.column_stack([np.histogram(times, counts.edges - 0.5)[0] for times in in_beats])
            rows.append((counts.low[:, : len(in_beats)] <= observed) & (observed <= counts.high[:, : len(in_beats)]))
    held = ", ".join(f"{np.mean(rows):.1%} of {step} h" for step, rows in inside.items())
    print(f"{case.name}, {case.target}, {len(in_beats)} beats, inside the 90% range: {held}", flush=True)


def sums_hold(case: Case, targets: list[str]) -> None:
    models = [fit_default(replace(case, target=target).training()) for target in targets]
    scores = score_demand([Period.of(model, case.incidents, *case.times[1:]) for model in models])
    held = ", ".join(f"{each.share_inside:.1%} by {each.step}" for each in scores)
    print(f"{case.name}, the sum of {', '.join(targets)}, inside the 90% range: {held}", flush=True)


def cost() -> None:
    model = fit_default(CHICAGO.training())
    beats = DATA / "chicago.beats.geojson"
    start = np.datetime64(local_at(model.end, CHICAGO.timezone), "s")
    whole = partial(nearcast.demand, model, start=start, hours=168, beats=beats, quiet=True)
    rival = partial(nearcast.forecast, model, start=start, hours=168, quiet=True)
    compare(f"`demand` for {len(whole()):,} beat-hours, against `forecast` for a week", whole, rival)

    parts = BeatParts.of(Ground(model.grid, read_areas(beats)))
    engine = Engine(model)
    engine.add(model.history)
    edges = model.end + HOUR * np.arange(169)

    def by_beat() -> None:
        counts_of([demand_later(engine, model.end, int(edges[-1]), model.end, parts)()], edges)

    compare("The same on an engine that is ready", by_beat, partial(engine.expected, model.end, 168))


def gaps(case: Case) -> None:
    """The file is cut by the time of report, two weeks into the test period."""
    import polars as pl

    model = fit_default(case.training())
    cut = model.end + 2 * WEEK_S
    frame = nearcast.read_incidents(case.events, timezone=case.timezone, quiet=True)
    known_at = pl.max_horizontal("time", *["reported"] * ("reported" in frame.columns)).dt.epoch("s")
    frame = frame.filter(known_at < cut, pl.col("time").dt.epoch("s") >= model.end - WEEK_S)

    def total(start: int, hours: int) -> float:
        moment = np.datetime64(local_at(start, case.timezone), "s")
        return nearcast.forecast(model, frame, start=moment, hours=hours, top=None, quiet=True)["expected"].sum()

    ratios = [total(cut + gap * HOUR, 8) / (total(cut, gap + 8) - total(cut, gap)) for gap in (6, 32, 168)]
    shown = ", ".join(f"{ratio:.3f}" for ratio in ratios)
    print(f"{case.name}: 8 hours from 6, 32 and 168 hours after the end, over those of an outlook: {shown}", flush=True)


def between_exports(case: Case, every_days: int, knows_delays: bool) -> None:
    """A worker's state gets each export at 06:00, with the incidents up to midnight. It runs for four weeks."""

    def exported(incidents: Incidents) -> Incidents:
        days = -(-(to_local(incidents.time, case.timezone) // DAY + 1) // every_days) * every_days
        return town.changed(incidents, reported=from_local(days * DAY + 6 * HOUR, case.timezone))

    model = fit_default(case.training(incidents=exported(case.incidents) if knows_delays else None))
    end = model.end + 4 * WEEK_S
    later = exported(case.incidents.between(model.end - WEEK_S * knows_delays, end))
    observed = len(later.with_types([case.target]).between(model.end, end))
    ratios = []
    for batched_feed in (True, False):
        log = Log(Clock.WALL, batched_feed=batched_feed).release(model, at=model.end)
        for came in np.unique(later.reported[(later.reported >= model.end) & (later.reported < end)]).tolist():
            log.tick(came - 1).send(later[later.reported == came], at=came)
        ratios.append(sum(forecast["expected_total"] for forecast in log.tick(end - 1).forecasts) / observed)
    print(
        f"{case.name}, an export every {every_days} d, {'after' if knows_delays else 'before'} a refit. Forecast over "
        f"observed: {ratios[0]:.3f}, and {ratios[1]:.3f} if the hours between are taken as quiet",
        flush=True,
    )


def moved_level(case: Case, kept: float) -> None:
    """From the end of the fit on, only a share of the target's incidents is kept."""
    start, split, end = case.times
    model = fit_default(case.training())
    facts = Period.of(model, case.incidents, split, end).facts(model)
    is_target = facts.type_indices_in([case.target]) == 0
    facts = facts[~is_target | (facts.time < split) | (uniform_from(facts.rows["key"]) < kept)]
    times = facts.with_types([case.target]).time
    origins = np.arange(split, end - WEEK_S, DAY)
    expected = np.array([own.sum() for own in rolling_totals(model, facts, origins, np.full(len(origins), 168))])
    average = np.array([weekly_average(times, start, origin, 168, case.timezone).sum() for origin in origins.tolist()])
    observed = np.array([((times >= origin) & (times < origin + WEEK_S)).sum() for origin in origins])
    print(f"{case.name}, {case.target} cut to {kept:.0%}. A week's forecast over what happened, for each four weeks:")
    for name, values in (("nearcast", expected), ("eight-week average", average)):
        ratios = (values[at : at + 28].sum() / observed[at : at + 28].sum() for at in range(0, len(origins), 28))
        print(f"  {name}: {', '.join(f'{ratio:.2f}' for ratio in ratios)}", flush=True)


def holidays() -> None:
    """Each is forecast from its own midnight, by a model that was fitted three days before."""
    for name, day in (("Thanksgiving", "2016-11-24"), ("Christmas", "2016-12-25"), ("New Year's Day", "2017-01-01")):
        date = np.datetime64(day)
        case = replace(MONTGOMERY, target="traffic", dates=("2015-12-10", str(date - 3), str(date + 1)))
        model = fit_default(case.training())
        origin = from_local(np.array([date.astype(int) * DAY]), case.timezone)
        facts = Period.of(model, case.incidents, *case.times[1:]).facts(model)
        (totals,) = rolling_totals(model, facts, origin, np.array([24]))
        observed = len(case.incidents.with_types(["traffic"]).between(origin[0], origin[0] + DAY))
        print(f"Traffic calls on {name}: {totals.sum():.0f} expected, and {observed} came", flush=True)


if __name__ == "__main__":
    for city in (WASHINGTON, CHICAGO, replace(CHICAGO, target="battery")):
        beats_hold(city)
    sums_hold(MONTGOMERY, ["ems", "fire", "traffic"])
    sums_hold(CHICAGO, ["battery", "burglary", "robbery"])
    cost()
    for city in (MONTGOMERY, WASHINGTON, ST_LOUIS):
        gaps(city)
    for every_days, knows_delays in ((1, False), (1, True), (7, False), (7, True)):
        between_exports(MONTGOMERY, every_days, knows_delays)
    moved_level(replace(CHICAGO_LONG, target="battery", dates=("2010-07-01", "2015-07-01", "2015-11-01")), 0.75)
    holidays()
