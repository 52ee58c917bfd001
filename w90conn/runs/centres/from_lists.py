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
from w90conn.model.lattice import periodic_distances, reduce_cell
from w90conn.model.model import centres_of, home_index
from w90conn.model.places import ON_ONE_ATOM, SAME_PLACE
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
        if kind == "wt" and len(centres) >= n_wann:  # WannierTools passes over spare rows
            return _of_wanniertools(inputs, hoppings, centres[:n_wann])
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


def _of_wanniertools(inputs: Inputs, hoppings: Hoppings, centres: Array) -> ListedCentres:
    """``WANNIER_CENTRES`` may be in the order of the file, or in that of WannierTools itself."""
    count, wt = len(centres), inputs.wt
    if count % 2 or not (wt and wt.soc):
        return ListedCentres(centres, "wt")
    to_blocks = np.arange(count).reshape(-1, 2).T.ravel()
    as_pairs, as_blocks = (
        periodic_distances(x[::2] - x[1::2], reduce_cell(hoppings.lattice)).max()
        for x in (centres, centres[np.argsort(to_blocks)])
    )
    paired = centres[np.argsort(to_blocks)] if as_blocks < as_pairs else centres
    if min(as_pairs, as_blocks) > ON_ONE_ATOM or max(as_pairs, as_blocks) < SAME_PLACE:
        return ListedCentres(centres, "wt")
    # A list in pairs was copied from the run. One in blocks may be of either kind.
    expected = as_pairs <= as_blocks or bool(wt.has_paired_spinors)
    chosen, other, _ = _spinor_order(hoppings, [paired, paired[to_blocks]], expected, True)
    return ListedCentres(chosen, "wt", False, other)


def _in_spinor_order(
    inputs: Inputs, hoppings: Hoppings, centres: Array, kind: str
) -> ListedCentres | None:
    """The atoms in the order of the spinors that the hoppings show; None if they suit neither."""
    stated = inputs.wt.has_paired_spinors if kind == "wt" and inputs.wt else None
    expected = kind != "wt" or bool(stated)
    chosen, other, placed = _spinor_order(
        hoppings, spinor_orders(centres), expected, stated is not None
    )
    if (
        wrong := Bonds.of(hoppings, chosen, hoppings.mesh).misplaced(placed, hoppings.lattice)
    ).any():
        warn(
            f"the hoppings do not put functions {format_ranges(wrong)} on the atoms that "
            f"{inputs.name(kind)} gives them, so its positions are not used"
        )
        return None
    return ListedCentres(chosen, kind, True, other)


def _spinor_order(
    hoppings: Hoppings, orders: list[Array], pairs_expected: bool, is_stated: bool
) -> tuple[Array, Array | None, Array]:
    """Of the centres in pairs and in blocks: the better, the other if it is still open, and the
    better with each function in the cell where its bonds are shortest.
    """
    bonds = Bonds.of(hoppings, orders[0], hoppings.mesh)
    # The atoms may be listed in other cells than the functions; that is settled later.
    placed = [bonds.shortest(x[:, None], bonds.translations(hoppings.lattice)) for x in orders]
    if len(orders) == 1:
        return orders[0], None, placed[0]
    paired, blocked = _partner_mismatches(hoppings)
    by_partners = _clear_choice((paired + 1e-6) / (blocked + 1e-6), _CLEARLY_WORSE)
    by_bonds = _clear_choice(bonds.stretch(*placed), DECISIVE)
    # Either test alone can mislead: partners may be alike by symmetry, and bonds may be long.
    if by_partners is not None and by_bonds in (None, by_partners):
        return orders[by_partners], None, placed[by_partners]
    best, votes = int(not pairs_expected), {by_partners, by_bonds} - {None}
    is_decided = is_stated and (best in votes or not votes)
    return orders[best], None if is_decided else orders[1 - best], placed[best]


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
