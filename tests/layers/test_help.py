"""The help of every command."""

import re

import pytest
from typer.testing import CliRunner

from nearcast.service.cli import app_with
from tests.layers.commands import commands

PYTHON_TYPE = re.compile(r"<\w+[^>]*>|\blist\[|\b(bool|str|int|float)\b")


def help_of(line):
    done = CliRunner().invoke(app_with(line.split()[:1]), [*line.split(), "--help"], env={"COLUMNS": "200"})
    assert done.exit_code == 0, done.output
    return re.sub(r"\x1b\[[\d;]*m", "", done.output)


def test_no_help_shows_a_python_type():
    assert {"", "fit", "lattice fit"} <= commands().keys()
    assert {line: found[0] for line in commands() if (found := PYTHON_TYPE.search(help_of(line)))} == {}


@pytest.mark.parametrize(
    ("line", "shown"),
    [
        ("serve", r"--top-n +INTEGER"),
        ("serve", r"--clock +\W?wall\|event"),
        ("fit", r"--timezone +TEXT"),
        ("inspect", r"--json +Print"),
    ],
)
def test_help_still_says_what_a_flag_takes(line, shown):
    assert re.search(shown, help_of(line))
