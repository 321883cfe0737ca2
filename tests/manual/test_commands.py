"""The commands of the README, the tutorial and the going-live page run as they are written."""

import gzip
import re
import shlex
import shutil
import subprocess
from pathlib import Path

import pytest

from nearcast.model.data.incidents import Incidents
from tests.support import town
from tests.support.stack import NEARCAST, WorkerProcess, wait_for

ROOT = Path(__file__).parents[2]
WASHINGTON = ROOT.parent / "shared/data/dc.csv.gz"


def commands_of(page):
    """Without those that install, which CI has run to get here."""
    text = "".join(re.findall(r"```sh\n(.*?)```", (ROOT / page).read_text(), re.S))
    commands = [shlex.split(line, comments=True) for line in text.replace("\\\n", " ").splitlines()]
    return [words for words in commands if words[0] not in ("pip", "make")]


@pytest.fixture
def beside_the_files(tmp_path, monkeypatch):
    """The town stands in for Washington."""
    monkeypatch.chdir(tmp_path)
    incidents = town.CITY.simulate(town.local("2017-07-01"), town.local("2017-10-10"), seed=1)
    types = tuple("robbery" if name == "burglary" else name for name in incidents.types)
    town.write_csv(tmp_path / "incidents.csv", Incidents(incidents.rows, types))
    town.write_streets(tmp_path / "streets.geojson")
    town.write_beats(tmp_path / "beats.geojson")


def follow(page, environment):
    """Run a page's commands. Returns the top place on the page of the one that serves."""
    server = None
    try:
        for program, *words in commands_of(page):
            if program == "nearcast" and words[0] in ("serve", "watch"):
                server = WorkerProcess([NEARCAST], "data", Path("server.log"), environment, words[1:], words[0])
                server.wait_logged("now uses model")
                continue
            command = [NEARCAST if program == "nearcast" else program, *words]
            done = subprocess.run(command, env=environment, capture_output=True, text=True)
            assert done.returncode == 0, (command, done.stdout, done.stderr)
        if server is None:
            return None
        route = f"/v1/regions/{server.wait_ready().json('/v1/regions')['regions'][0]['region']}/forecast.geojson"
        wait_for(lambda: server.get(route)[0] == 200, "a forecast")
        return server.json(route)["features"][0]["properties"]["place"]
    finally:
        if server is not None:
            server.kill()


@pytest.mark.usefixtures("beside_the_files")
def test_the_readme_and_the_tutorial():
    assert commands_of("README.md")
    follow("README.md", None)
    assert re.search("Ave|St", follow("docs/tutorial.md", None))
    assert "Robbery: the 20 likeliest places" in Path("briefing.html").read_text()


@pytest.mark.usefixtures("beside_the_files")
def test_going_live(stack):
    assert re.search("Ave|St", follow("docs/going-live.md", stack.environment))
    assert stack.forecasts(1)[0]["cells"][0]["place"]


@pytest.mark.skipif(not WASHINGTON.exists(), reason="needs Washington's records, which are not in the repository")
def test_the_readmes_output_is_real(tmp_path):
    with gzip.open(WASHINGTON) as packed, (tmp_path / "incidents.csv").open("wb") as plain:
        shutil.copyfileobj(packed, plain)
    (_, *words), *_ = commands_of("README.md")
    printed = subprocess.run([NEARCAST, *words], cwd=tmp_path, capture_output=True, text=True, check=True).stdout
    assert printed.split() == re.search(r"```text\n(.*?)```", (ROOT / "README.md").read_text(), re.S)[1].split()
