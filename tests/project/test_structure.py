"""Imports run one way, and the released interface only grows."""

import ast
import dataclasses
import inspect
import json
from collections import Counter

from support import ROOT

import w90conn
from w90conn import formats
from w90conn.cli.main import cli
from w90conn.options import Options

PACKAGE = ROOT / "w90conn"
# A module may import from those before it. Of two entries that match it, the longer counts.
LAYERS = """
    errors arrays tables cores notes facts defaults options units formats model
    model.group model.changes.pairing model.changes.record
    runs.files runs.facts runs.centres runs.run runs.routes runs
    geometry driver zone filling results pipeline
    symmetry topology theta polarization connection alpha films bands field_sweep export info
    plots api cli __init__ __main__
""".split()  # noqa: SIM905


def layer_of(name):
    matches = [layer for layer in LAYERS if f"{name}.".startswith(f"{layer}.")]
    return LAYERS.index(max(matches, key=len)) if matches else None


def imports():
    """Pairs of a module and a name that it imports, both without the package's name."""
    for path in PACKAGE.glob("**/*.py"):
        own = ".".join(path.relative_to(PACKAGE).with_suffix("").parts)
        tree = ast.parse(path.read_text(encoding="utf-8"))
        # The options name types of every layer, but only for the type checker.
        # A model's methods add fields, which they import when they are called.
        for node in tree.body if own in ("options", "model.model") else ast.walk(tree):
            if isinstance(node, ast.Import | ast.ImportFrom):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                for name in (prefix + alias.name for alias in node.names):
                    if name.startswith("w90conn."):
                        yield own, name.removeprefix("w90conn.")


def test_imports_point_one_way():
    assert [(a, b) for a, b in imports() if (layer_of(b) or 0) > layer_of(a)] == []


def test_nothing_above_a_run_knows_its_route_or_its_readers():
    hidden = ("runs.files.inputs", "runs.centres", "runs.routes")
    assert [(a, b) for a, b in imports() if b.startswith(hidden) and not a.startswith("runs")] == []


def test_folders_stay_small():
    sizes = Counter(path.parent for path in PACKAGE.glob("**/[!_]*.py"))
    assert {folder.name for folder, size in sizes.items() if size > 12} == {"formats"}


def test_a_calculation_shares_its_folder_with_its_result_and_its_tests():
    for name in w90conn.__all__:
        function = getattr(w90conn, name)
        returns = str(getattr(function, "__annotations__", {}).get("return"))
        if returns.endswith("Result") and returns != "Result":
            folder = function.__module__.split(".")[1]
            assert getattr(w90conn, returns).__module__.split(".")[1] == folder
            assert list((ROOT / "tests" / folder).glob("test_*.py")), folder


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
                # What was released as **options is now spelled out.
                found[name] += ["options"] * set(found["options"]).issubset(found[name])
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
