"""The decorators that compile loops with numba. A compiled loop is called a *kernel*."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core import event

from nearcast.model.data.progress import note_compiling

_F = TypeVar("_F", bound=Callable[..., Any])
_OPTIONS: dict[str, Any] = {"cache": True, "nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


class _Compiling(event.Listener):
    """numba sends this event only for what is not in its cache."""

    def on_start(self, event: event.Event) -> None:
        note_compiling()

    def on_end(self, event: event.Event) -> None:
        pass


event.register("numba:compile", _Compiling())  # type: ignore[no-untyped-call]


def kernel(function: _F) -> _F:
    """Compile with numba, cached on disk and free of the GIL, and keep the signature for mypy.

    A kernel that makes an array, or assigns to a slice, takes seconds longer to compile. So callers give it its room.
    """
    return cast(_F, numba.njit(**_OPTIONS, fastmath={"contract"})(function))


def summing_kernel(function: _F) -> _F:
    """A `kernel` that may reorder its sums, and so vectorise them."""
    return cast(_F, numba.njit(**_OPTIONS, fastmath={"contract", "reassoc"})(function))
