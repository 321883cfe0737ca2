"""The region's hourly totals from one origin after another, each from only what had been reported before it."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from nearcast.model.compiled.definition import Model
from nearcast.model.data.arrays import Floats, Ints
from nearcast.model.data.incidents import Incidents
from nearcast.model.engine.engine import Engine


def for_totals(model: Model) -> Model:
    """A model with the same totals for the whole region. With a level, that needs no layer, and is far quicker."""
    if model.level is None:
        return model
    return replace(model, layers=(), old_counts=None, guards=replace(model.guards, turnover=None))


def rolling_totals(model: Model, incidents: Incidents, origins: Ints, hours: Ints) -> Iterator[Floats]:
    """For each of the rising `origins`, the expected incidents in each of its `hours`."""
    engine = Engine(for_totals(model))
    arrivals = model.arrivals(incidents)
    order = np.argsort(arrivals, kind="stable")
    ends = np.searchsorted(arrivals[order], origins).tolist()
    for first, end, origin, count in zip([0, *ends], ends, origins.tolist(), hours.tolist(), strict=False):
        engine.add(incidents[order[first:end]])
        future, lead = engine.future(origin, count)
        yield future.totals(lead, count)
