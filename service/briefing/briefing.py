"""A list of places for a shift, with the sentences that say what it is worth."""

import math
from dataclasses import dataclass
from datetime import datetime

from nearcast.model.data.areas import Areas
from nearcast.model.data.times import DAY, HOUR, zone_named
from nearcast.model.evaluate.track_record import TrackRecord
from nearcast.service.workflows.shift_list import ShiftList

CAUTION = (
    "This forecasts recorded incidents at places, with whatever bias went into recording them. It says nothing about "
    "any person, and being at a listed place is no ground for suspicion."
)


def figures(value: float) -> str:
    """Two significant digits, with no exponent, so that a small number never shows as zero."""
    decimals = max(0, 1 - math.floor(math.log10(value))) if value > 0 else 0
    return f"{value:,.{decimals}f}"


def percent(share: float) -> str:
    """A chance under one is never shown as certain."""
    return "over 99%" if 0.99 < share < 1 else f"{figures(100 * share)}%"


@dataclass(frozen=True, eq=False)
class Briefing:
    """`record` is None where there were too few incidents for a trial."""

    listed: ShiftList
    beats: Areas
    record: TrackRecord | None

    @property
    def title(self) -> str:
        rules = self.listed.rules
        count = int(rules.section_lengths.max())
        places = "likeliest place" if count == 1 else f"{count:,} likeliest places"
        return f"{self.listed.model.target.capitalize()}: the {places}" + " in each beat" * (rules.per_beat is not None)

    @property
    def period(self) -> str:
        listed = self.listed
        zone = zone_named(listed.model.calendar.timezone)
        start = datetime.fromtimestamp(listed.start, zone)
        end = datetime.fromtimestamp(listed.start + listed.hours * HOUR, zone)
        end_day = "" if end.date() == start.date() else f"{end:%a} {end.day} {end:%b}, "
        return f"{start:%a} {start.day} {start:%b %Y, %H:%M} to {end_day}{end:%H:%M %Z}"

    def worth(self) -> list[str]:
        """What to expect in the listed places, and how such lists did lately."""
        listed = self.listed
        grid = listed.model.grid
        # Overlapping beats may list one cell twice.
        places = listed.table.unique("cell", maintain_order=True)
        expected = float(places["expected"].sum())
        return [
            f"Expect {figures(expected)} incidents in these places in all: the chance of any is "
            f"{percent(-math.expm1(-expected))}.",
            f"That is {percent(expected / listed.expected_total)} of the {figures(listed.expected_total)} expected "
            f"in the whole area, on {percent(len(places) / len(grid))} of its ground. Each place is a square "
            f"of {grid.cell_m:g} m.",
            *["No place reaches into an exclusion area."] * listed.rules.ground.has_exclusions,
            *self._lately(),
        ]

    def _lately(self) -> list[str]:
        record = self.record
        if record is None or not record.incidents:
            return ["There are too few recent incidents to try such a list on."]
        if record.hits == record.counts_hits:
            judgement = "That is too close to say which list is better."
        elif record.beyond_chance:
            judgement = (
                f"{'The model' if record.hits > record.counts_hits else 'Plain counts'} did better, beyond chance."
            )
        else:
            judgement = "That difference is within chance."
        rules = self.listed.rules
        by_the_same_rules = "by the same rules " * (rules.per_beat is not None or rules.ground.has_exclusions)
        sentences = [
            f"Over the last {(record.end - record.start) / DAY:.0f} days of records, lists like this one caught "
            f"{record.hits:,} of {record.incidents:,} incidents. Listing the places with the most past incidents "
            f"{by_the_same_rules}caught {record.counts_hits:,}. {judgement}"
        ]
        if record.in_sample:
            sentences.append("The model was fitted on some of those days, which flatters it a little.")
        return sentences
