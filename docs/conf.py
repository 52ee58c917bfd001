"""Sphinx's settings for the manual, which `make docs` builds into build/manual.

The pages are the Markdown files that GitHub shows, so they hold no Sphinx markup. This file adds
the navigation, fills each `<!-- generated: … -->` comment, and turns the formulas into MathML.
"""

import dataclasses
import inspect
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert

import w90conn
from w90conn import formats

ROOT = Path(__file__).resolve().parents[1]
# The sidebar. A page that is missing here fails the build.
NAVIGATION = {
    "Get started": ["docs/first_theta", "docs/tutorial", "Examples <examples/README>"],
    "Your own crystal": [
        "docs/preparing",
        "docs/abacus",
        "docs/commands",
        "docs/symmetry",
        "docs/films",
        "docs/bands",
        "docs/fields",
        "docs/response",
        "docs/api",
        "docs/errors",
    ],
    "Understand the result": [
        "docs/paper",
        "docs/method",
        "docs/accuracy",
        "docs/inputs",
        "docs/glossary",
    ],
    "Reference": ["docs/reference", "docs/formats", "docs/performance", "docs/architecture"],
}

project = "w90conn"
copyright = "The w90conn developers"
release = w90conn.__version__
root_doc = "README"
include_patterns = ["README.md", "examples/README.md", "docs/*.md"]
exclude_patterns = [".*", "build"]
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

myst_enable_extensions = ["dollarmath", "html_image"]
myst_fence_as_directive = ["math"]
myst_heading_anchors = 4

autodoc_member_order = "bysource"
autodoc_typehints_format = "short"
python_maximum_signature_line_length = 88
python_use_unqualified_type_names = True
toc_object_entries_show_parents = "hide"
napoleon_use_rtype = False

html_theme = "furo"
html_title = f"w90conn {release}"
html_math_renderer = "mathml"
html_static_path = ["site.css"]
html_css_files = ["site.css"]
html_copy_source = False


def directive(name, argument="", *lines):
    return "\n".join([f"```{{{name}}} {argument}", *lines, "```\n\n"])


def example():
    """Run the example, and return its source, its output and its figure as Markdown."""
    folder = ROOT / "build/example"
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    printed = subprocess.check_output(
        [sys.executable, ROOT / "examples/first_theta.py"],
        cwd=folder,
        env=os.environ | {"PYTHONIOENCODING": "utf-8"},
        encoding="utf-8",
    )
    return (
        directive("literalinclude", "/examples/first_theta.py")
        + f"It prints\n\n```text\n{printed}```\n\nand draws\n\n"
        + directive("image", "/build/example/first_theta.png", ":width: 420", ":alt: Bands, σ_min")
    )


def heading_of(item):
    """Return the section of the reference in which a public name of w90conn belongs."""
    if not inspect.isclass(item):
        return "Functions"
    if issubclass(item, w90conn.Result):
        return "Results"
    return "Errors" if issubclass(item, Exception) else "Classes"


def reference():
    """Return Markdown that documents every name in the two public ``__all__`` lists."""
    sections = {"Functions": [], "Classes": [], "Results": [], "Errors": [], "File readers": []}
    for module in (w90conn, formats):
        for name in module.__all__:
            item = getattr(module, name)
            kind = "class" if inspect.isclass(item) else "function"
            lines = [f".. currentmodule:: {module.__name__}", f".. auto{kind}:: {name}"]
            lines += ["   :members:"] * inspect.isclass(item)
            heading = "File readers" if module is formats else heading_of(item)
            sections[heading].append(directive("eval-rst", "", *lines))
    return "".join(f"## {heading}\n\n{''.join(parts)}" for heading, parts in sections.items())


def fill_page(app, name, source):
    """Fill the generated parts of a page, and hang the navigation on the front page."""
    makers = {"example": example, "reference": reference}
    source[0] = re.sub(r"<!-- generated: (\w+) -->", lambda m: makers[m[1]](), source[0])
    if name == root_doc:
        for caption, pages in NAVIGATION.items():
            source[0] += "\n" + directive("toctree", "", ":hidden:", f":caption: {caption}", *pages)


def hide_result_signature(app, what, name, item, options, signature, returns):
    """Hide the constructor of a result, which no user calls."""
    return ("", None) if heading_of(item) == "Results" else None


def list_fields(app, what, name, item, options, lines):
    """Add a table of a dataclass's fields, with the unit and the comment that each has."""
    if what != "class" or not dataclasses.is_dataclass(item):
        return
    source = "".join(inspect.getsource(x) for x in item.__mro__ if dataclasses.is_dataclass(x))
    fields = [field for field in dataclasses.fields(item) if not field.name.startswith("_")]
    if w90conn.Result in item.__mro__[1:]:
        shared = {field.name for field in dataclasses.fields(w90conn.Result)}
        fields = [field for field in fields if field.name not in shared]
        lines += ["", "It has the fields of :class:`Result`, and these:"]
    rows = [("Field", "Type", "Unit", "Note")]
    for field in fields:
        comment = re.search(rf"^    {field.name}: .*  # (.*)", source, re.M)
        note = comment[1] if comment else ""
        rows.append((f"``{field.name}``", field.type, field.metadata.get("unit", ""), note))
    lines += ["", ".. list-table::", "   :header-rows: 1", ""]
    for first, *others in rows:
        lines += [f"   * - {first}", *(f"     - {cell}" for cell in others)]
    lines.append("")


def escape_bars(app, what, name, item, options, lines):
    """Keep the bars of kets and absolute values, which reStructuredText would take for markup."""
    lines[:] = [re.sub(r"(``.*?``)|\|", lambda m: m[1] or r"\|", line) for line in lines]


def write_mathml(translator, node):
    """Write a formula as MathML, which a browser draws with no script and no network."""
    is_block = isinstance(node, nodes.math_block)
    latex = node.astext().strip().strip("`")  # GitHub's inline formulas are written $`…`$
    mathml = convert(latex, display="block" if is_block else "inline")
    if "\\" in mathml:
        raise ValueError(f"unknown LaTeX command in {latex!r}")
    translator.body.append(f'<div class="math">{mathml}</div>' if is_block else mathml)
    raise nodes.SkipNode


def copy_front_page(app, error):
    """Make the README the index.html that a web server looks for."""
    if error is None:
        shutil.copyfile(app.outdir / "README.html", app.outdir / "index.html")


def setup(app):
    app.add_html_math_renderer("mathml", (write_mathml, None), (write_mathml, None))
    app.connect("source-read", fill_page)
    app.connect("autodoc-process-signature", hide_result_signature)
    app.connect("autodoc-process-docstring", list_fields)
    app.connect("autodoc-process-docstring", escape_bars)
    app.connect("build-finished", copy_front_page)
