"""The incidents that stand after a series of exports, and what those exports leave open."""

from collections.abc import Sequence

import numpy as np

from nearcast.model.data.arrays import Bools, Ints, Rows
from nearcast.service.watch.evidence.export import ABSENT, NONE, Decision, Export, State, no_numbers

VERSION = np.dtype(
    [
        ("incident", "<i8"),
        ("time", "<i8"),
        ("lon", "<f8"),
        ("lat", "<f8"),
        ("type_index", "<i4"),
        ("discovered", "?"),
        ("retracted", "?"),
        ("revision", "<i8"),
        ("reported", "<i8"),
        ("half_window_s", "<i4"),
    ]
)
"""One thing that an export said about an incident. An erased version has the incident `NONE`."""


class Holdings:
    """The sum of the effects of `exports`, over the table of all `versions`.

    The arrays have an entry for each incident. `current` is its version, or `NONE` or `ABSENT`. `confirmed_by` is the
    freshest export that had it. `asked_by` is the export that waits for a person's word on it, and `asked_for` is
    what that export would make of it. `is_kept` says that a person refused to withdraw it.

    `late_until` is set for an incident that first came after the exports had passed its time of report. It is how far
    they had come by then. An export that reaches no further may have been made before the incident was entered.
    """

    def __init__(self, versions: Rows, types: Sequence[str], incident_count: int) -> None:
        self.exports: list[Export] = []
        self.aside = no_numbers()
        self.reached = 0
        """The latest time of report in any export that was believed."""
        self.current = no_numbers()
        self.confirmed_by = no_numbers()
        self.asked_by = no_numbers()
        self.asked_for = no_numbers()
        self.late_until = no_numbers()
        self.is_kept = np.zeros(0, bool)
        self.was_current = np.zeros(0, bool)
        """For each version, whether it has ever been its incident's current one."""
        self.is_declined = np.zeros(0, bool)
        """For each version, whether a person refused it."""
        self.grow(versions, types, incident_count)

    def grow(self, versions: Rows, types: Sequence[str], incident_count: int) -> None:
        """Make room for the versions and incidents that have been added to the end of the tables."""
        self.versions = versions
        self.types = tuple(types)
        self.is_known = np.zeros(incident_count, bool)
        """False for an incident that was erased."""
        self.is_known[versions["incident"][versions["incident"] != NONE]] = True
        self.current = _padded(self.current, incident_count, NONE)
        self.confirmed_by = _padded(self.confirmed_by, incident_count, NONE)
        self.asked_by = _padded(self.asked_by, incident_count, NONE)
        self.asked_for = _padded(self.asked_for, incident_count, NONE)
        self.late_until = _padded(self.late_until, incident_count, 0)
        self.is_kept = _padded(self.is_kept, incident_count, False)
        self.was_current = _padded(self.was_current, len(versions), False)
        self.is_declined = _padded(self.is_declined, len(versions), False)

    def standing(self) -> Ints:
        """The incidents that are held and not withdrawn."""
        return np.flatnonzero(self.stands(self.current))

    def stands(self, versions: Ints) -> Bools:
        """Whether each of these is a version that says that its incident happened."""
        stands = versions >= 0
        stands[stands] = ~self.versions["retracted"][versions[stands]]
        return stands

    def unerased(self, versions: Ints) -> Ints:
        return np.asarray(versions[self.versions["incident"][versions] != NONE])

    def confirmed_as_of(self, incidents: Ints) -> tuple[Ints, Ints]:
        """For each incident, the `as_of` and the time of writing of the freshest export that had it, or zeros."""
        freshness = [(export.content.as_of, export.modified_ns) for export in self.exports]
        # The row of zeros comes last, where the number `NONE` finds it.
        as_of, modified_ns = np.array([*freshness, (0, 0)], np.int64)[self.confirmed_by[incidents]].T
        return as_of, modified_ns

    def apply(self, export: Export) -> None:
        """Add the next export, with the effect that it carries."""
        effect = export.effect
        if effect.believed:
            self._confirm(export)
        for incidents in (effect.changed, effect.declined):
            self.asked_by[incidents] = NONE
        known = self.is_known[effect.changed]
        self.current[effect.changed[known]] = effect.changed_to[known]
        self.was_current[effect.changed_to[effect.changed_to >= 0]] = True
        known = self.is_known[effect.asked]
        self.asked_by[effect.asked[known]] = export.number
        self.asked_for[effect.asked[known]] = effect.asked_for[known]
        self.is_kept[effect.declined[effect.declined_for == ABSENT]] = True
        self.is_declined[effect.declined_for[effect.declined_for >= 0]] = True
        if export.takes_part:
            self.aside = self.unerased(effect.aside)
        self.exports.append(export)

    def waiting_on(self, export: Export) -> Ints:
        """The incidents on which an export still waits for a person's word. A later export may have settled some."""
        return np.flatnonzero(self.asked_by == export.number)

    def states(self) -> list[State]:
        asking = set(np.unique(self.asked_by).tolist())
        last_whole = max((one.number for one in self.exports if one.effect.believed and not one.effect.cut), default=-1)
        return [_state_of(export, export.number in asking, last_whole) for export in self.exports]

    def _confirm(self, export: Export) -> None:
        rows = self.versions[self.unerased(export.content.versions)]
        incidents = rows["incident"]
        as_of = export.content.as_of
        is_late = (self.confirmed_by[incidents] == NONE) & (rows["reported"] < self.reached)
        self.reached = max(self.reached, as_of)
        self.late_until[incidents[is_late]] = self.reached
        confirmed = incidents[self.confirmed_as_of(incidents)[0] <= as_of]
        self.confirmed_by[confirmed] = export.number
        for number in set(self.asked_by[confirmed].tolist()) - {NONE}:
            # An export that disagreed with all that was held is refuted by one that agrees, and its new rows go too.
            if not self.exports[number].effect.believed:
                asked = self.waiting_on(self.exports[number])
                held = asked[self.current[asked] != NONE]
                if 2 * np.count_nonzero(np.isin(held, confirmed)) > len(held):
                    self.asked_by[asked] = NONE
        self.asked_by[confirmed] = NONE
        self.is_kept[confirmed] = False


def _state_of(export: Export, is_asking: bool, last_whole: int) -> State:
    if export.decision is Decision.UNDO:
        return State.UNDONE
    if not export.takes_part:
        return State.REFUSED if export.refusal else State.REPEATED
    if is_asking or (export.effect.cut and export.decision is None and export.number > last_whole):
        return State.WAITING
    return State.APPLIED if export.effect.believed and export.decision is not Decision.REFUSE else State.REFUSED


def _padded(values: Rows, size: int, fill: int) -> Rows:
    return np.concatenate([values, np.full(size - len(values), fill, values.dtype)])
