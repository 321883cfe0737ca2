"""The library's documentation is whole and true."""

import doctest
import inspect
import shutil
from dataclasses import fields

import numpy as np
import pytest
import typer.main

import nearcast
from nearcast.service.cli import app_with
from nearcast.service.reading.choices import Choices
from nearcast.service.workflows.reader import Reading
from tests.support import reference

every_function = pytest.mark.parametrize("name", reference.DOCUMENTED)


@pytest.fixture
def beside_the_file(events, tmp_path, monkeypatch):
    shutil.copy(events, tmp_path)
    monkeypatch.chdir(tmp_path)


@every_function
def test_every_argument_is_documented(name):
    function = reference.DOCUMENTED[name]
    assert list(reference.arguments_of(function)) == [parameter.name for parameter in reference.parameters_of(function)]


@every_function
@pytest.mark.usefixtures("beside_the_file")
def test_every_example_runs(name, incidents, model):
    given = {"nearcast": nearcast, "np": np, "incidents": incidents, "model": model}
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(reference.DOCUMENTED[name]), given, name, None, 0)
    result = doctest.DocTestRunner().run(example)
    assert result.attempted
    assert not result.failed


def test_the_reference_page_is_current_and_leaves_nothing_out():
    assert reference.PAGE.read_text() == reference.page(), "run `python -m tests.support.reference`"
    public = {getattr(module, name) for module in (nearcast, nearcast.model) for name in module.__all__}
    assert public - set(reference.DOCUMENTED.values()) == {nearcast.NearcastError}


def test_the_keywords_are_the_commands_flags():
    reading = set(Reading.__annotations__)
    assert reading == {field.name for field in fields(Choices)} | {"type_map"}
    assert reading < set(inspect.signature(nearcast.read_incidents).parameters)
    for name, only_flags in (("fit", {"out", "set"}), ("backtest", {"json", "also"})):
        command = typer.main.get_command(app_with()).commands[name]
        flags = {p.opts[0][2:].replace("-", "_") for p in command.params if p.param_type_name == "option"}
        assert flags - only_flags <= reading | set(inspect.signature(getattr(nearcast, name)).parameters)
