"""Works out which column is the year, the month, the day and so on, from their names and their ranges."""

import re
from collections.abc import Sequence
from itertools import permutations

import numpy as np

from nearcast.model.data.errors import NearcastError
from nearcast.model.data.phrases import Parameter
from nearcast.service.reading.columns import names
from nearcast.service.reading.columns.sample import RowSample, UnsureError
from nearcast.service.reading.values.cells import as_numbers
from nearcast.service.reading.values.stamps import is_weekday, month_number, parse_day, plain, split_stamp
from nearcast.service.reading.values.time_columns import ENOUGH_TO_TELL, STRAY_SHARE, number_scale

DATE_PARTS = ("year", "month", "day")
_CLOCK_PARTS = ("hour", "minute", "second")
# The hour's place may also be taken by a whole clock, such as 1430 or 14:30.
_RANGES = {"month": (1, 12), "day": (1, 31), "hour": (0, 24), "minute": (0, 59), "second": (0, 60)}
_FULL_YEARS = (1900, 2199)
_DAYS_IN_A_WEEK = 7
# These say a role only where the user names the column, as a bare Y is more often a northing.
_INITIALS = {"y": "year", "yy": "year", "mm": "month", "m": "month", "d": "day", "h": "hour", "s": "second"}


def within(sample: RowSample, name: str, low: int, high: int) -> bool:
    """Whether the column holds whole numbers, of which all but a few strays lie in this range."""
    if not sample.is_numeric(name):
        return False
    numbers = as_numbers(sample.values[name])
    return bool(np.mean((numbers == np.rint(numbers)) & (numbers >= low) & (numbers <= high)) >= 1 - STRAY_SHARE)


def holds_years(sample: RowSample, name: str) -> bool:
    return within(sample, name, *_FULL_YEARS)


def _holds_month_names(sample: RowSample, name: str) -> bool:
    return sample.mostly(name, lambda value: len(value) > 2 and month_number(plain(value).rstrip(".")))


def may_be_part(sample: RowSample, name: str) -> bool:
    """Whether the column holds small numbers or month names."""
    return sample.mostly(name, re.compile(r"\d{1,4}(\.0)?").fullmatch) or _holds_month_names(sample, name)


def holds_weekdays(sample: RowSample, name: str, month: str | None) -> bool:
    """By its name, its words, or its numbers never passing 7 although the rows span several months."""
    if names.names_a_weekday(name) or sample.mostly(name, is_weekday):
        return True
    several_months = month is not None and sample.values[month].n_unique() > 1
    return several_months and len(sample) >= ENOUGH_TO_TELL and within(sample, name, 0, _DAYS_IN_A_WEEK)


def no_day(sample: RowSample, month: str, weekday: str | None) -> NearcastError:
    """Returns the error for a file that has a year and a month, but no day of the month."""
    instead = f", and {weekday!r} is the day of the week" if weekday else ""
    return NearcastError(
        f"{sample.path} has only months, with no day of the month: {month!r} holds {sample.examples(month)}{instead}. "
        "That is too coarse for hourly forecasts, which need at least a date. Ask its publisher for dated records."
    )


def arranged(sample: RowSample, parameter: str, given: Sequence[str]) -> tuple[str, ...]:
    """Returns the columns that a parameter names, in the order of a date or its parts and then a clock or its parts.

    The order in which they are given counts for nothing. An entry such as `day=C4` states a column's role.
    """
    stated = {}
    columns: list[str] = []
    for text in given:
        role, _, rest = text.partition("=")
        states = rest and role in (*DATE_PARTS, *_CLOCK_PARTS) and text not in sample.columns
        found = sample.named(parameter, rest if states else text)
        columns += found
        if states:
            stated[found[0]] = role
    columns = list(dict.fromkeys(columns))
    if len(columns) < 2:
        return tuple(columns)
    said = {name: stated.get(name) or names.part_named(name) or _INITIALS.get(plain(name)) for name in columns}
    dates = [name for name in columns if _holds_dates(sample, name) and name not in stated]
    if dates or not any(said[name] in DATE_PARTS or holds_years(sample, name) for name in columns):
        # A date that cannot be read here may have a `time_format`. It is then the one that is named first.
        date = (dates or columns)[0]
        clocks = [name for name in columns if name != date]
        return date, *(clocks if len(clocks) == 1 else _assigned(sample, parameter, clocks, said, _CLOCK_PARTS))

    month = next((name for name in columns if said[name] == "month" or _holds_month_names(sample, name)), None)
    others = [name for name in columns if name not in stated and name != month and said[name] in (None, "day")]
    weekday = next((name for name in others if holds_weekdays(sample, name, month)), None)
    columns = [name for name in columns if name != weekday]
    if month is not None and not any(said[name] in (None, "day") and _fits(sample, name, "day") for name in columns):
        raise no_day(sample, month, weekday)
    return _assigned(sample, parameter, columns, said, (*DATE_PARTS, *_CLOCK_PARTS))


def _holds_dates(sample: RowSample, name: str) -> bool:
    """A spreadsheet gives a bare time of day the first date of its calendar, which does not count."""
    texts = sample.mostly(name, lambda value: "1899" not in value and parse_day(split_stamp(value)[0], {}))
    return texts or (number_scale(sample.values[name]) is not None and not names.names_a_clock(name))


def _fits(sample: RowSample, name: str, role: str) -> bool:
    """Whether the column's range allows the role."""
    if role == "year":
        return holds_years(sample, name) or within(sample, name, 0, 99)
    if role == "month" and _holds_month_names(sample, name):
        return True
    return within(sample, name, *_RANGES[role])


def _assigned(
    sample: RowSample, parameter: str, columns: list[str], said: dict[str, str | None], roles: tuple[str, ...]
) -> tuple[str, ...]:
    """Returns the one order of the columns that fills the first of the roles, and raises if there is not just one."""
    wanted = roles[: max(len(columns), len(DATE_PARTS) * (roles[0] == "year"))]

    def suits(name: str, role: str) -> bool:
        if said[name] is not None:
            # A lone M is a month or a minute.
            return said[name] == role or (role == "minute" and plain(name) in ("m", "mm") and "month" in said.values())
        is_whole_clock = role == "hour" == wanted[-1] and not holds_years(sample, name)
        return is_whole_clock or _fits(sample, name, role)

    orders = []
    if len(columns) == len(wanted):
        suited = {(name, role) for name in columns for role in wanted if suits(name, role)}
        orders = [order for order in permutations(columns) if suited >= set(zip(order, wanted, strict=True))]
    if len(orders) == 1:
        return orders[0]
    shown = "; ".join(f"{name!r} holds {sample.examples(name)}" for name in columns)
    raise UnsureError(
        f"In {sample.path}, the names and values do not show which column is which part of the time: {shown}. "
        f"State the {', '.join(wanted)}, as in ",
        Parameter(parameter, f"{wanted[-1]}=NAME"),
        ".",
    )
