import json
import sys

import pytest
import shapely

from nearcast.model import load_model
from nearcast.service import cli
from tests.support import town


@pytest.fixture
def nearcast(monkeypatch, capsys, tmp_path):
    monkeypatch.chdir(tmp_path)
    town.write_csv(tmp_path / "events.csv", town.incidents().between(town.START, town.local("2016-03-20")))
    (tmp_path / "town.geojson").write_text(shapely.to_geojson(town.CITY.boundary()))

    def run(line, status=0):
        monkeypatch.setattr(sys, "argv", ["nearcast", *line.split()])
        with pytest.raises(SystemExit) as ended:
            cli.main()
        printed = capsys.readouterr()
        assert ended.value.code == status, printed.err
        return printed.err if status else printed.out

    return run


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
        (f"{FIT} --timezone Chicago", "America/Chicago"),
        (f"{FIT} --start 1/2/2016", "Write 2016-01-31"),
        (f"{FIT} --boundary events.csv", "not valid GeoJSON"),
        (f"{FIT} --out events.csv", "would overwrite"),
        (f"{FIT} --start 2016-03-19", "a fit needs 50"),
        ("inspect events.csv", "not a nearcast model"),
        ("inspect absent", "Check the path"),
        ("serve --horizons 90m", "not a horizon"),
        ("serve --http 8080", "not HOST:PORT"),
    ],
)
def test_errors_give_cause_and_remedy(nearcast, line, message):
    assert message in nearcast(line, status=1)
