"""The decorators that compile loops with numba. A compiled loop is called a *kernel*."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

_F = TypeVar("_F", bound=Callable[..., Any])


def kernel(function: _F) -> _F:
    """Compile with numba, cached on disk and free of the GIL, and keep the signature for mypy."""
    return cast(_F, numba.njit(cache=True, nogil=True, error_model="numpy", fastmath={"contract"})(function))


def summing_kernel(function: _F) -> _F:
    """A `kernel` that may reorder its sums, and so vectorise them."""
    return cast(_F, numba.njit(cache=True, nogil=True, error_model="numpy", fastmath={"contract", "reassoc"})(function))
