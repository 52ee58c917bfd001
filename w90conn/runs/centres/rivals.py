"""This module compares the chosen Wannier centres with every other reading in the folder.

One rule judges them all. A reading stays a rival if it would shorten the bonds by more than the
factor that it needs, and it needs the more, the less the rest of the run speaks for it.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cache, partial

import numpy as np

from w90conn.arrays import Array
from w90conn.facts import Reading
from w90conn.formats.win import BOHR
from w90conn.model.places import ONE_SITE, SAME_PLACE
from w90conn.notes import warn
from w90conn.runs.centres.bonds import DECISIVE, Bonds
from w90conn.runs.centres.evidence import Evidence
from w90conn.runs.centres.from_lists import GIVEN, are_alike, misfit_of_atoms, source_of
from w90conn.runs.facts.kind import AB_INITIO

# The factor by which a reading must lower Σ |H|² d², if it is this likely beforehand.
_UNLIKELY, _POSSIBLE, _LIKELY, _BEYOND_THE_BONDS = DECISIVE, 1.0, 1 / DECISIVE, 0.0
_LISTED, _ON_THE_ATOMS = "as listed", "on the atoms"


def rival_readings(
    evidence: Evidence, bonds: Bonds, centres: Array, earlier: list[Array]
) -> Iterator[Reading[Array | None]]:
    """Yield the readings not ruled out. ``earlier`` holds the centres before each repair."""
    terms = evidence.terms
    # Which cell holds each function is another question, so they are compared in their best.
    in_best_cells = partial(bonds.in_best_cells, cell=evidence.lattice)
    ours = cache(partial(in_best_cells, centres))
    for other, needed in _other_readings(evidence, centres, earlier):
        # A slip keeps its cells, since scrambled functions could be packed too well.
        theirs = (
            in_best_cells(other.value) if other.words in (_LISTED, _ON_THE_ATOMS) else other.value
        )
        if bonds.stretch(ours(), theirs) > needed:
            yield Reading(theirs, other.source, other.words)
            if other.words == _ON_THE_ATOMS:
                return  # the slips that follow are only guesses at these
        elif other.words == _LISTED and terms.centres_kind != GIVEN:
            own = evidence.inputs.name(terms.centres_kind)
            warn(f"{other.source} lists other centres than {own}, and is not used")


def _other_readings(
    evidence: Evidence, centres: Array, earlier: list[Array]
) -> Iterator[tuple[Reading[Array], float]]:
    """Yield the other lists, the atoms and the usual slips, each with the factor that it needs."""
    inputs, terms, lattice, own = evidence.inputs, evidence.terms, evidence.lattice, earlier[0]
    from_the_run = evidence.has_own_centres and terms.from_wannier90
    has_priority = from_the_run or terms.centres_kind == GIVEN
    atoms = None if from_the_run or terms.on_atoms else evidence.atoms

    def misfit(places: Array) -> float:
        return min(misfit_of_atoms(places, x, lattice) for x in atoms.orders) if atoms else np.inf

    def explains(places: Array) -> bool:
        """Tell whether these places lie on the atoms, and the centres do so clearly less well."""
        theirs, ours = misfit(places), misfit(centres)
        return theirs < 2 * ONE_SITE <= ours or (theirs < SAME_PLACE and ours > 2 * SAME_PLACE)

    for kind, listed in evidence.lists.items():
        if not any(are_alike(listed, x, lattice) for x in earlier):
            is_worse = has_priority or misfit(centres) < 2 * ONE_SITE <= misfit(listed)
            reading = Reading(listed, inputs.short_name(kind), _LISTED)
            yield reading, _UNLIKELY if is_worse else _LIKELY

    even_first = np.argsort(np.arange(len(own)) % 2, kind="stable")
    slips = {
        "inverted": -own,
        "with the spinors in blocks": own[even_first],
        "with the spinors in pairs": own[np.argsort(even_first)],
    }
    if evidence.has_own_centres or terms.on_atoms:
        slips = {}
    if atoms is not None:
        # Real functions may leave their projections, but then their bonds are shorter for it.
        are_points = evidence.projectors and not (has_priority or evidence.kind.may_be(AB_INITIO))
        units = BOHR * np.eye(3), np.eye(3) / BOHR, lattice, np.linalg.inv(lattice)
        if any(explains(own @ unit) for unit in units):
            needed = _BEYOND_THE_BONDS  # the wrong unit can shorten them all
        elif any(map(explains, slips.values())):
            needed = _LIKELY
        elif misfit(centres) < 2 * ONE_SITE:
            needed = _UNLIKELY
        else:
            needed = _LIKELY if are_points else _POSSIBLE
        yield Reading(atoms.centres, source_of(inputs, atoms), _ON_THE_ATOMS), needed
    for words, slip in slips.items():
        if not are_alike(slip, centres, lattice):
            yield Reading(slip, f"{source_of(inputs, terms)} and the hoppings", words), _UNLIKELY
