import csv
import json
import sys
from pathlib import Path

import jsonschema
import numpy as np
import pyogrio
import pytest
import shapely

from nearcast.model.data.errors import NearcastError
from nearcast.model.data.incidents import Incidents
from nearcast.model.data.times import DAY
from nearcast.service.lattice.files import read_counts, read_covariates, read_offsets
from tests.support import town
from tests.support.lattices import Truth
from tests.support.schemas import schema_of

LATTICE = Truth(eta=0.2, kappa=0.3, sigma_space=0.5, sigma_noise=0.4, intercept=-1, slope=0.2).simulate(4, 26, 0)
MONTHS = [str(month) for month in np.datetime64("2014-01") + np.arange(26)]
FIT = "lattice fit counts.csv --neighbours neighbours.csv --covariates covariates.csv --offsets offsets.csv"


def boxes(side, size, names):
    west, south = np.array(np.divmod(np.arange(side * side), side))[::-1] * size - side * size / 2
    return dict(
        zip(
            names,
            shapely.box(*(np.array([west, south, west + size, south + size]).T + [town.CITY.lon, town.CITY.lat] * 2).T),
            strict=True,
        )
    )


@pytest.fixture(autouse=True)
def files(tmp_path):
    tables = {
        "counts": [
            "area,period,count",
            *(f"{a},{m},{LATTICE.counts[t, i]:.0f}" for i, a in enumerate(LATTICE.areas) for t, m in enumerate(MONTHS)),
        ],
        "neighbours": ["area,neighbour", *(f"{a + 1},{b + 1}" for a, b in LATTICE.pairs)],
        "covariates": ["area,x", *(f"{a},{x}" for a, x in zip(LATTICE.areas, LATTICE.covariates["x"], strict=True))],
        "offsets": ["period,log_offset", *(f"{m},{0.1 * (t % 12 == 2) - t / 100}" for t, m in enumerate(MONTHS))],
    }
    for name, lines in tables.items():
        (tmp_path / f"{name}.csv").write_text("\n".join(lines) + "\n")
    town.write_areas(tmp_path / "areas.geojson", boxes(4, 0.01, [f"00{name}" for name in LATTICE.areas]))


def edit(name, change):
    head, *lines = Path(name).read_text().splitlines()
    Path(name).write_text("\n".join([head, *change(lines)]) + "\n")


def rows(name):
    return list(csv.DictReader(Path(name).read_text().splitlines()))


@pytest.mark.parametrize(
    ("model", "names"),
    [("scse", {"eta", "kappa", "sigma_noise"}), ("ingarch", {"eta", "kappa"}), ("car-anova", {"rho"})],
)
def test_fit_prints_parameters_checks_and_a_ranked_forecast(nearcast, model, names):
    found = json.loads(nearcast(f"{FIT} --model {model} --json --forecast next.csv --backtest 3"))
    assert names | {"intercept", "beta/x"} <= found["parameters"].keys()
    assert all(
        p.keys() == {"estimate", "low", "high"} and p["low"] < p["estimate"] < p["high"]
        for p in found["parameters"].values()
    )
    assert len(found["checks"]) == 6
    assert [score["forecast"] for score in found["backtest"]][:2] == [model, "own mean"]
    assert model == "car-anova" or found["other_start"]["parameters"]["eta"] != found["parameters"]["eta"]
    assert "no offset for 2016-03" in nearcast.said
    forecast = rows("next.csv")
    assert [(row["period"], int(row["rank"])) for row in forecast] == [("2016-03", rank) for rank in range(1, 17)]
    expected = [float(row["expected"]) for row in forecast]
    assert expected == sorted(expected, reverse=True)
    assert np.corrcoef(expected, [LATTICE.counts[-6:, int(row["area"]) - 1].mean() for row in forecast])[0, 1] > 0.7


def test_polygons_give_the_neighbours_and_a_geojson_forecast(nearcast):
    flags = "--model ingarch --spread --season 12 --trend"
    said = nearcast(f"lattice fit counts.csv --areas areas.geojson {flags} --forecast next.geojson")
    assert said == nearcast(f"lattice fit counts.csv --neighbours neighbours.csv {flags}")
    assert "With --start stationary" in said
    about, _, shapes, columns = pyogrio.raw.read("next.geojson")
    by_name = dict(zip(columns[list(about["fields"]).index("area")], shapely.from_wkb(shapes), strict=True))
    assert by_name["7"].equals(boxes(4, 0.01, LATTICE.areas)["7"])


def test_the_sampler_reports_its_mixing_or_how_to_install_it(nearcast, monkeypatch):
    found = json.loads(nearcast(f"{FIT} --model ingarch --method nuts --chains 2 --draws 100 --json"))
    assert found["sampler"]["r_hat"].keys() == found["sampler"]["ess"].keys() == found["parameters"].keys()
    assert not found["converged"]
    assert "Raise --draws" in nearcast(f"{FIT} --model ingarch --method nuts --chains 2 --draws 100")
    monkeypatch.setitem(sys.modules, "arviz", None)
    assert "pip install '.[lattice]'" in nearcast(f"{FIT} --method nuts", status=1)


def test_gaps_and_islands_are_treated_and_named(nearcast):
    edit("counts.csv", lambda lines: ["1,2014-01,"] + [line for line in lines[2:] if "2014-07" not in line])
    edit("offsets.csv", lambda lines: [line for line in lines if "2014-07" not in line])
    edit("neighbours.csv", lambda lines: [line for line in lines if not line.endswith(",16")] + ["2,1", "3,3", "16,"])
    found = json.loads(nearcast(f"{FIT} --json"))
    assert (found["periods"], found["unknown_counts"], found["islands"]) == (26, 18, ["16"])
    assert all(
        text in nearcast.said for text in ("'2014-07'", "1 counts have no row", "1 counts are empty", "no neighbour")
    )


def test_a_file_that_leaves_zeros_out_must_say_so(nearcast):
    edit("counts.csv", lambda lines: [line for line in lines if not line.endswith(",0")])
    assert "--absent zero" in nearcast(FIT, status=1)
    np.testing.assert_array_equal(read_counts(Path("counts.csv"), "zero").values, LATTICE.counts)


@pytest.mark.parametrize(
    ("labels", "following"),
    [
        (["Nov-15", "Dec-15", "Jan-16"], "2016-02"),
        (["11/1/2015", "12/1/2015", "1/1/2016"], "2016-02"),
        (["01.11.2015", "01.12.2015", "01.01.2016"], "2016-02"),
        (["2015-11-30", "2015-12-31", "2016-01-31"], "2016-02"),
        (["201511", "201512", "201601"], "2016-02"),
        (["2015-W52", "2015-W53", "2016-W01"], "2016-01-11"),
        (["2016-02-28", "2016-02-29", "2016-03-01"], "2016-03-02"),
        (["2015-Q3", "2015-Q4", "2016-Q1"], "2016-Q2"),
        (["8", "9", "10"], "11"),
        (["42309", "42339", "42370"], "2016-02"),
    ],
)
def test_periods_are_put_in_order_however_they_are_written(tmp_path, labels, following):
    (tmp_path / "a").write_text("Count;Area;Period\n" + "".join(f"{n};a;{labels[n]}\n" for n in (2, 0, 1)))
    counts = read_counts(tmp_path / "a", None)
    assert (counts.values.ravel().tolist(), counts.timeline.label(3)) == ([0, 1, 2], following)


@pytest.mark.parametrize(
    ("people", "wealth", "expected"),
    [
        (("2,701", "846"), ("0.32", "1"), [2701, 846]),
        (("2.701", "846"), ("0,32", "1"), [2701, 846]),
        (("2,701", "0,5"), ("1", "2"), [2.701, 0.5]),
        (("2,701", "3,114"), ("0,32", "1"), [2.701, 3.114]),
        (("2.701", "3"), ("1", "2"), [2.701, 3]),
        (("2.701", "846.0"), ("1", "2"), [2.701, 846]),
        (("2,701", "3,114"), ("1", "2"), None),
        (("2.701", "846"), ("1", "2"), None),
    ],
)
def test_thousands_are_told_from_fractions_and_accents_match_in_either_form(tmp_path, people, wealth, expected):
    (tmp_path / "a").write_text("area,period,count\nNord,1,0\nS\u00fcd,1,2\n")
    lines = zip(("area", "Nord", "Su\u0308d"), ("people", *people), ("wealth", *wealth), strict=True)
    (tmp_path / "b").write_text("".join(";".join(line) + "\n" for line in lines))
    counts = read_counts(tmp_path / "a", None)
    if expected:
        assert read_covariates(tmp_path / "b", counts)["people"].tolist() == expected
    else:
        with pytest.raises(NearcastError, match="thousands or a fraction"):
            read_covariates(tmp_path / "b", counts)


def test_the_next_offset_carries_on_the_season_and_trend(tmp_path):
    assert read_offsets(tmp_path / "offsets.csv", read_counts(tmp_path / "counts.csv", None), True)[
        -1
    ] == pytest.approx(0.1 - 0.26)


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        (
            "counts",
            lambda lines: ["1,2014-01,-1", *lines[1:]],
            "Line 2 of counts.csv has count '-1': a count cannot be negative",
        ),
        ("counts", lambda lines: ["1,2014-01,1.5", *lines[1:]], "give a whole number"),
        ("counts", lambda lines: [*lines, "01,2014-01,3"], "its period came before"),
        ("counts", lambda lines: [*lines, "1,spring,3"], "'spring' in counts.csv cannot be put in order"),
        ("counts", lambda lines: [*lines, "1,2094-01,3"], "mistyped period"),
        ("counts", lambda lines: ["1,2016-W52,3", "1,2016-W53,3"], "no ISO week '2016-W53'"),
        (
            "counts",
            lambda lines: [line for line in lines if "2014-0" in line[:-2] and line[-3:-2] < "4"],
            "A fit needs",
        ),
        ("neighbours", lambda lines: [*lines, "3,99"], "neighbour '99': the counts have no such area"),
        ("neighbours", lambda lines: ["1,"], "No area has a neighbour"),
        ("covariates", lambda lines: ["A1,3", *lines[1:]], "lacks the area '1'. It has 'A1'"),
        ("covariates", lambda lines: [*lines, "1.0,3"], "more than once"),
        ("covariates", lambda lines: ["1,", *lines[1:]], "give a number"),
        ("covariates", lambda lines: [line.split(",")[0] + ",3" for line in lines], "'x' is constant"),
        ("offsets", lambda lines: lines[1:], "lacks the period '2014-01'"),
        ("offsets", lambda lines: ["1,0", "2,0"], "periods such as 2014-01"),
    ],
)
def test_bad_files_are_explained(nearcast, name, change, message):
    edit(f"{name}.csv", change)
    assert message in nearcast(FIT, status=1)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--spread", "--spread is for ingarch"),
        ("--unweighted --zeta 0.9", "from 0 to under 0.309"),
        ("--season 52", "cannot be estimated"),
        ("--forecast a.geojson", "--areas"),
        ("--forecast counts.csv", "would overwrite"),
        ("--backtest 25", "at most 20"),
    ],
)
def test_bad_flags_are_explained(nearcast, flags, message):
    assert message in nearcast(f"{FIT} {flags}", status=1)


@pytest.mark.parametrize(("eta", "verdict"), [(0, "cannot be told from none"), (0.4, "Differences between areas")])
def test_one_command_checks_incidents_for_self_excitation(nearcast, tmp_path, eta, verdict):
    names = [f"={n}" for n in range(36)]
    monday = town.local("2015-01-05")
    counts = Truth(eta=eta, sigma_space=1).simulate(6, 70, 0).counts[20:]
    areas = boxes(6, 0.01, names)
    week, area = np.repeat(np.indices(counts.shape).reshape(2, -1), counts.ravel().astype(int), axis=1)
    lon, lat = shapely.get_coordinates(shapely.centroid(list(areas.values())))[area].T
    times = monday + week * 7 * DAY + np.random.default_rng(0).integers(7200, 7 * DAY - 7200, len(week))
    # One more lies in a week that the file does not cover whole.
    town.write_csv(
        tmp_path / "events.csv",
        Incidents.of([*times, monday - DAY], [*lon, lon[0]], [*lat, lat[0]], ["a"] * (len(times) + 1)),
    )
    town.write_areas(tmp_path / "areas.geojson", areas)
    found = json.loads(
        nearcast(
            "lattice check events.csv --areas areas.geojson --timezone America/Chicago --target A --period week --out "
            "made --json"
        )
    )
    assert verdict in found["verdict"]
    assert found["scse"]["parameters"]["eta"]["estimate"] == pytest.approx(eta, abs=0.07)
    assert rows("made/counts.csv")[0]["area"] == "'=0"
    made = read_counts(Path("made/counts.csv"), None)
    np.testing.assert_array_equal(made.values[:, made.positions(names)], counts)
    assert (made.timeline.label(0), len(rows("made/neighbours.csv"))) == ("2015-01-05", 60)


def test_a_forecast_is_published_to_kafka(stack, tmp_path):
    flags = ["--model", "ingarch", "--publish", "town", "--target", "Burglary", "--forecast", tmp_path / "next.csv"]
    stack.run("lattice", "fit", tmp_path / "counts.csv", *flags)
    (stored,) = stack.messages(stack.topics.lattice)
    jsonschema.validate(message := json.loads(stored.value), schema_of("lattice"))
    assert stored.key == b"town/burglary/2016-03"
    assert [
        {name: str(value) for name, value in area.items()} | {"period": "2016-03"} for area in message["areas"]
    ] == rows(tmp_path / "next.csv")
