"""What a week's plan for all of Washington's beats costs, against the fit."""

from functools import partial

import nearcast
from benchmarks.cities import DATA, WASHINGTON
from benchmarks.measure import compare

if __name__ == "__main__":
    case = WASHINGTON
    frame = nearcast.read_incidents(case.events, timezone=case.timezone, quiet=True)
    fit = partial(nearcast.fit, frame, case.target, boundary=case.boundary, end=case.dates[1], quiet=True)
    week = {"start": "2017-10-02 06:00", "shifts": 21, "beats": DATA / "dc.beats.geojson", "seed": 0, "quiet": True}
    plan = partial(nearcast.plan, fit(), frame, **week)
    compare("3 cells in each beat", partial(plan, per_beat=3), fit)
    compare("3 zones in each beat", partial(plan, per_beat=3, unit="zone"), fit)
    compare("A trial with 2 zones in each beat", partial(plan, per_beat=2, unit="zone", trial=True), fit)
