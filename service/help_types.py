"""Plain words for what each flag takes, where Typer's help would show a Python type such as `<bool>`."""

from typing import Any

import typer
from typer.core import TyperCommand, TyperGroup

from nearcast.service.repeated_flags import refuse_repeats

# A switch takes nothing. Whatever is not here is a set of choices, such as "wall|event".
_WORD_FOR = {"bool": "", "str": "TEXT", "int": "INTEGER", "float": "NUMBER", "path": "PATH", "Path": "PATH"}


def _plain(label: str) -> str:
    """The word for one of Typer's labels, such as `<int range>` or `<list[Path]>`."""
    name = label.strip("<>").removeprefix("list[").removesuffix("]").removesuffix(" range")
    return _WORD_FOR.get(name, name)


def _relabel(parameters: list[Any], context: Any) -> None:
    for parameter in parameters:
        # Older versions of Typer lack this method, and their labels are plain already.
        if hasattr(parameter, "display_type"):
            word = _plain(parameter.display_type(context))
            parameter.display_type = lambda _context, word=word: word


class _Command(TyperCommand):
    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        refuse_repeats(self, ctx, args)
        return super().parse_args(ctx, args)

    def format_help(self, ctx: Any, formatter: Any) -> None:
        _relabel(self.get_params(ctx), ctx)
        super().format_help(ctx, formatter)


class _Group(TyperGroup):
    def format_help(self, ctx: Any, formatter: Any) -> None:
        _relabel(self.get_params(ctx), ctx)
        super().format_help(ctx, formatter)


def use_plain_types_in_help(app: typer.Typer) -> None:
    """Changes the help of the app, of each of its commands, and of the apps within it."""
    app.info.cls = _Group
    for command in app.registered_commands:
        command.cls = _Command
    for group in app.registered_groups:
        if group.typer_instance is not None:
            use_plain_types_in_help(group.typer_instance)
