"""This module compares the chosen Wannier centres with every other reading in the folder.

A reading that agrees with them, but for the origin and the cells, says nothing new. One that
disagrees is their rival, unless the hoppings or the atoms rule it out.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from w90conn.arrays import Array
from w90conn.facts import Reading
from w90conn.formats.win_entries import BOHR
from w90conn.model.places import HALF_A_BOND
from w90conn.notes import warn
from w90conn.runs.centres.bonds import DECISIVE, Bonds
from w90conn.runs.centres.evidence import Evidence
from w90conn.runs.centres.from_lists import (
    GIVEN,
    are_alike,
    are_on_atoms,
    projector_centres,
    source_of,
    spinor_orders,
)
from w90conn.runs.facts.kind import AB_INITIO
from w90conn.runs.files.terms import ListedCentres


def rival_readings(
    evidence: Evidence, bonds: Bonds, centres: Array, earlier: list[Array]
) -> Iterator[Reading[Array | None]]:
    """Yield the readings not ruled out. ``earlier`` holds the centres before each repair."""
    inputs, terms, lattice = evidence.inputs, evidence.terms, evidence.lattice
    if terms.on_atoms:
        return
    own_file = terms.centres_kind in (terms.kind, "r")
    # Centres that the user gives, or that were written with H(R), yield only to decisive hoppings.
    has_priority = terms.centres_kind == GIVEN or (own_file and terms.from_wannier90)

    def gain(places: Array) -> float:
        """Return the factor by which these places lower Σ |H|² d², against the chosen ones."""
        return bonds.stretch(bonds.in_best_cells(centres, lattice), places)

    atoms = None if own_file and terms.from_wannier90 else projector_centres(inputs, terms)
    # Real functions may leave their projections, but then their bonds are shorter for it.
    are_points = atoms is not None and not evidence.kind.may_be(AB_INITIO)
    atoms = atoms or (None if own_file else _on_each_atom(evidence, earlier[0]))
    confirmed = atoms is not None and are_on_atoms(centres, atoms, lattice)
    for kind, listed in evidence.lists.items():
        if any(are_alike(listed, x, lattice) for x in earlier):
            continue
        off_atoms = confirmed and atoms is not None and not are_on_atoms(listed, atoms, lattice)
        best = bonds.in_best_cells(listed, lattice)
        if gain(best) > (DECISIVE if has_priority or off_atoms else 1 / DECISIVE):
            yield Reading(best, inputs.short_name(kind), "as listed")
        elif terms.centres_kind != GIVEN:
            warn(
                f"{inputs.name(kind)} lists other centres than {inputs.name(terms.centres_kind)}, "
                "and is not used"
            )

    settings = {} if own_file else _other_settings(earlier[0])
    if atoms is not None:
        slipped = any(are_on_atoms(x, atoms, lattice) for x in settings.values())
        needed = 1 / DECISIVE if slipped or (are_points and not has_priority) else 1
        if any(are_on_atoms(earlier[0] * unit, atoms, lattice) for unit in (BOHR, 1 / BOHR)):
            needed = 0  # the wrong unit can shorten every bond
        best = bonds.in_best_cells(atoms.centres, lattice)
        if gain(best) > (DECISIVE if confirmed else needed):
            yield Reading(best, source_of(inputs, atoms), "on the atoms")
            return
    for words, guess in settings.items():
        if not are_alike(guess, centres, lattice) and gain(guess) > DECISIVE:
            yield Reading(guess, f"{source_of(inputs, terms)} and the hoppings", words)


def _other_settings(centres: Array) -> dict[str, Array]:
    """Return what a list of centres means if it was inverted, or its spinors reordered."""
    even_first = np.argsort(np.arange(len(centres)) % 2, kind="stable")
    return {
        "inverted": -centres,
        "with the spinors in blocks": centres[even_first],
        "with the spinors in pairs": centres[np.argsort(even_first)],
    }


def _on_each_atom(evidence: Evidence, centres: Array) -> ListedCentres | None:
    """Put equally many functions on each atom in turn, if the centres form such groups."""
    crystal = evidence.inputs.crystal
    count = len(crystal.atoms_cart)
    if count < 2 or len(centres) % count:
        return None
    for sites in spinor_orders(np.repeat(crystal.atoms_cart, len(centres) // count, axis=0)):
        together = (sites[:, None] == sites).all(axis=2)
        if np.linalg.norm(centres - centres[:, None], axis=2)[together].max() < HALF_A_BOND:
            return ListedCentres(sites, str(crystal.atoms_kind))
    return None
