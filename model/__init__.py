"""The mathematics of nearcast. The names below are the public library; the modules are internal."""

from nearcast.model.errors import NearcastError
from nearcast.model.forecaster import Forecaster
from nearcast.model.model_file import load_model

__all__ = ["Forecaster", "NearcastError", "load_model"]
