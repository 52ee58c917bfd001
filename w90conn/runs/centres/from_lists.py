"""This module reads the lists of Wannier centres that the files of a folder offer."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from w90conn.arrays import Array, format_ranges
from w90conn.errors import InputError
from w90conn.formats.centres import is_from_version_4, read_centres, read_wout
from w90conn.formats.lists import read_centre_list, read_even_first
from w90conn.formats.realspace import read_r
from w90conn.formats.seed import split_suffix
from w90conn.model.lattice import periodic_distances, reduce_cell, shortest_images
from w90conn.model.model import centres_of, home_index
from w90conn.model.places import ON_ONE_ATOM, ONE_SITE, PRINTED_LENGTH, SAME_PLACE
from w90conn.notes import warn
from w90conn.runs.centres.bonds import DECISIVE, Bonds
from w90conn.runs.files.inputs import CHK_READERS, Inputs
from w90conn.runs.files.terms import Hoppings, ListedCentres

GIVEN = "given centres"
_CLEARLY_WORSE = 2.0
_HOME_CELL_FAULT = (
    "translate_home_cell = true makes Wannier90 4.0.1 write 2π times the centres; the .wout file "
    "has the right ones"
)


def listed_centres(inputs: Inputs, hoppings: Hoppings) -> ListedCentres | None:
    """Take the centres from the best file, or else from the atoms if the hoppings agree."""
    n_wann, lattice = hoppings.hamiltonian.shape[-1], hoppings.lattice
    if inputs.has(GIVEN):
        centres = _given_centres(inputs, lattice)
        inputs.agree(GIVEN, hoppings.kind, "num_wann", len(centres), n_wann)
        return ListedCentres(centres, GIVEN)
    lists, atoms = [], projector_centres(inputs, hoppings)
    for listed in centre_lists(inputs, hoppings):
        kind, count = listed.centres_kind, len(listed.centres)
        if count == n_wann:
            lists.append(listed)
        elif not lists:
            if kind != "wout":
                inputs.agree(kind, hoppings.kind, "num_wann", count, n_wann)
            warn(f"{inputs.name(kind)} is for {count} functions, not {n_wann}, and is not used")
    if lists:
        confirmed = (x for x in lists if atoms and are_on_atoms(x.centres, atoms, lattice))
        return next(confirmed, lists[0])
    r = inputs.read_if_sound("r", read_r, keep=False) if hoppings.kind == "hr" else None
    if r is not None and not r.rvectors.any(axis=1).all():
        return ListedCentres(centres_of(r.position[home_index(r.rvectors)]).copy(), "r")
    if atoms is None:
        if inputs.wt and inputs.wt.projectors:
            counts = f"{sum(inputs.wt.projectors)} projectors against {n_wann}"
            raise inputs.mismatch("wt", hoppings.kind, f"the number of functions ({counts})")
        return None
    bonds = Bonds.of(hoppings, atoms.centres, hoppings.mesh)
    placed = bonds.in_best_cells(atoms.centres, lattice)
    if (wrong := bonds.misplaced(placed, lattice)).any():
        warn(
            f"the hoppings do not put functions {format_ranges(wrong)} on the atoms that "
            f"{inputs.name(atoms.centres_kind)} gives them, so its positions are not used"
        )
        return None
    return replace(atoms, doubt=doubt_of_xyz(inputs, lattice))


def centre_lists(inputs: Inputs, hoppings: Hoppings) -> Iterator[ListedCentres]:
    """Yield the folder's lists of centres, best first, in the axes of the model's cell."""
    crystal, wt, wout, lattice = inputs.crystal, inputs.wt, inputs.wout, hoppings.lattice
    n_wann, doubt = hoppings.hamiltonian.shape[-1], doubt_of_xyz(inputs, lattice)

    def turn(kind: str, own: Array | None) -> Array:
        return inputs.turn(kind, own, crystal.lattice_kind, crystal.lattice)

    # The axes of the run's files are those of its log, which a typed cell may not share.
    run_cell = wout.lattice if wout and crystal.lattice_kind in ("wt", "structure") else None
    if (centres := inputs.read_if_sound("berri centres", read_even_first)) is not None:
        yield ListedCentres(centres @ turn("berri centres", run_cell), "berri centres")
    if not doubt and (xyz := inputs.read_if_sound("centres", read_centres)):
        yield ListedCentres(xyz.centres @ turn("centres", run_cell), "centres")
    with suppress(InputError):  # a file for another cell says nothing about this one
        if wt and wt.centres is not None:
            yield _of_wanniertools(inputs, hoppings, wt.centres[:n_wann] @ turn("wt", wt.lattice))
    with suppress(InputError):
        if wout and wout.centres is not None:
            yield ListedCentres(wout.centres @ turn("wout", wout.lattice), "wout")
            return
    # A checkpoint is large, and is read only if it can tell more than _centres.xyz.
    if inputs.win.translate_home_cell or (inputs.win.guiding_centres and not inputs.has("centres")):
        for kind, reader in CHK_READERS.items():
            if chk := inputs.read_if_sound(kind, reader, keep=False):
                yield ListedCentres(chk.centres, kind)


def projector_centres(inputs: Inputs, hoppings: Hoppings) -> ListedCentres | None:
    """Put each function on its projector in ``wt.in``, or else its projection in ``.win``."""
    wt, crystal, n_wann = inputs.wt, inputs.crystal, hoppings.hamiltonian.shape[-1]
    kind, centres = "win", np.reshape([x.centre for x in inputs.projections], (-1, 3))
    with suppress(InputError):
        if wt and sum(wt.projectors) in (n_wann, n_wann / 2):
            turn = inputs.turn("wt", wt.lattice, crystal.lattice_kind, crystal.lattice)
            kind, centres = "wt", np.repeat(wt.atoms_cart @ turn, wt.projectors, axis=0)
    if len(centres) not in (n_wann, n_wann / 2):
        return None
    return _in_spinor_order(inputs, hoppings, np.repeat(centres, n_wann // len(centres), 0), kind)


def source_of(inputs: Inputs, listed: ListedCentres) -> str:
    name = inputs.short_name(listed.centres_kind)
    if not listed.on_atoms:
        return name
    return f"the {'projectors' if listed.centres_kind == 'wt' else 'projections'} in {name}"


def doubt_of_xyz(inputs: Inputs, lattice: Array) -> str | None:
    """Say why ``_centres.xyz`` cannot be trusted, or return None if it can."""
    xyz = inputs.read_if_sound("centres", read_centres)
    if xyz is None or not _may_hold_2pi_times(inputs, xyz.centres, lattice, "centres"):
        return None
    return f"{inputs.short_name('centres')}, which is not used: {_HOME_CELL_FAULT}"


def are_alike(first: Array, second: Array, lattice: Array) -> bool:
    """Tell whether two lists differ only in their origin and in the cells of the functions."""
    return bool(np.linalg.norm(_offsets(first, second, lattice), axis=1).max() < ONE_SITE)


def are_on_atoms(centres: Array, atoms: ListedCentres, lattice: Array) -> bool:
    return min(misfit_of_atoms(centres, x, lattice) for x in atoms.orders) < 2 * ONE_SITE


def misfit_of_atoms(centres: Array, sites: Array, lattice: Array) -> float:
    """Return how far, in Å, the functions of one atom are displaced against those of another.

    ``sites`` holds each function's atom. The misfit is infinite if a function has left its atom.
    """
    offsets, together = _offsets(centres, sites, lattice), (sites[:, None] == sites).all(axis=2)
    if np.linalg.norm(offsets, axis=1).max() >= ON_ONE_ATOM:
        return np.inf
    means = together @ offsets / together.sum(axis=1, keepdims=True)
    return float(np.linalg.norm(means[:, None] - means, axis=2).max())


def spinor_orders(centres: Array) -> list[Array]:
    """List the centres with spinors in pairs, as given, and then with all up before all down.

    VASP with Wannier90 1.2 and WannierTools use the second order, and later codes the first.
    """
    paired = len(centres) % 2 == 0 and np.array_equal(centres[::2], centres[1::2])
    blocked = np.vstack([centres[::2], centres[1::2]])
    return [centres, blocked] if paired and not np.array_equal(centres, blocked) else [centres]


def _offsets(first: Array, second: Array, lattice: Array) -> Array:
    """Subtract two lists of centres, and remove lattice vectors and any common shift."""
    steps = shortest_images(first - second - (first[0] - second[0]), reduce_cell(lattice))
    return steps - steps.mean(axis=0)


def _given_centres(inputs: Inputs, lattice: Array) -> Array:
    crystal, kind = inputs.crystal, (split_suffix(inputs.name(GIVEN)) or ("", ""))[1]
    if kind == "wout":
        if (log := inputs.read(GIVEN, read_wout)).centres is None:
            message = f"{inputs.name(GIVEN)}: has no Final State; give other centres"
            raise InputError(message, "bad-file")
        return log.centres @ inputs.turn(GIVEN, log.lattice, crystal.lattice_kind, crystal.lattice)
    centres = inputs.read(GIVEN, read_even_first if kind == "berri centres" else read_centre_list)
    if _may_hold_2pi_times(inputs, centres, lattice, GIVEN):
        raise InputError(f"{inputs.name(GIVEN)}: {_HOME_CELL_FAULT}", "bad-centres")
    return centres


def _may_hold_2pi_times(inputs: Inputs, centres: Array, lattice: Array, kind: str) -> bool:
    """Tell whether these may be 2π times the centres, as Wannier90 4.0.1 can write them.

    If neither the log nor the ``.win`` file tells, only a list that the user gave is trusted.
    """
    if np.abs(centres @ np.linalg.inv(lattice) - 0.5).max() > 0.5 + 1e-3:
        return False
    logged = inputs.wout.centres if inputs.wout else None
    if logged is not None and logged.shape == centres.shape:
        plain, scaled = (
            periodic_distances(centres - factor * logged, reduce_cell(lattice)).max()
            for factor in (1, 2 * np.pi)
        )
        if min(plain, scaled) < SAME_PLACE:
            return bool(scaled < plain - PRINTED_LENGTH)
    is_the_runs_win = inputs.win.translate_home_cell or inputs.win.mp_grid
    is_translated = inputs.win.translate_home_cell if is_the_runs_win else kind != GIVEN
    return is_translated and is_from_version_4(inputs.seed.files[kind])


def _of_wanniertools(inputs: Inputs, hoppings: Hoppings, centres: Array) -> ListedCentres:
    """Order ``WANNIER_CENTRES``, whose spinors may follow the file or WannierTools itself."""
    count, wt = len(centres), inputs.wt
    if 2 * count == hoppings.hamiltonian.shape[-1]:  # one for each pair of spinors
        return _in_spinor_order(inputs, hoppings, np.repeat(centres, 2, axis=0), "wt")
    if count != hoppings.hamiltonian.shape[-1] or count % 2 or not (wt and wt.soc):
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
    chosen, other = _spinor_order(hoppings, [paired, paired[to_blocks]], expected, True)
    return ListedCentres(chosen, "wt", False, other)


def _in_spinor_order(
    inputs: Inputs, hoppings: Hoppings, centres: Array, kind: str
) -> ListedCentres:
    """Put the functions on the atoms, in the order of spinors that the hoppings show."""
    stated = inputs.wt.has_paired_spinors if kind == "wt" and inputs.wt else None
    expected = kind != "wt" or bool(stated)
    chosen, other = _spinor_order(hoppings, spinor_orders(centres), expected, stated is not None)
    return ListedCentres(chosen, kind, True, other)


def _spinor_order(
    hoppings: Hoppings, orders: list[Array], pairs_expected: bool, is_stated: bool
) -> tuple[Array, Array | None]:
    """Choose between spinors in pairs and in blocks, and return the other if it is still open."""
    if len(orders) == 1:
        return orders[0], None
    bonds = Bonds.of(hoppings, orders[0], hoppings.mesh)
    # The atoms may be listed in other cells than the functions; that is settled later.
    placed = [bonds.in_best_cells(x, hoppings.lattice) for x in orders]
    by_partners = _clear_choice(_partner_mismatch(hoppings), _CLEARLY_WORSE)
    by_bonds = _clear_choice(bonds.stretch(*placed), DECISIVE)
    # Either test alone can mislead: partners may be alike by symmetry, and bonds may be long.
    if by_partners is not None and by_bonds in (None, by_partners):
        return orders[by_partners], None
    best, votes = int(not pairs_expected), {by_partners, by_bonds} - {None}
    is_decided = is_stated and (best in votes or not votes)
    return orders[best], None if is_decided else orders[1 - best]


def _clear_choice(ratio: float, needed: float) -> int | None:
    """Return 0 or 1 for the clearly cheaper of two costs with this ratio, or else None."""
    return 1 if ratio > needed else 0 if ratio < 1 / needed else None


def _partner_mismatch(hoppings: Hoppings) -> float:
    """Return how many times more unlike spin partners are if taken in pairs than in blocks.

    The two spins of an orbital hop about equally strongly to each cell.
    """
    strengths = np.abs(hoppings.hamiltonian) ** 2
    np.fill_diagonal(strengths[home_index(hoppings.rvectors)], 0)
    profiles = np.sqrt(strengths.sum(axis=2) / (strengths.sum() + 1e-30))
    up, down = np.split(profiles, 2, axis=1)
    paired, blocked = ((profiles[:, ::2] - profiles[:, 1::2]) ** 2).sum(), ((up - down) ** 2).sum()
    return float((paired + 1e-6) / (blocked + 1e-6))
