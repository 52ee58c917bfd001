"""A pytest plugin that leaves out the longer tests that an earlier run has passed.

The tests of the driver always run again, because MPI and signals depend most on Python's version.
"""

from xml.etree import ElementTree

_BRIEF = 0.2  # seconds; two thirds of the quick tests are briefer, and take a tenth of their time


def pytest_addoption(parser):
    parser.addoption("--first-run", help="the JUnit report of the earlier run")


def pytest_collection_modifyitems(config, items):
    done = {
        f"{case.get('classname').replace('.', '/')}.py::{case.get('name')}"
        for case in ElementTree.parse(config.getoption("--first-run")).iter("testcase")
        if not len(case) and float(case.get("time")) > _BRIEF  # a skip or a failure is a child
    }
    done = {name for name in done if not name.startswith("tests/driver/")}
    config.hook.pytest_deselected(items=[item for item in items if item.nodeid in done])
    items[:] = [item for item in items if item.nodeid not in done]
