"""Holding the listed Wannier centres against the rest of the run, and repairing them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from w90conn.arrays import Array, format_ranges
from w90conn.facts import CENTRES, Fact, Reading
from w90conn.model.compact import hopping_positions
from w90conn.model.lattice import periodic_distances, reduce_cell
from w90conn.model.places import HALF_A_BOND, ON_ONE_ATOM, ONE_SITE, SAME_PLACE
from w90conn.model.positions.stencil import Stencil
from w90conn.notes import warn
from w90conn.runs.centres.bonds import DECISIVE, Bonds
from w90conn.runs.centres.branches import Branches
from w90conn.runs.centres.jumps import undo_jumps
from w90conn.runs.centres.witnesses import Witnesses
from w90conn.runs.centres.wrong_cells import before_translation, match_hoppings
from w90conn.runs.facts.kind import AB_INITIO
from w90conn.runs.files.keywords import run_stencil
from w90conn.runs.files.terms import HOPPINGS

# The centres (N, 3) in Å. A rival of None stands for any others, where no file lists them.
Centres = Fact[Array | None]

# No chemical bond, nor a van der Waals contact, is half this long (Å).
_LONGEST_BOND = 8.0


@dataclass(frozen=True, eq=False)
class SoundCentres:
    centres: Array  # (N, 3), Å
    fact: Centres
    # After a jump: the diagonal of the connection on the mesh (k, N, 3), or only its mean.
    diagonal: Array | None = None
    stencil: Stencil | None = None  # the b-vectors of the run, if it has a mesh
    # Whether the functions of H(R) are in other cells than those of r(R).
    moved: bool = False


def sound_centres(witnesses: Witnesses) -> SoundCentres:
    """Centres that agree with the hoppings, the atoms and the run's other files.

    Their source names every repair. Raises InputError where the evidence speaks against the
    listed centres without offering others.
    """
    inputs, terms, mesh = witnesses.inputs, witnesses.terms, witnesses.mesh
    if terms.centres_kind == HOPPINGS:
        return SoundCentres(terms.centres, _unknown_centres(witnesses))
    source = inputs.short_name(terms.centres_kind)
    if terms.on_atoms:
        source = f"the {'projectors' if terms.centres_kind == 'wt' else 'projections'} in {source}"
    if terms.centres_kind == terms.kind and witnesses.kind.value != AB_INITIO:
        return SoundCentres(terms.centres, Fact.known(CENTRES, terms.centres, source, "as listed"))
    stencil = run_stencil(inputs, terms.lattice, mesh) if mesh else None
    listed = terms.centres
    if terms.centres_kind == "centres" and _were_translated(witnesses):
        listed = before_translation(witnesses, stencil)

    centres, diagonal, words = listed, None, "as listed"
    if stencil and not terms.on_atoms:
        found, values, witness = undo_jumps(witnesses, stencil, listed)
        if (jumped := _differ(found, listed)).any():
            centres, diagonal, words = found, values, "repaired"
            source += (
                f", with functions {format_ranges(jumped)} moved back by up to "
                f"{_farthest(centres, listed):.3g} Å, where they had jumped to another branch of "
                f"Wannier90's logarithm (decided by {witness})"
            )

    def reading(places: Array) -> Reading[Array | None]:
        if not (moved := _differ(places, centres)).any():
            return Reading(places, source, words)
        how = f"with functions {format_ranges(moved)} moved to the cells that the hoppings suggest"
        return Reading(places, f"{source}, {how}", "repaired")

    periodic = terms.mesh is not None or diagonal is not None
    matched, rival = match_hoppings(witnesses, centres, terms.centres, periodic=periodic)
    _check_the_rest(
        witnesses, matched, [terms.centres, listed, centres], stencil, periodic=periodic
    )
    rivals = [] if rival is None else [reading(rival)]
    if terms.other_order is not None:
        rivals.append(Reading(terms.other_order, source, "with the spinors in the other order"))
    fact = Fact(CENTRES, reading(matched), tuple(rivals))
    return SoundCentres(matched, fact, diagonal, stencil, bool(_differ(matched, centres).any()))


def _unknown_centres(witnesses: Witnesses) -> Centres:
    flags = CENTRES.flags + ", and the cell with --structure FILE" * (
        not witnesses.terms.lattice_kind
    )
    return Fact(
        CENTRES._replace(flags=flags),
        Reading(witnesses.terms.centres, "the hoppings", "where their bonds are shortest"),
        (Reading(None, "the lack of a list", "anywhere else"),),
    )


def _were_translated(witnesses: Witnesses) -> bool:
    """By the keyword; or if another file has the same centres in other cells."""
    listed, cell = witnesses.terms.centres, reduce_cell(witnesses.lattice)
    if witnesses.inputs.has("win"):
        return witnesses.inputs.win.translate_home_cell
    return any(
        _differ(record, listed).any()
        and periodic_distances(record - listed, cell).max() < SAME_PLACE
        for record in witnesses.records.values()
    )


def _differ(first: Array, second: Array) -> Array:
    return np.linalg.norm(first - second, axis=1) > SAME_PLACE


def _farthest(first: Array, second: Array) -> float:
    return float(np.linalg.norm(first - second, axis=1).max())


def _check_the_rest(
    witnesses: Witnesses,
    centres: Array,
    earlier: list[Array],
    stencil: Stencil | None,
    *,
    periodic: bool,
) -> None:
    """Whatever happened to the centres, the hoppings and the other files must now be explained."""
    inputs, terms, cell = witnesses.inputs, witnesses.terms, reduce_cell(witnesses.lattice)
    bonds = Bonds.of(terms, centres, witnesses.mesh if periodic else None)
    _check_bond_lengths(witnesses, bonds, centres)
    if terms.on_atoms or terms.centres_kind == "given centres":
        return  # these are not meant to be the run's own centres
    for kind, record in witnesses.records.items():
        if all(periodic_distances(record - x, cell).max() > ONE_SITE for x in earlier):
            if bonds.stretch(centres, record) > DECISIVE and inputs.win.guiding_centres:
                raise witnesses.refusal(
                    f"the centres differ from the guided ones in {inputs.name(kind)}, which suit "
                    "the hoppings better, and the difference is no jump that can be undone"
                )
            warn(
                f"{inputs.name(kind)} lists other centres than {inputs.name(terms.centres_kind)}, "
                "and is not used"
            )
    images = witnesses.listed_images
    if images and not images.cut_short and not images.suit(centres):
        known = [centres, *earlier, *witnesses.records.values()]
        if all(images.choose(x[:, None]) is None for x in known):
            problem = f"the images in {inputs.name('wsvec')} were chosen for other Wannier centres"
            if stencil and Branches(terms.lattice, stencil).may_jump(centres, ON_ONE_ATOM):
                raise witnesses.refusal(
                    f"{problem}; on this mesh the listed ones can have jumped to another branch of "
                    "Wannier90's logarithm, and nothing shows from where"
                )
            raise witnesses.refusal(
                f"{problem}; either that file is stale or the centres are", "mismatch"
            )


def _check_bond_lengths(witnesses: Witnesses, bonds: Bonds, centres: Array) -> None:
    """A lattice model may have long bonds. But then its atoms show them, or its cell needs them."""
    terms, cell = witnesses.terms, reduce_cell(witnesses.lattice)
    length, m, n = bonds.widest_gap(centres, cell)
    if length <= max(_LONGEST_BOND, 1.5 * np.linalg.norm(cell, axis=1).min()):
        return
    atoms = witnesses.inputs.crystal.atoms_cart
    to_atoms = periodic_distances(centres[:, None] - atoms, cell).min(axis=1, initial=np.inf)
    if to_atoms.max() < HALF_A_BOND or terms.centres_kind == "given centres":
        return
    closest = hopping_positions(terms.rvectors, terms.hamiltonian)[0] @ terms.lattice
    if length > 2 * bonds.widest_gap(closest, cell)[0]:
        raise witnesses.refusal(
            f"functions {m + 1} and {n + 1} are strongly coupled, but their centres lie "
            f"{length:.1f} Å apart, so these centres do not belong to these hoppings"
        )
