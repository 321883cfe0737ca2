import tempfile
from pathlib import Path

import pytest

import nearcast
from nearcast.model.data.times import DAY
from tests.support import town
from tests.support.sharing import built_once


def write_events(folder):
    """A file of the town's incidents, which runs a month past the end of the fit."""
    (path := Path(folder) / "incidents.csv").write_text(town.csv_until(town.SPLIT + 30 * DAY))
    return path


@built_once
def read_events():
    with tempfile.TemporaryDirectory() as folder:
        return nearcast.read_incidents(write_events(folder), timezone=town.CITY.timezone, quiet=True)


@built_once
def fit_events():
    return nearcast.fit(read_events(), target="burglary", start="2015-11-01", end="2016-03-10", quiet=True)


@pytest.fixture
def events(tmp_path_factory):
    return write_events(tmp_path_factory.mktemp("library"))


@pytest.fixture
def incidents():
    return read_events()


@pytest.fixture
def model():
    return fit_events()
