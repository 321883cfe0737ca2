"""Turns the columns of one time into days, clocks and offsets."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from nearcast.model.data.arrays import Bools, Floats, Ints
from nearcast.model.data.errors import NearcastError
from nearcast.model.data.times import DAY, EARLIEST, LATEST, from_local, to_local
from nearcast.service.reading.choices import Choices, DateOrder
from nearcast.service.reading.columns import names
from nearcast.service.reading.values.cells import NOTHING, Codes, Vocabulary, as_numbers, as_text
from nearcast.service.reading.values.stamps import Clock, Day, parse_clock, parse_day, split_stamp, zone_abbreviations

MISSING = -(2**31)
ENOUGH_TO_TELL = 20
SPREADSHEET_EPOCH_S = 25_569 * DAY
STRAY_SHARE = 0.02


def number_scale(values: pl.Series) -> float | None:
    """The seconds in one unit, if these are epoch numbers or a spreadsheet's days."""
    numbers = as_numbers(values)
    if (
        not len(numbers)
        or np.isfinite(numbers).mean() < 0.5
        or 2 * sum(bool(parse_day(v, {})) for v in values) > len(values)
    ):
        return None
    middle = float(np.nanmedian(numbers))
    if 29_000 < middle < 73_000:
        return DAY
    return next((scale for scale in (1, 1e-3, 1e-6, 1e-9) if 1e8 < middle * scale < LATEST), None)


@dataclass(frozen=True, eq=False)
class Stamps:
    """For each row: days since 1970, seconds into the day, and the offset from UTC. Each may be `MISSING`."""

    days: Ints
    clocks: Ints
    offsets: Ints
    unreadable: Bools

    def instants(self, timezone: str) -> Ints:
        """`MISSING` where there is no date from 1971 to 2199."""
        seconds = self.days * DAY + np.maximum(self.clocks, 0)
        valid = (seconds >= EARLIEST + DAY) & (seconds < LATEST - DAY) & ~self.unreadable
        local = self.offsets == MISSING
        seconds[~valid] = seconds[valid.argmax()] if valid.any() else EARLIEST
        seconds = (
            from_local(seconds, timezone)
            if local.all()
            else np.where(local, from_local(seconds, timezone), seconds - self.offsets)
        )
        seconds[~valid] = MISSING
        return seconds


class TimeColumns:
    """Takes a time's columns batch by batch, keeping only codes for their distinct dates and clocks."""

    def __init__(
        self, columns: tuple[str, ...], sample: pl.DataFrame, choices: Choices, timezone: str, half: str | None
    ) -> None:
        self.columns = columns
        self._format = choices.time_format
        self._timezone = timezone
        self._half = half
        self._abbreviations = zone_abbreviations(timezone)
        first = as_text(sample[columns[0]]).drop_nulls().head(200)
        self._in_parts = len(columns) >= 3 and bool(first.str.contains(r"^\d{4}(\.0)?$").mean() or 0)
        self._scale = None if self._in_parts or self._format else number_scale(first)
        self._clock_columns = columns[3 if self._in_parts else 1 :]
        self._fractions = any(as_text(sample[name]).str.contains(r":\d\d[.,]\d").any() for name in columns)
        self._dates = Vocabulary()
        self._own_clocks = Vocabulary()
        self._clocks = Vocabulary()
        self._parts: list[tuple[Any, ...]] = []
        self._columns: list[Any] = []
        self._days: list[Day | None] = []
        self.texts: list[str] = []

    def add(self, batch: pl.DataFrame) -> None:
        def whole(name: str) -> pl.Series:
            return as_text(batch[name]).str.strip_suffix(".0")

        first = batch[self.columns[0]]
        clock = None
        if self._in_parts:
            first = whole(self.columns[0]) + "-" + whole(self.columns[1]) + "-" + whole(self.columns[2])
        for name in self._clock_columns:
            clock = whole(name) if clock is None else clock + ":" + whole(name).fill_null("0").str.zfill(2)
        if self._half and clock is not None:
            clock = clock + " " + as_text(batch[self._half]).fill_null("")
        elif self._half and not self._scale:
            first = as_text(first) + " " + as_text(batch[self._half]).fill_null("")
        own = (as_numbers(first),) if self._scale else self._split(first)
        self._parts.append(own if clock is None else (*own, self._clocks.codes(clock)))

    def finish(self) -> list[tuple[Day, str, int]]:
        """Each distinct date, with its text and its number of rows."""
        self._columns = [np.concatenate(column) for column in zip(*self._parts, strict=True)]
        self._parts = []
        self.texts = self._dates.texts()
        self._days = [parse_day(text, self._abbreviations) for text in self.texts]
        counts = [] if self._scale else np.bincount(self._columns[0], minlength=len(self._days)).tolist()
        return [
            (day, text, count)
            for day, text, count in zip(self._days, self.texts, counts, strict=False)
            if day and count
        ]

    @property
    def has_clock_apart(self) -> bool:
        return bool(self._clock_columns)

    def is_all_midnight(self) -> bool:
        clocks = [parse_clock(text, self._abbreviations) for text in self._own_clocks.texts()]
        return not self._clock_columns and not any(clock and clock.seconds for clock in clocks)

    def is_blank(self) -> Bools:
        if self._scale:
            return np.asarray(np.isnan(self._columns[0]))
        return np.asarray(np.array([text.lower() in NOTHING for text in self.texts])[self._columns[0]])

    def stamps(self, order: DateOrder) -> Stamps:
        own = self._from_numbers(self._columns[0]) if self._scale else self._from_text(order)
        if not self._clock_columns:
            return own
        days = own.days
        instants = own.offsets != MISSING
        # A date that was stored as an instant is midnight either in UTC or at home.
        if (own.clocks[instants] != 0).any():
            days = np.where(
                instants, to_local(np.maximum(own.instants(self._timezone), 0), self._timezone) // DAY, days
            )
        clocks, offsets, unreadable = _looked_up(self._clocks_apart(), self._clocks.texts(), self._columns[-1])
        return Stamps(days, clocks, offsets, own.unreadable | unreadable)

    def _split(self, column: pl.Series) -> tuple[Codes, Codes]:
        text = column if column.dtype == pl.String else as_text(column)
        if self._format:
            try:
                parsed = as_text(text).str.to_datetime(self._format, strict=False)
            except pl.exceptions.PolarsError as error:
                raise NearcastError(
                    f"Bad --time-format: {str(error)[:200]}. Give one such as '%d.%m.%Y %H:%M'."
                ) from None
            text = parsed.dt.to_string(
                "%Y-%m-%d %H:%M:%S" + "Z" * bool(getattr(parsed.dtype, "time_zone", None))
            ).fill_null("?" + text)
        # `find` counts bytes, and `slice` characters.
        ascii_only = text.str.len_bytes().sum() == text.str.len_chars().sum()
        colon = (
            pl.first().str.find(":", literal=True)
            if ascii_only
            else pl.first().str.extract("^([^:]*):").str.len_chars()
        )
        cut = (colon.cast(pl.Int32) - 2).clip(0).fill_null(1000)
        clock = pl.first().str.slice(cut)
        clock = clock.str.replace(r"(:\d\d)[.,]\d+", "${1}") if self._fractions else clock
        parts = text.to_frame("text").lazy().select(date=pl.first().str.slice(0, cut), clock=clock).collect()
        return self._dates.codes(parts["date"]), self._own_clocks.codes(parts["clock"])

    def _from_numbers(self, numbers: Floats) -> Stamps:
        assert self._scale is not None
        seconds = (
            np.round(numbers * DAY) - SPREADSHEET_EPOCH_S
            if self._scale == DAY
            else np.floor(numbers * self._scale + 1e-4)
        )
        valid = np.abs(seconds) < LATEST
        days, clocks = np.divmod(np.where(valid, seconds, 0).astype(np.int64), DAY)
        offsets = np.full(len(days), MISSING if self._scale == DAY else 0)
        return Stamps(np.where(valid, days, MISSING), clocks, offsets, np.zeros(len(days), bool))

    def _from_text(self, order: DateOrder) -> Stamps:
        dates = self._columns[0]
        texts = self._own_clocks.texts()
        days = np.array([day.readings.get(order, MISSING) if day else MISSING for day in self._days])[dates]
        clocks, offsets, unreadable = _looked_up(
            [parse_clock(t, self._abbreviations) for t in texts], texts, self._columns[1]
        )
        if any(day and day.clock for day in self._days):
            within = _looked_up([day.clock if day else None for day in self._days], [""] * len(self._days), dates)
            clocks = np.maximum(clocks, within[0])
            offsets = np.maximum(offsets, within[1])
        odd = np.array(
            [day is None and text.lower() not in NOTHING for day, text in zip(self._days, self.texts, strict=True)]
        )
        # A cut between two digits has taken part of the date for the hour.
        if (runs_on := self._dates.matching(r"\d$")).any():
            unreadable |= runs_on[dates] & self._own_clocks.matching(r"^\d")[self._columns[1]]
        return Stamps(days, clocks, offsets, unreadable | odd[dates])

    def _clocks_apart(self) -> list[Clock | None]:
        """Bare numbers are HHMM, unless the whole column shows them to be hours, HHMMSS or fractions of a day."""
        texts = [split_stamp(text)[1] or text for text in self._clocks.texts()]
        # A spreadsheet may have given 2230 a mark for thousands.
        texts = [re.sub(r"^([12])[ ,.'\u00a0\u202f](\d{3})$", r"\1\2", text) for text in texts]
        whole, decimals = ({text for text in texts if re.fullmatch(form, text)} for form in (r"\d+", r"\d+[.,]\d+"))
        if decimals and all(text[:2] in ("0.", "0,") for text in decimals) and whole <= {"0"}:
            fractions = {text: Clock(round(float(text.replace(",", ".")) * DAY)) for text in decimals | whole}
            return list(map(fractions.get, texts))
        rows = np.bincount(self._columns[-1], minlength=len(texts))
        digits = np.array([len(text) * (text in whole) for text in texts])
        filled = rows[1:].sum()
        no_hour = (digits > 2) | np.array([text in whole and int(text[:3]) > 24 for text in texts])
        hourly = names.part_named(self._clock_columns[0]) == "hour" or filled >= ENOUGH_TO_TELL
        if hourly and rows[no_hour].sum() <= STRAY_SHARE * filled:
            width = 2
        else:
            width = 6 if 2 * rows[digits > 4].sum() > filled else 4
        padded = [text.zfill(width) if text in whole else text for text in texts]
        return [None if n > width else parse_clock(t, self._abbreviations) for t, n in zip(padded, digits, strict=True)]


def _looked_up(clocks: list[Clock | None], texts: list[str], codes: Codes) -> tuple[Ints, Ints, Bools]:
    seconds = np.array([clock.seconds if clock else MISSING for clock in clocks])
    offsets = np.array([MISSING if clock is None or clock.offset is None else clock.offset for clock in clocks])
    unreadable = np.array(
        [clock is None and text.lower() not in NOTHING for clock, text in zip(clocks, texts, strict=True)]
    )
    return seconds[codes], offsets[codes], unreadable[codes]
