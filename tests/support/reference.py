"""Writes docs/reference/library.md from the docstrings: `python -m tests.support.reference`."""

import inspect
import re
import textwrap
from pathlib import Path

import nearcast
import nearcast.model
from nearcast.model.compiled.definition import Model
from nearcast.model.data.grid import Grid
from nearcast.model.evaluate.scores import Backtest

PAGE = Path(__file__).parents[2] / "docs" / "reference" / "library.md"
DOCUMENTED = {
    "nearcast.read_incidents": nearcast.read_incidents,
    "nearcast.fit": nearcast.fit,
    "nearcast.forecast": nearcast.forecast,
    "nearcast.demand": nearcast.demand,
    "nearcast.clusters": nearcast.clusters,
    "nearcast.plan": nearcast.plan,
    "nearcast.effect": nearcast.effect,
    "nearcast.backtest": nearcast.backtest,
    "scores.table": Backtest.table.fget,
    "nearcast.load_model": nearcast.load_model,
    "model.save": Model.save,
    "model.grid.centres": Grid.centres,
    "model.grid.cell_of": Grid.cell_of,
    "nearcast.model.Forecaster": nearcast.model.Forecaster,
    "forecaster.observe": nearcast.model.Forecaster.observe,
    "forecaster.expected": nearcast.model.Forecaster.expected,
    "nearcast.model.diagnose": nearcast.model.diagnose,
}
HEAD = """# The Python library

<!-- Made from the docstrings by `python -m tests.support.reference`. -->

This page lists the whole public library, with `model.id` and `model.target`. The commands call these same functions.
Bad input raises `nearcast.NearcastError`, a `ValueError` whose message gives the cause and the remedy.
A model and a backtest print well in a terminal and in a notebook.

In the examples, `incidents` and `model` are those of the first two, and `np` is NumPy.
"""


def parameters_of(function):
    return [parameter for parameter in inspect.signature(function).parameters.values() if parameter.name != "self"]


def sections_of(function):
    """The docstring's opening under "", and each later part under its heading."""
    opening, *rest = re.split(r"^(Args|Returns|Example):\n", inspect.getdoc(function), flags=re.M)
    return {"": opening.strip()} | {
        name: textwrap.dedent(text).strip() for name, text in zip(rest[::2], rest[1::2], strict=True)
    }


def arguments_of(function):
    entries = re.findall(r"^\**(\w+): (.*(?:\n .*)*)", sections_of(function).get("Args", ""), re.M)
    return {name: " ".join(text.split()) for name, text in entries}


def _argument(parameter, meaning):
    """An item of a list, which begins with the argument as its signature has it, such as `top=20`."""
    stars = "**" if parameter.kind is parameter.VAR_KEYWORD else ""
    default = "" if parameter.default is parameter.empty else f"={parameter.default!r}"
    return f"- `{stars}{parameter.name}{default}`: " + meaning.replace("*", "\\*")


def _entry(name, function):
    sections = sections_of(function)
    lines = [f"## {name}", "", sections[""], ""]
    if parameters := parameters_of(function):
        lines += [*(_argument(parameter, arguments_of(function)[parameter.name]) for parameter in parameters), ""]
    if by_name := [p.name for p in parameters if p.kind is p.KEYWORD_ONLY]:
        lines += [f"Give the arguments from `{by_name[0]}` on by name.", ""]
    if "Returns" in sections:
        lines += [f"**Returns.** {sections['Returns']}", ""]
    return "\n".join([*lines, "```pycon", sections["Example"], "```", ""])


def page():
    return "\n".join([HEAD, *(_entry(name, function) for name, function in DOCUMENTED.items())])


if __name__ == "__main__":
    PAGE.write_text(page())
