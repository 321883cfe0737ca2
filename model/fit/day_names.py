"""Lists a region's special days, before any factor is known: its public holidays, and the user's own days."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from datetime import date
from difflib import get_close_matches

import numpy as np

from nearcast.model.compiled.calendar import Calendar
from nearcast.model.compiled.special_days import OCCURRENCE, DayKind, SpecialDays
from nearcast.model.data.errors import NearcastError
from nearcast.model.data.phrases import Parameter, some_of
from nearcast.model.data.times import DAY
from nearcast.model.data.zone_homes import zone_home

NO_COUNTRY = "none"
"""What a user gives as the country to have no public holidays."""
_YEARS_AHEAD = 30
_EPOCH = date(1970, 1, 1).toordinal()
# Names are matched from one fit to the next, so they must not follow the machine's language.
_LANGUAGE = "en_US"

Entry = tuple[int, str, DayKind]
"""A local day since 1970, one of its names, and the kind of that name."""


def country_of_zone(timezone: str) -> str:
    """The code of the zone's country, or nothing if it has none or its holidays are not known."""
    from holidays.registry import COUNTRIES

    home = zone_home(timezone)
    return home[0] if home and any(home[0] == names[1] for names in COUNTRIES.values()) else ""


def country_code(country: str | None, subdivision: str | None, timezone: str) -> str:
    """The ISO 3166 code, such as "US-PA", for a user's words. The country is the time zone's unless it is given."""
    import holidays
    from holidays.registry import COUNTRIES

    if country is not None and subdivision is None and len(country.partition("-")[0].strip()) <= 3:
        country, _, part = country.partition("-")
        subdivision = part or None
    if country is None or _plain(country) == NO_COUNTRY:
        code = country_of_zone(timezone) if country is None else ""
    else:
        codes = {_plain(name): names[1] for names in COUNTRIES.values() for name in names}
        code = _looked_up(country, codes, "country", f"a code such as US or ES, or {NO_COUNTRY}")
    if subdivision is None:
        return code
    if not code:
        raise NearcastError(Parameter("subdivision"), " needs a country. Give ", Parameter("country"), " too.")
    national = holidays.country_holidays(code)
    parts = {name: name for name in national.subdivisions} | dict(national.subdivisions_aliases)
    remedy = f"one of {code}'s, which are {some_of(list(national.subdivisions)) or 'none'}"
    given = subdivision.upper().removeprefix(f"{code}-")
    return f"{code}-{_looked_up(given, {_plain(name): part for name, part in parts.items()}, 'subdivision', remedy)}"


def _plain(name: str) -> str:
    return "".join(filter(str.isalnum, name.casefold()))


def _looked_up(given: str, codes: Mapping[str, str], parameter: str, remedy: str) -> str:
    if _plain(given) in codes:
        return codes[_plain(given)]
    near = "".join(f" Did you mean {codes[name]}?" for name in get_close_matches(_plain(given), list(codes), 1, 0.75))
    raise NearcastError(
        f"No public holidays are known for the {parameter} {given[:60]!r}.{near} Give ",
        Parameter(parameter),
        f" {remedy}.",
    )


def named_days(country: str, entries: Iterable[Entry], stated: Mapping[str, float] | None = None) -> SpecialDays:
    """Special days that no fit has seen. Each factor is one, but for those that are `stated` by name."""
    distinct = sorted(set(entries))
    number_of = {key: number for number, key in enumerate(dict.fromkeys((name, kind) for _, name, kind in distinct))}
    factors = [(stated or {})[name] if kind is DayKind.STATED else 1.0 for name, kind in number_of]
    return SpecialDays(
        country=country,
        names=[name for name, _ in number_of],
        kinds=np.array([kind for _, kind in number_of], np.int64),
        factors=np.array(factors, np.float64),
        occurrences=np.array([(day, number_of[name, kind], 0, 0) for day, name, kind in distinct], OCCURRENCE),
    )


def with_holidays(calendar: Calendar, start: int, end: int) -> SpecialDays:
    """The user's own days, and the country's holidays from before `start` until long after `end`.

    The calendar says which those are, or else its zone does. What an earlier fit saw on each day is kept.
    """
    chosen = calendar.special_days or SpecialDays(country_of_zone(calendar.timezone))
    rows = chosen.occurrences
    seen = {day: (observed, usual) for day, _, observed, usual in rows[rows["usual"] > 0].tolist()}
    earlier = [(day, chosen.names[name], DayKind(chosen.kinds[name])) for day, name, _, _ in rows.tolist()]
    own = [entry for entry in earlier if entry[2] >= DayKind.OWN]
    # A year to spare at each end covers leap days and the zone's offset.
    years = range(1969 + min([start // DAY, *seen]) // 365, 1971 + end // DAY // 365 + _YEARS_AHEAD)
    stated = {
        name: factor
        for name, factor, kind in zip(chosen.names, chosen.factors, chosen.kinds, strict=True)
        if kind == DayKind.STATED
    }
    listed = named_days(chosen.country, [*own, *_public_holidays(chosen.country, years)], stated)
    rows = listed.occurrences.copy()
    for position, day in enumerate(rows["day"].tolist()):
        rows["observed"][position], rows["usual"][position] = seen.get(day, (0, 0))
    return replace(listed, occurrences=rows)


def _public_holidays(code: str, years: range) -> list[Entry]:
    """The holidays, and each day next to one that is not a holiday itself."""
    import holidays

    if not code:
        return []
    country, _, subdivision = code.partition("-")
    table = holidays.country_holidays(country, subdivision or None, years=years, language=_LANGUAGE)
    # Where two holidays fall on one day, the first name stands for both. A day can be off only once.
    names = {day.toordinal() - _EPOCH: table.get_list(day)[0] for day in sorted(table)}
    entries = [(day, name, DayKind.HOLIDAY) for day, name in names.items()]
    for day, name in names.items():
        if day - 1 not in names:
            entries.append((day - 1, f"The day before {name}", DayKind.BEFORE_A_HOLIDAY))
        if day + 1 not in names and day + 2 not in names:
            entries.append((day + 1, f"The day after {name}", DayKind.AFTER_A_HOLIDAY))
    return entries
