"""The Wannier centres of a Hamiltonian that comes without a position matrix."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from w90conn.arrays import Array, format_ranges
from w90conn.errors import InputError
from w90conn.formats.centres import read_centre_list, read_centres
from w90conn.formats.r import read_r
from w90conn.formats.seed import split_suffix
from w90conn.formats.wout import read_wout
from w90conn.model.model import centres_of, home_index
from w90conn.notes import warn
from w90conn.runs.centres.bonds import DECISIVE, Bonds
from w90conn.runs.files.inputs import Inputs
from w90conn.runs.files.terms import Hoppings

_CLEARLY_WORSE = 2.0


class ListedCentres(NamedTuple):
    centres: Array
    centres_kind: str
    on_atoms: bool = False  # whether they are only the places of the atoms or projections
    other_order: Array | None = None  # the same with the spinors in another order, if that may be


def listed_centres(inputs: Inputs, hoppings: Hoppings) -> ListedCentres | None:
    """From the first file that lists them; else from the atoms, if the hoppings agree."""
    n_wann = hoppings.hamiltonian.shape[-1]
    for kind, centres in _lists(inputs, hoppings):
        if len(centres) == n_wann:
            return ListedCentres(centres, kind)
        if kind == "wt" and 2 * len(centres) == n_wann:  # one for each pair of spinors
            return _in_spinor_order(inputs, hoppings, np.repeat(centres, 2, axis=0), kind)
        if kind != "wout":
            inputs.agree(kind, hoppings.kind, "num_wann", len(centres), n_wann)
        warn(f"{inputs.name(kind)} is for {len(centres)} functions, not {n_wann}, and is not used")

    wt, crystal = inputs.wt, inputs.crystal
    if wt and wt.projectors:
        atoms = wt.atoms_cart @ inputs.turn("wt", wt.lattice, crystal.lattice_kind, crystal.lattice)
        centres = np.repeat(atoms, wt.projectors, axis=0)
        if len(centres) not in (n_wann, n_wann / 2):
            what = f"the number of functions ({len(centres)} projectors against {n_wann})"
            raise inputs.mismatch("wt", hoppings.kind, what)
        return _in_spinor_order(
            inputs, hoppings, np.repeat(centres, n_wann // len(centres), 0), "wt"
        )
    centres = np.reshape([projection.centre for projection in inputs.projections], (-1, 3))
    if len(centres) in (n_wann, n_wann / 2):
        return _in_spinor_order(
            inputs, hoppings, np.repeat(centres, n_wann // len(centres), 0), "win"
        )
    return None


def spinor_orders(centres: Array) -> list[Array]:
    """Pairs of spinors next to each other, as given; then all up and all down, if that differs.

    VASP with Wannier90 1.2 and WannierTools use the second order, and later codes the first.
    """
    paired = len(centres) % 2 == 0 and np.array_equal(centres[::2], centres[1::2])
    blocked = np.vstack([centres[::2], centres[1::2]])
    return [centres, blocked] if paired and not np.array_equal(centres, blocked) else [centres]


def _lists(inputs: Inputs, hoppings: Hoppings) -> Iterator[tuple[str, Array]]:
    crystal = inputs.crystal

    def turned(kind: str, centres: Array, lattice: Array | None) -> tuple[str, Array]:
        return kind, centres @ inputs.turn(kind, lattice, crystal.lattice_kind, crystal.lattice)

    if inputs.has(kind := "given centres"):
        if (split_suffix(inputs.name(kind)) or ("", ""))[1] != "wout":
            yield kind, inputs.read(kind, read_centre_list)
        elif (log := inputs.read(kind, read_wout)).centres is not None:
            yield turned(kind, log.centres, log.lattice)
        raise InputError(f"{inputs.name(kind)}: has no Final State; give other centres", "bad-file")
    if inputs.wt and inputs.wt.centres is not None and not inputs.has("centres"):
        yield turned("wt", inputs.wt.centres, inputs.wt.lattice)
    if listed := inputs.read_if_sound("centres", read_centres):
        # Its axes are those of the run, which a typed cell may not share.
        own = (
            inputs.wout.lattice
            if crystal.lattice_kind in ("wt", "structure") and inputs.wout
            else None
        )
        yield turned("centres", listed.centres, own)
    if inputs.wout and inputs.wout.centres is not None:
        yield turned("wout", inputs.wout.centres, inputs.wout.lattice)
    r = inputs.read_if_sound("r", read_r, keep=False) if hoppings.kind == "hr" else None
    if r is not None and not r.rvectors.any(axis=1).all():
        yield "r", centres_of(r.position[home_index(r.rvectors)]).copy()


def _in_spinor_order(
    inputs: Inputs, hoppings: Hoppings, centres: Array, kind: str
) -> ListedCentres | None:
    """The centres in the order of the spinors that the hoppings show; None if they suit neither."""
    orders, bonds = spinor_orders(centres), Bonds.of(hoppings, centres, hoppings.mesh)
    # The atoms may be listed in other cells than the functions; that is settled later.
    placed = [bonds.shortest(x[:, None], bonds.translations(hoppings.lattice)) for x in orders]
    best, is_decided = 0, True
    if len(orders) > 1:
        package = inputs.wt.package.lower() if kind == "wt" and inputs.wt else "qe"
        paired, blocked = _partner_mismatches(hoppings)
        by_partners = _clear_choice((paired + 1e-6) / (blocked + 1e-6), _CLEARLY_WORSE)
        by_bonds = _clear_choice(bonds.stretch(*placed), DECISIVE)
        by_package = int(not package.startswith(("qe", "quantum", "pwscf")))
        # Either test alone can mislead: partners may be alike by symmetry, and bonds may be long.
        trusted = by_partners is not None and by_bonds in (None, by_partners)
        best = by_partners if trusted and by_partners is not None else by_package
        is_stated = kind == "wt" and bool(package)
        votes = {by_partners, by_bonds} - {None}
        is_decided = trusted or (is_stated and (by_package in votes or not votes))
    if (wrong := bonds.misplaced(placed[best], hoppings.lattice)).any():
        warn(
            f"the hoppings do not put functions {format_ranges(wrong)} on the atoms that "
            f"{inputs.name(kind)} gives them, so its positions are not used"
        )
        return None
    return ListedCentres(orders[best], kind, True, None if is_decided else orders[1 - best])


def _clear_choice(ratio: float, needed: float) -> int | None:
    """Of two things whose costs have this ratio, the cheaper; None if it is not clearly so."""
    return 1 if ratio > needed else 0 if ratio < 1 / needed else None


def _partner_mismatches(hoppings: Hoppings) -> tuple[float, float]:
    """How unlike the supposed spin partners are, for spinors in pairs and for two blocks.

    The two spins of an orbital hop about equally strongly to each cell.
    """
    strengths = np.abs(hoppings.hamiltonian) ** 2
    np.fill_diagonal(strengths[home_index(hoppings.rvectors)], 0)
    profiles = np.sqrt(strengths.sum(axis=2) / (strengths.sum() + 1e-30))
    up, down = np.split(profiles, 2, axis=1)
    return float(((profiles[:, ::2] - profiles[:, 1::2]) ** 2).sum()), float(
        ((up - down) ** 2).sum()
    )
