"""Rules for the source as a whole, beside the import contracts in pyproject.toml."""

import ast
from collections import defaultdict
from graphlib import CycleError, TopologicalSorter

import pytest

from tests.layers.source import trees


def imported_by(name, tree, known):
    """The known modules that a tree imports anywhere: at its top, in a function, or for type checking alone."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names if alias.name in known)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{name} has a relative import"
            for alias in node.names:
                candidates = (f"{node.module}.{alias.name}", node.module)
                yield from [module for module in candidates if module in known][:1]


def circle_among(modules):
    graph = {name: set(imported_by(name, tree, modules)) for name, tree in modules.items()}
    try:
        TopologicalSorter(graph).prepare()
    except CycleError as error:
        return error.args[1]
    return []


def test_no_modules_import_each_other_in_a_circle():
    assert circle_among(trees()) == []


@pytest.mark.parametrize(
    "way_back", ["import p.a", "def f():\n    from p.a import x", "if TYPE_CHECKING:\n    from p import a"]
)
def test_a_circle_is_found_however_it_is_hidden(way_back):
    sources = {"p.a": "from p.b import y", "p.b": "import p.c", "p.c": way_back}
    assert set(circle_among({name: ast.parse(text) for name, text in sources.items()})) == set(sources)


def test_no_two_public_classes_share_a_name():
    modules_of = defaultdict(list)
    for module, tree in trees().items():
        for node in tree.body:
            if isinstance(node, ast.ClassDef) and not node.name.startswith("_"):
                modules_of[node.name].append(module)
    assert modules_of["Model"]
    assert {name: modules for name, modules in modules_of.items() if len(modules) > 1} == {}
