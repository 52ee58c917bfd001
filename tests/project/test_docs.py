"""The commands and code in the manual run, and print what the manual shows."""

import dataclasses
import inspect
import os
import pkgutil
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from support import EXAMPLES, PATH, ROOT, needs

import w90conn
from w90conn import formats
from w90conn.cli.commands import cli

PAGES = [ROOT / "README.md", EXAMPLES / "README.md", *sorted(ROOT.glob("docs/*.md"))]
NUMBER = re.compile(r"-?\d+(?:\.(\d+))?(?:e[+-]?\d+)?")


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


def section(page, heading):
    """Return the text of a page of the manual from one heading to the next."""
    text = (ROOT / f"docs/{page}.md").read_text(encoding="utf-8")
    return re.search(rf"^#+ {heading}\n(.*?)(?=^##|\Z)", text, re.M | re.S)[1]


def rows(text):
    """Return the cells of each row of a table whose first cell starts with code."""
    return [row.split(" | ") for row in re.findall(r"^\| (`.*)\|$", text, re.M)]


def transcripts():
    """A page's commands run in order in one folder; the examples stand alone."""
    for page in PAGES:
        found = blocks(page, "console")
        for i, text in enumerate(
            found if page.parent == EXAMPLES else ["".join(found)] * bool(found)
        ):
            marks = [needs("mpiexec", "mpi4py")] * ("job.slurm" in text)
            marks += [pytest.mark.slow] * (page != ROOT / "README.md")
            yield pytest.param(text, id=f"{page.relative_to(ROOT)}-{i}", marks=marks)


def same_line(shown, printed):
    """Results agree to their printed digits or their error bar; the search's figures roughly."""
    if NUMBER.sub("#", shown).split() != NUMBER.sub("#", printed).split():
        return False
    pairs = [
        (float(a[0]), float(b[0]), 1.5 * 10.0 ** -len(a[1] or ""))
        for a, b in zip(NUMBER.finditer(shown), NUMBER.finditer(printed), strict=True)
    ]
    if "±" in shown:
        (value, other, digit), *errors = pairs
        return abs(value - other) <= max(errors[0][0], digit) and all(
            0.2 < printed / shown < 5 for shown, printed, _ in errors
        )
    if "σ_min" in shown or "k-points," in shown:
        return all(abs(a - b) <= 0.5 * abs(a) for a, b, _ in pairs)
    return all(abs(a - b) <= (1e-3 * abs(a) if "e-" in shown else digit) for a, b, digit in pairs)


@pytest.fixture(autouse=True)
def _examples(_scratch):
    shutil.copytree(EXAMPLES, "examples", ignore=shutil.ignore_patterns("*.w90conn.*"))


@pytest.mark.parametrize("text", list(transcripts()))
def test_commands(text):
    environment = os.environ | {"PATH": PATH, "PYTHONIOENCODING": "utf-8"}
    for step in re.split(r"^\$ ", text, flags=re.M)[1:]:
        command, *shown = step.splitlines()
        done = subprocess.run(
            command, shell=True, env=environment, capture_output=True, encoding="utf-8"
        )
        assert done.returncode == 0, done.stderr
        printed = iter(done.stdout.splitlines())
        for line in shown:
            assert any(same_line(line, other) for other in printed), f"{line!r} in\n{done.stdout}"


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[pytest.mark.slow] * (page.name != "paper.md"))
        for page in PAGES
        if blocks(page, "python")
    ],
)
def test_code(page):
    for block in blocks(page, "python"):
        done = subprocess.run([sys.executable, "-c", block], capture_output=True, text=True)
        assert done.returncode == 0, done.stderr


def test_the_trial_file_example():
    Path("trial.txt").write_text(blocks(ROOT / "docs/formats.md", "text")[0])
    trial = w90conn.compute_connection(
        "examples/fkm/fkm_pi", kpoints=[0.1, 0.2, 0.3], trial="trial.txt"
    ).trial
    assert trial.cells.tolist() == [[0, 0, 0], [1, 0, 0]]
    assert trial.coefficients[1, 3, 1] == pytest.approx(0.5**0.5 * 1j)


def test_links_lead_somewhere():
    for page in PAGES:
        for target, anchor in re.findall(
            r'(?:\]\(|src=")([^)"#]*)#?([^)"]*)', page.read_text(encoding="utf-8")
        ):
            if target.startswith("https://"):
                continue
            path = page.parent / target if target else page
            assert path.exists(), (page, target)
            if anchor:
                headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.M)
                assert anchor in [
                    re.sub(r"[^\w-]", "", h.lower().replace(" ", "-")) for h in headings
                ], (page, anchor)


def test_the_table_of_equations_names_functions_and_tests_that_exist():
    page = (ROOT / "docs/method.md").read_text(encoding="utf-8")
    pairs = re.findall(r"^\| \(\d+\).*`([\w.]+)` \| `(\w+)` \|$", page, re.M)
    tests = "".join(path.read_text(encoding="utf-8") for path in ROOT.glob("tests/**/*.py"))
    assert len(pairs) > 10
    for function, test in pairs:
        assert callable(pkgutil.resolve_name(f"w90conn.{function}"))
        assert f"def test_{test}(" in tests


def test_every_name_option_and_error_code_is_in_the_manual():
    api, commands, errors = (
        (ROOT / f"docs/{name}.md").read_text(encoding="utf-8")
        for name in ("api", "commands", "errors")
    )
    assert [
        name for name in (*w90conn.__all__, *formats.__all__) if not re.search(rf"\b{name}\b", api)
    ] == []
    options = {o for c in cli.commands.values() for p in c.params for o in p.opts if o[0] == "-"}
    assert [option for option in options if not re.search(rf"`{option}\b", commands)] == []
    source = "".join(path.read_text(encoding="utf-8") for path in ROOT.glob("w90conn/**/*.py"))
    codes = set(
        re.findall(
            r'"((?:bad|missing|cannot|no|gauge|gap|chern|verify|unsupported|out)-[a-z-]+)"', source
        )
    )
    assert len(codes) > 10
    assert [code for code in codes if f"`{code}`" not in errors] == []


@pytest.mark.parametrize("heading", ["Shared options", "Options of an integral"])
def test_just_the_commands_that_the_manual_names_lack_an_option(heading):
    text = section("commands", heading)
    excepted = set(re.findall(r"`(\w+)`", text.strip().splitlines()[0]))
    options = [option for row in rows(text) for option in re.findall(r"`(-[\w-]+)", row[0])]
    assert len(options) > 3
    for option in set(options) - {"-o", "--output"}:  # plot has an output of its own
        lacking = {
            name
            for name, command in cli.commands.items()
            if not any(option in parameter.opts for parameter in command.params)
        }
        assert lacking == excepted, option


def test_each_function_takes_the_arguments_in_its_row():
    table = rows(section("api", "Calculations"))
    assert len(table) > 10
    for row in table:
        shown = " ".join(row[1:])
        for name in re.findall(r"`(\w+)\(", row[0]):
            taken = inspect.signature(getattr(w90conn, name)).parameters
            assert set(re.findall(r"`(\w+)`", shown)) <= set(taken), name


def test_each_result_has_the_fields_in_its_row():
    table = rows(section("api", "Results"))
    assert len(table) > 10
    for name, shown in table:
        result = getattr(w90conn, name.strip("`"))
        known = {field.name for field in dataclasses.fields(result)} | set(dir(result))
        assert set(re.findall(r"`(\w+)`", shown)) <= known, name
