"""This module reads every list of Wannier centres that a folder offers, and what bears on them."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from w90conn.arrays import Array, Mesh, format_ranges
from w90conn.errors import InputError
from w90conn.facts import Fact
from w90conn.formats.centres import is_from_version_4, read_centres, read_wout
from w90conn.formats.lists import read_centre_list, read_even_first
from w90conn.formats.realspace import read_r
from w90conn.formats.seed import split_suffix
from w90conn.model.lattice import (
    HALF_A_BOND,
    ON_ONE_ATOM,
    ONE_SITE,
    PRINTED_LENGTH,
    SAME_PLACE,
    periodic_distances,
    reduce_cell,
    shortest_images,
)
from w90conn.model.terms import centres_of, home_index
from w90conn.notes import warn
from w90conn.runs.centres.bonds import DECISIVE, Bonds, suit_one_point
from w90conn.runs.inputs import CHK_READERS, Inputs
from w90conn.runs.terms import ListedImages, RealSpaceTerms

GIVEN, HOPPINGS = "given centres", "hoppings"  # in place of a kind of file
WANNIER90_LISTS = ("centres", "wout", "chk", "chk.fmt")
ON_THEIR_ATOMS = 2 * ONE_SITE  # the largest misfit of centres that lie on their atoms
_CLEARLY_WORSE = 2.0
_HOME_CELL_FAULT = (
    "translate_home_cell = true makes Wannier90 4.0.1 write 2π times the centres; the .wout file "
    "has the right ones"
)
_NO_DIAGONAL = "which has none on the diagonal of r, as with WannierBerri's use_convention_II=False"


@dataclass(frozen=True, eq=False)
class ListedCentres:
    """One source puts the Wannier functions at these centres, which are not yet checked."""

    centres: Array
    kind: str  # the file that lists them
    on_atoms: bool = False  # whether they are only the places of the atoms or projections
    other_order: Array | None = None  # the same with the spinors in another order, if that may be

    @property
    def orders(self) -> list[Array]:
        return [self.centres] if self.other_order is None else [self.centres, self.other_order]

    @property
    def is_diagonal(self) -> bool:
        """Tell whether the centres are the diagonal of a position matrix."""
        return self.kind in ("tb", "npz", "r")

    def misfit(self, centres: Array, lattice: Array) -> float:
        """Return how far (Å) other centres are from these sites, about the best origin."""
        return min(misfit_of_atoms(centres, sites, lattice) for sites in self.orders)

    def source(self, inputs: Inputs) -> str:
        name = inputs.short_name(self.kind)
        if not self.on_atoms:
            return name
        return f"the {'projectors' if self.kind == 'wt' else 'projections'} in {name}"


class Disputed(Exception):
    """The run speaks against its listed centres, and does not show the right ones."""


@dataclass(frozen=True, eq=False)
class Evidence:
    """This holds one list of centres, and reads on demand what else the run says about them."""

    inputs: Inputs
    terms: RealSpaceTerms
    listed: ListedCentres
    kind: Fact[str]

    @property
    def mesh(self) -> Mesh | None:
        """Return the ab initio mesh, even if H(R) was rewritten since."""
        return self.terms.mesh or self.inputs.win.mp_grid

    @cached_property
    def projections(self) -> list[Array]:
        """Return the centre of each function's projection, for each order of spinors in use."""
        centres = np.reshape([projection.centre for projection in self.inputs.projections], (-1, 3))
        return spinor_orders(centres) if len(centres) == self.terms.n_wann else []

    @cached_property
    def sites(self) -> Array:
        """Return the places of the atoms and of the projections, where the run lists them."""
        return np.vstack([self.inputs.crystal.atoms_cart, *self.projections])

    @cached_property
    def atoms(self) -> ListedCentres | None:
        return _atom_of_each_function(self.inputs, self.terms, self.listed)

    @cached_property
    def images(self) -> ListedImages | None:
        terms, mesh = self.terms, self.terms.mesh
        return mesh and ListedImages.read(
            self.inputs, terms.kind, terms.lattice, mesh, terms.n_wann
        )

    @cached_property
    def other_lists(self) -> dict[str, Array]:
        """Return the centres in the folder's other files, by the kind of file."""
        return {
            other.kind: other.centres
            for other in centre_lists(self.inputs, self.terms)
            if other.kind != self.listed.kind and len(other.centres) == self.terms.n_wann
        }

    @property
    def records(self) -> dict[str, Array]:
        """Return the lists that Wannier90 wrote, which do not jump with ``guiding_centres``."""
        return {kind: x for kind, x in self.other_lists.items() if kind in WANNIER90_LISTS}

    def misfit(self, centres: Array) -> float:
        return self.atoms.misfit(centres, self.terms.lattice) if self.atoms else np.inf

    def are_on_atoms(self, centres: Array) -> bool:
        return self.misfit(centres) < ON_THEIR_ATOMS


def best_list(
    inputs: Inputs, terms: RealSpaceTerms
) -> tuple[ListedCentres | None, RealSpaceTerms, str | None]:
    """Return the best list of centres, and the terms with the r(R) that goes with it, if any.

    The last item says why the run's own centres are not to be had, if a file only seems to hold
    them.
    """
    if (position := terms.position) is None:
        if not terms.lattice_kind:
            return None, terms, None
        listed = _listed_centres(inputs, terms)
        lacks_a_list = listed is None or listed.on_atoms
        return listed, terms, _doubt_of_xyz(inputs, terms.lattice) if lacks_a_list else None
    diagonal = position[home_index(terms.rvectors)]
    own = ListedCentres(centres_of(diagonal).copy(), "r" if terms.kind == "hr" else terms.kind)
    without_position = replace(terms, position=None)
    if not (terms.kind == "tb" and terms.from_wannierberri and abs(own.centres).max() < SAME_PLACE):
        if inputs.has(GIVEN):
            return _listed_centres(inputs, terms), without_position, None
        return own, terms, None
    # WannierBerri may have left the centres off the diagonal.
    if (listed := _listed_centres(inputs, terms)) and not listed.on_atoms:
        np.einsum("cnn->nc", diagonal)[:] = listed.centres
        return listed, terms, None
    sites = listed.centres if listed else inputs.crystal.atoms_cart
    if len(sites) and np.ptp(sites, axis=0).max() < SAME_PLACE and suit_one_point(terms):
        return own, terms, None  # all functions are on one atom, so nothing is missing
    are_points = listed and np.abs(position).max() <= PRINTED_LENGTH
    doubt = f"{inputs.short_name('tb')}, {_NO_DIAGONAL}"
    return listed, without_position, None if are_points else doubt


def _listed_centres(inputs: Inputs, terms: RealSpaceTerms) -> ListedCentres | None:
    """Take the centres from the best file, or else from the atoms if the hoppings agree."""
    n_wann, lattice = terms.n_wann, terms.lattice
    if inputs.has(GIVEN):
        centres = _given_centres(inputs, lattice)
        inputs.agree(GIVEN, terms.kind, "num_wann", len(centres), n_wann)
        return ListedCentres(centres, GIVEN)
    lists, atoms = [], projector_centres(inputs, terms)
    for listed in centre_lists(inputs, terms):
        kind, count = listed.kind, len(listed.centres)
        if count == n_wann:
            lists.append(listed)
        elif not lists:
            if kind != "wout":
                inputs.agree(kind, terms.kind, "num_wann", count, n_wann)
            warn(f"{inputs.name(kind)} is for {count} functions, not {n_wann}, and is not used")
    if lists:
        confirmed = (
            x for x in lists if atoms and atoms.misfit(x.centres, lattice) < ON_THEIR_ATOMS
        )
        return next(confirmed, lists[0])
    r = inputs.read_if_sound("r", read_r, keep=False) if terms.kind == "hr" else None
    if r is not None and not r.rvectors.any(axis=1).all():
        return ListedCentres(centres_of(r.position[home_index(r.rvectors)]).copy(), "r")
    if atoms is None:
        if inputs.wt and inputs.wt.projectors:
            counts = f"{sum(inputs.wt.projectors)} projectors against {n_wann}"
            raise inputs.mismatch("wt", terms.kind, f"the number of functions ({counts})")
        return None
    bonds = Bonds.of(terms, atoms.centres, terms.mesh)
    placed = bonds.in_best_cells(atoms.centres, lattice)
    if (wrong := bonds.misplaced(placed, lattice)).any():
        warn(
            f"the hoppings do not put functions {format_ranges(wrong)} on the atoms that "
            f"{inputs.name(atoms.kind)} gives them, so its positions are not used"
        )
        return None
    return atoms


def centre_lists(inputs: Inputs, terms: RealSpaceTerms) -> Iterator[ListedCentres]:
    """Yield the folder's lists of centres, best first, in the axes of the model's cell."""
    crystal, wt, wout, lattice = inputs.crystal, inputs.wt, inputs.wout, terms.lattice
    n_wann, doubt = terms.n_wann, _doubt_of_xyz(inputs, lattice)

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
            yield _of_wanniertools(inputs, terms, wt.centres[:n_wann] @ turn("wt", wt.lattice))
    with suppress(InputError):
        if wout and wout.centres is not None:
            yield ListedCentres(wout.centres @ turn("wout", wout.lattice), "wout")
            return
    # A checkpoint is large, and is read only if it can tell more than _centres.xyz.
    if inputs.win.translate_home_cell or (inputs.win.guiding_centres and not inputs.has("centres")):
        for kind, reader in CHK_READERS.items():
            if chk := inputs.read_if_sound(kind, reader, keep=False):
                yield ListedCentres(chk.centres, kind)


def projector_centres(inputs: Inputs, terms: RealSpaceTerms) -> ListedCentres | None:
    """Put each function on its projector in ``wt.in``, or else its projection in ``.win``."""
    wt, crystal, n_wann = inputs.wt, inputs.crystal, terms.n_wann
    kind, centres = "win", np.reshape([x.centre for x in inputs.projections], (-1, 3))
    with suppress(InputError):
        if wt and sum(wt.projectors) in (n_wann, n_wann / 2):
            turn = inputs.turn("wt", wt.lattice, crystal.lattice_kind, crystal.lattice)
            kind, centres = "wt", np.repeat(wt.atoms_cart @ turn, wt.projectors, axis=0)
    if len(centres) not in (n_wann, n_wann / 2):
        return None
    return _in_spinor_order(inputs, terms, np.repeat(centres, n_wann // len(centres), 0), kind)


def _atom_of_each_function(
    inputs: Inputs, terms: RealSpaceTerms, listed: ListedCentres
) -> ListedCentres | None:
    """Return each function's projector; or else its atom, if all atoms have equal groups."""
    crystal, projectors = inputs.crystal, projector_centres(inputs, terms)
    count, centres = len(crystal.atoms_cart), listed.centres
    if projectors or count < 2 or terms.n_wann % count or listed.is_diagonal:
        return projectors
    for sites in spinor_orders(np.repeat(crystal.atoms_cart, terms.n_wann // count, axis=0)):
        together = (sites[:, None] == sites).all(axis=2)
        if np.linalg.norm(centres - centres[:, None], axis=2)[together].max() < HALF_A_BOND:
            return ListedCentres(sites, str(crystal.atoms_kind))
    return None


def _doubt_of_xyz(inputs: Inputs, lattice: Array) -> str | None:
    """Say why ``_centres.xyz`` cannot be trusted, or return None if it can."""
    xyz = inputs.read_if_sound("centres", read_centres)
    if xyz is None or not _may_hold_2pi_times(inputs, xyz.centres, lattice, "centres"):
        return None
    return f"{inputs.short_name('centres')}, which is not used: {_HOME_CELL_FAULT}"


def differ(first: Array, second: Array) -> Array:
    """Mark the functions that two readings put at different places."""
    return np.linalg.norm(first - second, axis=1) > SAME_PLACE


def are_alike(first: Array, second: Array, lattice: Array) -> bool:
    """Tell whether two lists differ only in their origin and in the cells of the functions."""
    return bool(np.linalg.norm(_offsets(first, second, lattice), axis=1).max() < ONE_SITE)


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


def _of_wanniertools(inputs: Inputs, terms: RealSpaceTerms, centres: Array) -> ListedCentres:
    """Order ``WANNIER_CENTRES``, whose spinors may follow the file or WannierTools itself."""
    count, wt = len(centres), inputs.wt
    if 2 * count == terms.n_wann:  # one for each pair of spinors
        return _in_spinor_order(inputs, terms, np.repeat(centres, 2, axis=0), "wt")
    if count != terms.n_wann or count % 2 or not (wt and wt.soc):
        return ListedCentres(centres, "wt")
    to_blocks = np.arange(count).reshape(-1, 2).T.ravel()
    as_pairs, as_blocks = (
        periodic_distances(x[::2] - x[1::2], reduce_cell(terms.lattice)).max()
        for x in (centres, centres[np.argsort(to_blocks)])
    )
    paired = centres[np.argsort(to_blocks)] if as_blocks < as_pairs else centres
    if min(as_pairs, as_blocks) > ON_ONE_ATOM or max(as_pairs, as_blocks) < SAME_PLACE:
        return ListedCentres(centres, "wt")
    # A list in pairs was copied from the run. One in blocks may be of either kind.
    expected = as_pairs <= as_blocks or bool(wt.has_paired_spinors)
    chosen, other = _spinor_order(terms, [paired, paired[to_blocks]], expected, True)
    return ListedCentres(chosen, "wt", False, other)


def _in_spinor_order(
    inputs: Inputs, terms: RealSpaceTerms, centres: Array, kind: str
) -> ListedCentres:
    """Put the functions on the atoms, in the order of spinors that the hoppings show."""
    stated = inputs.wt.has_paired_spinors if kind == "wt" and inputs.wt else None
    expected = kind != "wt" or bool(stated)
    chosen, other = _spinor_order(terms, spinor_orders(centres), expected, stated is not None)
    return ListedCentres(chosen, kind, True, other)


def _spinor_order(
    terms: RealSpaceTerms, orders: list[Array], pairs_expected: bool, is_stated: bool
) -> tuple[Array, Array | None]:
    """Choose between spinors in pairs and in blocks, and return the other if it is still open."""
    if len(orders) == 1:
        return orders[0], None
    bonds = Bonds.of(terms, orders[0], terms.mesh)
    # The atoms may be listed in other cells than the functions; that is settled later.
    placed = [bonds.in_best_cells(x, terms.lattice) for x in orders]
    by_partners = _clear_choice(_partner_mismatch(terms), _CLEARLY_WORSE)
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


def _partner_mismatch(terms: RealSpaceTerms) -> float:
    """Return how many times more unlike spin partners are if taken in pairs than in blocks.

    The two spins of an orbital hop about equally strongly to each cell.
    """
    strengths = np.abs(terms.hamiltonian) ** 2
    np.fill_diagonal(strengths[home_index(terms.rvectors)], 0)
    profiles = np.sqrt(strengths.sum(axis=2) / (strengths.sum() + 1e-30))
    up, down = np.split(profiles, 2, axis=1)
    paired, blocked = ((profiles[:, ::2] - profiles[:, 1::2]) ** 2).sum(), ((up - down) ** 2).sum()
    return float((paired + 1e-6) / (blocked + 1e-6))
