"""Refuses a flag that takes one value and is given twice. Typer would keep the last value in silence."""

from collections import Counter
from typing import Any

import typer
from typer.core import TyperCommand


def refuse_repeats(command: TyperCommand, context: Any, words: list[str]) -> None:
    """Raise a usage error if the words of a command line give such a flag more than once, under any of its names."""
    _, _, given = command.make_parser(context).parse_args(args=list(words))
    for flag, count in Counter(given).items():
        takes_one_value = flag.param_type_name == "option" and not (flag.multiple or getattr(flag, "is_flag", False))
        if takes_one_value and count > 1:
            remedy = " Run the command once for each target." if flag.name == "target" else " Give it once."
            raise typer.BadParameter(
                f"it takes one value, and was given {count} times.{remedy}", context, param_hint=f"'{flag.opts[0]}'"
            )
