"""Draws a shift's places from a longer list, and in a trial pairs them and draws their arms."""

import numpy as np
import shapely

from nearcast.model.data.arrays import Bools, Floats, Ints, Rows

RING_M = 150
"""The width of the ring round a place, to which incidents may move. In a trial, no two rings meet."""
_STREET_REACH_M = 30
_ROUGH_M = 4  # distances are measured between outlines that are simplified by this, which is several times as fast


def chances_of(risks: Floats, count: int) -> Floats:
    """Chances that sum to `count`, and are in proportion to the risks until they reach one."""
    if count >= len(risks):
        return np.ones(len(risks))
    risks = np.maximum(risks, 1e-300)
    falling = np.sort(risks)[::-1]
    scales = (count - np.arange(count)) / np.cumsum(falling[::-1])[::-1][:count]
    return np.asarray(np.minimum(risks * scales[np.argmax(scales * falling[:count] <= 1)], 1))


def drawn_order(risks: Floats, count: int, drawn_from: int, rng: np.random.Generator) -> Ints:
    """An order of some ranked places, whose first `count` are a Pareto sample of the best `drawn_from`.

    The others follow by rank. They stand in for any that a cap or a neighbour rules out.
    """
    chances = chances_of(risks[:drawn_from], count)
    uniform = rng.random(len(chances))
    keys = uniform / (1 - uniform) * (1 - chances) / chances
    return np.append(np.argsort(keys, kind="stable"), np.arange(len(chances), len(risks)))


def reaches_of(shapes: Rows) -> Floats:
    """How far from each shape an incident may be, and still be at its place. A street's line has no width."""
    return np.where(shapely.get_dimensions(shapes) < 2, _STREET_REACH_M, 0.0)


def too_close(shapes_m: Rows) -> list[Ints]:
    """For each shape, those whose rings would meet its own. That includes itself."""
    rough = shapely.simplify(shapes_m, _ROUGH_M)
    one, other = shapely.STRtree(rough).query(rough, "dwithin", 2 * (RING_M + _ROUGH_M + reaches_of(shapes_m)))
    return np.split(other, np.searchsorted(one, np.arange(1, len(shapes_m))))


def take(order: Ints, count: int, is_barred: Bools, neighbours: list[Ints] | None) -> Ints:
    """The first `count` places of an order that are not barred. Each bars its `neighbours`, in `is_barred` itself."""
    if neighbours is None:
        return order[~is_barred[order]][:count]
    taken: list[int] = []
    for place in order.tolist():
        if len(taken) < count and not is_barred[place]:
            taken.append(place)
            is_barred[neighbours[place]] = True
    return np.array(taken, np.int64)


def paired(places: Ints, risks: Floats) -> Ints:
    """Rows of two places that are next to each other in risk. Of an odd number, the least risky is left out."""
    falling = places[np.argsort(-risks[places], kind="stable")]
    return falling[: len(falling) // 2 * 2].reshape(-1, 2)


def draw_arms(pairs: Ints, rng: np.random.Generator) -> Ints:
    """Each pair with the place to visit first and the control second, by a fair coin."""
    return np.where(rng.random(len(pairs))[:, None] < 0.5, pairs, pairs[:, ::-1])
