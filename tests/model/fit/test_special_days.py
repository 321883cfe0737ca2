"""Holidays and the user's own days each get a factor, which is checked against the one that was simulated."""

from zoneinfo import available_timezones

import numpy as np
import pytest

from nearcast.model import NearcastError
from nearcast.model.compiled.special_days import DayKind, SpecialDays
from nearcast.model.data.times import DAY, HOUR
from nearcast.model.data.zone_homes import zone_home
from nearcast.model.engine.rolling import rolling_totals
from nearcast.model.evaluate.challenge import challenge
from nearcast.model.fit.day_names import country_code, named_days
from nearcast.model.fit.default.method import binned, fit_default
from tests.support import steady, town
from tests.support.sharing import built_once

CHRISTMASES = {"2013-12-25": 0.3, "2014-12-25": 0.3, "2015-12-25": 0.3, "2016-12-25": 0.3}
GAMES = dict.fromkeys(["2015-07-11", "2015-08-15", "2015-09-19", "2015-10-24", "2016-03-12"], 1.8)


def days(*dates):
    return np.array(dates, "M8[D]").astype(int)


def calendar_of(factors, **choices):
    return binned(steady.training(steady.incidents(steady.on_days(factors)), **choices)).calendar


def own_days():
    entries = [(day, "Home game", DayKind.OWN) for day in days(*GAMES).tolist()]
    entries += [
        (int(days("2016-03-20")[0]), "Fair", DayKind.OWN),
        (int(days("2016-03-21")[0]), "Strike", DayKind.STATED),
    ]
    return named_days("US", entries, {"Strike": 0.5})


@built_once
def long_model():
    """Its first two Christmases are folded into old counts."""
    start = town.local("2013-10-01")
    incidents = steady.incidents(steady.on_days(CHRISTMASES | GAMES), start)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("nearcast.model.fit.default.folding.ENOUGH_INCIDENTS", 1000)
        return fit_default(steady.training(incidents, start, special_days=own_days()))


def test_each_day_gets_its_own_factor_from_all_the_years():
    model = long_model()
    special = model.calendar.special_days
    assert model.start > town.local("2015-01-01")
    assert special.times_seen[special.names.index("Christmas Day")] == 3
    found = model.calendar.against_ordinary(days("2017-12-25", "2016-10-10", "2016-03-12", "2016-03-20", "2016-03-21"))
    assert found.tolist() == [
        pytest.approx(0.3, abs=0.1),
        pytest.approx(1, abs=0.1),
        pytest.approx(1.8, abs=0.2),
        1,
        0.5,
    ]
    assert special.unseen_own_names() == ["Fair"]


def test_a_special_day_is_not_counted_twice_and_does_not_move_the_days_after():
    model = long_model()
    game = town.local("2016-03-12")
    origins = game + HOUR * np.array([0, 12, 24])
    facts = steady.incidents(steady.on_days(CHRISTMASES | GAMES), town.local("2013-10-01"), origins[-1])
    facts = facts.between(model.start, origins[-1])
    morning, noon, next_day = (own.mean() for own in rolling_totals(model, facts, origins, np.full(3, 12)))
    assert [morning, noon, next_day] == pytest.approx(steady.RATE * np.array([1.8, 1.8, 1]), rel=0.12)


def test_a_refit_keeps_the_users_days_and_what_was_seen_on_folded_ones():
    live = long_model()
    until = live.end + 20 * DAY
    facts = steady.incidents(steady.on_days(CHRISTMASES | GAMES), town.local("2013-10-01"), until)
    special = challenge(live, facts.between(live.start, until), until, 5 * DAY, None).candidate.calendar.special_days
    seen = dict(zip(special.names, special.times_seen.tolist(), strict=True))
    assert (special.country, seen["Christmas Day"], seen["Home game"]) == ("US", 3, 5)
    assert special.factors[special.names.index("Strike")] == 0.5


def test_a_holiday_that_was_never_seen_is_like_the_others():
    seen = (
        "2015-07-03 2015-07-04 2015-09-07 2015-10-12 2015-11-11 2015-11-26 2015-12-25 2016-01-01 2016-01-18 2016-02-15"
    )
    calendar = calendar_of(dict.fromkeys(seen.split(), 0.6))
    assert calendar.against_ordinary(days("2016-05-30")).item() == pytest.approx(0.6, abs=0.1)
    ordinary = calendar_of({}).against_ordinary(days("2016-05-30", "2016-12-25", "2016-11-25"))
    np.testing.assert_allclose(ordinary, 1, atol=0.07)


def test_one_storm_on_a_holiday_is_not_believed_where_storms_are_common():
    storms = {str(day): 2.2 for day in np.arange("2015-06-10", "2016-02-01", 19, dtype="M8[D]")}
    stormy, calm = (calendar_of(others | {"2016-02-15": 2.2}) for others in (storms, {}))
    believed = [calendar.against_ordinary(days("2017-02-20")).item() for calendar in (stormy, calm)]
    assert believed[0] < 1.2
    assert believed[0] < believed[1]


def test_a_quiet_holiday_is_no_outage_but_a_dead_feed_on_one_is():
    for factors, is_an_outage in (
        ({"2015-12-25": 0.2}, False),
        ({"2015-12-25": 0.02}, True),
        ({"2015-12-15": 0.2}, True),
    ):
        busy = steady.incidents(lambda hours, factors=factors: 3 * steady.on_days(factors)(hours))
        assert steady.training(busy).recorded.all() != is_an_outage


def test_a_subdivision_adds_its_own_holidays_and_no_country_has_none():
    after_thanksgiving = int(days("2016-11-25")[0])
    for country, is_holiday in (("US", False), ("US-PA", True), ("", False)):
        special = calendar_of({}, special_days=SpecialDays(country)).special_days
        assert (after_thanksgiving in special.days_of(DayKind.HOLIDAY)) == is_holiday
        assert bool(special.names) == bool(country)


def test_an_old_name_of_a_zone_has_the_same_holidays_and_home():
    old, new = (calendar_of(CHRISTMASES, timezone=zone).special_days for zone in ("US/Central", "America/Chicago"))
    assert old.country == "US"
    np.testing.assert_array_equal(old.factors, new.factors)
    assert zone_home("US/Eastern") == zone_home("EST5EDT") == zone_home("America/New_York")
    countries = {"Asia/Calcutta": "IN", "Europe/Kiev": "UA", "GB": "GB", "Iceland": "IS", "Europe/Oslo": "NO"}
    assert {zone: zone_home(zone)[0] for zone in countries} == countries
    homeless = {zone for zone in available_timezones() if zone_home(zone) is None and "/" in zone}
    assert {zone.partition("/")[0] for zone in homeless} == {"Etc"}
    assert zone_home("CET") is zone_home("EST") is zone_home("UTC") is None


@pytest.mark.parametrize(
    ("country", "subdivision", "code"),
    [
        (None, None, "US"),
        (None, "pa", "US-PA"),
        ("usa", "Pennsylvania", "US-PA"),
        ("US-PA", None, "US-PA"),
        ("United Kingdom", "GB-SCT", "GB-SCT"),
        ("Guinea-Bissau", None, "GW"),
        ("NO", None, "NO"),
        ("None", None, ""),
    ],
)
def test_a_country_is_named_as_people_name_it(country, subdivision, code):
    assert country_code(country, subdivision, "US/Eastern") == code


@pytest.mark.parametrize(
    ("country", "subdivision", "message"),
    [
        ("Spian", None, "country 'Spian'. Did you mean ES"),
        ("utils", None, "Give country= a code such as US"),
        ("ES", "PA", "one of ES's, which are AN, "),
        (None, "PA", "needs a country"),
    ],
)
def test_an_unknown_country_is_refused(country, subdivision, message):
    with pytest.raises(NearcastError, match=message):
        country_code(country, subdivision, "UTC")
