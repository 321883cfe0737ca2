"""What the readers take: a file, or something that a program holds in memory."""

import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from nearcast.model.data.errors import NearcastError

# Downloads under way, a shapefile's other parts, and files that are plainly no table.
_NO_TABLES = {
    *(".part", ".partial", ".crdownload", ".download", ".filepart", ".tmp", ".temp", ".swp", ".lock", ".bak"),
    *(".shx", ".dbf", ".prj", ".cpg", ".sbn", ".sbx", ".qix", ".gpkg-wal", ".gpkg-shm"),
    *(".md", ".log", ".toml", ".model", ".md5", ".sha256", ".ini", ".db", ".pdf", ".doc", ".docx", ".png", ".jpg"),
}
_A_DOCUMENT = re.compile(r"read[ _-]?me|licen[cs]e", re.I)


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


def may_be_a_table(path: Path) -> bool:
    """Whether a file in a folder of exports could be one, to judge by its name."""
    hidden = path.name.startswith((".", "~")) or path.name.endswith("~")
    return not hidden and path.suffix.lower() not in _NO_TABLES and not _A_DOCUMENT.match(path.name)


def files_of(paths: list[Path]) -> list[Path]:
    """Returns the paths once each, with every folder replaced by the tables in it and below it, in order of name."""
    found = []
    for path in paths:
        if not path.is_dir():
            found.append(path)
            continue
        below = [file for file in sorted(path.rglob("*")) if file.is_file() and may_be_a_table(file)]
        below = [file for file in below if not any(p.startswith((".", "__")) for p in file.relative_to(path).parts)]
        if not below:
            raise NearcastError(f"The folder {path} holds no table. Give a file of incidents, or a folder of them.")
        found += below
    return list({path.resolve(): path for path in found}.values())
