"""Parses one date or one time of day. A column has few distinct ones, so this need not be quick."""

import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date, datetime

from nearcast.model.data.times import DAY, HOUR, zone_named
from nearcast.service.reading.choices import DateOrder

# English, Spanish, Catalan, Portuguese, French, Italian, German and Dutch, without accents.
_MONTHS = (
    "january enero gener janeiro janvier gennaio januar januari",
    "february febrero febrer fevereiro fevrier febbraio februar februari",
    "march marzo marc marco mars marz maart mrt",
    "april abril avril aprile",
    "may mayo maig maio mai maggio mei",
    "june junio juny junho juin giugno juni",
    "july julio juliol julho juillet luglio juli",
    "august agosto agost aout augustus",
    "september septiembre setembre setembro septembre settembre",
    "october octubre outubro octobre ottobre oktober",
    "november noviembre novembre novembro",
    "december diciembre desembre dezembro decembre dicembre dezember",
)
_FILLER = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? *|(?<=\d)(st|nd|rd|th)\b|\b(de|of|at)\b|[,@]")
_DATE = re.compile(
    r"(\d{1,4}|[a-z]{3,})(?:[-/. 年]+|(?<=\d)(?=[a-z]))(\d{1,2}|[a-z]{3,})(?:[-/. 月]+|(?<=[a-z]))(\d{4}|"
    r"\d{1,2})[日.]?(?:[t ]+(.*))?"
)
_COMPACT = re.compile(r"((?:19|20|21)\d\d)(\d\d)(\d\d)(?:\.0+|[t ]*(\d{4}.*)|[t ]*)")
_COARSE = re.compile(
    r"(19|20)\d\d([-/. m]*(0?[1-9]|1[0-2]|[a-z]{3,}|q[1-4]))?|(0?[1-9]|1[0-2])[-/. ](19|20)\d\d|"
    r"(\D{3,}?)[-/. ]+\d\d(\d\d)?"
)
_CLOCK = re.compile(
    r"(?:(\d{1,2})(?:[:.h](\d\d)(?:[:.](\d\d))?(?:[.,]\d+)?)?|(\d\d)(\d\d)(\d\d)?(?:\.\d+)?) *(?:uhr|hrs?|h)?"
    r" *(?:([ap])\.? ?m?\.?(?![a-z]))? *(?:(?:utc|gmt)?([+-])(\d{1,2}):?(\d\d)?(?: *\[.*\]| [a-z]{3,5})?|([a-z]{1,5}))?"
)
_EPOCH = date(1970, 1, 1).toordinal()


@dataclass(frozen=True)
class Clock:
    """`offset` is that from UTC, where the text gives one."""

    seconds: int
    offset: int | None = None


@dataclass(frozen=True)
class Day:
    """The days since 1970 under each order that the text allows, and any time of day that came with it."""

    readings: Mapping[DateOrder, int]
    clock: Clock | None = None
    short_year: bool = False

    @property
    def settled(self) -> bool:
        return len(self.readings) == len(DateOrder) and len(set(self.readings.values())) == 1


def plain(text: str) -> str:
    """In lower case, without accents, and with one kind of digit, space and dash."""
    if not text.isascii():
        text = "".join(c for c in unicodedata.normalize("NFKD", text) if unicodedata.category(c) not in ("Mn", "Cf"))
        text = re.sub("[\u2010-\u2015\u2212]", "-", text)
    return " ".join(text.lower().split())


def zone_abbreviations(timezone: str) -> dict[str, int]:
    """CST means one thing in Chicago and another in Shanghai, so only the zone's own are known."""
    seasons = [datetime(2020, month, 1, tzinfo=zone_named(timezone)) for month in (1, 7)]
    own = {
        (at.tzname() or "").lower(): int(offset.total_seconds())
        for at in seasons
        if (offset := at.utcoffset()) is not None
    }
    return own | {"z": 0, "utc": 0, "gmt": 0}


def parse_clock(text: str, abbreviations: Mapping[str, int]) -> Clock | None:
    if not (match := _CLOCK.fullmatch(plain(text))):
        return None
    hour, minute, second = (int(match[n] or match[n + 3] or 0) for n in (1, 2, 3))
    half = match[7]
    sign = match[8]
    zone = match[11]
    if half:
        if hour > 12 and half == "a":
            return None
        hour = hour % 12 + 12 * (half == "p") if hour < 24 else 99
    seconds = hour * HOUR + minute * 60 + min(second, 59)
    offset = abbreviations.get(zone) if zone else None
    if sign:
        offset = int(f"{sign}1") * (int(match[9]) * HOUR + int(match[10] or 0) * 60)
    valid = minute < 60 and second <= 60 and seconds <= DAY and abs(offset or 0) <= 14 * HOUR
    return Clock(seconds, offset) if valid and (offset is not None or not zone) else None


def month_number(word: str) -> int:
    """From a name or its first letters, or 0."""
    fitting = [n for n, names in enumerate(_MONTHS, 1) if any(name.startswith(word) for name in names.split())]
    return fitting[0] if len(fitting) == 1 else 0


def year_and_month(year: str, month: str) -> tuple[int, int]:
    """The year may have two digits, and the month may be a name."""
    century = 0 if len(year) == 4 else 1900 if int(year) > 70 else 2000
    return century + int(year), int(month) if month.isdigit() else month_number(month)


def _days(year: str, month: str, day: str) -> int | None:
    if len(year) not in (2, 4) or len(day) > 2 or not (year.isdigit() and day.isdigit()):
        return None
    try:
        return date(*year_and_month(year, month), int(day)).toordinal() - _EPOCH
    except ValueError:
        return None


def parse_day(text: str, abbreviations: Mapping[str, int]) -> Day | None:
    text = re.sub(r"(?<=\d)(t| -)$", "", " ".join(_FILLER.sub(" ", plain(text)).split()))
    if not (match := _COMPACT.fullmatch(text) or _DATE.fullmatch(text)):
        return None
    first, second, third, rest = match.groups()
    clock = parse_clock(rest, abbreviations) if rest else None
    orders = {
        DateOrder.DAY_FIRST: _days(third, second, first),
        DateOrder.MONTH_FIRST: _days(third, first, second),
        DateOrder.YEAR_FIRST: _days(first, second, third),
    }
    readings = {order: days for order, days in orders.items() if days is not None}
    if not readings or (rest and clock is None):
        return None
    short_year = max(len(part) for part in (first, second, third) if part.isdigit()) < 4
    # A year of four digits in front, or a month's name with such a year, leaves nothing to choose.
    if not short_year and (len(first) == 4 or not (first + second).isdigit()):
        readings = dict.fromkeys(DateOrder, next(iter(readings.values())))
    return Day(readings, clock, short_year)


def split_stamp(text: str) -> tuple[str, str | None]:
    """The time of day begins two characters before the first colon."""
    at = text.find(":")
    return (text, None) if at < 0 else (text[: max(at - 2, 0)], text[max(at - 2, 0) :])


def is_coarse(text: str) -> bool:
    """Whether it gives a month, a quarter or a year alone."""
    match = _COARSE.fullmatch(plain(text))
    return bool(match and (not match[6] or month_number(match[6].strip("."))))
