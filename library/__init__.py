"""nearcast forecasts where incidents will happen. It forecasts places, never people.

Read incidents with `read_incidents`, and `fit` a model to them. Then ask where with `forecast`, how many with
`demand`, and what is new with `clusters`, or `backtest` the model. Make a patrol `plan`, and measure its `effect`.
A model is kept with its method `save`, and opened with `load_model`.
"""

from importlib import import_module
from typing import TYPE_CHECKING

__all__ = [
    "NearcastError",
    "backtest",
    "clusters",
    "demand",
    "effect",
    "fit",
    "forecast",
    "load_model",
    "plan",
    "read_incidents",
]

if TYPE_CHECKING:
    from nearcast.model import NearcastError, load_model
    from nearcast.service.workflows.backtesting import backtest
    from nearcast.service.workflows.cluster_scan import clusters
    from nearcast.service.workflows.demand_forecast import demand
    from nearcast.service.workflows.fitting import fit
    from nearcast.service.workflows.forecasting import forecast
    from nearcast.service.workflows.patrol_effect import effect
    from nearcast.service.workflows.patrol_plan import plan
    from nearcast.service.workflows.reading import read_incidents
else:
    # Every command imports this package, so each name is imported only when it is first used.
    _MODULE_OF = {
        "NearcastError": "nearcast.model",
        "backtest": "nearcast.service.workflows.backtesting",
        "clusters": "nearcast.service.workflows.cluster_scan",
        "demand": "nearcast.service.workflows.demand_forecast",
        "effect": "nearcast.service.workflows.patrol_effect",
        "fit": "nearcast.service.workflows.fitting",
        "forecast": "nearcast.service.workflows.forecasting",
        "load_model": "nearcast.model",
        "plan": "nearcast.service.workflows.patrol_plan",
        "read_incidents": "nearcast.service.workflows.reading",
    }

    def __getattr__(name: str) -> object:
        if name == "model":
            return import_module("nearcast.model")
        if name not in _MODULE_OF:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(_MODULE_OF[name]), name)

    def __dir__() -> list[str]:
        return list(__all__)
