"""Decides which held incidents an export proves to be gone by not having them.

An export may be a window by any date, may be filtered by type or area, may be cut short, and may be older than what is
held. So an incident is *missing* only if each of its dates lies inside the export's own range of that date. A missing
incident is *proved* absent only if the export is evidently complete all around it.
The other missing ones are *doubtful*.
"""

from dataclasses import dataclass, field

import numpy as np
import shapely

from nearcast.model.data.arrays import Bools, Ints, Rows
from nearcast.model.data.grid import local_metres
from nearcast.model.data.times import DAY
from nearcast.service.watch.evidence.export import ABSENT, NONE, Export, no_numbers
from nearcast.service.watch.evidence.holdings import Holdings

# "A few" missing incidents are this share of those held for the export's period, within these bounds.
_FEW_SHARE = 0.01
_FEW_AT_LEAST = 3
_FEW_AT_MOST = 50
# An export shows that it is complete by having at least this many of the held incidents for each one that it lacks.
# Among fewer, a filter that drops a tenth of the rows would often look like a deletion.
_SHARED_FOR_EACH_MISSING = 50
# The first rows of a window prove nothing, because a window by a date that was not read has a ragged start.
_EDGE_ROWS = 20
_LEAST_RAGGED_ROWS = 10
_NEIGHBOURS = 2
_TYPES_NAMED = 5


@dataclass(frozen=True, eq=False)
class Absences:
    proved: Ints = field(default_factory=no_numbers)
    doubtful: Ints = field(default_factory=no_numbers)
    reasons: tuple[str, ...] = ()


def absences(holdings: Holdings, export: Export, rows: Rows, is_cut: bool) -> Absences:
    """`rows` are the export's versions, without those that are dated too far ahead."""
    content = export.content
    is_mentioned = np.zeros(len(holdings.current), bool)
    is_mentioned[holdings.versions["incident"][holdings.unerased(content.versions)]] = True
    is_mentioned[content.unusable] = True
    standing = holdings.standing()
    lacking = standing[~is_mentioned[standing] & ~holdings.is_kept[standing]]
    # An export that is a little older may only lack the very latest rows. It proves nothing, but is worth a question.
    as_of, modified_ns = holdings.confirmed_as_of(lacking)
    may_be_newer = (as_of > content.as_of) | (modified_ns > export.modified_ns)
    is_newer = (as_of > content.as_of + DAY) | (may_be_newer & (holdings.late_until[lacking] > 0))
    lacking = lacking[~is_newer]
    may_be_newer = may_be_newer[~is_newer] | (holdings.late_until[lacking] >= content.as_of)

    shared = rows[holdings.stands(holdings.current[rows["incident"]])]
    if not len(lacking) or not len(shared):
        return Absences()
    is_missing = _inside_the_dates(holdings.versions[holdings.current[lacking]], shared, rows)
    missing = lacking[is_missing]
    if not len(missing):
        return Absences()
    gone = holdings.versions[holdings.current[missing]]

    everyone = np.ones(len(missing), bool)
    held_count = len(shared) + len(missing)
    is_filtered = _of_thin_types(gone, shared, len(holdings.types))
    doubts = {_lacks_types(gone[is_filtered], holdings.types): is_filtered}
    if is_cut:
        doubts = {"": everyone}
    elif len(missing) > np.clip(_FEW_SHARE * held_count, _FEW_AT_LEAST, _FEW_AT_MOST):
        too_many = f"It lacks {len(missing):,} of the {held_count:,} incidents that are held for its period."
        doubts = {f"{too_many} That is too many to withdraw without your word.": everyone} | doubts
    else:
        doubts |= {
            "It has too few of the held incidents to show that it is complete.": everyone
            * (len(shared) < _SHARED_FOR_EACH_MISSING * len(missing)),
            "Some of its rows have no readable id, and may be the missing ones.": everyone
            * (content.nameless_rows > 0),
            "It may have been made before an export that had the missing incidents.": may_be_newer[is_missing],
            "It may leave out the part of the region where the missing incidents lie.": _in_thin_areas(gone, rows),
            "It lacks the last rows of an earlier export, so it may be cut short.": _cut_off(
                holdings, missing, is_mentioned
            ),
            "An earlier export lacked them among many more, and still waits.": _asked_among_many(
                holdings, missing, is_mentioned
            ),
        }
    is_doubtful = np.logical_or.reduce(list(doubts.values()))
    # An agency may export each type or district to a file of its own. One such file says nothing about the others.
    is_of_this_series = np.isin(holdings.confirmed_by[missing], holdings.confirmed_by[shared["incident"]])
    reasons = tuple(reason for reason, applies in doubts.items() if reason and (applies & is_of_this_series).any())
    return Absences(missing[~is_doubtful], missing[is_doubtful & is_of_this_series], reasons)


def _dates_of(rows: Rows) -> list[Ints]:
    """Each date by which an export may have been chosen: a window's start, middle and end, and the report."""
    return [rows["time"] - rows["half_window_s"], rows["time"], rows["time"] + rows["half_window_s"], rows["reported"]]


def _inside_the_dates(lacking: Rows, shared: Rows, rows: Rows) -> Bools:
    """Which of the held rows that an export lacks lie inside its period by every date."""
    inside = np.ones(len(lacking), bool)
    ragged_starts = []
    for held, common, own in zip(_dates_of(lacking), _dates_of(shared), _dates_of(rows), strict=True):
        inside &= (held > own.min()) & (held < own.max())
        common = np.sort(common)
        start = _dense_from(held, common)
        left_behind = np.count_nonzero(held <= start)
        if left_behind > _FEW_AT_LEAST or (held < own.min()).any():
            first = int(np.searchsorted(common, start))
            inside &= held > common[min(first + _EDGE_ROWS, len(common)) - 1]
        is_ragged = common[0] < start and left_behind >= _LEAST_RAGGED_ROWS
        ragged_starts.append(start if is_ragged else None)
    if None not in ragged_starts:
        # No date explains where the export begins, so it was chosen by one that was not read. Rows thin out towards
        # such a start, and only the later half of the period is surely whole.
        dense = shared["time"][shared["time"] >= ragged_starts[1]]
        inside &= lacking["time"] > np.median(dense)
    return inside


def _dense_from(lacking: Ints, shared: Ints) -> int:
    """The date from which an export has the held rows at its usual rate. `shared` is in rising order.

    Its earliest row does not show that, because one late report or one mistyped year may lie long before the rest.
    """
    low, high = shared[len(shared) // 4], shared[3 * len(shared) // 4]
    in_middle = [np.count_nonzero((dates >= low) & (dates <= high)) for dates in (shared, lacking)]
    half_the_rate = in_middle[0] / sum(in_middle) / 2
    # For each shared row, how far the rows before it run ahead of half that rate. The start is the lowest point.
    shared_before = np.arange(len(shared))
    lead = shared_before - half_the_rate * (shared_before + np.searchsorted(np.sort(lacking), shared))
    return int(shared[np.argmin(lead)])


def _of_thin_types(gone: Rows, shared: Rows, type_count: int) -> Bools:
    """Which missing rows are of a type of which the export lacks as many as it has."""
    missing, present = (np.bincount(rows["type_index"], minlength=type_count) for rows in (gone, shared))
    return np.asarray((missing >= present)[gone["type_index"]])


def _lacks_types(gone: Rows, types: tuple[str, ...]) -> str:
    counts = np.bincount(gone["type_index"], minlength=len(types))
    named = [f"{types[i]} ({counts[i]:,})" for i in np.argsort(-counts, kind="stable")[:_TYPES_NAMED] if counts[i]]
    more = ", and others" if np.count_nonzero(counts) > _TYPES_NAMED else ""
    return f"It lacks all or most incidents of these types, so it may be filtered: {', '.join(named)}{more}."


def _in_thin_areas(gone: Rows, rows: Rows) -> Bools:
    """Which missing rows lie outside the export's own extent, or in a hole where their nearest rows are missing too.

    If several do, and they are at least half, then the export has an edge, and any of the others may lie beyond it.
    """
    rows = rows[~rows["retracted"]]
    if not len(rows):
        return np.ones(len(gone), bool)
    places = local_metres(*(np.concatenate([gone[name], rows[name]]) for name in ("lon", "lat")))
    extent = shapely.convex_hull(shapely.linestrings(np.vstack([places[len(gone) :], places[-1:]])))
    is_thin = ~shapely.intersects_xy(extent, *places[: len(gone)].T)
    for number, place in enumerate(places[: len(gone)]):
        distances = np.hypot(*(places - place).T)
        distances[number] = np.inf
        present = distances[len(gone) :]
        # No filter by area can keep one row at a point and leave out another.
        if present.min() > 0:
            reach = np.partition(present, min(_NEIGHBOURS, len(present)) - 1)[min(_NEIGHBOURS, len(present)) - 1]
            is_thin[number] |= distances[: len(gone)].min() < reach
    return np.asarray(is_thin | (is_thin.sum() >= max(2, len(gone) / 2)))


def _cut_off(holdings: Holdings, missing: Ints, is_mentioned: Bools) -> Bools:
    """Which missing incidents came after all of this export's rows, in the last export that had them."""
    cut_off = np.zeros(len(missing), bool)
    for number in set(holdings.confirmed_by[missing].tolist()) - {NONE}:
        tail = holdings.exports[number].content.tail
        last_mentioned = np.flatnonzero(is_mentioned[tail]).max(initial=-1)
        cut_off |= np.isin(missing, tail[last_mentioned + 1 :])
    return cut_off


def _asked_among_many(holdings: Holdings, missing: Ints, is_mentioned: Bools) -> Bools:
    """Which missing incidents belong to a large absence that still waits, unless this export has most of it back.

    A window that moves on would otherwise shrink such an absence until it looked like a few rows.
    """
    among_many = np.zeros(len(missing), bool)
    for number in set(holdings.asked_by[missing].tolist()) - {NONE}:
        effect = holdings.exports[number].effect
        asked = effect.asked[effect.asked_for == ABSENT]
        before = (one.number for one in reversed(holdings.exports[:number]) if one.effect.believed)
        is_carried_on = holdings.confirmed_by[missing] < next(before, NONE)
        if len(asked) and is_mentioned[asked].mean() < 0.5:
            among_many |= np.isin(missing, asked) & ((len(asked) > _FEW_AT_LEAST) | is_carried_on)
    return among_many
