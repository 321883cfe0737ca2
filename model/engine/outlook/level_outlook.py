"""The region's expected incidents in each hour of an outlook. The level is linear, so these are exact expectations."""

import numpy as np

from nearcast.model.data.arrays import Floats
from nearcast.model.data.jit import kernel
from nearcast.model.data.times import HOUR
from nearcast.model.engine.kernels import TIME
from nearcast.model.engine.level_state import LevelState
from nearcast.model.engine.outlook.expected_reports import ExpectedReports, Receivers, arriving
from nearcast.model.engine.outlook.initial_state import InitialState

# The rows of the table that describes each sum.
_FADE, _DUE, _OF_A_TARGET, _OF_OTHERS = range(4)


@kernel
def _follow(
    base: float,
    pending: Floats,
    sums: Floats,
    real: Floats,
    factors: Floats,
    held_hours: int,
    receivers: Receivers,
    room: Floats,
    targets: Floats,
) -> None:
    """Fill the last hours of `targets`, one for each row of `real`, which has what known incidents add to the sums."""
    earlier = len(targets) - len(real)
    reads = receivers[1]
    for hour in range(len(real)):
        rate = base
        for number in range(len(pending)):
            rate += pending[number] * reads[number, earlier + hour] * sums[_DUE, number]
        targets[earlier + hour] = factors[earlier + hour] * rate
        arriving(hour - held_hours, targets, receivers, room)
        for number in range(len(pending)):
            expected = room[0, number] * sums[_OF_A_TARGET, number] + room[1, number] * sums[_OF_OTHERS, number]
            pending[number] = pending[number] * sums[_FADE, number] + real[hour, number] + expected


def follow_level(state: LevelState, initial: InitialState, reports: ExpectedReports) -> Floats:
    """The expected incidents in each hour of `reports`. The other types are taken to have moved with the trend."""
    level = state.level
    count = len(reports.slots) - reports.earlier
    from_others = np.delete(level.weights * level.usual_rates, state.target, axis=1).sum(1) * initial.trend
    fades = np.exp(-HOUR / state.decays_s)
    sums = np.array([fades, -np.expm1(-HOUR / state.decays_s), level.weights[:, state.target], from_others])
    real = np.zeros((count, len(fades)))
    for hour in np.unique((initial.waiting[:, TIME] - initial.start) // HOUR).tolist():
        if hour < count:
            real[hour] = state.offspring(initial.due(hour, hour + 1), initial.time(hour + 1))
    # The level sees every day as an ordinary one, as `LevelState.offspring` explains.
    targets = reports.targets / reports.day_factors
    factors = reports.factors / reports.day_factors
    receivers = reports.receivers(state.decays_s, level.slots)
    room = np.empty((2, len(fades)))
    base = level.constant * initial.trend
    _follow(base, initial.pending.copy(), sums, real, factors, reports.lags.held_hours, receivers, room, targets)
    return np.asarray((targets * reports.day_factors)[reports.earlier :])
