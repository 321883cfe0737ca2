"""What the reader makes of times, places, names and repeats. Every file here is made up."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pyproj import Transformer

import nearcast
from nearcast.model import NearcastError
from nearcast.model.data.incidents import keys_of
from nearcast.model.data.times import rfc3339
from nearcast.service.output.wording import as_flags
from nearcast.service.reading.choices import DateOrder
from nearcast.service.reading.values.where import Landmark
from tests.service.reading.wording import refused, summary_of
from tests.support.files import dropped, local_times, read, rows_of

PLACE = "-87.6,41.8"


def times_from(header, *cells, **choices):
    return read(f"{header},lon,lat\n" + "".join(f"{cell},{PLACE}\n" for cell in cells), **choices)


@pytest.mark.parametrize(
    ("text", "local"),
    [
        ("2016-01-31T03:15:00", "2016-01-31 03:15:00"),
        ("2016/1/31 3:15", "2016-01-31 03:15:00"),
        ("2016-07-01", "2016-07-01 00:00:00"),
        ("2016-01-31T09:15:07.900Z", "2016-01-31 03:15:07"),
        ("2016-01-31T14:45:00+05:30", "2016-01-31 03:15:00"),
        ("2016/01/31 09:15:00+00", "2016-01-31 03:15:00"),
        ("2016-01-31 03:15:00 -0600", "2016-01-31 03:15:00"),
        ("2016-01-31 09:15 UTC", "2016-01-31 03:15:00"),
        ("2016-11-06 01:30 CST", "2016-11-06 01:30:00"),
        ("01/31/2016 12:05:00 AM", "2016-01-31 00:05:00"),
        ("01/31/2016 12:05:00 PM", "2016-01-31 12:05:00"),
        ("1/31/16 3:15\u202fp.m.", "2016-01-31 15:15:00"),
        ("1/31/2016 3 PM", "2016-01-31 15:00:00"),
        ("31.01.2016 22.30", "2016-01-31 22:30:00"),
        ("31/01/2016 22h30", "2016-01-31 22:30:00"),
        ("31-Jan-2016 22:30", "2016-01-31 22:30:00"),
        ('"Sunday, January 31st, 2016 at 3:15 PM"', "2016-01-31 15:15:00"),
        ("2016 Jan 31 03:15:00 AM", "2016-01-31 03:15:00"),
        ("2 févr. 2016 22:30", "2016-02-02 22:30:00"),
        ("2016年1月31日 22:30", "2016-01-31 22:30:00"),
        ("2016-01-31 24:00", "2016-02-01 00:00:00"),
        ("20160131", "2016-01-31 00:00:00"),
        ("201601312230", "2016-01-31 22:30:00"),
        ("20160131T223005", "2016-01-31 22:30:05"),
        ("1454231700", "2016-01-31 03:15:00"),
        ("1454231700000", "2016-01-31 03:15:00"),
        ("1454231700000000000", "2016-01-31 03:15:00"),
        ("42400.1354166667", "2016-01-31 03:15:00"),
    ],
)
def test_forms_of_a_time(text, local):
    assert local_times(times_from("time", text)) == [local]


@pytest.mark.parametrize(
    ("header", "cells", "clocks"),
    [
        (
            "DATE OCC,TIME OCC",
            ["01/31/2016 00:00,2230", "01/31/2016 00:00,1", "01/31/2016 00:00,130"],
            ["22:30", "00:01", "01:30"],
        ),
        ("date,time", ["2016-01-31,2 230", '2016-01-31,"1,730"', "2016-01-31,5"], ["22:30", "17:30", "00:05"]),
        ("date,time", ["2016-01-31,0:52:00", "2016-01-31,3:15 PM"], ["00:52", "15:15"]),
        ("date,time", ["2016-01-31,1899-12-30 22:10:00"], ["22:10"]),
        ("date,time", ["2016-01-31,0.9375", "2016-01-31,0"], ["22:30", "00:00"]),
        ("date,time", ["2016-01-31,223000", "2016-01-31,13000"], ["22:30", "01:30"]),
        ("date,time,AM/PM", ["2016-01-31,3:15,PM", "2016-01-31,12:15,AM"], ["15:15", "00:15"]),
        ("OCC_DATE,OCC_HOUR", ["2016/01/31 06:00:00+00,1", "2016/01/31 06:00:00+00,22"], ["01:00", "22:00"]),
        ("OccurDate,OccurTime", ["1454198400000,2230"], ["22:30"]),
        ("time,AMPM", ["2016-01-31 3:15,PM"], ["15:15"]),
        ("YEAR,MONTH,DAY,HOUR,MINUTE", ["2016,1,31,7,5"], ["07:05"]),
        ("Dia_setmana,Any,Nom_mes,Dia_mes,Num_victimes,Hora_dia", ["Diumenge,2016,Gener,31,2,18"], ["18:00"]),
    ],
)
def test_a_time_in_several_columns(header, cells, clocks):
    assert local_times(times_from(header, *cells)) == [f"2016-01-31 {clock}:00" for clock in clocks]


def test_a_window_gives_its_midpoint():
    header = "RPT_DT,CMPLNT_TO_DT,CMPLNT_TO_TM,CMPLNT_FR_DT,CMPLNT_FR_TM"
    ends = ["02/01/2016,02:00", ",", ",04:00", "01/30/2016,02:00", "02/02/2016,"]
    file = times_from(header, *(f"03/01/2016,{end},01/31/2016,22:00" for end in ends))
    assert [t[5:16] for t in local_times(file)] == [
        "02-01 00:00",
        "01-31 22:00",
        "02-01 01:00",
        "01-31 22:00",
        "02-01 22:00",
    ]
    assert "1 row (line 5): the end is unreadable or before the start" in summary_of(file)
    assert local_times(times_from("start date,end date", "2016-01-01,2016-01-04")) == ["2016-01-02 00:00:00"]


@pytest.mark.parametrize(
    "written",
    [lambda seconds: seconds * 1000, lambda seconds: seconds / 86_400 + 25_569],
    ids=["epoch milliseconds", "a spreadsheet's days"],
)
def test_an_empty_cell_in_a_column_of_numbers_is_no_time(tmp_path, written):
    starts = [1_454_335_200 + 5_437 * number for number in range(40)]
    rows = [
        f"{written(start)},{written(start + 3600) if number % 4 else ''},-77.0{number:02},38.9{number:02},theft"
        for number, start in enumerate(starts)
    ]
    (path := tmp_path / "export.csv").write_text("\n".join(["start_date,end_date,lon,lat,type", *rows]) + "\n")
    times = nearcast.read_incidents(path, timezone="UTC", quiet=True)["time"].dt.epoch("s").to_list()
    assert times == [start + (1800 if number % 4 else 0) for number, start in enumerate(starts)]


def test_daylight_saving_takes_the_offset_from_before_the_change():
    file = times_from("time", "2016-11-06 01:30", "2016-03-13 02:30", "2016-03-13 03:30")
    assert list(map(rfc3339, file.incidents.time)) == [
        "2016-11-06T06:30:00Z",
        "2016-03-13T08:30:00Z",
        "2016-03-13T08:30:00Z",
    ]
    assert "2 rows (line 2, 3): daylight saving" in summary_of(file)


@pytest.mark.parametrize(("last", "first"), [("13/02/2016", "2016-02-01"), ("02/13/2016", "2016-01-02")])
def test_one_late_date_settles_the_order_of_the_whole_column(last, first):
    assert local_times(times_from("date", *["01/02/2016"] * 3000, last))[0] == f"{first} 00:00:00"


def test_an_order_that_the_file_cannot_tell_needs_the_flag():
    for cells in (
        ["01/02/2016"],
        ["16-01-20"],
        ["13/02/2016", "02/13/2016"],
        ["2016-10-02", "2016-11-02", "2016-12-02", "13/02/2016"],
    ):
        with refused("--date-order"):
            times_from("date", *cells)
    assert local_times(times_from("date", "01/02/2016", date_order=DateOrder.DAY_FIRST)) == ["2016-02-01 00:00:00"]
    assert local_times(times_from("date", "16-01-20", date_order=DateOrder.YEAR_FIRST)) == ["2016-01-20 00:00:00"]
    assert list(dropped(times_from("date", *["02/13/2016"] * 99, "13/02/2016")).values()) == [[101]]


@pytest.mark.parametrize(
    ("header", "cells"),
    [
        ("Month", ["2020-01"]),
        ("date", ["Jan-20"]),
        ("date", ["January 2020"]),
        ("time", ["202001"]),
        ("Year,Month", ["2020,1"]),
        ("date", ["1/1/2020", "2/1/2020"] * 20),
    ],
)
def test_months_alone_are_too_coarse(header, cells):
    with refused(r"only months.*too coarse"):
        times_from(header, *cells)


def test_dates_stored_as_midnight_in_utc_stay_dates():
    assert set(local_times(times_from("date", *["1454198400000"] * 20))) == {"2016-01-31 00:00:00"}


def test_an_unusual_form_can_be_given():
    with refused(r"31JAN2016:03:15.*--time-format"):
        times_from("time", "31JAN2016:03:15")
    assert local_times(times_from("time", "31JAN2016:03:15", time_format="%d%b%Y:%H:%M")) == ["2016-01-31 03:15:00"]


@given(
    st.lists(st.integers(4 * 10**7, 17 * 10**8), min_size=1, max_size=9),
    st.sampled_from(["%d.%m.%Y %H:%M:%S", "%m/%d/%Y %I:%M:%S %p", "%b %d %Y %H:%M:%S"]),
)
def test_any_times_come_back_or_are_refused(seconds, form):
    moments = np.array(seconds, "datetime64[s]").tolist()
    try:
        file = read("time,lon,lat\n" + "".join(f"{moment:{form}},{PLACE}\n" for moment in moments), "UTC")
    except NearcastError as error:
        assert "--date-order" in as_flags(error)  # noqa: PT017
        assert all(moment.day <= 12 for moment in moments)
    else:
        assert file.incidents.time.tolist() == seconds


EARLY = "2016-01-31 03:15"
LATE = "2016-02-20 10:01"
NEXT = "2016-03-25 11:02"


@pytest.mark.parametrize(
    "columns",
    [
        {
            "OBJECTID": 9,
            "REPORT_DAT": LATE,
            "START_DATE": EARLY,
            "CCN": "A1",
            "OFFENSE": "theft",
            "METHOD": "gun",
            "X": -87.6,
            "Y": 41.8,
        },
        {
            "Updated On": NEXT,
            "Report Datetime": LATE,
            "Incident Datetime": EARLY,
            "Row ID": 7,
            "Incident Number": "A1",
            "Report Type Description": "initial",
            "Incident Subcategory": "x",
            "Incident Category": "theft",
            "point": "POINT (-87.6 41.8)",
        },
        {
            "offense_id": 5,
            "incident_id": "A1",
            "offense_code": 23,
            "offense_category_id": "",
            "offense_type": "theft",
            "reported_date": LATE,
            "first_occurrence_date": EARLY,
            "geo_x": 3141592,
            "geo_y": 1700000,
            "geo_lon": -87.6,
            "geo_lat": 41.8,
        },
        {
            "dc_key": "A1",
            "dispatch_date_time": EARLY,
            "last_edited_date": NEXT,
            "ucr_general": 600,
            "text_general_code": "theft",
            "lng": -87.6,
            "lat": 41.8,
        },
        {
            "ID": 4,
            "Case Number": "A1",
            "Date": EARLY,
            "Location Description": "street",
            "Description": "petty",
            "Primary Type": "theft",
            "Location": '"(41.8, -87.6)"',
        },
        {
            "INCIDENT_NO": "A1",
            "DATE_FROM": EARLY,
            "road_type": "wet",
            "Type": 94,
            "TypeText": "theft",
            "LONGITUDE_X": -87.6,
            "LATITUDE_X": 41.8,
        },
        {
            "folio": "A1",
            "fecha_registro": LATE,
            "fecha_hechos": EARLY,
            "delito": "theft",
            "longitud": -87.6,
            "latitud": 41.8,
        },
        {"Aktenzeichen": "A1", "Tatzeit": EARLY, "Delikt": "theft", "Längengrad": -87.6, "Breitengrad": 41.8},
        {
            "CrimeID": "A1",
            "Victim DOB": "1980-01-01",
            "CrimeDateTime": EARLY,
            "CrimeCode": 6,
            "Weapon Type": "none",
            "Description": "theft",
            "Lon_Lat": "-87.6000 41.8000",
        },
    ],
    ids=lambda columns: next(iter(columns)),
)
@pytest.mark.parametrize("case", [str, str.upper, str.lower])
def test_columns_are_found_by_their_usual_names(columns, case):
    file = read(case(",".join(columns)) + "\n" + ",".join(map(str, columns.values())))
    assert rows_of(file) == [("A1", f"{EARLY}:00", -87.6, 41.8, "theft")]


def test_flags_override_the_choice_and_the_summary_shows_it():
    text = f"id,time,lon,lat,type,a,b,c,d,e\n1,{LATE},5,5,x,A1,{EARLY},-87.6,41.8,theft"
    file = read(text, id_column="A", time_column=("b",), lon_column="c", lat_column="d", type_column="e")
    assert rows_of(file) == [("A1", f"{EARLY}:00", -87.6, 41.8, "theft")]
    assert "time = 'b'; place = 'c' + 'd'; type = 'e'; id = 'a'" in summary_of(file)


@pytest.mark.parametrize(
    "cells",
    [
        "-87,625;41,875",
        "\u221287.625; 41.875 ",
        "87.625 W;41.875°N",
        "87°37'30''W;N 41° 52.5'",
        "-8.7625e1;+41.875",
        "272.375;41.875",
    ],
)
def test_forms_of_a_coordinate(cells):
    assert rows_of(read(f"time;lon;lat\n{EARLY};{cells}"))[0][2:4] == (-87.625, 41.875)


def projected(crs, form="{:.2f};{:.2f}", swapped=False):
    place = Transformer.from_crs(4326, crs, always_xy=True).transform(-87.6, 41.8)
    return (
        f"time;x;y\n{EARLY};{form.format(*(place[::-1] if swapped else place))}\n{EARLY};0;0\n"
        + f"{EARLY};{form.format(*(place[::-1] if swapped else place))}"
    )


@pytest.mark.parametrize(
    ("crs", "form"), [("EPSG:3435", "{:.2f};{:.2f}"), ("32616", "{:,.0f};{:,.0f}"), ("ESRI:102671", "{:,.1f};{:,.1f}")]
)
def test_projected_places(crs, form):
    file = read(projected(crs if ":" in crs else int(crs), form), crs=crs)
    assert rows_of(file)[0][2:4] == pytest.approx((-87.6, 41.8), abs=1e-5)
    assert dropped(file) == {"the place is a placeholder, such as 0,0 or -1": [3]}


def test_a_point_between_thousands_is_no_decimal_point():
    assert rows_of(read(projected(32616, "{:,.0f};{:,.0f}").replace(",", "."), crs="32616"))[0][2] == pytest.approx(
        -87.6, abs=1e-5
    )


def test_a_wrong_system_or_swapped_axes_are_named_with_their_flag():
    for text, choices, message in (
        (projected(32616), {}, r"not degrees.*--crs EPSG:\d+ \(.*16N"),
        (
            projected(32616, swapped=True),
            {"near": Landmark(-87.6, 41.8, "the region")},
            r"near the region: --crs EPSG:\d+ --swap-axes",
        ),
        (projected(32616, swapped=True), {"crs": "32616"}, "Add --swap-axes"),
        (projected(32616), {"crs": "32616", "swap_axes": True}, "Leave out --swap-axes"),
        (projected(32616), {"crs": "3435"}, "outside the area"),
        (projected(32616), {"crs": "nonsense"}, "no coordinate system"),
        (f"time,lon,lat\n{EARLY},{PLACE}", {"crs": "3435"}, "degrees already"),
        (f"time,lat,lon\n{EARLY},{PLACE}", {}, "look swapped.*Add --swap-axes"),
    ):
        with refused(message):
            read(text, **choices)
    with refused("look swapped"):
        read(f"time,lon,lat\n{EARLY},41.4,2.2", "Europe/Madrid")
    assert rows_of(read(projected(32616, swapped=True), crs="32616", swap_axes=True))[0][2:4] == pytest.approx(
        (-87.6, 41.8)
    )
    assert "Check their signs" in summary_of(read(f"time,lon,lat\n{EARLY},87.6,41.8", crs="4326"))


def test_placeholders_are_dropped_but_greenwich_is_not():
    places = [
        "0,0",
        "-1,-1",
        "-999,51.5",
        "0.01,0",
        "51.5,0.01",
        "-9.9,47.1",
        "-9.9,47.1",
        "0,51.48",
        *["0.01,51.5"] * 9,
    ]
    file = read("time,lon,lat\n" + "".join(f"{EARLY},{place}\n" for place in places), "Europe/London")
    assert list(dropped(file).values()) == [[2, 3, 4, 5], [6], [7, 8]]
    assert file.incidents.lon[0] == 0


def test_every_row_is_an_incident_or_is_counted_with_its_line():
    good = "".join(f"g{i},{EARLY},{PLACE},Theft\n" for i in range(9))
    bad = [
        f"2,2016-02-30,{PLACE},a",
        "",
        f"3,{EARLY},,41.8,a",
        f"4,{EARLY},{PLACE},",
        f"5,,{PLACE},a",
        f"6,{EARLY},{PLACE},a,b",
    ]
    bad += ["id,time,lon,lat,type", f'7,{EARLY},{PLACE},"open', f"g0,{EARLY},{PLACE}, THEFT "]
    file = read("id,time,lon,lat,type\n" + "\n".join(bad) + "\n" + good)
    assert file.incidents.type_counts() == {"theft": 9}
    assert sorted(dropped(file).values()) == [[2], [3], [4], [5], [6], [7], [8], [9], [11]]


def standing(header, *rows):
    file = read(f"id,type,{header},time,lon,lat\n" + "".join(f"{row},{EARLY},{PLACE}\n" for row in rows))
    return [(row[0], row[4]) for row in rows_of(file)], sorted(file.withdrawn_ids)


def test_a_withdrawal_cancels_its_report():
    assert standing("Count", "a,x,1", "b,x,1", "a,x,-1", "c,x,-1") == ([("b", "x")], ["a", "c"])
    assert standing("Count", "a,x,(1)", "a,x,1", "b,x,", "b,x,1-", "c,x,1", "d,x,many")[0] == [("c", "x")]
    assert standing("Count", "a,x,1", "a,,-1")[0] == []
    assert standing("Count", "a,x,1", "a,y,1", "a,x,-1") == ([("a", "y")], [])
    assert standing("Count", "a,x,-1", "a,y,1") == ([("a", "y")], [])
    assert standing("Count", "a,x,1", "a,x,-1", "a,x,1") == ([("a", "x")], [])
    assert standing("revision,retracted", "a,x,0,", "a,y,2,false", "a,x,1,TRUE", "b,x,1,", "b,x,1,true") == (
        [("a", "y")],
        ["b"],
    )
    file = read(f"time,lon,lat,count\n{EARLY},{PLACE},1\n{LATE},{PLACE},1\n{EARLY},{PLACE},-1")
    assert local_times(file) == [f"{LATE}:00"]
    file = read(f"id,time,lon,lat,count\na,{EARLY},{PLACE},1\nb,{EARLY},{PLACE},1\na,,0,0,-1")
    assert file.ids.to_list() == ["b"]


def test_made_ids_survive_sorting_resaving_and_a_longer_file():
    rows = [f"{EARLY},{PLACE},theft", f"{EARLY},{PLACE},theft", f"{LATE},{PLACE},arson"]
    first = read("time,lon,lat,type\n" + "\n".join(rows))
    again = read(
        "Type;Lat;Lon;Date\nA;41,7;-87,5;1/30/2016 1:00 AM\nARSON;41,80;-87,6;2/20/2016 10:01 AM\n"
        + "Theft;41,8;-87,6;1/31/2016 3:15 AM\n" * 2
    )
    assert first.ids.n_unique() == 3
    assert set(first.ids) < set(again.ids)
    assert (first.incidents.rows["key"] == keys_of(first.ids)).all()
    # A stream remembers these, so they may never change.
    assert first.ids[0] == "n15424492524706487541"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("id,time,lon,lat,type\n", "no rows"),
        ("<!DOCTYPE html><html>", "web page"),
        (f"id,note,lon,lat\n1,x,{PLACE}", "--time-column.*columns are: id, note"),
        (f"Updated On,lon,lat\n{EARLY},{PLACE}", "--time-column"),
        (f"date,time,lon,lat\n2016-01-31,about 5,{PLACE}", "time cannot be read.*about 5"),
        (f"time,address\n{EARLY},1 Main St", "--lon-column"),
        (f"time,time,lon,lat\n{EARLY},{LATE},{PLACE}", "several columns named 'time'"),
        (f"time,lon,lat\n{EARLY},0,0\n{EARLY},0,0\n{EARLY},{PLACE}", r"Most rows.*2 of 3.*line 2, 3.*placeholder"),
        (f"id,time,lon,lat\n2.01575E+08,{EARLY},{PLACE}", "rounded the ids.*--id-column none"),
        (
            "id,time,lon,lat\n" + "".join(f"7,2016-01-2{n},-87.{n},41.8\n" for n in range(9)),
            "tell incidents apart.*--id-column",
        ),
    ],
)
def test_unusable_files_are_explained(content, message):
    with refused(message):
        read(content)
