"""Not-a-number, infinite, huge and negative values give a message wherever a number is taken."""

from typing import get_args, get_type_hints

import numpy as np
import pytest
import typer.main

from nearcast.model import NearcastError
from nearcast.model.data.grid import grid_around
from nearcast.model.fit.fitting import Recipe
from nearcast.model.fit.papers.serving import Trigger
from nearcast.model.fit.registry import MODULES, method_named
from nearcast.service.cli import app_with
from nearcast.service.durations import duration, horizon_hours
from nearcast.service.numeric_flags import MAY_BE_INFINITE
from nearcast.service.settings import Settings, load_settings

ODD = ["nan", "inf", "-inf", "-1", "1" + "0" * 400]


def is_numeric(annotation):
    return annotation in (int, float) or any(map(is_numeric, get_args(annotation)))


def numeric_flags(command, words=()):
    """Yields the words of a command line that lacks nothing that is required, with each numeric flag of its command."""
    for name, inner in getattr(command, "commands", {}).items():
        yield from numeric_flags(inner, (*words, name))
    required = []
    for parameter in command.params:
        if parameter.required:
            value = "month" if parameter.name == "period" else "absent"
            required += [value] if parameter.param_type_name == "argument" else [parameter.opts[0], value]
    annotations = get_type_hints(command.callback) if command.callback else {}
    for parameter in command.params:
        if is_numeric(annotations.get(parameter.name)):
            yield [*words, *required], parameter.opts[0]


def test_every_numeric_flag_refuses_odd_values_before_its_command_runs():
    root = typer.main.get_command(app_with())
    flags = list(numeric_flags(root))
    assert {"--cell-size", "--coverage", "--season", "--top-n", *MAY_BE_INFINITE} <= {flag for _, flag in flags}
    for words, flag in flags:
        for value in ODD:
            if flag in MAY_BE_INFINITE and float(value) == np.inf:
                continue
            with pytest.raises(typer.BadParameter) as refusal:
                root.main([*words, f"{flag}={value}"], standalone_mode=False)
            assert f"'{flag}'" in refusal.value.format_message()


@pytest.mark.parametrize("value", ODD, ids=lambda value: value[:5])
def test_every_numeric_setting_refuses_odd_values(tmp_path, monkeypatch, value):
    names = [name for name, field in Settings.model_fields.items() if is_numeric(field.annotation)]
    assert {"top_n", "replication", "checkpoint_seconds", "horizons"} <= set(names)
    for name in names:
        (tmp_path / "a.toml").write_text(f"{name} = {value}")
        with pytest.raises(NearcastError, match=f"Bad setting {name}"):
            load_settings(tmp_path / "a.toml")
        with monkeypatch.context() as patch:
            patch.setenv(f"NEARCAST_{name.upper()}", value)
            with pytest.raises(NearcastError, match=f"Bad setting {name}"):
                load_settings()


@pytest.mark.parametrize("model", MODULES)
def test_every_numeric_option_of_a_fit_refuses_odd_values(model):
    for name, field in method_named(model).options.model_fields.items():
        # Any whole number from zero is a seed.
        values = ODD[:-1] if name == "seed" else ODD
        for value in values if is_numeric(field.annotation) else ():
            with pytest.raises(NearcastError, match=f"Bad option {name}"):
                Recipe.checked(model, {name: value})


@pytest.mark.parametrize("value", [np.nan, np.inf, -1, 1e300, 10**400, "wide"], ids=lambda value: str(value)[:6])
def test_odd_cell_sizes_and_durations_are_refused(value):
    with pytest.raises(NearcastError, match="The cell size is"):
        grid_around(np.array([-87.6]), np.array([41.8]), value)
    for parse in (duration, horizon_hours):
        with pytest.raises(NearcastError, match="is not a duration"):
            parse(value)


@pytest.mark.parametrize(("model", "reach_m"), [("reinhart", 10), ("zhuang-mateu", 1e-300)])
def test_a_reach_in_which_nothing_could_be_triggered_is_refused(model, reach_m):
    with pytest.raises(NearcastError, match="Bad option reach_m"):
        Recipe.checked(model, {"reach_m": reach_m})


def test_a_trigger_that_is_wider_than_a_model_can_hold_is_refused():
    trigger = Trigger(np.ones((1, 1)), np.array([0.0, 1.0]), np.array([[100_000.0, 0.0]]), np.array([0]))
    with pytest.raises(NearcastError, match="smaller reach_m"):
        trigger.by_cell(75)
