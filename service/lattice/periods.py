"""Periods as people label them, and as the whole numbers that the models count in."""

import re
from dataclasses import dataclass
from datetime import date
from typing import Literal

import numpy as np
import polars as pl

from nearcast.model.data.arrays import Ints, Rows
from nearcast.model.data.errors import NearcastError
from nearcast.model.data.times import DAY
from nearcast.service.lattice.choices import Span
from nearcast.service.reading.choices import DateOrder
from nearcast.service.reading.values.stamps import parse_day, plain, split_stamp, year_and_month
from nearcast.service.reading.values.time_columns import SPREADSHEET_EPOCH_S, number_scale

Unit = Literal["number", "quarter", "month", "day"]
_A_MONDAY = 4  # 5 January 1970, in days since the epoch
_IN_A_YEAR = {"quarter": 4, "month": 12, "day": 365.25}
_SPREADSHEET_DAY_DIGITS = 5
_QUARTER_FORMS = (r"(?P<y>\d{4})[- ]?q(?P<n>[1-4])", r"q(?P<n>[1-4])[- ]?(?P<y>\d{4})")
_MONTH_FORMS = (
    r"(?P<y>(19|20)\d\d)[-/. m]?(?P<m>\d\d)",  # 2016-01, 201601
    r"(?P<y>\d{4})[-/. m](?P<m>\d|[a-z]{3,})",  # 2016-1, 2016 jan
    r"(?P<m>\d\d?)[-/. ](?P<y>\d{4})",  # 1/2016
    r"(?P<m>[a-z]{3,})[-/. ]+(?P<y>\d\d|\d{4})",  # jan-16
)


@dataclass(frozen=True)
class Timeline:
    """Evenly spaced periods, numbered from zero.

    Period 0 begins `first` units after the start of 1970, and each period is `step` units long. With the unit
    "number", `first` is simply the label of period 0.
    """

    unit: Unit
    first: int
    step: int = 1

    def label(self, period: int) -> str:
        """The period as text, such as 2016-Q1, 2016-01, 2016-01-31 or 7."""
        at = self.first + period * self.step
        if self.unit == "quarter":
            return f"{1970 + at // 4}-Q{at % 4 + 1}"
        return str(at if self.unit == "number" else np.datetime64(at, "M" if self.unit == "month" else "D"))

    @property
    def season(self) -> float | None:
        """The periods in a year, or in a week if they are single days. Plain numbers have no season."""
        if self.unit == "number":
            return None
        return 7 if (self.unit, self.step) == ("day", 1) else _IN_A_YEAR[self.unit] / self.step


def _coarse(label: str) -> tuple[Unit, int] | None:
    """The unit and number of a label that is an ISO week, a quarter, a month or a whole number, or else None.

    A week is given as the day of its Monday.
    """
    text = plain(label).removesuffix(".0")
    if match := re.fullmatch(r"(\d{4})[- ]?w(\d\d?)", text):
        try:
            return "day", (date.fromisocalendar(int(match[1]), int(match[2]), 1) - date(1970, 1, 1)).days
        except ValueError:
            raise NearcastError(
                f"There is no ISO week {label!r}. If your weeks are numbered otherwise, give each one's first day."
            ) from None
    for form in _QUARTER_FORMS:
        if match := re.fullmatch(form, text):
            return "quarter", 4 * (int(match["y"]) - 1970) + int(match["n"]) - 1
    for form in _MONTH_FORMS:
        if match := re.fullmatch(form, text):
            year, month = year_and_month(match["y"], match["m"])
            if 1 <= month <= 12:
                return "month", 12 * (year - 1970) + month - 1
    return ("number", int(text)) if re.fullmatch(r"-?\d{1,7}", text) else None


def _in_days_or_months(dates: Rows) -> tuple[Unit, Ints]:
    """Dates as numbers of months if all lie equally far from their month's start or from its end, or else of days."""
    months = dates.astype("datetime64[M]")
    from_start = dates - months
    to_end = (months + 1) - dates
    if len(dates) > 1 and any(len(set(distances.tolist())) == 1 for distances in (from_start, to_end)):
        return "month", months.astype(np.int64)
    return "day", dates.astype(np.int64)


def _steps_spanned(numbers: Ints) -> int:
    """How many steps lie between the least and the greatest, for the longest step that reaches them all."""
    step = max(int(np.gcd.reduce(numbers - numbers[0])), 1)
    return int(np.ptp(numbers)) // step


def _dated(labels: list[str]) -> tuple[Unit, Ints] | None:
    """The unit and numbers of labels that are all dates, or else None.

    Of the orders of day, month and year that read every date, the one that spaces them most evenly is taken.
    """
    days = [parse_day(split_stamp(label)[0], {}) for label in labels]
    readings = []
    for order in DateOrder:
        if all(day and order in day.readings for day in days):
            dates = np.array([day.readings[order] for day in days if day], "datetime64[D]")
            readings.append(_in_days_or_months(dates))
    if not readings:
        return None
    fewest_steps = min(_steps_spanned(numbers) for _, numbers in readings)
    best = [(unit, numbers) for unit, numbers in readings if _steps_spanned(numbers) == fewest_steps]
    unit, chosen = best[0]
    if any(not np.array_equal(numbers, chosen) for _, numbers in best):
        raise NearcastError(
            f"Periods such as {labels[-1]!r} could be day first or month first. Write them as 2016-01-31."
        )
    return unit, chosen


def _are_spreadsheet_days(labels: list[str]) -> bool:
    return (
        all(map(str.isdecimal, labels))
        and number_scale(pl.Series(labels)) == DAY
        and max(map(len, labels)) == _SPREADSHEET_DAY_DIGITS
    )


def parse_periods(labels: list[str], source: object) -> tuple[Unit, Ints]:
    """The unit that these distinct labels share, and each label as a number of that unit since 1970.

    Labels that are plain whole numbers keep their values. `source` names the file in an error.
    """
    if _are_spreadsheet_days(labels):
        labels = [str(np.datetime64(int(label) - SPREADSHEET_EPOCH_S // DAY, "D")) for label in labels]
    if (dated := _dated(labels)) is not None:
        return dated
    parsed = [_coarse(label) for label in labels]
    forms = [
        entry[0] if entry else "date" if parse_day(label, {}) else None
        for entry, label in zip(parsed, labels, strict=True)
    ]
    usual = max(forms, key=forms.count)
    if odd := [label for label, form in zip(labels, forms, strict=True) if form != usual or form in (None, "date")]:
        raise NearcastError(
            f"The period {odd[0]!r} in {source} cannot be put in order with the others. Write them all as one of "
            "2016-01, 2016-01-31, 2016-W05, 2016-Q1, or a whole number."
        )
    entries = [entry for entry in parsed if entry]
    return entries[0][0], np.array([number for _, number in entries], np.int64)


def whole_periods(local_days: Ints, span: Span, first_day: int, end_day: int) -> tuple[Timeline, int, Ints]:
    """The timeline of the whole periods from `first_day` up to `end_day`, their number, and each day's period.

    A day outside those periods gets a number that is negative or past the last.
    """
    # The whole periods lie strictly between those of the two days just outside the range.
    days = np.concatenate([[first_day - 1, end_day], local_days])
    step_days = 7 if span is Span.WEEK else 1
    if span is Span.MONTH:
        numbers = days.astype("datetime64[D]").astype("datetime64[M]").astype(np.int64)
    else:
        numbers = (days - _A_MONDAY) // step_days
    first = int(numbers[0]) + 1
    end = int(numbers[1])
    if span is Span.MONTH:
        timeline = Timeline("month", first)
    else:
        timeline = Timeline("day", first * step_days + _A_MONDAY, step_days)
    return timeline, max(end - first, 0), numbers[2:] - first
