"""This module infers what the files of a run do not state: its kind, its spin and its smoothness.

A tight-binding model (the kind ``typed``) is exact: its orbitals are points, and it has no noise.
An ab initio one leaves out bands and position matrix elements that the crystal has.

Topological bands have no smooth gauge of their own, yet Wannier90 finishes on them. Interpolation
then makes up a smooth and trivial crystal, in which no later test can find a fault. Only the data
on the mesh show it.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from w90conn.arrays import INVARIANT_POINTS, Array, dagger
from w90conn.cores import on_rows
from w90conn.errors import InputError
from w90conn.facts import MODEL_KIND, SPIN, Fact, Reading
from w90conn.model.lattice import same_crystal
from w90conn.model.model import Model
from w90conn.model.overlaps import MeshData, Stencil
from w90conn.model.series import Series
from w90conn.runs.inputs import Inputs
from w90conn.runs.terms import RealSpaceTerms

TYPED, AB_INITIO, EXPORTED = "typed", "ab-initio", "exported"
STATED = "--model-kind"

# Hops to second neighbours give 19 lattice vectors; the coarsest useful meshes, 3³ and 5², more.
MOST_TYPED_CELLS = 20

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

# The noise of an unsymmetrised Wannier model, as a part of the size of its hoppings.
_NOISE = 5e-3
_SAMPLES = 8

# With no empty bands, ordinary crystals have an overlap above 0.6 and a rotation below 0.25 rad,
# even on a coarse mesh. Topological ones have at most 0.1, and at least 0.5 rad.
_LEAST_OVERLAP, _LARGEST_ROTATION = 0.35, 0.4


def kind_of_terms(inputs: Inputs, terms: RealSpaceTerms) -> Fact[str]:
    """Tell a tight-binding model from one that stands for ab initio bands."""
    name = inputs.short_name(terms.kind)
    if inputs.stated_kind:
        return Fact.known(MODEL_KIND, inputs.stated_kind, STATED)
    count = len(terms.rvectors)
    if terms.folded:
        kind = AB_INITIO if terms.is_exported_run else EXPORTED
        return Fact.known(MODEL_KIND, kind, f"the header of {name}")
    # WannierBerri saves tight-binding models too.
    if terms.from_wannier90 or (terms.from_wannierberri and count > MOST_TYPED_CELLS):
        return Fact.known(MODEL_KIND, AB_INITIO, f"the header of {name}")
    if terms.mesh or inputs.win.mp_grid:
        return Fact.known(MODEL_KIND, AB_INITIO, "the mesh of the run")
    if terms.from_tbmodels and inputs.has("centres"):
        return Fact.known(MODEL_KIND, AB_INITIO, inputs.short_name("centres"))
    typed = Reading(TYPED, f"{name}, which has no mark of Wannier90")
    if count <= MOST_TYPED_CELLS:
        return Fact(MODEL_KIND, typed)
    rewritten = Reading(AB_INITIO, f"its {count} lattice vectors, if another program rewrote it")
    return Fact(MODEL_KIND, typed, (rewritten,))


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


def has_kramers_pairs(model: Model) -> bool:
    """Say whether the bands are twofold wherever k = −k, as for spinors with time reversal."""
    if model.n_wann % 2:
        return False
    energies = np.linalg.eigvalsh(Series(model.rvectors, model.hamiltonian).at(INVARIANT_POINTS))
    splittings = energies[:, 1::2] - energies[:, ::2]
    return bool(np.sqrt(np.mean(splittings**2)) <= _NOISE * _hopping_size(model))


def has_even_bands(model: Model) -> bool:
    """Say whether E(k) = E(−k), as with time reversal or inversion."""
    points = np.random.default_rng(0).random((_SAMPLES, 3))
    series = Series(model.rvectors, model.hamiltonian)
    here, there = (np.linalg.eigvalsh(series.at(sign * points)) for sign in (1, -1))
    return bool(np.sqrt(np.mean((here - there) ** 2)) <= _NOISE * _hopping_size(model))


def _hopping_size(model: Model) -> float:
    """Return the root of the sum of the squares of one function's hoppings, in eV."""
    levels = np.einsum("rnn->n", model.hamiltonian[~model.rvectors.any(axis=1)])
    square = np.linalg.norm(model.hamiltonian) ** 2 - np.linalg.norm(levels) ** 2
    return float(np.sqrt(max(square, 0) / model.n_wann))


class Smoothness(NamedTuple):
    is_smooth: bool
    evidence: str


def smoothness_of_overlaps(data: MeshData, centres: Array, n_occupied: int) -> Smoothness:
    """Judge the gauge by the least eigenvalue of the Hermitian part of the occupied M(k, b).

    With the phases of the centres taken out, M is 1 for point-like functions.
    """
    overlaps, occupied = data.overlaps, data.states(n_occupied)
    half = np.exp(0.5j * overlaps.stencil.vectors @ centres.T)
    phases = (half[:, :, None] * half[:, None]).astype(np.complex64)

    def least_of(links: Array, states: Array) -> Array:
        states = states[:, None].astype(np.complex64)
        block = dagger(states) @ (links.astype(np.complex64) * phases) @ states
        return np.linalg.eigvalsh(block + dagger(block)).min(axis=(1, 2)) / 2

    least = min(1.0, float(on_rows(least_of, overlaps.matrices, occupied).min()))
    # With empty bands H carries the topology, and only a gauge that winds right round spoils it.
    needed = _LEAST_OVERLAP if occupied.shape[1] == occupied.shape[2] else 0
    return Smoothness(
        least > needed,
        f"its least overlap between neighbouring k-points is {least:.2f} (1 is ideal, "
        f"{needed:g} fails)",
    )


def smoothness_of_connection(stencil: Stencil, connection: Array) -> Smoothness:
    """Judge the gauge without overlaps, by how far b·𝔸 strays from its mean; 𝔸 is (k, 3, N, N)."""
    changes = connection - connection.mean(axis=0)
    angle = max(
        float(np.linalg.norm(np.tensordot(b, changes, (0, 1)), 2, axis=(1, 2)).max())
        for b in stencil.vectors[stencil.forward]
    )
    return Smoothness(
        angle < _LARGEST_ROTATION,
        f"its position matrix rotates it by up to {angle:.2f} rad between neighbouring k-points "
        f"(0 is ideal, {_LARGEST_ROTATION:g} fails)",
    )
