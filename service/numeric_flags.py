"""One check for every numeric flag of every command. A flag's own range is declared with the flag."""

import math
import sys
from collections.abc import Callable
from functools import wraps
from typing import Any

import typer

# For these flags infinity has a meaning: to wait without a deadline, and to stream without a pause.
MAY_BE_INFINITE = ("--wait", "--speed")


def check_numeric_flags(app: typer.Typer) -> None:
    """Makes each command of the app, and of the apps within it, check its numbers before it runs."""
    for command in app.registered_commands:
        if command.callback is not None:
            command.callback = _checked(command.callback)
    for group in app.registered_groups:
        if group.typer_instance is not None:
            check_numeric_flags(group.typer_instance)


def _checked(command: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(command)
    def run(**arguments: Any) -> Any:
        for name, given in arguments.items():
            for value in given if isinstance(given, list | tuple) else [given]:
                if isinstance(value, int | float):
                    _check("--" + name.replace("_", "-"), value)
        return command(**arguments)

    return run


def _check(flag: str, value: float) -> None:
    if value != value:
        problem = "nan is not a number. Give an ordinary one."
    elif value < 0:
        problem = "it cannot be negative."
    elif value > sys.float_info.max and not (value == math.inf and flag in MAY_BE_INFINITE):
        problem = "it is too large. Give a finite number."
    else:
        return
    raise typer.BadParameter(problem, param_hint=f"'{flag}'")
