"""The integrations that a plain install leaves out."""

import ast
import sys
import tomllib

import pytest

from nearcast.model.data.errors import NearcastError
from nearcast.model.lattice.inference.sampler import libraries
from nearcast.service.embedded_broker import broker_command
from tests.layers.source import ROOT, trees


def test_the_extra_all_has_every_extra_that_the_source_asks_for():
    extras = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"]
    calls = [node for tree in trees().values() for node in ast.walk(tree) if isinstance(node, ast.Call)]
    asked = {call.args[0].value for call in calls if getattr(call.func, "id", "") == "needing_extra"}
    assert asked == extras.keys() - {"all", "bench", "dev"}
    assert extras["all"] == [f"nearcast[{','.join(sorted(asked))}]"]


@pytest.mark.parametrize(
    ("extra", "module", "use"),
    [("demo", "noida_db", lambda folder: broker_command(0, folder)), ("lattice", "arviz", lambda _: libraries())],
)
def test_a_missing_extra_is_named_with_how_to_install_it(monkeypatch, tmp_path, extra, module, use):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(NearcastError, match=rf"not installed .*{module}.*its {extra} extra.*pip install '.\[{extra}]'"):
        use(tmp_path)
