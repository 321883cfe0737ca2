"""A list of places for a shift, with the sentences that say what it is worth."""

import math
from dataclasses import dataclass
from datetime import datetime

from nearcast.model.data.areas import Areas
from nearcast.model.data.times import DAY, HOUR, zone_named
from nearcast.model.evaluate.track_record import TrackRecord
from nearcast.service.workflows.listing import Listing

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

    listing: Listing
    streets: Areas
    beats: Areas
    record: TrackRecord | None

    @property
    def title(self) -> str:
        count = len(self.listing.table)
        return f"{self.listing.model.target.capitalize()}: the {count} likeliest place{'s' * (count != 1)}"

    @property
    def period(self) -> str:
        listing = self.listing
        zone = zone_named(listing.model.calendar.timezone)
        start = datetime.fromtimestamp(listing.start, zone)
        end = datetime.fromtimestamp(listing.start + listing.hours * HOUR, zone)
        end_day = "" if end.date() == start.date() else f"{end:%a} {end.day} {end:%b}, "
        return f"{start:%a} {start.day} {start:%b %Y, %H:%M} to {end_day}{end:%H:%M %Z}"

    def worth(self) -> list[str]:
        """What to expect in the listed places, and how such lists did lately."""
        listing = self.listing
        grid = listing.model.grid
        expected = float(listing.table["expected"].sum())
        return [
            f"Expect {figures(expected)} incidents in these places in all: the chance of any is "
            f"{percent(-math.expm1(-expected))}.",
            f"That is {percent(expected / listing.expected_total)} of the {figures(listing.expected_total)} expected "
            f"in the whole area, on {percent(len(listing.table) / len(grid))} of its ground. Each place is a square "
            f"of {grid.cell_m:g} m.",
            *self._lately(),
        ]

    def _lately(self) -> list[str]:
        record = self.record
        if record is None or not record.incidents:
            return ["There are too few recent incidents to try such a list on."]
        if record.hits == record.counts_hits:
            judgement = "They are level."
        elif record.beyond_chance:
            judgement = (
                f"{'The model' if record.hits > record.counts_hits else 'Plain counts'} did better, beyond chance."
            )
        else:
            judgement = "That difference is within chance."
        sentences = [
            f"Over the last {(record.end - record.start) / DAY:.0f} days of records, lists like this one caught "
            f"{record.hits:,} of {record.incidents:,} incidents. Listing the places with the most past incidents "
            f"caught {record.counts_hits:,}. {judgement}"
        ]
        if record.in_sample:
            sentences.append("The model was fitted on some of those days, which flatters it a little.")
        return sentences
