"""Every command, as Typer builds it."""

from functools import cache

import typer

from nearcast.service.cli import app_with


def _within(command, words):
    yield " ".join(words), command
    for name, inner in getattr(command, "commands", {}).items():
        yield from _within(inner, [*words, name])


@cache
def commands():
    """Each command by the words that run it, such as "lattice fit". The overview has none."""
    return dict(_within(typer.main.get_command(app_with()), []))
