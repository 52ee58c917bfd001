"""This module finds whether a band holds a spinor, one spin channel, or both spins alike."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from w90conn.errors import InputError
from w90conn.facts import SPIN, Fact, Reading
from w90conn.model.model import Model
from w90conn.model.places import same_crystal
from w90conn.runs.facts.degeneracy import has_even_bands, has_kramers_pairs
from w90conn.runs.facts.kind import AB_INITIO
from w90conn.runs.files.inputs import Inputs

SPINORS, ONE_CHANNEL, DEGENERATE, UNKNOWN = "spinors", "one channel", "degenerate", "unknown"
NO_SIGN_OF_SPIN = Fact.known(SPIN, UNKNOWN, "the lack of a .win file")

_UP_OR_DOWN = re.compile(r"(?:(?<=spin)|(?<![a-z]))(up|down|dwn|dn|dw)(?![a-z])", re.IGNORECASE)
_ONE_OR_TWO = re.compile(r"(?:(?<=\.)|(?<=wf)|(?<=spin)|(?<=spin[_-]))[12]$", re.IGNORECASE)
# Names that only a spin channel is given. In BaTiO3_up, "up" may mean the polarization.
# Nor is FLEUR's WF1, which serves for every kind of run.
_CHANNEL_NAME = re.compile(
    r"(^|\.|spin[_-]?)(up|down|dwn|dn|dw)$|[_-](dn|dw|dwn)$|^wannier90\.[12]$|^wf2$|spin[_-]?[12]$",
    re.IGNORECASE,
)


def stated_spin(choice: str) -> Fact[str]:
    return Fact.known(SPIN, choice if choice in (SPINORS, DEGENERATE) else ONE_CHANNEL, "--spin")


def find_spin(
    inputs: Inputs, model: Model, kind: Fact[str], stated: str | None
) -> tuple[Fact[str], str | None]:
    """Decide the spin by ``--spin``, the keywords, a sibling run, and last the seedname.

    Also returns the seedname of the sibling, which holds the other spin channel.
    """
    win = inputs.win
    if stated and win.spinors and stated != SPINORS:
        raise InputError(
            f"--spin {stated} contradicts 'spinors = true' in {inputs.name('win')}; leave it out"
        )
    if stated in (SPINORS, DEGENERATE):
        return stated_spin(stated), None
    if win.spinors:
        return Fact.known(SPIN, SPINORS, "spinors = true"), None
    if inputs.wt and inputs.wt.soc and not stated:
        return Fact.known(SPIN, SPINORS, "wt.in's SOC = 1"), None
    namesakes = list(_namesakes(inputs))
    sibling = next((x.seed.name for x in namesakes if same_crystal(win, x.win)), None)
    signs_of_a_channel = {
        "--spin": stated,
        f"spin = {win.spin}": win.spin,
        f"{sibling}, a run of the same crystal": sibling,
        "num_elec_per_state = 1": win.num_elec_per_state == 1,
        "the seedname alone": _CHANNEL_NAME.search(Path(inputs.seed.name).name),
    }
    if source := next((source for source, seen in signs_of_a_channel.items() if seen), None):
        return Fact.known(SPIN, ONE_CHANNEL, source), sibling
    return _unmarked_spin(inputs, model, kind, has_namesake=bool(namesakes)), None


def _unmarked_spin(
    inputs: Inputs, model: Model, kind: Fact[str], *, has_namesake: bool
) -> Fact[str]:
    name = Path(inputs.seed.name).name
    if inputs.has("win"):
        rivals = []
        # Where up and down are two structures, as of a ferroelectric, the name is explained.
        if (_UP_OR_DOWN.search(name) or _ONE_OR_TWO.search(name)) and not has_namesake:
            rivals.append(Reading(ONE_CHANNEL, f"the name {name}"))
        # A file with no k-points is not the one that Wannier90 ran with.
        if inputs.win.kpoints is None and has_kramers_pairs(model):
            rivals.append(Reading(SPINORS, "bands that come in Kramers pairs"))
        return Fact(SPIN, Reading(DEGENERATE, "no spin keyword in the .win file"), tuple(rivals))
    if inputs.wt and inputs.wt.soc is False:
        return Fact.known(SPIN, DEGENERATE, "wt.in's SOC = 0")
    if kind.value == AB_INITIO and not has_kramers_pairs(model) and has_even_bands(model):
        return replace(NO_SIGN_OF_SPIN, rivals=(Reading(DEGENERATE, "bands with E(k) = E(−k)"),))
    return NO_SIGN_OF_SPIN


def _namesakes(inputs: Inputs) -> Iterator[Inputs]:
    """Yield the runs without spinors whose name or folder has up for down, or 1 for 2."""
    seed = Path(inputs.seed.name)
    folder = seed.absolute().parent
    names = [seed.with_name(name) for name in _opposites(seed.name)]
    names += [folder.with_name(name) / seed.name for name in _opposites(folder.name)]
    for name in names:
        with suppress(InputError):
            if not (other := Inputs.of(name)).win.spinors:
                yield other


def _opposites(name: str) -> Iterator[str]:
    for match in (*_UP_OR_DOWN.finditer(name), *_ONE_OR_TWO.finditer(name)):
        word = match[0]
        others = {"up": ("down", "dn", "dw", "dwn"), "1": ("2",), "2": ("1",)}
        case = str.upper if word.isupper() else str.title if word.istitle() else str.lower
        for other in others.get(word.lower(), ("up",)):
            yield name[: match.start()] + case(other) + name[match.end() :]
