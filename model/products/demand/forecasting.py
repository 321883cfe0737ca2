"""Asks an engine for the demand of the region or of its beats."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
import shapely

from nearcast.model.data.arrays import Ints
from nearcast.model.data.errors import NearcastError
from nearcast.model.data.times import HOUR
from nearcast.model.engine.engine import Engine
from nearcast.model.products.demand.counts import HourlyDemand
from nearcast.model.products.ground import CHECK_AXES, NO_BEAT, Ground

OUTSIDE = "(no beat)"
"""The name of the part of the region that lies in no beat."""


@dataclass(frozen=True, eq=False)
class BeatParts:
    """Parts that tile a region: its beats, and any ground outside them. `of_cells` has the number of each cell's."""

    names: tuple[str, ...]
    of_cells: Ints

    @classmethod
    def of(cls, ground: Ground) -> Self:
        """A cell belongs to the beat that holds its centre, and to the last such beat where they overlap.

        A cell on the region's edge may have its centre outside every beat. It goes to the nearest that it touches.
        """
        grid = ground.grid
        parts = ground.beat_of.copy()
        loose = np.flatnonzero(parts == NO_BEAT)
        centres = shapely.points(grid.metres(*grid.centres(loose)))
        tree = shapely.STRtree(ground.beats_m)
        touching, nearest = tree.query_nearest(centres, grid.cell_m / np.sqrt(2), all_matches=False)
        parts[loose[touching]] = nearest
        if (parts == NO_BEAT).all():
            raise NearcastError(f"None of the beats lies in the model's region. {CHECK_AXES}")
        has_outside = bool((parts == NO_BEAT).any())
        parts[parts == NO_BEAT] = len(ground.beat_names)
        return cls((*ground.beat_names, *[OUTSIDE] * has_outside), parts)


def demand_later(
    engine: Engine, start: int, end: int, known_until: int, beats: BeatParts | None = None
) -> Callable[[], HourlyDemand]:
    """The work of a demand forecast, which another thread may do. The engine must not move on until it is done."""
    hours = -((start - end) // HOUR)
    future, lead = engine.future(start, hours, known_until)

    def work() -> HourlyDemand:
        if beats is None:
            expected = future.totals(lead, hours)[:, None]
        else:
            expected = future.by_group(lead, hours, beats.of_cells, len(beats.names))
        return HourlyDemand(engine.model, start, known_until, expected)

    return work
