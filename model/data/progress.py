"""The callback through which slow work tells its caller what it is doing."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

Progress = Callable[[str], None]
"""Takes a short line about the step that is under way."""


def silent(message: str) -> None:
    """A `Progress` that shows nothing."""


_compiling_listeners: list[Progress] = []


@contextmanager
def tell_of_compiling(say: Progress) -> Iterator[None]:
    """Within this, `say` is told once if a kernel has to be compiled, which explains a slow first run."""
    _compiling_listeners.append(say)
    try:
        yield
    finally:
        _compiling_listeners.clear()


def note_compiling() -> None:
    while _compiling_listeners:
        _compiling_listeners.pop()("Compiling for this machine. That takes a few seconds, and is done only once.")
