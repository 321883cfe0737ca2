"""Chooses the column that tells incidents apart. An id groups the rows that agree on time and place."""

import re

import numpy as np
import polars as pl

from nearcast.model.data.arrays import Floats
from nearcast.model.data.phrases import Parameter
from nearcast.service.reading.columns import names
from nearcast.service.reading.columns.sample import RowSample
from nearcast.service.reading.values.cells import as_numbers
from nearcast.service.reading.values.stamps import parse_clock, parse_day, split_stamp

_PARAMETER = "id_column"
_CASE_RANK = 3
# A file has several rows for one incident if this share of its rows repeat another's time and place.
_LEAST_REPEATED = 0.02
# A column whose name does not suggest an id must join this many rows.
_FEWEST_REPEATS = 3
# The share of an id's repeats that may be at another time or place, as slips of typing are.
_MOST_UNLIKE = 0.05
# A column of numbers that follows a coordinate this closely is a coordinate.
_COORDINATE_CORRELATION = 0.9
_LIKE_AN_ID = re.compile(r"(?!-?\d+[.,]\d+$)(?=.*\d)\S+( \S+)?")


def _named_rank(sample: RowSample, name: str) -> float:
    """Returns a column's rank as the id, from its name and its fullness. Zero rules it out."""
    rank = names.id_rank(name)
    full = sample.fullness[name]
    # A column with such a name may describe what happened in words, so it must show a run of digits.
    if names.words_of(name) in ("incident", "complaint") and not sample.mostly(name, re.compile(r"\d{3}").search):
        return 0
    # A column that is half empty or worse ranks below every fuller one.
    return rank * (1 if full > 0.5 else full / 10)


def choose_id(sample: RowSample, among: list[str], times: Floats | None, points: Floats | None) -> str | None:
    """`times` and `points` are those of the sample's rows, if they are known.

    A column whose name is not known is taken only if it joins rows, because the ids that are made up must last too.
    """
    ranks = {name: _named_rank(sample, name) for name in among}
    named = max((name for name in among if ranks[name] > 0), key=ranks.__getitem__, default=None)
    joining = [] if times is None or points is None else _joining(sample, among, times, points)
    if named is not None and ranks[named] == _CASE_RANK:
        joining = [name for name in joining if ranks[name] == _CASE_RANK]
    if joining and named not in joining:
        if not (numbers := [name for name in joining if ranks[name] or names.names_a_number(name)]):
            doubt = "several rows seem to be one incident, but no name says which column is its id"
            candidates = [(name,) for name in (*joining, named) if name is not None]
            raise sample.unsure(doubt, _PARAMETER, candidates, "each row is an incident")
        named = max(numbers, key=ranks.__getitem__)
    sample.refuse_twins([named] if named else [], Parameter(_PARAMETER))
    return named


def _joining(sample: RowSample, among: list[str], times: Floats, points: Floats) -> list[str]:
    """Returns the columns whose values repeat just where time and place do."""
    events = pl.DataFrame({"time": times, "east": points[:, 0], "north": points[:, 1]}).fill_nan(None)
    usable = np.isfinite(times + points.sum(1))
    events = events.filter(usable)
    repeats = len(events) - events.n_unique() if len(events) else 0
    if repeats < max(1, _LEAST_REPEATED * len(events)):
        return []
    found = []
    for name in among:
        rows = events.with_columns(value=sample[name].filter(usable)).drop_nulls()
        own_repeats = len(rows) - rows["value"].n_unique()
        fewest = 1 if names.names_a_number(name) else _FEWEST_REPEATS
        if 2 * len(rows) <= len(events) or own_repeats < max(fewest, repeats / 2):
            continue
        unlike = rows.n_unique() - rows["value"].n_unique()
        if unlike <= _MOST_UNLIKE * own_repeats and _may_identify(sample, name, points):
            found.append(name)
    return found


def _may_identify(sample: RowSample, name: str, points: Floats) -> bool:
    """Other times, addresses and coordinates repeat with an incident too."""
    if names.axis_named(name) or names.address_rank(name) or not sample.mostly(name, _LIKE_AN_ID.fullmatch):
        return False
    if not sample.is_numeric(name):
        return not sample.mostly(name, lambda value: parse_day(split_stamp(value)[0], {}) or parse_clock(value, {}))
    if names.is_timely(name) and not names.names_a_number(name):
        return False
    table = pl.DataFrame({"value": as_numbers(sample[name]), "east": points[:, 0], "north": points[:, 1]})
    correlations = table.drop_nans().select(
        pl.corr("value", axis, method="spearman").alias(axis) for axis in ("east", "north")
    )
    return not (np.abs(correlations.to_numpy().astype(float)) > _COORDINATE_CORRELATION).any()
