"""The mathematics of nearcast. The names below are public, and the modules are internal."""

from importlib import import_module
from typing import TYPE_CHECKING

__all__ = ["Forecaster", "NearcastError", "diagnose", "load_model"]

if TYPE_CHECKING:
    from nearcast.model.compiled.model_file import load_model
    from nearcast.model.data.errors import NearcastError
    from nearcast.model.engine.forecaster import Forecaster
    from nearcast.model.evaluate.diagnostics.report import diagnose
else:
    # numba and SciPy take a second to import, so each name is imported only when it is first used.
    _MODULE_OF = {
        "Forecaster": "nearcast.model.engine.forecaster",
        "NearcastError": "nearcast.model.data.errors",
        "diagnose": "nearcast.model.evaluate.diagnostics.report",
        "load_model": "nearcast.model.compiled.model_file",
    }

    def __getattr__(name: str) -> object:
        if name not in _MODULE_OF:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(_MODULE_OF[name]), name)

    def __dir__() -> list[str]:
        return list(__all__)
