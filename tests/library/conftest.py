import pytest

import nearcast
from nearcast.model.data.times import DAY
from tests.support import town


@pytest.fixture(scope="session")
def events(tmp_path_factory):
    """A file of the town's incidents, which runs a month past the end of the fit."""
    path = tmp_path_factory.mktemp("library") / "incidents.csv"
    return town.write_csv(path, town.incidents().between(town.START, town.SPLIT + 30 * DAY))


@pytest.fixture(scope="session")
def incidents(events):
    return nearcast.read_incidents(events, timezone=town.CITY.timezone, quiet=True)


@pytest.fixture(scope="session")
def model(incidents):
    return nearcast.fit(incidents, target="burglary", start="2015-11-01", end="2016-03-10", quiet=True)
