"""The package's floors, and its public names."""

import ast
import graphlib
import importlib.util
import inspect
import pathlib
import re

import lvjax as lv

ROOT = pathlib.Path(__file__).parents[1]
FLOORS = [
    {"runtime"},
    {"kernels"},
    {"data"},
    {"reading"},
    {"dynamics"},
    {"statespace"},
    {"process"},
    {"engine"},
    {"fitting", "functional"},
    {"inference"},
    {"pairs", "panel"},
    {"studies"},
    {"report"},
    {"cli", "__main__"},
]
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): path for path in (ROOT / "lvjax").rglob("*.py")
}


def imports_of(module):
    """The modules of the package that this one imports, inside functions too."""
    for node in ast.walk(ast.parse(MODULES[module].read_bytes())):
        if isinstance(node, ast.ImportFrom):
            source = importlib.util.resolve_name(
                "." * node.level + (node.module or ""), module.rpartition(".")[0]
            )
            yield from {source, *(f"{source}.{alias.name}" for alias in node.names)} & MODULES.keys()


def floor(module):
    return next(number for number, parts in enumerate(FLOORS) if module.split(".")[1] in parts)


def test_imports_run_down_the_floors_with_no_circle():
    graph = {module: set(imports_of(module)) for module in MODULES}
    assert "lvjax.process.process" in graph["lvjax.engine.problem"]
    assert [(module, used) for module in graph for used in graph[module] if floor(used) > floor(module)] == []
    graphlib.TopologicalSorter(graph).prepare()


def test_the_reference_lists_every_public_name_and_each_is_documented():
    listed = set(re.findall(r"`lv\.(\w+)", (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")))
    assert listed == set(lv.__all__)
    assert [name for name in lv.__all__ if not inspect.getdoc(getattr(lv, name))] == []
