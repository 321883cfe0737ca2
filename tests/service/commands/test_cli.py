import csv
import json
from itertools import pairwise

import numpy as np
import pytest
import shapely

from nearcast.model import load_model
from nearcast.model.fit.fitting import Recipe
from tests.support import town

FIT = "fit events.csv --timezone America/Chicago --target BURGLARY --out m"


def test_fit_inspect_and_backtest(nearcast):
    said = nearcast(f"{FIT} --boundary town.geojson --cell-size 75 --start 2015-10-01 --end 2016-03-10")
    assert "converged" in said
    assert "It leans on" in said
    described = json.loads(nearcast("inspect m --json"))
    assert described["end"] == "2016-03-10T06:00:00Z"
    assert described["log_likelihood"] == pytest.approx(town.model().fit.log_likelihood)
    assert all(value.keys() == {"estimate", "low", "high"} for value in described["parameters"].values())
    assert described["id"] in nearcast("inspect m")

    result = json.loads(nearcast("backtest m events.csv --end 2016-03-19 --report-delay 1d --coverage 2 --json"))
    assert (result["hours"], result["report_delay_s"]) == (9 * 24 - 1, 86400)
    assert result["scores"][0]["coverages"][0]["coverage"] == 0.02
    assert json.loads(nearcast("backtest m events.csv --horizon 1w --json"))["hours"] == 168
    assert "cell counts" in nearcast("backtest m events.csv")


def test_fit_needs_no_boundary_or_period(nearcast):
    nearcast(FIT)
    model = load_model("m")
    assert len(model.history) == len(town.incidents().between(town.START, town.local("2016-03-20")))
    assert 0 < model.end - model.history.time.max() <= 3600


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (FIT.replace("America/Chicago", "Chicago"), "America/Chicago"),
        (f"{FIT} --start 1/2/2016", "Write 2016-01-31"),
        (f"{FIT} --boundary events.csv", "not valid GeoJSON"),
        (FIT.replace("--out m", "--out events.csv"), "would overwrite"),
        (f"{FIT} --start 2016-03-19", "a fit needs 50"),
        ("inspect events.csv", "not a nearcast model"),
        ("inspect absent", "Check the path"),
        ("serve --horizons 90m", "not a horizon"),
        ("serve --http 8080", "not HOST:PORT"),
    ],
)
def test_errors_give_cause_and_remedy(nearcast, line, message):
    assert message in nearcast(line, status=1)


def test_simulate_then_fit_reinhart_with_covariates_and_declustering(nearcast, tmp_path):
    nearcast("simulate --boundary town.geojson --per-day 5 --branching-ratio 0.4 --bandwidth-m 50 --seed 3 --out s.csv")
    edges = np.linspace(town.CITY.lon - 0.02, town.CITY.lon + 0.02, 7)
    strips = [shapely.geometry.mapping(shapely.box(west, 42, east, 43)) for west, east in pairwise(edges)]
    features = [
        {"type": "Feature", "geometry": g, "properties": {"name": "a", "east": 100 * i}} for i, g in enumerate(strips)
    ]
    (tmp_path / "zones.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    fit = "fit s.csv --timezone UTC --target incident --boundary town.geojson --model reinhart --out m"
    assert "AIC" in nearcast(f"{fit} --covariates zones.geojson --set delta_m=1 --decluster origins.csv")
    found = json.loads(nearcast("inspect m --json"))["parameters"]
    for name, truth in {"branching_ratio": 0.4, "decay_days": 7, "bandwidth_m": 50, "beta/east": 0}.items():
        assert abs(found[name]["estimate"] - truth) < 0.8 * (found[name]["high"] - found[name]["low"])
    origins = list(csv.DictReader((tmp_path / "origins.csv").read_text().splitlines()))
    assert (origins[0]["id"], origins[0]["parent_id"]) == ("sim3-0", "")
    assert np.mean([float(row["background_probability"]) for row in origins]) == pytest.approx(0.62, abs=0.06)

    assert Recipe.of(load_model("m")).zones.names == ("east",)
    nearcast("simulate m --spread cauchy --days 100 --out again.csv")
    assert 500 < len((tmp_path / "again.csv").read_text().splitlines()) < 1000
    assert "The file has: east" in nearcast(f"{fit} --covariates zones.geojson --set covariates=west", status=1)
    assert "explosive" in nearcast("simulate --branching-ratio 1 --out again.csv", status=1)


def test_fit_leaves_out_discovered_incidents_and_excluded_types(nearcast, tmp_path):
    head, *rows = (tmp_path / "events.csv").read_text().splitlines()
    marked = [f"{row},{'Discovered' if number % 2 else 'reported'}" for number, row in enumerate(rows)]
    (tmp_path / "events.csv").write_text("\n".join([f"{head},source", *marked]))
    assert "never learns from: noise complaint, thefts" in nearcast(
        f"{FIT} --exclude-type 'Noise  Complaint' --exclude-type thefts"
    )
    assert "Did you mean 'theft'?" in nearcast.said
    assert len(load_model("m").history) == sum("noise" not in row for row in rows[::2])
    assert "WARNING: it learns from what patrols discover" in nearcast(f"{FIT} --include-discovered")
    assert len(load_model("m").history) == len(rows)
