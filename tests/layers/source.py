"""The source of nearcast, as syntax trees."""

import ast
from functools import cache
from pathlib import Path

ROOT = Path(__file__).parents[2]
PACKAGE_OF = {
    "library": "nearcast",
    "model": "nearcast.model",
    "streams": "nearcast.streams",
    "service": "nearcast.service",
}


def files_in(*folders):
    found = sorted(path for folder in folders for path in (ROOT / folder).rglob("*.py"))
    assert found, f"no source in {folders}"
    return found


@cache
def trees():
    """Each module's tree, by its dotted name."""
    found = {}
    for folder, package in PACKAGE_OF.items():
        for path in files_in(folder):
            name = ".".join([package, *path.relative_to(ROOT / folder).with_suffix("").parts])
            found[name.removesuffix(".__init__")] = ast.parse(path.read_text(encoding="utf-8"))
    return found
