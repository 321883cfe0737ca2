"""The country and the city that a time zone stands for, under its present name or an old one."""

import math
import re
from functools import cache
from importlib.resources import files

# The zone database links an old name to any zone with the same clocks, which may lie in another country.
_MEANT = {
    "Africa/Asmera": "Africa/Asmara",
    "Africa/Timbuktu": "Africa/Bamako",
    "America/Coral_Harbour": "America/Atikokan",
    "America/Virgin": "America/St_Thomas",
    "Antarctica/South_Pole": "Antarctica/McMurdo",
    "Atlantic/Jan_Mayen": "Arctic/Longyearbyen",
    "Iceland": "Atlantic/Reykjavik",
    "Pacific/Ponape": "Pacific/Pohnpei",
    "Pacific/Truk": "Pacific/Chuuk",
    "Pacific/Yap": "Pacific/Chuuk",
    # These four follow the rules of the United States, whether or not a version of the database links them.
    "EST5EDT": "America/New_York",
    "CST6CDT": "America/Chicago",
    "MST7MDT": "America/Denver",
    "PST8PDT": "America/Los_Angeles",
}
# Many countries share each of these, so the zone that it is linked to says nothing.
_OF_NO_COUNTRY = frozenset({"CET", "EET", "EST", "MET", "MST", "WET"})


@cache
def zone_home(name: str) -> tuple[str, float, float] | None:
    """The country of a zone, and the longitude and latitude of the city that names it. UTC and CET have none.

    An old name has the home of the zone that replaced it: US/Eastern has that of America/New_York.
    """
    if name in _OF_NO_COUNTRY:
        return None
    name = _MEANT.get(name, name)
    return _listed(name) or _listed(_linked_from(name))


def _listed(name: str) -> tuple[str, float, float] | None:
    row = rf"^(\w\w)\t([+-]\d\d)(\d\d)\d*([+-]\d{{3}})(\d\d)\d*\t{re.escape(name)}(\t|$)"
    match = re.search(row, _database_file("zone.tab"), re.M)
    if match is None:
        return None
    country, lat_degrees, lat_minutes, lon_degrees, lon_minutes, _ = match.groups()
    return country, _decimal_degrees(lon_degrees, lon_minutes), _decimal_degrees(lat_degrees, lat_minutes)


def _linked_from(alias: str) -> str:
    """The zone that an alias is linked to, or the name itself if it is no alias."""
    match = re.search(rf"^L (\S+) {re.escape(alias)}$", _database_file("tzdata.zi"), re.M)
    return alias if match is None else match[1]


def _database_file(name: str) -> str:
    return (files("tzdata.zoneinfo") / name).read_text(encoding="utf-8")


def _decimal_degrees(signed_degrees: str, minutes: str) -> float:
    degrees = float(signed_degrees)
    return degrees + math.copysign(int(minutes) / 60, degrees)
