"""What the name of a column says about it. Names are matched by their words, so unseen portals work too."""

import re
from dataclasses import dataclass
from enum import IntEnum
from functools import cache

from nearcast.service.reading.values.stamps import plain


@cache
def words_of(name: str) -> str:
    """`CrimeDate2`, `CRIMEDATE2` and `crime_date 2` all give `crime date 2`."""
    name = re.sub(
        r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})|(?<=[^\W\d])(?=\d)", " ", re.sub(r" #\d+$", "", name)
    )
    name = re.sub(
        r"\b(crime|incident|offen[cs]e|event|call|report|primary)(?=[a-z]{2})(?!ed\b|ing)", r"\1 ", plain(name)
    )
    return " ".join(re.findall(r"[^\W_]+|#", name))


def _has(name: str, pattern: str) -> bool:
    return bool(re.search(rf"(?<!\S)(?:{pattern})(?!\S)", words_of(name)))


def _is(name: str, pattern: str) -> bool:
    return bool(re.fullmatch(pattern, words_of(name).replace(" ", "")))


PLAIN_TYPE_RANK = 10


class Moment(IntEnum):
    """What a time is the time of, from the least wanted to the most."""

    OTHER = 0
    END = 1
    REPORT = 2
    UNSAID = 3
    OCCURRENCE = 4


_LATER = (
    r"\w*(updat|modif|edited|upload|insert|extract|approv|birth|actualiz|export|publish)\w*|edit|load\w*|clos\w+|clear\w*|"
    r"arrest\w*|dispo|disposit\w*|dob|arriv\w*|scene|enroute|status|coded|resol\w+|changed|run|refresh\w*|etl|asof"
)
_REPORT = (
    r"\w*report\w*|\w*rpt\w*|rep|call\w*|receiv\w*|dispatch\w*|creat\w*|enter\w*|entry|record\w*|logged|denunc\w*|"
    r"regist\w*|meld\w*|inicio carpeta"
)
_OCCURRENCE = (
    r"\w*occur\w*|\w*occ|occ\w*|ocurr\w*|ocorr\w*|offen\w*|incident\w*|crime\w*|event\w*|commit\w*|hechos?|tat\w*|"
    r"faits?|fr|from\w*|start\w*|begin\w*|first|crash|accident"
)
_END = r"end(ed|ing|date|time|dt)?|\w*_end|to(date|time)?|until|thru|last|fin|fim|ende|bis|hasta|(date|time) 2"
# Names are often run together, but victims, estimates and overtime are no times.
_TIME = r"(?!vic|over|life|mari)(time\w*|\w*time|\w*datetime\w*)"
_DATE = r"(?!candi|man|vali)(date\w*|\w*date|\w*(fecha|datum)\w*)"
_TIMELY = rf"{_TIME}|{_DATE}|\w*(stamp|epoch|zeit)\w*|dt|tm|dttm|ts|data|when|at|on|hora|heure|uhr|ora|tijd|hour|hr|day"
_PARTS = {
    "year": r"\w*year|yr|yyyy|any|ano|anio|anno|annee|an|jahr|jaar",
    "month": r"\w*month|mon|mo|mes|mese|mois|monat|maand",
    "day": r"day|dd|dia|giorno|jour|tag|dag",
    "hour": r"\w*hours?|hr|hh|hora|heure|ora|stunde|uur",
    "minute": r"minutes?|min|minuto|minut",
    "second": r"seconds?|sec|segundo",
}
_NOT_A_PART = r"\w*week\w*|dow|doy|of year|semana|setmana|semaine|wochentag|age|born"

_SUBJECT = (
    r"crime\w*|crm|offen[cs]e\w*|ofns|offn|incident\w*|inc|ucr|nibrs|call\w*|cfs|event\w*|charge|delit\w*|delikt\w*|"
    r"straftat\w*|infrac\w*|reat[oi]|crimen|nature\w*|problem|hecho|primary\w*|mci"
)
_KIND = r"\w*type|typ|\w*categor\w*|cat|class\w*|group|kind|tipo|tipus|kategorie|art"
_DESCRIPTION = r"\w*desc\w*|name|literal|text|label"
_NOT_A_TYPE = (
    r"loc\w*|prem\w*|place|weap\w*|vic\w*|susp\w*|perp\w*|status|outcome|dispo\w*|clear\w*|report|street|addr\w*|area|beat|"
    r"district\w*|neighbo\w*|juris\w*|agency|unit|day|dia|date|time|zone|geo\w*|bias|race|sex|vehicle|source|shift|id|num\w*|no|key|flag\w*|against"
)


def moment_of(name: str) -> Moment:
    if _has(name, _LATER):
        return Moment.OTHER
    reported = _has(name, _REPORT) and not _has(name, r"\w*occur\w*|occ")
    if _has(name, _END):
        return Moment.OTHER if reported else Moment.END
    return Moment.REPORT if reported else Moment.OCCURRENCE if _has(name, _OCCURRENCE) else Moment.UNSAID


def is_timely(name: str) -> bool:
    return _has(name, _TIMELY) or _has(name, r"\w*occur\w*|\w+ed|start|end")


def names_a_time(name: str) -> bool:
    return _has(name, f"{_TIME}|{_DATE}")


def names_a_clock(name: str) -> bool:
    clock = _has(name, rf"{_TIME}|tm|\w*zeit|hora\w*|heure|uhr|ora|tijd|hhmm|hrmn|hour|hr")
    return clock and not _has(name, r"response|travel|elapsed|duration|zone|timezone|seconds|minutes")


def part_named(name: str) -> str | None:
    """`Day of month` and `Hora_dia` name their first part."""
    found = [
        (m.start(), part) for part, pattern in _PARTS.items() if (m := re.search(rf"\b({pattern})\b", words_of(name)))
    ]
    return min(found)[1] if found and not _has(name, _NOT_A_PART) else None


@dataclass(frozen=True)
class Axis:
    """`stem` is the rest of the name, which the two columns of one place share."""

    north: bool
    degrees: bool
    stem: str


_AXES = (
    (False, True, r"\w*longitud\w*|lon|long|lng|lngt|laengengrad|langengrad|lon(?=dd)\w*"),
    (True, True, r"\w*latitud\w*|lat|breitengrad|lat(?=dd)\w*"),
    (False, False, r"x|x(coord\w*|gcswgs)|\w*(coord|point|utm|geo|map)x|\w*easting|rechtswert"),
    (True, False, r"y|y(coord\w*|gcswgs)|\w*(coord|point|utm|geo|map)y|\w*northing|hochwert"),
)


def axis_named(name: str) -> Axis | None:
    found = [(north, degrees, pattern) for north, degrees, pattern in _AXES if _has(name, pattern)]
    # LATITUDE_X is a latitude.
    found = [axis for axis in found if axis[1]] or found
    if len(found) != 1:
        return None
    north, degrees, pattern = found[0]
    return Axis(north, degrees, " ".join(word for word in words_of(name).split() if not re.fullmatch(pattern, word)))


def puts_longitude_first(name: str) -> bool | None:
    """For a column with both, if its name says."""
    match = re.search("(lon|lng|^x ?y).*(lat)?|(lat).*(lon|lng)", words_of(name))
    return None if match is None else bool(match[1])


def type_rank(name: str) -> float:
    """Above zero for a name that could hold the kind of incident. Broad kinds rank above detailed ones."""
    if _is(name, r"type|primarytype"):
        return PLAIN_TYPE_RANK - (words_of(name) != "type")
    if _has(name, _NOT_A_TYPE):
        return 0
    subject, kind, described = (_has(name, pattern) for pattern in (_SUBJECT, _KIND, _DESCRIPTION))
    lesser = _has(name, r"sub\w*|second\w*|initial|original|detail\w*|[2-9]") / 2
    if subject:
        return (8 if kind else 6 if described else 5) - lesser
    if _is(
        name,
        r"(main|major|general|parent|final)?(type?|categor\w*|class\w*|kind|tipo|tipus|kategorie)(name|desc\w*|text)?|textgeneralcode",
    ):
        return 7 - lesser
    return 3 * _is(name, r"desc|description|descripcion?|descript|beschreibung|\w*literal")


def id_rank(name: str) -> int:
    """A case's number ranks above a row's, so that the rows of one case count once. A GIS's row numbers do not last."""
    number = r"(id|identifier|number|num|numero|no|nbr|nr|#|key|ref|reference|uid|uniqueid)"
    case = (
        r"(case|incident|incidnt|inc|complaint|cmplnt|report|dr|dc|crime|event|call|cad|occurrence|expediente?|"
        r"accident|collision|offen[cs]e|go)"
    )
    if _is(name, rf"{case}(report)?{number}(wyear)?|{number}{case}|complaint|incident|ccn|ccnumber|aktenzeichen|folio"):
        return 2 if _has(name, r"offen[cs]e\w*|crime") else 3
    return int(_is(name, r"id|uid|uuid|guid|identifier|uniqueid|uniquekey|recordid"))


def is_familiar(name: str) -> bool:
    timely = names_a_time(name) or part_named(name) is not None
    return bool(
        timely
        or axis_named(name)
        or type_rank(name) > 5
        or id_rank(name)
        or _is(name, r"geometry|wkt|thegeom|location")
    )


def marker_named(name: str) -> str | None:
    """The role of a column that changes what a row means."""
    roles = {
        "retracted": r"(is|flag)?(retracted|withdrawn|unfounded|deleted|cancell?ed|voided)(flag)?",
        "count": "count",
        "revision": "revision|rev",
        "source": "source",
        "half": "ampm|meridiem",
    }
    return next((role for role, pattern in roles.items() if _is(name, pattern)), None)
