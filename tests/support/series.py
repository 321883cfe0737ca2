"""A run of burglaries on a few blocks of the shared town, for the tests of clusters."""

import numpy as np

from nearcast.model.data.incidents import Incidents, keys_of
from nearcast.model.data.times import DAY, HOUR
from tests.support import town

CELL_M = 150
CENTRE = (town.CITY.lon + 0.007, town.CITY.lat - 0.005)
MORNING = town.SPLIT + 6 * HOUR


def model():
    return town.model(cell_m=CELL_M)


def series(days, first=MORNING, first_id=9_000_000, centre=CENTRE, spread=0.0005, kind="burglary"):
    """One incident for each of the `days` after `first`, at hours that differ. Their ids count from `first_id`."""
    numbers = np.arange(len(days))
    times = first + np.asarray(days) * DAY + (1 + numbers % 16) * HOUR + numbers
    lon, lat = (np.array(centre) + spread * np.random.default_rng(first_id).uniform(-1, 1, (len(days), 2))).T
    return Incidents.of(times, lon.round(6), lat.round(6), [kind] * len(days), key=first_id + numbers)


def with_the_towns(*added, start=town.SPLIT, end):
    together = Incidents.joined([town.incidents().between(start, end), *added])
    return together[np.argsort(together.time, kind="stable")]


def hashed(incidents):
    """As the stream keeps them, if each one's key was sent as its id."""
    return town.changed(incidents, key=keys_of(map(str, incidents.rows["key"].tolist())))


def assert_equals_the_table(message, table):
    """The clusters that a message has now are the rows of `nearcast.clusters`."""
    current = [cluster for cluster in message["clusters"] if cluster["last_seen"] == message["scanned_at"]]
    assert len(current) == len(table)
    for cluster, row in zip(current, table.to_dicts(), strict=True):
        figures = ("lon", "lat", "radius_m", "observed", "expected", "recurrence_days")
        np.testing.assert_allclose([cluster[name] for name in figures], [row[name] for name in figures], rtol=1e-9)
        assert town.local(cluster["since"].removesuffix("Z"), "UTC") == row["since"].timestamp()
        assert cluster["id_hashes"] == [f"{key:016x}" for key in keys_of(row["ids"]).tolist()]
