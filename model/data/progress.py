"""The callback through which slow work tells its caller what it is doing."""

from collections.abc import Callable

Progress = Callable[[str], None]
"""Takes a short line about the step that is under way."""


def silent(message: str) -> None:
    """A `Progress` that shows nothing."""
