"""A console that is not UTF-8 gets every symbol spelled out."""

import io
import os
import subprocess
import sys

import pytest
from support import PROGRAM, ROOT

from w90conn.cli.console import prepare_streams, spell


def test_every_character_of_the_source_has_a_spelling():
    source = {c for x in ROOT.glob("w90conn/**/*.py") for c in x.read_text(encoding="utf-8")}
    spellings = {c: spell(c) for c in source if not c.isascii()}
    assert "₂" in spellings
    assert {c: x for c, x in spellings.items() if not x.isascii() or set(x) & set("?\\")} == {}


@pytest.mark.parametrize(
    ("encoding", "expected"),
    [
        ("ascii", r"Z2, theta +/- Delta, 10^-12 A^3, 1/2 mu, Lowdin, \u4e2d"),
        ("latin-1", r"Z2, theta ± Delta, 10^-¹² Å³, ½ µ, Löwdin, \u4e2d"),
    ],
)
def test_only_what_the_encoding_lacks_is_spelled(monkeypatch, encoding, expected):
    for name in ("stdout", "stderr"):
        monkeypatch.setattr(sys, name, io.TextIOWrapper(io.BytesIO(), encoding))
    prepare_streams()
    print("Z₂, θ ± Δ, 10⁻¹² Å³, ½ µ, Löwdin, 中", end="", flush=True)
    assert sys.stdout.buffer.getvalue().decode(encoding) == expected


def test_the_help_is_spelled_too():
    environment = os.environ | {"PYTHONIOENCODING": "ascii"}
    text = subprocess.check_output([*PROGRAM, "theta", "--help"], env=environment).decode("ascii")
    assert "Z2 index" in " ".join(text.split())
