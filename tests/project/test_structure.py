"""Imports run one way, and the released interface only grows."""

import ast
import dataclasses
import inspect
import json

from support import ROOT

import w90conn
from w90conn import formats
from w90conn.cli.main import cli
from w90conn.tasks.settings import Options

LAYERS = [
    "errors",
    "arrays",
    "tables",
    "notes",
    "facts",
    "defaults",
    "units",
    "formats",
    "model",
    "runs",
    "geometry",
    "driver",
    "zone",
    "tasks",
    "plots",
    "api",
    "cli",
    "__init__",
    "__main__",
]


def test_imports_point_one_way():
    for path in ROOT.glob("w90conn/**/*.py"):
        own = LAYERS.index(path.relative_to(ROOT / "w90conn").parts[0].removesuffix(".py"))
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                for package, layer, *_ in (
                    f"{prefix}{alias.name}.".split(".") for alias in node.names
                ):
                    if package == "w90conn" and layer in LAYERS:
                        assert LAYERS.index(layer) <= own, f"{path} imports {layer}"


def interface():
    """Public names with their arguments or fields, and commands with their options."""
    found = {"options": list(Options.__annotations__)}
    for module in (w90conn, formats):
        for name in module.__all__:
            item = getattr(module, name)
            if dataclasses.is_dataclass(item):
                found[name] = [field.name for field in dataclasses.fields(item)]
            else:
                found[name] = list(inspect.signature(item).parameters)
    return found | {
        f"w90conn {name}": [o for p in c.params for o in p.opts] for name, c in cli.commands.items()
    }


def test_nothing_released_has_gone():
    released, now = json.loads((ROOT / "tests/data/interface.json").read_text()), interface()
    assert {
        name: missing
        for name, parts in released.items()
        if (missing := set(parts) - set(now[name]))
    } == {}
