"""What one band of a run holds: a spinor, one spin channel, or both spins alike."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from w90conn.errors import InputError
from w90conn.formats.win import Win
from w90conn.notes import warn
from w90conn.runs.inputs import Inputs

SPINORS, ONE_CHANNEL, DEGENERATE, UNKNOWN = "spinors", "one channel", "degenerate", "unknown"

_UP_OR_DOWN = re.compile(r"(?:(?<=spin)|(?<![a-z]))(up|down|dwn|dn|dw)(?![a-z])", re.IGNORECASE)
_ONE_OR_TWO = re.compile(r"(?:(?<=\.)|(?<=wf)|(?<=spin)|(?<=spin[_-]))[12]$", re.IGNORECASE)
# Names that only a spin channel is given. In BaTiO3_up, "up" may mean the polarization.
# Nor is FLEUR's WF1, which serves for every kind of run.
_CHANNEL_NAME = re.compile(
    r"(^|\.|spin[_-]?)(up|down|dwn|dn|dw)$|[_-](dn|dw|dwn)$|^wannier90\.[12]$|^wf2$|spin[_-]?[12]$",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Spin:
    kind: str = UNKNOWN
    evidence: str | None = None
    sibling: str | None = None  # the seedname of the other channel
    doubtful: bool = False  # taken as degenerate, but named like a channel


def stated_spin(choice: str) -> Spin:
    return Spin(choice if choice in (SPINORS, DEGENERATE) else ONE_CHANNEL, "--spin")


def find_spin(inputs: Inputs, stated: str | None) -> Spin:
    """By ``--spin``, the keywords, a sibling run of the same crystal, and last by the name."""
    win, name = inputs.win, Path(inputs.seed.name).name
    if stated and win.spinors and stated != SPINORS:
        raise InputError(
            f"--spin {stated} contradicts 'spinors = true' in {inputs.name('win')}; leave it out"
        )
    if stated in (SPINORS, DEGENERATE):
        return stated_spin(stated)
    if win.spinors:
        return Spin(SPINORS, "spinors = true")
    if inputs.wt and inputs.wt.soc and not stated:
        return Spin(SPINORS, "wt.in's SOC = 1")
    sibling = next(_siblings(inputs), None)
    if stated:
        return Spin(ONE_CHANNEL, "--spin", sibling)
    if win.spin:
        return Spin(ONE_CHANNEL, f"spin = {win.spin}", sibling)
    if sibling:
        return Spin(ONE_CHANNEL, f"{sibling}, a run of the same crystal", sibling)
    if win.num_elec_per_state == 1:
        return Spin(ONE_CHANNEL, "num_elec_per_state = 1")
    if _CHANNEL_NAME.search(name):
        warn(f"{name} is taken as one spin channel, from its name alone; --spin states otherwise")
        return Spin(ONE_CHANNEL, "the seedname alone")
    if not inputs.has("win"):
        spinless = inputs.wt and inputs.wt.soc is False
        return Spin(DEGENERATE, "wt.in's SOC = 0") if spinless else Spin()
    if doubtful := bool(_UP_OR_DOWN.search(name) or _ONE_OR_TWO.search(name)):
        warn(
            f"{name} is taken as spin-degenerate: no keyword and no second run of the same crystal "
            "shows a spin channel; give --spin channel or --spin spinors if that is wrong"
        )
    return Spin(DEGENERATE, "no spin keyword in the .win file", doubtful=doubtful)


def same_crystal(first: Win, second: Win) -> bool:
    """As far as both files tell."""
    return all(
        a is None or b is None or (a.shape == b.shape and np.allclose(a, b, atol=1e-3))
        for a, b in ((first.lattice, second.lattice), (first.atoms_cart, second.atoms_cart))
    )


def _siblings(inputs: Inputs) -> Iterator[str]:
    for name in _opposite_names(Path(inputs.seed.name)):
        with suppress(InputError):
            other = Inputs.of(name)
            if same_crystal(inputs.win, other.win) and not other.win.spinors:
                yield other.seed.name


def _opposite_names(seed: Path) -> Iterator[Path]:
    """The name with up for down or 1 for 2, in the seedname or else in its folder."""
    folder = seed.absolute().parent
    yield from (seed.with_name(name) for name in _opposites(seed.name))
    yield from (folder.with_name(name) / seed.name for name in _opposites(folder.name))


def _opposites(name: str) -> Iterator[str]:
    for match in (*_UP_OR_DOWN.finditer(name), *_ONE_OR_TWO.finditer(name)):
        word = match[0]
        others = {"up": ("down", "dn", "dw", "dwn"), "1": ("2",), "2": ("1",)}
        for other in others.get(word.lower(), ("up",)):
            spelled = (
                other.upper() if word.isupper() else other.title() if word.istitle() else other
            )
            yield name[: match.start()] + spelled + name[match.end() :]
