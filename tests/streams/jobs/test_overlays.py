"""Areas reach the stream exactly, unless they are too large for one message."""

import numpy as np
import pytest
import shapely

from nearcast.model.data.areas import Areas
from nearcast.streams.jobs.overlays import encoded
from nearcast.streams.state import record_format
from nearcast.streams.state.records import Role


@pytest.mark.parametrize("role", [Role.BEATS, Role.EXCLUSIONS])
def test_areas_are_simplified_only_to_fit_and_then_with_a_warning(role, caplog):
    disc = shapely.Point(-87.6, 41.8).buffer(0.001, quad_segs=200)
    areas = Areas(("disc",), np.array([disc]))
    exact = encoded("town", role, areas)
    assert record_format.decode(exact).areas.shapes[0].equals_exact(disc, 0)
    assert not caplog.text

    (simple,) = record_format.decode(encoded("town", role, areas, len(exact) - 1)).areas.shapes
    assert 0 < simple.hausdorff_distance(disc) < 1e-5
    assert f"The {role.value} were simplified" in caplog.text
