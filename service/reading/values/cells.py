"""Columns of text as numbers and codes."""

import re

import numpy as np
import polars as pl
from numpy.typing import NDArray

from nearcast.model.data.arrays import Bools, Floats
from nearcast.service.reading.values.stamps import plain

Codes = NDArray[np.uint32]
NOTHING = ("", "null", "none", "na", "n/a", "nan", "nat", "#n/a", "(null)", "<null>", "\\n", "-", "--")
_ANGLE = re.compile(
    r"([nsew])? ?(-)?(\d+(?:\.\d+)?)(?:[°od:] ?(?:(\d+(?:\.\d+)?)['\u2032m:]? ?(?:(\d+(?:\.\d+)?)(?:\"|''|"
    r"\u2032\u2032)?)?)?)? ?([nsew])?"
)
_BLANKS = " \t\n\u00a0\u2007\u202f\u200b\ufeff"


def as_text(column: pl.Series) -> pl.Series:
    """Trimmed, null where empty, and without the marks that keep a spreadsheet from reading text as a formula."""
    if column.dtype != pl.String:
        return column.cast(pl.String).str.strip_suffix(".0")
    text = column.str.strip_chars(_BLANKS)
    if (text.str.starts_with("'") | text.str.starts_with("=")).any():
        text = text.str.replace(r"^(?:'([=+\-@0-9].*)|=\"(.*)\")$", "${1}${2}")
    return text.replace("", None) if text.str.len_bytes().min() == 0 else text


def _angle(text: str) -> float | None:
    if not (match := _ANGLE.fullmatch(plain(text).replace(",", "."))):
        return None
    degrees, minutes, seconds = (float(match[n] or 0) for n in (3, 4, 5))
    sign = -1 if match[2] or (match[1] or match[6]) in ("s", "w") else 1
    return sign * (degrees + minutes / 60 + seconds / 3600) if max(minutes, seconds) < 60 else None


def as_numbers(column: pl.Series, large: bool = False) -> Floats:
    """NaN for what is none. A lone comma or point is decimal, unless three digits follow and numbers are `large`."""
    numbers = column.cast(pl.Float64, strict=False)
    doubted = large and column.dtype == pl.String and numbers.abs().is_between(1, 1000, "none").any()
    if doubted or numbers.null_count() > column.null_count():
        text = (
            as_text(column)
            .str.replace_all(r"[\s'\u2019\u00a0\u202f\u200e\u200f]", "")
            .str.replace("[\u2212\u2013]", "-")
        )
        text = text.str.replace(r"^(?:\(([\d.,]+)\)|([\d.,]+)-)$", "-${1}${2}")
        whole = r"^[-+]?\d{1,3}"
        commas = text.str.contains(whole + r"((,\d{3})+\.\d*|(,\d{3}){2,}" + r"|,\d{3}" * large + ")$")
        points = text.str.contains(whole + r"((\.\d{3})+,\d*|(\.\d{3}){2,}" + r"|\.\d{3}" * large + ")$")
        text = text.str.replace_all(",", "", literal=True).zip_with(commas.fill_null(False), text)
        text = text.str.replace_all(".", "", literal=True).zip_with(points.fill_null(False), text)
        numbers = text.str.replace(",", ".", literal=True).cast(pl.Float64, strict=False)
        if len(odd := column.filter(numbers.is_null()).drop_nulls().unique()):
            numbers = numbers.fill_null(
                column.replace_strict(odd, list(map(_angle, odd)), default=None, return_dtype=pl.Float64)
            )
    return np.asarray(numbers.to_numpy(), np.float64)


class Vocabulary:
    """Numbers the distinct texts of a column across batches, so that each is parsed once. Code 0 is an empty cell."""

    def __init__(self) -> None:
        self._kind = pl.Categorical(pl.Categories.random())
        # polars forgets the numbering once no column uses it.
        self._keeper = pl.Series([""], dtype=self._kind)

    def codes(self, column: pl.Series) -> Codes:
        text = column if column.dtype == pl.String else as_text(column)
        return np.asarray(text.cast(self._kind).to_physical().fill_null(0).to_numpy(), np.uint32)

    def texts(self) -> list[str]:
        return [text or "" for text in as_text(self._kind.categories.to_series())]

    def matching(self, pattern: str) -> Bools:
        """For each code, whether its text has this pattern before it is trimmed."""
        return np.asarray(self._kind.categories.to_series().str.contains(pattern).fill_null(False).to_numpy())
