"""Every model that nearcast can fit, by name. To add one, write its file and give it a line here."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from nearcast.model.data.errors import NearcastError

if TYPE_CHECKING:
    from nearcast.model.fit.interface import Method

DEFAULT = "default"

# Each module has a `METHOD`. It is imported when it is first needed, so that listing the names costs nothing.
MODULES = {
    DEFAULT: "nearcast.model.fit.default.method",
    "reinhart": "nearcast.model.fit.papers.reinhart",
    "mohler": "nearcast.model.fit.papers.mohler",
    "zhuang-mateu": "nearcast.model.fit.papers.zhuang_mateu",
    "gilmour-higham": "nearcast.model.fit.papers.gilmour_higham",
}


def method_named(name: str) -> "Method[Any]":
    """The method with this name, whose module is imported on first use."""
    if name not in MODULES:
        raise NearcastError(f"There is no model {name!r}. Choose from: {', '.join(MODULES)}.")
    method: Method[Any] = import_module(MODULES[name]).METHOD
    return method
