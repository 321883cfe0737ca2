"""Finds the points at which a source puts the incidents whose place it does not know.

Such a point is a sample of the whole town, with its mix of types and its daily rhythm. A mall has its own.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import xlogy

from nearcast.model.compiled.guards import Finding
from nearcast.model.data.arrays import Bools, Floats, Ints
from nearcast.model.data.incidents import Incidents
from nearcast.model.data.phrases import Parameter
from nearcast.model.data.times import DAY, HOUR, to_local
from nearcast.model.fit.flaws.kinds import DUMP_POINT, new_finding, point
from nearcast.model.naming.addresses import block_of
from nearcast.model.scanning.daily import points_of

# A point is examined if it has this many incidents, and this share of all.
_LEAST_INCIDENTS = 30
_LEAST_SHARE = 0.001
# To be named for its mix, it needs this share, and this many times the count that one point in a hundred reaches.
_LEAST_SHARE_BY_MIX = 0.005
_TIMES_A_BUSY_POINT = 3
# A mix is the town's if it diverges by under this many nats for each incident, beyond what chance gives.
_MOST_DIVERGENCE = 0.03
# The town's mix tells nothing if one type has more than this share.
_MOST_OF_ONE_TYPE = 0.9
_BAND_S = 4 * HOUR
# A point is a geocoder's fall-back if it has this many streets, and the commonest has under this share.
_LEAST_STREETS = 20
_MOST_OF_ONE_STREET = 0.5
_LISTED = 3


def _is_like_the_rest(labels: Ints, own: Bools) -> bool:
    there, elsewhere = (np.bincount(labels[rows], minlength=labels.max() + 1) for rows in (own, ~own))
    expected = (elsewhere + 0.5) / (elsewhere + 0.5).sum() * there.sum()
    by_chance = (np.count_nonzero(expected > 1) - 1) / 2
    return bool(xlogy(there, there / expected).sum() - 2 * by_chance < _MOST_DIVERGENCE * there.sum())


def _streets_among(addresses: list[str | None]) -> int:
    """How many blocks the addresses name, or 1 if one of them stands for most."""
    blocks = [block for address in addresses if address and (block := block_of(address))]
    _, counts = np.unique(blocks, return_counts=True)
    return len(counts) if len(blocks) and counts.max() < _MOST_OF_ONE_STREET * len(blocks) else 1


def find_dump_points(
    incidents: Incidents, timezone: str, addresses: Sequence[str | None] | None = None
) -> tuple[Floats, list[Finding]]:
    """The points as longitude and latitude, and one finding if there are any. `addresses` has one for each incident."""
    points, point_of, counts = np.unique(points_of(incidents), return_inverse=True, return_counts=True)
    type_indices = incidents.rows["type_index"].astype(np.int64)
    bands = to_local(np.ascontiguousarray(incidents.time), timezone) % DAY // _BAND_S
    mixed = np.bincount(type_indices).max() <= _MOST_OF_ONE_TYPE * len(type_indices)
    busy = max(_TIMES_A_BUSY_POINT * np.quantile(counts, 0.99, method="lower"), _LEAST_SHARE_BY_MIX * len(incidents))
    found = []
    for number in np.flatnonzero(counts >= max(_LEAST_INCIDENTS, _LEAST_SHARE * len(incidents))):
        own = point_of == number
        streets = 0 if addresses is None else _streets_among([addresses[row] for row in np.flatnonzero(own).tolist()])
        if streets >= _LEAST_STREETS:
            found.append((counts[number], points[number], f"{streets:,} different addresses"))
        elif (
            mixed and counts[number] >= busy and _is_like_the_rest(type_indices, own) and _is_like_the_rest(bands, own)
        ):
            found.append((counts[number], points[number], "the whole area's mix of types and daily rhythm"))
    if not found:
        return np.zeros((0, 2)), []
    found.sort(key=lambda entry: -entry[0])
    share = sum(count for count, _, _ in found) / len(incidents)
    named = [f"{point(at.real, at.imag)} has {count:,} incidents, with {why}" for count, at, why in found[:_LISTED]]
    exclusion = Parameter("exclude_point", [point(at.real, at.imag) for _, at, _ in found])
    said = (
        f"{len(found)} point(s), with {share:.1%} of the incidents, may collect those whose place is unknown: "
        f"{'; '.join(named)}. Nothing was done, since a busy place can look the same. To leave them out, give "
    )
    return np.array([[at.real, at.imag] for _, at, _ in found]), [new_finding(DUMP_POINT, said, exclusion, ".")]
