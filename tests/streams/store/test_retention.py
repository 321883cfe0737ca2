"""Which models are kept, and which periods a refit is told are missing."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nearcast.model.data.incidents import Incidents
from nearcast.model.data.times import DAY
from nearcast.streams.jobs.history import thin_periods
from nearcast.streams.state.records import Release
from nearcast.streams.store.retention import RESTORED, kept_uploads, lineage, upload_of
from tests.support import town

KEPT = 3


@given(st.lists(st.sampled_from(["refit", "refit", "again", "rollback"]), max_size=40))
def test_what_is_kept_is_bounded_and_a_rollback_goes_where_it_would_have(steps):
    whole = []
    pruned = []
    for number, step in enumerate(["refit", *steps]):
        if step == "rollback":
            if len(lineage(pruned)) > 1:
                assert lineage(pruned)[-2].model == lineage(whole)[-2].model
                restored = replace(lineage(pruned)[-2], note=RESTORED)
                whole.append(restored)
                pruned.append(restored)
            continue
        model = whole[-1].model if step == "again" else str(number)
        whole.append(Release("r", "t", model, model, number, number + 1, 0, 0, ""))
        pruned.append(whole[-1])
        kept = kept_uploads(pruned, set(), KEPT)
        pruned = [release for release in pruned if upload_of(release) in kept]
        assert len(kept) <= 2 * KEPT
        assert pruned[-1] == whole[-1]


def test_a_whole_feed_has_no_thin_period():
    assert not thin_periods(town.incidents(), town.model(), town.END)


@pytest.mark.parametrize(("first_day", "last_day"), [(0, 60), (30, 45)])
def test_a_missing_period_is_found_though_a_few_late_reports_fall_in_it(first_day, last_day):
    facts = town.incidents()
    start, end = (town.SPLIT + day * DAY for day in (first_day, last_day))
    inside = facts.between(start, end)
    facts = Incidents.joined([facts.between(0, start), inside[::50], facts.between(end, town.END)])
    (found,) = thin_periods(facts, town.model(), town.END)
    np.testing.assert_allclose(found, (start, end), atol=DAY, rtol=0)
