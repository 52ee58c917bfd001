"""This module checks the listed Wannier centres against the rest of the run, and repairs them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from w90conn.arrays import Array, format_ranges
from w90conn.facts import CENTRES, Fact, Reading
from w90conn.model.compact import hopping_positions
from w90conn.model.lattice import periodic_distances, reduce_cell
from w90conn.model.overlaps import Stencil
from w90conn.model.places import HALF_A_BOND, ON_ONE_ATOM, SAME_PLACE
from w90conn.runs.centres.bonds import DECISIVE, Bonds
from w90conn.runs.centres.branches import Branches
from w90conn.runs.centres.evidence import Disputed, Evidence
from w90conn.runs.centres.from_lists import GIVEN, are_on_atoms, source_of
from w90conn.runs.centres.jumps import undo_jumps
from w90conn.runs.centres.rivals import rival_readings
from w90conn.runs.centres.wrong_cells import before_translation, match_hoppings
from w90conn.runs.inferred import AB_INITIO
from w90conn.runs.inputs import run_stencil
from w90conn.runs.terms import HOPPINGS

# The centres (N, 3) in Å. A rival of None stands for any others, where no file lists them.
Centres = Fact[Array | None]

# No chemical bond, nor a van der Waals contact, is half this long (Å).
_LONGEST_BOND = 8.0
_SHORTEST = "where their bonds are shortest"


@dataclass(frozen=True, eq=False)
class SoundCentres:
    centres: Array  # (N, 3), Å
    fact: Centres
    # After a jump: the diagonal of the connection on the mesh (k, N, 3), or only its mean.
    diagonal: Array | None = None
    stencil: Stencil | None = None  # the b-vectors of the run, if it has a mesh
    # Whether the functions of H(R) are in other cells than those of r(R).
    moved: bool = False


def sound_centres(evidence: Evidence) -> SoundCentres:
    """Return centres that agree with the hoppings, the atoms and the run's other files.

    Their source names every repair. Raises Disputed where the evidence speaks against the
    listed centres without offering others.
    """
    inputs, terms, mesh = evidence.inputs, evidence.terms, evidence.mesh
    if terms.centres_kind == HOPPINGS:
        return SoundCentres(terms.centres, _unknown_centres(evidence))
    source, question = source_of(inputs, terms), CENTRES
    if terms.centres_kind == GIVEN:
        question = CENTRES._replace(flags="other centres, or correct the file that disputes them")
    if terms.centres_kind == terms.kind and (terms.folded or evidence.kind.value != AB_INITIO):
        bonds, own = Bonds.of(terms, terms.centres, None), [terms.centres]
        others = () if terms.folded else tuple(rival_readings(evidence, bonds, terms.centres, own))
        fact: Centres = Fact(CENTRES, Reading(terms.centres, source, "as listed"), others)
        return SoundCentres(terms.centres, fact)
    stencil = run_stencil(inputs, terms.lattice, mesh) if mesh else None
    branches = Branches(terms.lattice, stencil) if stencil else None
    listed = before_translation(evidence, branches)

    centres, diagonal, words = listed, None, "as listed"
    if branches and not terms.on_atoms:
        found, values, decided_by = undo_jumps(evidence, branches, listed)
        # Centres that sit on their atoms, about another origin, have not jumped off them.
        were, are = (
            evidence.projectors and are_on_atoms(x, evidence.projectors, terms.lattice)
            for x in (listed, found)
        )
        if (jumped := _differ(found, listed)).any() and (are or not were):
            centres, diagonal, words = found, values, "repaired"
            farthest = np.linalg.norm(centres - listed, axis=1).max()
            source += (
                f", with functions {format_ranges(jumped)} moved back by up to "
                f"{farthest:.3g} Å, where they had jumped to another branch of "
                f"Wannier90's logarithm (decided by {decided_by})"
            )

    def reading(places: Array) -> Reading[Array | None]:
        if not (moved := _differ(places, centres)).any():
            return Reading(places, source, words)
        how = f"with functions {format_ranges(moved)} moved to the cells that the hoppings suggest"
        return Reading(places, f"{source}, {how}", "repaired")

    periodic = terms.mesh is not None or diagonal is not None
    matched, rival = match_hoppings(evidence, centres, periodic=periodic)
    bonds = Bonds.of(terms, matched, mesh if periodic else None)
    earlier = [terms.centres, listed, centres]
    rivals = list(rival_readings(evidence, bonds, matched, earlier))
    if not rivals:
        _check_bond_lengths(evidence, bonds, matched)
        _check_images(evidence, matched, earlier, branches)
    if rival is not None:
        rivals.append(reading(rival))
    if terms.doubt:
        rivals.append(Reading(None, terms.doubt, "anywhere else"))
    if terms.other_order is not None:
        rivals.append(Reading(terms.other_order, source, "with the spinors in the other order"))
    readings = [reading(matched), *rivals]
    # Where readings are left open, the bands are interpolated best with the shortest bonds.
    for other in rivals if terms.position is None else ():
        if other.value is not None and bonds.stretch(matched, other.value) > DECISIVE:
            matched = other.value
            readings.insert(0, readings.pop(readings.index(other)))
    fact = Fact(question, readings[0], tuple(readings[1:]))
    return SoundCentres(matched, fact, diagonal, stencil, bool(_differ(matched, centres).any()))


def disputed_centres(listed: Evidence, problem: str, bare: Evidence) -> SoundCentres:
    """Return the places of the ``bare`` hoppings, with the list and any others as their rivals."""
    source, places = source_of(listed.inputs, listed.terms), bare.terms.centres
    fact = Fact[Array | None](
        CENTRES._replace(flags=f"{CENTRES.flags}, or keep the run's .mmn, .eig and .chk files"),
        Reading(places, f"the hoppings, since in {source} {problem}", _SHORTEST),
        (
            Reading(listed.terms.centres, source, "as listed"),
            Reading(None, "the lack of a sound list", "anywhere else"),
        ),
    )
    return SoundCentres(places, fact)


def _unknown_centres(evidence: Evidence) -> Centres:
    terms = evidence.terms
    flags = CENTRES.flags + ", and the cell with --structure FILE" * (not terms.lattice_kind)
    return Fact(
        CENTRES._replace(flags=flags),
        Reading(terms.centres, "the hoppings", _SHORTEST),
        (Reading(None, terms.doubt or "the lack of a list", "anywhere else"),),
    )


def _differ(first: Array, second: Array) -> Array:
    return np.linalg.norm(first - second, axis=1) > SAME_PLACE


def _check_images(
    evidence: Evidence, centres: Array, earlier: list[Array], branches: Branches | None
) -> None:
    """Refuse if the images of ``_wsvec.dat`` suit neither the centres nor an earlier form."""
    inputs, terms = evidence.inputs, evidence.terms
    if terms.on_atoms or terms.centres_kind == GIVEN:
        return  # these are not meant to be the run's own centres
    images = evidence.listed_images
    if not images or images.cut_short or images.suit(centres):
        return
    known = [centres, *earlier, *evidence.records.values()]
    if any(images.choose(x[:, None]) is not None for x in known):
        return
    if branches and branches.may_jump(centres, ON_ONE_ATOM):
        raise Disputed(
            "the centres can have jumped to another branch of Wannier90's logarithm: the images in "
            f"{inputs.short_name('wsvec')} were chosen for others, and nothing shows which"
        )
    raise inputs.mismatch("wsvec", terms.centres_kind, "the Wannier centres")


def _check_bond_lengths(evidence: Evidence, bonds: Bonds, centres: Array) -> None:
    """Refuse centres whose strong bonds are longer than the atoms or the cell can explain."""
    terms, cell = evidence.terms, reduce_cell(evidence.lattice)
    length, m, n = bonds.widest_gap(centres, cell)
    if length <= max(_LONGEST_BOND, 1.5 * np.linalg.norm(cell, axis=1).min()):
        return
    atoms = evidence.inputs.crystal.atoms_cart
    to_atoms = periodic_distances(centres[:, None] - atoms, cell).min(axis=1, initial=np.inf)
    if to_atoms.max() < HALF_A_BOND or terms.centres_kind == GIVEN:
        return
    closest = hopping_positions(terms.rvectors, terms.hamiltonian)[0] @ terms.lattice
    if length > 2 * bonds.widest_gap(closest, cell)[0]:
        raise Disputed(
            f"functions {m + 1} and {n + 1} are strongly coupled, but their centres lie "
            f"{length:.1f} Å apart, so these centres do not belong to these hoppings"
        )
