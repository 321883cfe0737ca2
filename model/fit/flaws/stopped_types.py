"""Finds the types that stop while the other records go on, as they do when a system renames them."""

import numpy as np
from scipy.special import xlogy

from nearcast.model.compiled.guards import Finding
from nearcast.model.data.arrays import Ints, uniform_from
from nearcast.model.data.incidents import Incidents
from nearcast.model.data.phrases import Parameter, Phrase
from nearcast.model.data.times import DAY
from nearcast.model.fit.flaws.kinds import TYPE_STOPPED, local_date, new_finding

# A type has stopped if its share of the records falls under this part of what it was, by this many nats.
_LEFT = 0.1
_EVIDENCE_NATS = 20
_LEAST_INCIDENTS = 20
# Some types are entered days late.
_LEAST_SILENCE_S = 7 * DAY
# A type that starts within this time of the stop may have taken its place.
_ABOUT_THEN_S = 21 * DAY
# With no successor, a stop is named only for the target and for types with this share of the records.
_WORTH_NAMING = 0.02
_LISTED = 5
_TARGET_STOPPED = Phrase("Its forecasts will be far too low if it still happens.")


def _stop(positions: Ints, total: int) -> int | None:
    """The position among all records after which a type has stopped, given the positions of its own, or None."""
    before = np.arange(1, len(positions) + 1)
    after = len(positions) - before
    share_before = (positions + 1) / total
    share_after = np.maximum(1 - share_before, 1 / total)
    evidence = xlogy(before, before / len(positions) / share_before) + xlogy(
        after, after / len(positions) / share_after
    )
    evidence[after / share_after > _LEFT * before / share_before] = 0
    evidence[before < _LEAST_INCIDENTS] = 0
    return int(positions[evidence.argmax()]) if evidence.max() >= _EVIDENCE_NATS else None


def find_stopped_types(incidents: Incidents, target: str, timezone: str) -> list[Finding]:
    # A file of dates may list each day's incidents by type, so ties are shuffled.
    incidents = incidents[np.lexsort((uniform_from(incidents.rows["key"]), incidents.time))]
    total = len(incidents)
    latest_stop = incidents.time[-1] - _LEAST_SILENCE_S
    stops = {}
    starts = {}
    for name, count in incidents.type_counts().items():
        if count < _LEAST_INCIDENTS:
            break
        positions = np.flatnonzero(incidents.rows["type_index"] == incidents.types.index(name))
        if (stop := _stop(positions, total)) is not None and incidents.time[stop] < latest_stop:
            stops[name] = int(incidents.time[stop]), count
        # A start is a stop with time running backwards.
        if (start := _stop(total - 1 - positions[::-1], total)) is not None:
            starts[name] = int(incidents.time[total - 1 - start])
    findings = []
    for name, (time, count) in sorted(stops.items(), key=lambda item: item[0] != target):
        successors = [other for other, begun in starts.items() if other != name and abs(begun - time) <= _ABOUT_THEN_S]
        said = f"The type {name!r} all but stops after {local_date(time, timezone)}"
        if successors:
            said += f", and {' and '.join(map(repr, successors[:_LISTED]))} starts about then. Nothing was done. "
            remedy = Phrase("If they are one thing, join them with ", Parameter("type_map"), ".")
        elif name == target or count >= _WORTH_NAMING * total:
            said += ", while other types go on. Nothing was done. "
            remedy = _TARGET_STOPPED if name == target else Phrase("See ", Parameter("exclude_type"), ".")
        else:
            continue
        findings.append(new_finding(TYPE_STOPPED, said, remedy))
    return findings[:_LISTED]
