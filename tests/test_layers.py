"""Imports point only up the layers, and no method imports another."""

import ast
from importlib.util import resolve_name
from pathlib import Path

import pytest

from jaxfilter import extend

PACKAGE = Path(__file__).parents[1] / "jaxfilter"
LAYERS = [
    *("core", "gaussian", "kernels", "model", "records", "posteriors", "engine", "methods"),
    *("stored", "inference", "extend", "prediction", "fitting", "evaluation", "catalog", "plot"),
    *("__init__", "demos", "cli", "__main__"),
]
ALIASED = ("count", "numbers")  # `extend` exports these as `as_count` and `as_numbers`


def imports(module, source):
    """Each name that a module takes from the package, as its path below `jaxfilter`."""
    package = ".".join(["jaxfilter", *module[:-1]])
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.ImportFrom):
            base = resolve_name("." * node.level + (node.module or ""), package) + "."
        elif isinstance(node, ast.Import):
            base = ""
        else:
            continue
        for alias in node.names:
            top, *path = (base + alias.name).split(".")
            if top == "jaxfilter":
                yield path if path and path[0] in LAYERS else ["__init__"]


def breaches(module, source):
    for path in imports(module, source):
        down = LAYERS.index(path[0]) > LAYERS.index(module[0])
        across = path[0] == module[0] == "methods" and path[1:2] != list(module[1:2])
        if down or across:
            yield f"{'.'.join(module)} imports {'.'.join(path)}"


def test_the_package_keeps_the_order():
    modules = {p.relative_to(PACKAGE).with_suffix("").parts: p for p in PACKAGE.rglob("*.py")}
    assert {module[0] for module in modules} == set(LAYERS)
    sources = {module: path.read_text(encoding="utf-8") for module, path in modules.items()}
    assert not [breach for pair in sources.items() for breach in breaches(*pair)]


@pytest.mark.parametrize(
    ("source", "allowed"),
    [
        ("from jaxfilter.engine.contract import Method", True),
        ("from jaxfilter.methods.grids.fixed import plan", True),
        ("from . import plan", True),
        ("from jaxfilter.inference.results import State", False),
        ("def late():\n    import jaxfilter.fitting.search", False),
        ("from jaxfilter import catalog", False),
        ("from jaxfilter import Grid", False),
        ("import jaxfilter as jf", False),
        ("from jaxfilter.methods.direct.engine import Belief", False),
        ("from jaxfilter.methods import kalman", False),
        ("from ..kalman import regime", False),
    ],
)
def test_every_way_to_import_is_seen(source, allowed):
    assert (not list(breaches(("methods", "grids", "engine"), source))) == allowed


def test_the_ensemble_filter_stands_on_the_public_contract_alone():
    source = (PACKAGE / "methods/enkf.py").read_text(encoding="utf-8")
    names = {path[-1] for path in imports(("methods", "enkf"), source)}
    assert names and names <= {*extend.__all__, *ALIASED}
