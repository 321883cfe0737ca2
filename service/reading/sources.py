"""What the readers take: a file, or something that a program holds in memory."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any


@dataclass(frozen=True, eq=False)
class InMemory:
    """A data frame or a geometry. Messages call it by its `name`, as they would call a file by its path."""

    value: Any
    name: str

    def __str__(self) -> str:
        return self.name


Source = Path | InMemory


def source_of(given: Any, name: str) -> Source:
    """Returns a string or path as a `Path`, and anything else as a value in memory that is called `name`."""
    return Path(given).expanduser() if isinstance(given, str | os.PathLike) else InMemory(given, name)
