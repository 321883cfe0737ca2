"""Periods as people label them, and as the whole numbers that the models count in."""

import re
from dataclasses import dataclass
from datetime import date
from typing import Literal

import numpy as np
import polars as pl

from nearcast.model.data.arrays import Ints
from nearcast.model.data.errors import NearcastError
from nearcast.model.data.times import DAY
from nearcast.service.lattice.choices import Span
from nearcast.service.reading.choices import DateOrder
from nearcast.service.reading.values.stamps import parse_day, plain, split_stamp, year_and_month
from nearcast.service.reading.values.time_columns import SPREADSHEET_EPOCH_S, number_scale

Unit = Literal["number", "quarter", "month", "day"]
_A_MONDAY = 4
_IN_A_YEAR = {"quarter": 4, "month": 12, "day": 365.25}


@dataclass(frozen=True)
class Timeline:
    """Period 0 is the `first` of its `unit` since 1970, and each is `step` units long."""

    unit: Unit
    first: int
    step: int = 1

    def label(self, period: int) -> str:
        at = self.first + period * self.step
        if self.unit == "quarter":
            return f"{1970 + at // 4}-Q{at % 4 + 1}"
        return str(at if self.unit == "number" else np.datetime64(at, "M" if self.unit == "month" else "D"))

    @property
    def season(self) -> float | None:
        """The periods in a year, or for days in a week."""
        if self.unit == "number":
            return None
        return 7 if (self.unit, self.step) == ("day", 1) else _IN_A_YEAR[self.unit] / self.step


def _coarse(label: str) -> tuple[Unit, int] | None:
    text = plain(label).removesuffix(".0")
    if match := re.fullmatch(r"(\d{4})[- ]?w(\d\d?)", text):
        try:
            return "day", (date.fromisocalendar(int(match[1]), int(match[2]), 1) - date(1970, 1, 1)).days
        except ValueError:
            raise NearcastError(
                f"There is no ISO week {label!r}. If your weeks are numbered otherwise, give each one's first day."
            ) from None
    if match := re.fullmatch(r"(?P<y>\d{4})[- ]?q(?P<n>[1-4])", text) or re.fullmatch(
        r"q(?P<n>[1-4])[- ]?(?P<y>\d{4})", text
    ):
        return "quarter", 4 * (int(match["y"]) - 1970) + int(match["n"]) - 1
    for form in (
        r"(?P<y>(19|20)\d\d)[-/. m]?(?P<m>\d\d)",
        r"(?P<y>\d{4})[-/. m](?P<m>\d|[a-z]{3,})",
        r"(?P<m>\d\d?)[-/. ](?P<y>\d{4})",
        r"(?P<m>[a-z]{3,})[-/. ]+(?P<y>\d\d|\d{4})",
    ):
        if match := re.fullmatch(form, text):
            year, month = year_and_month(match["y"], match["m"])
            if 1 <= month <= 12:
                return "month", 12 * (year - 1970) + month - 1
    return ("number", int(text)) if re.fullmatch(r"-?\d{1,7}", text) else None


def _dated(labels: list[str]) -> tuple[Unit, Ints] | None:
    """Of the orders that read every date, the one that spaces them most evenly. Dates a month apart are months."""
    days = [parse_day(split_stamp(label)[0], {}) for label in labels]
    found = []
    for order in DateOrder:
        if all(day and order in day.readings for day in days):
            dates = np.array([day.readings[order] for day in days if day], "datetime64[D]")
            months = dates.astype("datetime64[M]")
            monthly = len(dates) > 1 and any(
                len(set(into.tolist())) == 1 for into in (dates - months, (months + 1) - dates)
            )
            unit: Unit = "month" if monthly else "day"
            numbers = (months if monthly else dates).astype(np.int64)
            found.append((int(np.ptp(numbers)) // max(int(np.gcd.reduce(numbers - numbers[0])), 1), unit, numbers))
    best = [entry for entry in found if entry[0] == min(span for span, *_ in found)]
    if any(not np.array_equal(numbers, best[0][2]) for *_, numbers in best):
        raise NearcastError(
            f"Periods such as {labels[-1]!r} could be day first or month first. Write them as 2016-01-31."
        )
    return best[0][1:] if best else None


def parse_periods(labels: list[str], source: object) -> tuple[Unit, Ints]:
    """The unit of distinct labels, and each one's number of that unit since 1970."""
    if all(map(str.isdecimal, labels)) and number_scale(pl.Series(labels)) == DAY and max(map(len, labels)) == 5:
        labels = [str(np.datetime64(int(label) - SPREADSHEET_EPOCH_S // DAY, "D")) for label in labels]
    if (dated := _dated(labels)) is not None:
        return dated
    parsed = [_coarse(label) for label in labels]
    kinds = [
        entry[0] if entry else "date" if parse_day(label, {}) else None
        for entry, label in zip(parsed, labels, strict=True)
    ]
    usual = max(kinds, key=kinds.count)
    if odd := [label for label, kind in zip(labels, kinds, strict=True) if kind != usual or kind in (None, "date")]:
        raise NearcastError(
            f"The period {odd[0]!r} in {source} cannot be put in order with the others. Write them all as one of "
            "2016-01, 2016-01-31, 2016-W05, 2016-Q1, or a whole number."
        )
    entries = [entry for entry in parsed if entry]
    return entries[0][0], np.array([number for _, number in entries], np.int64)


def whole_periods(local_days: Ints, span: Span, first_day: int, end_day: int) -> tuple[Timeline, int, Ints]:
    """The periods that lie whole from `first_day` up to `end_day`, their number, and each day's among them."""
    days = np.concatenate([[first_day - 1, end_day], local_days])
    step = 7 if span is Span.WEEK else 1
    numbers = (
        days.astype("datetime64[D]").astype("datetime64[M]").astype(np.int64)
        if span is Span.MONTH
        else (days - _A_MONDAY) // step
    )
    first = int(numbers[0]) + 1
    timeline = Timeline("month", first) if span is Span.MONTH else Timeline("day", first * step + _A_MONDAY, step)
    return timeline, max(int(numbers[1]) - first, 0), numbers[2:] - first
