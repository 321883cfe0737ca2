"""Notices a feed that runs but brings nothing that the model can use."""

from dataclasses import dataclass
from difflib import get_close_matches

import numpy as np

from nearcast.model.compiled.definition import Model
from nearcast.model.data.arrays import Bools
from nearcast.model.data.incidents import Incidents

WINDOWS = (20, 60, 200, 2000)
"""How many of the latest reports are looked at. A rare target needs the longer windows."""
_FEWEST_REPORTS = 10
_MANY_REPORTS = 200
# A feed may rightly bring many other types. So usable reports are missing only if so many were due in their time, and
# under this share of those came.
_LEAST_DUE = 12
_MOST_SHARE = 0.1
_NAMED = 3


@dataclass(frozen=True)
class FeedCheck:
    """`usable_share` is that of the latest reports. `problem` says what is wrong, if anything is."""

    usable_share: float | None
    problem: str | None


def check_feed(model: Model, latest: Incidents) -> FeedCheck:
    """`latest` are the standing reports that came last, in the order in which they came."""
    reports = model.screen(latest.standing())
    if not len(reports):
        return FeedCheck(None, None)
    type_indices = reports.type_indices_in(model.types)
    inside = model.grid.cell_of(reports.lon, reports.lat) >= 0
    usable = inside & (type_indices >= 0)
    share = float(usable[-_MANY_REPORTS:].mean())
    is_target = inside & (type_indices == model.types.index(model.target))
    seconds = model.end - model.start
    for size in WINDOWS:
        last = slice(-size, None)
        window = reports[last]
        if len(window) < _FEWEST_REPORTS:
            break
        never_any = not usable.any() and (len(model.types) > 1 or not inside.any() or len(reports) >= _MANY_REPORTS)
        if never_any or _are_missing(usable[last], window, len(model.history) / seconds):
            if 2 * inside[last].sum() < len(window):
                return FeedCheck(share, _outside(model, window[~inside[last]], len(window)))
            return FeedCheck(share, _unknown(model, window, "are of types that the model does not know"))
        renamed = (type_indices[last] < 0).mean() >= model.fit.incidents / len(model.history) / 2
        if renamed and _are_missing(is_target[last], window, model.fit.incidents / seconds):
            return FeedCheck(
                share, _unknown(model, window, f"are of unknown types, and {model.target} has all but stopped")
            )
    return FeedCheck(share, None)


def _are_missing(wanted: Bools, window: Incidents, usual_per_s: float) -> bool:
    """A few late reports do not stretch the time that the window is taken to cover."""
    first, last = np.quantile(window.time, [0.1, 0.9])
    due = usual_per_s * (last - first)
    return bool(due >= _LEAST_DUE and wanted.sum() <= _MOST_SHARE * min(due, len(window)))


def _outside(model: Model, outside: Incidents, among: int) -> str:
    lon, lat = model.grid.centres(np.array([len(model.grid) // 2]))
    return (
        f"{len(outside)} of the latest {among} reports lie outside the region. They are around longitude "
        f"{np.median(outside.lon):.2f} and latitude {np.median(outside.lat):.2f}, and the region is around "
        f"{lon[0]:.2f} and {lat[0]:.2f}. Check the region's name, and that the coordinates are not swapped."
    )


def _unknown(model: Model, window: Incidents, fault: str) -> str:
    counts = {name: count for name, count in window.type_counts().items() if name not in model.types}
    named = [
        f"{name!r} (nearest known: {get_close_matches(name, model.types, 1, 0)[0]!r})" for name in list(counts)[:_NAMED]
    ]
    return (
        f"{sum(counts.values())} of the latest {len(window)} reports {fault}. The commonest are {', '.join(named)}. "
        "Give the input a type_map, or fit the model with a type map."
    )
