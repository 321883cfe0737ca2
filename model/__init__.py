"""The mathematics of nearcast. The names below are the public library; the modules are internal."""

from typing import TYPE_CHECKING

from nearcast.model.compiled.model_file import load_model
from nearcast.model.data.errors import NearcastError
from nearcast.model.engine.forecaster import Forecaster

__all__ = ["Forecaster", "NearcastError", "diagnose", "load_model"]

if TYPE_CHECKING:
    from nearcast.model.evaluate.diagnostics.report import diagnose
else:

    def __getattr__(name: str) -> object:
        """`diagnose` needs most of SciPy, which would add a second to the start of every command."""
        if name != "diagnose":
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        from nearcast.model.evaluate.diagnostics.report import diagnose

        return diagnose
