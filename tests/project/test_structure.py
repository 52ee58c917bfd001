"""Imports run one way, with no circle, and what the stages pass on is frozen."""

import ast
import dataclasses
from graphlib import TopologicalSorter

import pytest
from support import ROOT

import w90conn
from w90conn.model.group.decide import Group
from w90conn.options import Settings
from w90conn.pipeline.bands import FilledBands
from w90conn.pipeline.films import Films
from w90conn.pipeline.gap import Insulator
from w90conn.pipeline.job import Context
from w90conn.runs.run import Run
from w90conn.zone.scan import GapScan
from w90conn.zone.smoothness import Gauge

PACKAGE = ROOT / "w90conn"
# A module may import from its own file or folder, and from those before it.
LAYERS = """
    errors arrays cores notes facts spelling options units formats model runs
    geometry driver zone filling results pipeline
    symmetry topology theta polarization connection alpha films bands response series export info
    plots api cli __init__ __main__
""".split()  # noqa: SIM905


def name_of(path):
    return ".".join(path.relative_to(PACKAGE).with_suffix("").parts)


def imports():
    """The modules that each one imports anywhere, also in a function or for the type checker."""
    paths = {name_of(x).removesuffix(".__init__"): x for x in PACKAGE.glob("**/*.py")}
    found = {name: set() for name in paths}
    for own, path in paths.items():
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                assert not getattr(node, "level", 0), f"{own} has a relative import"
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                for name in (prefix + alias.name for alias in node.names):
                    if name.startswith("w90conn.") and name != "w90conn.__version__":
                        name = name.removeprefix("w90conn.")
                        found[own].add(name if name in paths else name.rpartition(".")[0])
    return found


def test_imports_point_one_way():
    def layer(name):
        return LAYERS.index(name.split(".")[0])

    assert [(a, b) for a, used in imports().items() for b in used if layer(b) > layer(a)] == []


def test_there_is_no_circle_of_imports():
    graph = imports()
    assert set(TopologicalSorter(graph).static_order()) == set(graph)


def test_nothing_above_a_run_knows_its_route_or_its_readers():
    hidden = ("runs.inputs", "runs.centres", "runs.routes")
    above = {a: used for a, used in imports().items() if not a.startswith("runs")}
    assert [(a, b) for a, used in above.items() for b in used if b.startswith(hidden)] == []


@pytest.mark.parametrize(
    "kind",
    [w90conn.Model, Run, Settings, Context, FilledBands, Insulator, Films, Group, GapScan, Gauge],
)
def test_what_the_stages_pass_on_is_frozen_and_keeps_no_cache(kind):
    assert dataclasses.is_dataclass(kind)
    assert kind.__dataclass_params__.frozen
    members = [x for base in kind.__mro__ for x in vars(base).values()]
    assert not [x for x in members if type(x).__name__ == "cached_property"]


def test_a_model_has_no_subclass():
    assert w90conn.Model.__subclasses__() == []


def test_a_calculation_lies_beside_its_result_and_has_its_tests():
    for name in w90conn.__all__:
        function = getattr(w90conn, name)
        returns = str(getattr(function, "__annotations__", {}).get("return"))
        if returns.endswith("Result") and returns != "Result":
            folder = function.__module__.split(".")[1]
            assert getattr(w90conn, returns).__module__.split(".")[1] == folder
            assert list((ROOT / "tests" / folder).glob("test_*.py")), folder
