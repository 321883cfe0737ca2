"""The reader chooses columns by their values as well as their names, and asks where it cannot tell."""

import re
import shlex
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import polars as pl
import pytest

from nearcast.model import NearcastError
from nearcast.service.output.wording import as_flags
from nearcast.service.workflows.reader import IncidentReader
from nearcast.service.workflows.user_log import UserLog
from tests.service.reading.wording import summary_of
from tests.support.files import ZONE, local_times, read

ROWS = 60
RNG = np.random.default_rng(0)
TIMES = [
    datetime.fromisoformat("2022-04-03") + timedelta(minutes=int(minute))
    for minute in np.sort(RNG.integers(0, 130_000, ROWS))
]
LON = RNG.uniform(-87.7, -87.6, ROWS).round(6)
LAT = RNG.uniform(41.8, 41.9, ROWS).round(6)
POINT = [f"POINT ({lon} {lat})" for lon, lat in zip(LON, LAT, strict=True)]
KINDS = RNG.choice(["burglary", "theft", "robbery"], ROWS).tolist()
DETAILS = [f"{kind} {how}" for kind, how in zip(KINDS, RNG.choice(["attempted", "by force"], ROWS), strict=True)]
QUARTERS = [
    f"{'Upper' if lat > 41.85 else 'Lower'} {'Quay' if lon > -87.65 else 'Moor'}"
    for lon, lat in zip(LON, LAT, strict=True)
]
STAMP = "%Y-%m-%d %H:%M:%S"
DATE = "%Y-%m-%d"


def some(*values):
    return np.random.default_rng(len(values)).choice(values, ROWS).tolist()


def at(form=STAMP, least=0, most=None, equal=0.0, seed=1):
    """The incidents' times, each from `least` to `most` minutes later, or for a share of them not at all."""
    rng = np.random.default_rng(seed)
    minutes = rng.integers(least, (most or least) + 1, ROWS) * (rng.random(ROWS) >= equal)
    return [f"{time + timedelta(minutes=int(later)):{form}}" for time, later in zip(TIMES, minutes, strict=True)]


def csv(columns, place=True, **options):
    table = pl.DataFrame(columns | ({"lon": LON, "lat": LAT} if place else {}))
    return table.write_csv(**options)


def asked(text, **choices):
    with pytest.raises(NearcastError) as raised:
        read(text, **choices)
    return as_flags(raised.value)


def in_utc(zone):
    return [f"{time.replace(tzinfo=ZoneInfo(zone)).astimezone(UTC):{STAMP}}" for time in TIMES]


@pytest.mark.parametrize(
    ("columns", "time"),
    [
        ({"Promise Date": at(least=9000, most=40_000), "Logged Date": at(DATE)}, ["Logged Date"]),
        ({"Rolling DtTm": at(least=2, most=9), "Ring DtTm": at(), "Roster Date": at(DATE, -480)}, ["Ring DtTm"]),
        ({"Dispatch Time": at("%H:%M", 1, 5), "Call Time": at("%H:%M"), "Date": at(DATE)}, ["Date", "Call Time"]),
        ({"event_date": at(DATE), "time_grade": some(1, 2, 3)}, ["event_date"]),
        ({"date": at(DATE), "time_to_fix": some(75, 180, 1290, 4471, 99, 362)}, ["date"]),
        ({"date": at(DATE), "hour_slot": some("00:00-06:00", "06:00-12:00", "12:00-18:00")}, ["date"]),
        ({"Incident Date": at(DATE), "Alarm DtTm": at()}, ["Alarm DtTm"]),
        ({"Month Start": at("%Y-%m-01"), "Date": at()}, ["Date"]),
        (
            {"DataRegistro": at(least=60, most=4000), "DataOcorrência": at(DATE), "Horário": at("%H:%M")},
            ["DataOcorrência", "Horário"],
        ),
        (
            {"data_chiusura": at(least=60, most=4000), "data_sinistro": at(DATE), "orario": at("%H.%M")},
            ["data_sinistro", "orario"],
        ),
        (
            {"datumMelding": at(least=60, most=4000), "pleegdatum": at(DATE), "tijdstip": at("%H:%M")},
            ["pleegdatum", "tijdstip"],
        ),
    ],
)
def test_the_time_is_the_earliest_with_a_daily_rhythm(columns, time):
    file = read(csv(columns))
    assert (list(file.layout.time), file.layout.end, len(file.incidents)) == (time, (), ROWS)


@pytest.mark.parametrize("zone", [ZONE, "Asia/Tokyo"])
def test_utc_is_told_from_local_time(zone):
    true = read(csv({"time": at()}), zone, crs="4326").incidents.time.tolist()
    midnights = [f"{time.replace(hour=0, minute=0, tzinfo=ZoneInfo(zone)).astimezone(UTC):{STAMP}}" for time in TIMES]
    for columns in (
        {"time_a": in_utc(zone), "time_b": at()},
        {"time_utc": in_utc(zone)},
        {"occ_date": midnights, "occ_time": at("%H%M")},
    ):
        assert read(csv(columns), zone, crs="4326").incidents.time.tolist() == true


def test_local_times_that_are_marked_as_utc_get_a_warning():
    hours = [hour for hour in range(24) for _ in range(2 if 3 <= hour <= 5 else 15)]
    for shift, warned in ((0, True), (5, False)):
        rows = "".join(f"2022/06/14 {(hour + shift) % 24:02}:10:00+00,-87.6,41.8\n" for hour in hours)
        assert ("daily rhythm" in summary_of(read("time,lon,lat\n" + rows))) == warned


@pytest.mark.parametrize(
    ("columns", "offered"),
    [
        ({"Red Date": at(least=-900, most=900), "Blue Date": at()}, ["'Red Date'", "'Blue Date'"]),
        ({"Start Date": at(least=900, most=9000), "Created": at()}, ["Created", "'Start Date'"]),
        ({"Occurred": [*at()[:35], *[None] * 25], "Reported": at(least=9, most=900)}, ["Occurred", "Reported"]),
        ({"Licence Date": at(least=-900_000, most=-400_000), "Visit Date": at()}, ["'Visit Date'", "'Licence Date'"]),
        ({"Date": at(DATE), "Klokke": at("%H%M")}, ["Date --time-column Klokke", "Date"]),
        ({"Occurred Date": at("%Y day %j %H:%M"), "Report Date": at()}, ["'Occurred Date'", "'Report Date'"]),
        ({"Date": at(DATE), "Slot": at("%H")}, ["Date --time-column Slot", "Date"]),
        ({"Closed Date": at()}, ["'Closed Date'"]),
    ],
)
def test_a_doubtful_time_is_asked_about_with_flags_and_values(columns, offered):
    assert re.findall(r"\n  --time-column (.*?)    \(holds '.+", asked(csv(columns))) == offered


def test_a_windows_end_is_found_by_its_values():
    start = {"occur_date": at()}
    assert read(csv(start | {"other_date": at(least=60, most=900, equal=0.4)})).layout.end == ("other_date",)
    unsure = read(csv(start | {"other_date": at(least=60, most=900)}))
    assert (unsure.layout.end, "--end-column" in summary_of(unsure)) == ((), True)
    closing = {"report_date": at(least=5, most=20), "end_date": at(least=60, most=900)}
    assert read(csv(start | closing)).layout.end == ()
    assert read(csv(start | {"last_visit": at(least=-9000, most=-60)})).layout.end == ()


@pytest.mark.parametrize(
    ("columns", "kind"),
    [
        ({"Incident Quarter": QUARTERS, "Complaint Type": KINDS}, "Complaint Type"),
        ({"Category": QUARTERS, "Nature": KINDS}, "Nature"),
        ({"Incident Stage": some("Open", "Closed"), "Problem": KINDS}, "Problem"),
        ({"Category": some("Street", "Residence", "Parking lot"), "Description": KINDS}, "Description"),
        ({"OFFENSE_CODE": [str(len(kind)) for kind in KINDS], "OFFENSE_GROUP_ID": KINDS}, "OFFENSE_GROUP_ID"),
        ({"OFFENSE_CODE": [str(len(kind)) for kind in KINDS]}, "OFFENSE_CODE"),
        ({"Dzielnica": QUARTERS, "Rodzaj": KINDS}, "Rodzaj"),
        ({"bairro": QUARTERS, "natureza": some("FURTO", "ROUBO")}, "natureza"),
        ({"tipo_veicolo": some("Moto", "Auto"), "natura_sinistro": some("Urto", "Scontro")}, "natura_sinistro"),
        ({"wijk": QUARTERS, "soort": some("Inbraak", "Overval")}, "soort"),
    ],
)
def test_the_type_says_what_happened(columns, kind):
    assert read(csv({"time": at()} | columns)).layout.type == kind


def test_levels_are_named_and_the_target_chooses_among_them(tmp_path):
    (path := tmp_path / "events.csv").write_text(csv({"time": at(), "Description": DETAILS, "Category": KINDS}))
    reader = IncidentReader.of({}, UserLog(quiet=True))
    assert re.search(r"'Category' \(3 .* taken.*'Description' \(6 ", summary_of(reader.read(path, ZONE)))
    assert reader.read(path, ZONE, target="theft by force").layout.type == "Description"
    grouping = IncidentReader.of({"type_map": {"* by force": "forced"}}, UserLog(quiet=True))
    assert grouping.read(path, ZONE, target="forced").layout.type == "Description"


@pytest.mark.parametrize(
    "columns",
    [
        {"Category": QUARTERS},
        {"Form Type": some("Alpha", "Beta")},
        {"Type": some(*["Crime records"] * 5, "Calls"), "Offense": DETAILS},
        {"Call Type": some("Radio", "Walk-in"), "Nature": KINDS},
        {"Event Type": some("Alpha", "Beta"), "Call Type": some("Gamma", "Delta", "Omega")},
    ],
)
def test_a_weak_or_close_type_is_asked_about(columns):
    said = asked(csv({"time": at()} | columns))
    assert set(re.findall(r"--type-column '?(.*?)'?    ", said)) == {*columns, "none"}


def test_a_file_with_no_type_says_so_and_lists_what_might_be_one():
    file = read(csv({"time": at(), "Weather": some("Clear", "Rain"), "Incident Zip": some(60601, 60602)}))
    assert file.incidents.types == ("incident",)
    assert re.search(r"WARNING: no column gives a type.*\n  --type-column Weather .*'Rain'", summary_of(file))


def for_each_person(columns, **options):
    table = pl.DataFrame(columns).select(pl.all().repeat_by(1 + pl.int_range(ROWS) % 3).explode())
    return table.with_row_index("ID", 5000).write_csv(**options)


def test_rows_for_each_person_are_one_incident():
    cases = [f"K{number * 7:05}" for number in range(ROWS)]
    columns = {"time": at(), "point": POINT, "updated": at(least=9, most=99), "street_id": list(range(ROWS))[::-1]}
    file = read(for_each_person(columns | {"protocollo": cases}))
    assert file.ids.to_list() == cases
    assert "--id-column Sak    (holds 'K00000'" in asked(for_each_person(columns | {"Sak": cases}))
    # A column that joins nothing is not taken, so that the ids which were made up for such a file still hold.
    assert read(csv({"time": at(), "protocollo": cases})).layout.id is None


def test_another_place_is_passed_over_or_asked_about():
    other = LON[::-1], LAT[::-1]
    columns = {"time": at(), "unit_lon": other[0], "unit_lat": other[1], "caller_lon": LON, "caller_lat": LAT}
    assert read(csv(columns, place=False)).layout.place == ("caller_lon", "caller_lat")
    columns = {name.replace("unit", "mast"): values for name, values in columns.items()}
    assert "--lon-column caller_lon --lat-column caller_lat" in asked(csv(columns, place=False))


@pytest.mark.parametrize("shape", ["MULTIPOINT (({0}), ({1}))", "LINESTRING ({0}, {1})", "POLYGON (({0}, {1}, {0}))"])
def test_several_points_in_a_row_are_named(shape):
    shapes = [shape.format(f"{lon} {lat}", f"{lon} {lat + 0.01}") for lon, lat in zip(LON, LAT, strict=True)]
    assert "several points" in asked(csv({"time": at(), "the_geom": shapes}, place=False))
    single = [point.replace("POINT ", "MULTIPOINT (") + ")" for point in POINT]
    file = read(csv({"time": at(), "the_geom": [shapes[0], *single[1:]]}, place=False))
    assert file.incidents.lon.tolist() == LON[1:].tolist()


PARTS = {"a": at("%Y"), "b": at("%m"), "c": at("%d"), "e": at("%H"), "f": at("%M")}


@pytest.mark.parametrize(
    "columns",
    [
        PARTS,
        {"anno": at("%y"), "mese": at("%m"), "giorno": at("%d"), "ora": at("%H%M")},
        {"Y": at("%Y"), "M": at("%b"), "D": at("%d"), "W": at("%A"), "T": at("%H:%M")},
        {"day": at(DATE), "hh": at("%H"), "min": at("%M")},
    ],
)
def test_parts_get_their_roles_from_names_and_ranges_in_any_order(columns):
    for order in (tuple(columns), tuple(columns)[::-1]):
        assert local_times(read(csv(columns), time_column=order)) == at()


def test_parts_that_cannot_be_told_apart_are_asked_about_and_can_be_stated():
    text = "a,b,c,lon,lat\n2022,4,5,-87.6,41.8\n"
    assert "--time-column day=NAME" in asked(text, time_column=("a", "b", "c"))
    assert local_times(read(text, time_column=("a", "day=b", "c"))) == ["2022-05-04 00:00:00"]


@pytest.mark.parametrize("weekday", ["Weekday", "Day"])
@pytest.mark.parametrize("named", [False, True])
def test_a_weekday_is_no_day_of_the_month(weekday, named):
    columns = {"Year": at("%Y"), "Month": at("%m"), "Hour": at("%H"), weekday: at("%u")}
    said = asked(csv(columns), time_column=tuple(columns) * named)
    assert "no day of the month" in said
    assert f"{weekday!r} is the day of the week" in said


def test_years_of_one_or_two_digits_get_their_century():
    text = "an,mois,jour,lon,lat\n5,6,24,-87.6,41.8\n16,6,3,-87.6,41.8\n99,1,2,-87.6,41.8\n"
    assert [time[:10] for time in local_times(read(text))] == ["2005-06-24", "2016-06-03", "1999-01-02"]


def test_the_flags_that_a_file_without_a_header_is_offered_read_all_of_it():
    text = csv({"kind": KINDS, "time": at()}, include_header=False)
    said = asked(text)
    assert "has no header" in said
    words = [word for offer in re.findall(r"these:\n  (.*?)    ", said) for word in shlex.split(offer)]
    flags = {flag[2:].replace("-", "_"): name for flag, name in zip(words[::2], words[1::2], strict=True)}
    file = read(text, **flags | {"time_column": (flags["time_column"],)})
    assert (local_times(file), file.incidents.lon.tolist(), file.layout.type) == (at(), LON.tolist(), "column 1")


EXTRAS = {
    "reported": at(least=5, most=900, equal=0.3),
    "time_end": at(least=60, most=900, seed=2),
    "updated": [str(int(time.timestamp()) + 90_000) for time in TIMES],
    "district": QUARTERS,
    "status": some("Open", "Closed"),
    "description": DETAILS,
    "station_point": POINT[::-1],
    "ward": some(*range(1, 23)),
}
TIME_FORMS = [
    {"occurred": at()},
    {"date": at(DATE), "time": at("%H:%M")},
    {"date": at(DATE), "time": at("%H%M")},
    {"date": at(DATE), "hour": at("%H")},
    {"year": at("%Y"), "month": at("%m"), "day": at("%d")},
    {"occurred": [str(int(time.timestamp())) for time in TIMES]},
]


def test_with_meaningless_names_it_is_right_or_asks():
    rng = np.random.default_rng(1)
    outcomes = []
    for trial in range(36):
        columns = TIME_FORMS[trial % len(TIME_FORMS)] | {"point": POINT, "category": KINDS}
        columns |= {name: EXTRAS[name] for name in rng.choice(list(EXTRAS), rng.integers(3), replace=False)}
        order = rng.permutation(list(columns)).tolist()
        try:
            blind = read(csv({f"c{number}": columns[name] for number, name in enumerate(order)}, place=False))
        except NearcastError as error:
            outcomes.append("asked" if re.search(r"--\w+-column", as_flags(error)) else as_flags(error))
        else:
            named = read(csv({name: columns[name] for name in order}, place=False))
            outcomes.append("read" if blind.ids.equals(named.ids) else order)
    assert sorted(map(str, set(map(str, outcomes)))) == ["asked", "read"]
