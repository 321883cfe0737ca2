from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nearcast.model.data.incidents import Incidents
from nearcast.model.data.times import DAY, HOUR
from nearcast.model.engine.attribution import Attribution
from nearcast.model.engine.engine import Engine
from tests.support import town
from tests.support.direct import direct_sum
from tests.support.random_model import T0, random_incidents, random_model


@given(st.integers(0, 2**32), st.booleans(), st.sampled_from([0, 5 * HOUR]))
def test_the_shares_sum_to_the_engines_recent_share(seed, product, delay_s):
    rng = np.random.default_rng(seed)
    model = random_model(rng, product=product, delay_s=delay_s)
    start = T0 + int(rng.integers(200)) * HOUR
    facts = Incidents.joined([model.history, random_incidents(rng, 40, T0, T0 + 9 * DAY)])
    engine = Engine(model)
    attribution = Attribution(model, facts)
    engine.add(facts)
    cells = rng.integers(len(model.grid), size=5)
    for cell, share in zip(cells, engine.surface(start).at(cells).recent_share, strict=True):
        causes = attribution.of(cell, start)
        assert (causes.recent_share, causes.shares.sum()) == pytest.approx((share, share), abs=1e-6)


def test_many_forecasts_at_once_have_the_causes_that_each_has_alone():
    model = town.model()
    attribution = Attribution(model, model.history)
    rng = np.random.default_rng(0)
    cells = rng.integers(len(model.grid), size=30)
    starts = model.end + HOUR * rng.integers(-3000, 50, size=30)
    many = attribution.of_each(cells, starts)
    assert len(set(many.forecasts)) > 10
    for number, (cell, start) in enumerate(zip(cells, starts, strict=True)):
        alone = attribution.of(cell, start)
        assert many.recent_shares[number] == pytest.approx(alone.recent_share)
        assert many.sources[many.forecasts == number].tolist() == alone.sources.tolist()
        assert many.shares[many.forecasts == number] == pytest.approx(alone.shares)


@pytest.mark.parametrize("calendar_on_layers", [True, False])
def test_in_a_linear_model_a_share_is_what_goes_when_its_incident_does(calendar_on_layers):
    model = random_model(np.random.default_rng(1), product=False)
    model = replace(model, layers=model.layers[:3], calendar_on_layers=calendar_on_layers)
    attribution = Attribution(model, model.history)
    whole = direct_sum(model, model.history, T0)
    causes = attribution.of(cell := int(whole.argmax()), T0)
    everyone = np.arange(len(attribution.incidents))
    assert len(causes.sources) > 1
    for source, share in zip(causes.sources, causes.shares, strict=True):
        without = direct_sum(model, attribution.incidents[everyone != source], T0)
        assert share == pytest.approx(1 - without[cell] / whole[cell], abs=1e-9)


def test_a_fresh_burglary_in_the_cell_leads_and_a_discovered_one_is_never_named():
    model = town.model()
    fresh = town.changed(model.history.with_types(["burglary"])[:1], time=town.SPLIT - 600)
    cell = model.grid.cell_of(fresh.lon, fresh.lat)[0]
    for discovered in (False, True):
        attribution = Attribution(model, Incidents.joined([model.history, town.changed(fresh, discovered=discovered)]))
        causes = attribution.of(cell, town.SPLIT)
        assert (attribution.incidents.time[causes.sources[causes.shares.argmax()]] == fresh.time[0]) != discovered
