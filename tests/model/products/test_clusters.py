"""What makes a cluster and what does not, a cluster's life, and the review of beats."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import nbinom

from nearcast.model.data.incidents import Incidents
from nearcast.model.data.times import DAY, HOUR
from nearcast.model.naming.gazetteer import Gazetteer
from nearcast.model.products.clusters.finding import Finder, distances_m
from nearcast.model.products.clusters.lives import News, scan_again
from nearcast.model.products.clusters.review import _p_values, holm, review
from nearcast.model.products.clusters.stages import Stage
from nearcast.model.products.clusters.wording import news_text
from nearcast.model.products.ground import Ground
from nearcast.model.scanning.daily import DailyScans
from nearcast.service.reading.shapes.boundary_file import read_areas
from tests.support import steady, town
from tests.support.series import CENTRE, MORNING, model, series, with_the_towns

AT = MORNING + 6 * DAY
RUN = series([0, 0, 1, 2, 2, 3, 4, 4, 5, 5])


def finder(*added, dump_points=(), recurrence_days=365):
    facts = with_the_towns(*added, start=town.START, end=town.SPLIT + 60 * DAY)
    scans = DailyScans(model(), facts, np.reshape(dump_points, (-1, 2)))
    return Finder(scans, model().rarity, recurrence_days, Gazetteer(model().grid, model().places))


def test_a_run_is_one_cluster_with_exactly_the_incidents_of_its_circle():
    assert finder().find(AT) == ([], [])
    (cluster,), _ = finder(RUN).find(AT)
    assert set(RUN.rows["key"].tolist()) <= set(cluster.keys)
    recent = with_the_towns(RUN, start=town.START, end=AT).with_types(["burglary"]).between(cluster.since, AT)
    is_inside = distances_m(model().grid, recent.lon, recent.lat, cluster.lon, cluster.lat) <= cluster.radius_m
    assert list(cluster.keys) == recent.rows["key"][is_inside].tolist()
    assert cluster.expected < cluster.observed / 5
    assert cluster.recurrence_days > 365


def test_an_incident_counts_only_once_it_has_been_reported():
    late = finder(town.changed(RUN, reported=AT + HOUR))
    assert not late.find(AT)[0]
    assert late.find(AT + DAY)[0]


def test_a_week_that_is_three_times_as_busy_everywhere_is_no_cluster():
    busy = steady.incidents(lambda hours: np.where(hours >= steady.SPLIT, 3, 1), end=steady.SPLIT + 7 * DAY)
    own = steady.model()
    scans = DailyScans(own, busy, np.zeros((0, 2)))
    assert Finder(scans, own.rarity, 90, Gazetteer(own.grid, own.places)).find(steady.SPLIT + 7 * DAY) == ([], [])


@pytest.mark.parametrize(
    "flaw",
    [
        town.changed(series([2] * 30, spread=0), time=MORNING + 2 * DAY),
        Incidents.joined([town.changed(series([2] * 30, spread=0), time=MORNING + 2 * DAY), series([4], first_id=1)]),
        series([3] * 40),
    ],
    ids=["rows of one event", "and one more incident", "a backlog stamped with one day"],
)
def test_many_rows_at_once_are_no_cluster(flaw):
    assert not finder(flaw).find(AT)[0]


def test_a_backlog_with_its_true_times_is_no_cluster():
    facts = town.changed(town.incidents(), reported=np.where(town.incidents().time > AT - 12 * DAY, AT - HOUR, 0))
    scans = DailyScans(model(), facts, np.zeros((0, 2)))
    assert not replace(finder(), scans=scans).find(AT)[0]


def test_a_known_dump_point_is_left_out_and_a_new_one_is_named():
    at_one_point = series([0, 0, 1, 2, 2, 3, 4, 4, 5, 5], spread=0)
    point = np.round(CENTRE, 5)
    assert finder(at_one_point).find(AT)[0], "a run at one address is a cluster"
    assert finder(at_one_point, dump_points=point).find(AT) == ([], [])
    other_types = series(np.arange(60) % 6, first_id=8_000_000, spread=0, kind="theft")
    found, (note,) = finder(at_one_point, other_types).find(AT)
    assert not found
    assert note.startswith(f"The 10 incidents at {point[0]:.5f},{point[1]:.5f} were left out.")


def follow(own, days, lives=(), first=1, revised=()):
    scans = []
    for day in range(first, first + days):
        scans.append(scan_again(own, scans[-1].lives if scans else lives, MORNING + day * DAY, revised))
    return scans


def test_a_cluster_keeps_its_identity_and_is_told_of_when_new_and_when_grown_much():
    scans = follow(finder(RUN, series([6, 6, 6, 7, 7, 7, 8, 8, 8], first_id=9_100_000)), 32)
    lives = [life for scanned in scans for life in scanned.lives]
    assert len({life.id for life in lives}) == 1
    stages = [life.stage for life in lives]
    assert list(dict.fromkeys(stages)) == [Stage.NEW, Stage.GROWING, Stage.FADING, Stage.OVER]
    assert (stages.count(Stage.NEW), stages.count(Stage.OVER), scans[-1].lives) == (1, 1, [])
    told = [happening for scanned in scans for happening in scanned.happenings]
    assert [happening.news for happening in told] == [News.NEW] + [News.GROWN] * (len(told) - 1)
    assert 2 <= len(told) < stages.count(Stage.GROWING)
    for happening in told[1:]:
        assert happening.life.cluster.observed >= max(1.5 * happening.told_before, happening.told_before + 4)


def test_people_are_told_when_a_clusters_incidents_are_withdrawn_and_only_then():
    lives = follow(finder(RUN), 1, first=6)[0].lives
    gone = set(RUN.rows["key"][2:].tolist())
    (scanned,) = follow(finder(RUN[:2]), 1, lives, 7, gone)
    (happening,) = scanned.happenings
    assert (happening.news, happening.lost, happening.life.stage) == (News.WITHDRAWN, 8, Stage.OVER)
    assert "has lost 8 of the 1" in news_text(happening, "burglary", town.CITY.timezone)
    # A correction that leaves an incident where it was is no loss, and nor is mere age.
    assert not follow(finder(RUN), 1, lives, 7, gone)[0].happenings
    assert not any(scanned.happenings for scanned in follow(finder(RUN), 25, lives, 7))


def test_holms_method_stops_at_the_first_test_that_fails():
    p_values = np.array([[0.04, 0.001], [0.03, 0.015]])
    assert holm(p_values, 0.05).tolist() == [[False, True], [False, True]]


def test_a_beats_p_value_is_the_negative_binomials():
    observed, expected, excess = np.array([[0, 3, 12, 30], [4, 3, 5, 50], [2, 1, 3, 40]], float)
    law = nbinom(expected**2 / excess, expected / (expected + excess))
    both_tails = np.minimum(2 * np.minimum(law.cdf(observed), law.sf(observed - 1)), 1)
    np.testing.assert_allclose(_p_values(observed, expected, excess), both_tails, rtol=1e-9)


def test_a_beat_is_marked_only_when_its_share_has_changed(tmp_path):
    own = steady.model()
    ground = Ground(own.grid, read_areas(town.write_beats(tmp_path / "beats.geojson")))
    at = steady.SPLIT + 28 * DAY
    facts = steady.incidents(end=at)
    beats = review(DailyScans(own, facts, np.zeros((0, 2))), at, ground).beats
    last_week = facts.between(at - 7 * DAY, at)
    assert beats.observed[1].tolist() == [(last_week.lon < town.CITY.lon).sum(), (last_week.lon > town.CITY.lon).sum()]
    np.testing.assert_allclose(beats.expected, beats.observed, rtol=0.15)
    assert not beats.is_marked.any()
    is_dropped = (facts.time >= at - 7 * DAY) & (facts.lon < town.CITY.lon) & (facts.rows["key"] % 8 > 0)
    beats = review(DailyScans(own, facts[~is_dropped], np.zeros((0, 2))), at, ground).beats
    assert beats.is_marked[:, 0].tolist() == [False, True]
