"""The record of how well a target's earlier forecasts held."""

from dataclasses import asdict

from nearcast.model.data.times import rfc3339
from nearcast.streams.messages import Calibration, Scored
from nearcast.streams.state.products.product import Hour


def make_calibration(hour: Hour) -> list[Calibration]:
    target = hour.target
    scored = None
    if hour.scored is not None:
        scored = Scored.model_validate(asdict(hour.scored) | {"start": rfc3339(hour.scored.start)})
    last_level = None if target.calibration is None else target.calibration.level
    settled = hour.start - target.settle_s(hour.policy)
    level = target.level_tester.after(last_level, settled, hour.start, hour.ledger)
    return [Calibration(**hour.header(), scored=scored, windows=target.monitor.windows(), level=level)]
