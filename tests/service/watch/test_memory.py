"""A service looks for reference cycles only rarely, so a cycle that holds a fit's arrays piles up for months."""

import gc

from nearcast.streams.store.model_store import ModelStore
from tests.support import town
from tests.support.watching import Watch, days


def test_reading_fitting_and_swapping_models_leaves_nothing_of_ours_in_a_cycle(tmp_path):
    def night(day):
        watch.put(f"{day}.csv", days(-30, day))
        ModelStore(watch.store).publish(town.fit(town.incidents(), end=town.SPLIT - day * 86_400, cell_m=200), "local")
        watch.settle()

    with Watch(tmp_path, model=town.model(cell_m=200), horizons="8h,1d") as watch:
        # The first nights load the kernels, which leaves cycles of Numba's own.
        night(1)
        night(2)
        gc.collect()
        gc.set_debug(gc.DEBUG_SAVEALL)
        try:
            night(3)
            night(4)
            gc.collect()
            ours = {type(one).__qualname__ for one in gc.garbage if type(one).__module__.startswith("nearcast")}
        finally:
            gc.set_debug(0)
            gc.garbage.clear()
    assert not ours, sorted(ours)
