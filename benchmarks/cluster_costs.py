"""What a scan of Chicago costs, and what learning the rarity of clusters adds to a fit."""

from functools import partial
from unittest.mock import patch

import polars as pl

import nearcast
from benchmarks.cities import CHICAGO
from benchmarks.measure import compare
from nearcast.model.fit.default import method


def without_rarity(work):
    with patch.object(method, "fit_rarity", lambda *_: None):
        return work()


if __name__ == "__main__":
    frame = nearcast.read_incidents(CHICAGO.events, timezone=CHICAGO.timezone, quiet=True)
    frame = frame.filter(pl.col("time").dt.year() >= 2015)
    start, end, _ = CHICAGO.dates
    fit = partial(nearcast.fit, frame, CHICAGO.target, boundary=CHICAGO.boundary, start=start, end=end, quiet=True)
    model = fit()
    scan = partial(nearcast.clusters, model, at="2016-02-01 06:00", recurrence="7d", quiet=True)
    recent = frame.filter(pl.col("time").dt.year() >= 2016)
    compare("`clusters` on the incidents since the fit, against `fit`", partial(scan, recent), fit)
    compare("`clusters` on the fit's whole frame, against `fit`", partial(scan, frame), fit)
    compare("`fit`, against the same without the rarity", fit, partial(without_rarity, fit))
    alone = partial(method.fit_default, CHICAGO.training())
    compare("The estimation alone, against the same without the rarity", alone, partial(without_rarity, alone))
