"""This module matches centres and hoppings when one of them was moved by lattice vectors.

``translate_home_cell`` moves the centres in ``_centres.xyz`` and leaves H(R). Programs such as
TBmodels move the functions in H(R) and leave ``_centres.xyz``.

Shorter bonds do not prove a move, since a crystal may have its strongest hopping on the longer of
two bonds, as the SSH chain has. They decide only where the files show that something was moved.
"""

from __future__ import annotations

import numpy as np

from w90conn.arrays import Array
from w90conn.model.lattice import periodic_distances, reduce_cell, shortest_images
from w90conn.model.places import HALF_A_BOND, ON_ONE_ATOM, SAME_PLACE
from w90conn.runs.centres.bonds import DECISIVE, UNDECIDED, Bonds
from w90conn.runs.centres.branches import Branches
from w90conn.runs.centres.evidence import Disputed, Evidence
from w90conn.runs.centres.from_lists import GIVEN
from w90conn.runs.inferred import AB_INITIO

# Strong hoppings that are this many times longer than the cell, on average, belong to no crystal.
_ABSURD_LENGTH = 1.5


def before_translation(evidence: Evidence, branches: Branches | None) -> Array:
    """Return the centres as Wannier90 had them, before any ``translate_home_cell`` acted."""
    listed, cell = evidence.terms.centres, reduce_cell(evidence.lattice)
    if not _were_translated(evidence, cell):
        return listed
    branches = None if evidence.inputs.win.guiding_centres else branches
    printed = branches.printed if branches else np.asarray
    # The origin of a function is clear if it is much nearer than that of any copy.
    reach = min(HALF_A_BOND, np.linalg.norm(cell, axis=1).min() / 3)
    for anchors in (*evidence.records.values(), *map(printed, evidence.projection_orders)):
        steps = shortest_images(listed - anchors, cell)
        if np.linalg.norm(steps, axis=1).max() < reach:
            return anchors + steps
    bonds = Bonds.of(evidence.terms, listed, evidence.terms.mesh)
    moves = bonds.translations(cell)
    best = bonds.shortest(listed[:, None], moves)
    may_jump = branches is not None and branches.may_jump(evidence.sites, ON_ONE_ATOM)
    if may_jump or bonds.margin(best, listed[:, None], moves) < UNDECIDED:
        raise Disputed(
            "translate_home_cell moved the centres, and the run does not show from which cells"
        )
    offset = best.mean(axis=0) - (evidence.sites if len(evidence.sites) else listed).mean(axis=0)
    return best - offset + shortest_images(offset, cell)


def _were_translated(evidence: Evidence, cell: Array) -> bool:
    """Tell whether the centres were wrapped, by the keyword or else by another list of them."""
    if evidence.terms.centres_kind != "centres":
        return False
    if evidence.inputs.has("win"):
        return evidence.inputs.win.translate_home_cell
    return any(
        periodic_distances(steps, cell).max() < SAME_PLACE < np.linalg.norm(steps, axis=1).max()
        for steps in (record - evidence.terms.centres for record in evidence.records.values())
    )


def match_hoppings(
    evidence: Evidence, centres: Array, *, periodic: bool
) -> tuple[Array, Array | None]:
    """Move the centres to the cells where H(R) has its functions, and return any rival too.

    ``periodic`` says whether R is known only modulo the supercell of the mesh.
    """
    terms, lattice, images = evidence.terms, evidence.lattice, evidence.listed_images
    if not _may_be_moved(evidence, centres):
        return centres, None
    bonds = Bonds.of(terms, centres, evidence.mesh if periodic else None)
    moves = bonds.translations(lattice)
    if images and terms.position is None and not terms.on_atoms and not images.suit(centres):
        unmoved = images.choose([centres[:1], *(centres[1:, None] + moves)])
        if unmoved is not None and bonds.stretch(centres, unmoved) > 1 - 1e-6:
            return unmoved, None
    rewritten = terms.from_tbmodels or (
        evidence.kind.value == AB_INITIO and not terms.from_wannier90
    )
    if rewritten:
        home = centres - _listed_cells(evidence) @ lattice
        needed = 1 if terms.from_tbmodels else UNDECIDED
        centres = home if bonds.stretch(centres, home) > needed else centres
    is_unsigned = not (terms.mesh or terms.from_wannier90 or terms.from_tbmodels)
    if periodic and is_unsigned and {2, 3} & {*(evidence.mesh or ())}:
        raise Disputed(
            "the centres had jumped, and another program rewrote H(R); on this mesh the hoppings "
            "cannot tell in which cells it left the functions"
        )
    best = bonds.shortest(centres[:, None], moves)
    steps = np.rint((best - centres) @ np.linalg.inv(lattice))
    commonest, counts = np.unique(steps, axis=0, return_counts=True)
    best -= commonest[counts.argmax()] @ lattice
    gain, length = bonds.stretch(centres, best), bonds.changed_length(centres, best)
    if gain < (UNDECIDED if rewritten else DECISIVE):
        return centres, None
    if terms.centres_kind == terms.kind:
        return (centres, best)
    cell_size = np.linalg.norm(reduce_cell(lattice), axis=1).max()
    if gain >= DECISIVE and length > _ABSURD_LENGTH * cell_size:
        return best, None
    moved = np.linalg.norm(best - centres, axis=1)
    within_a_cell = length <= min(moved[moved > SAME_PLACE].min(), cell_size)
    if terms.centres_kind == GIVEN or (within_a_cell and not evidence.kind.may_be(AB_INITIO)):
        return centres, None
    return (best, centres) if gain >= DECISIVE else (centres, best)


def _may_be_moved(evidence: Evidence, centres: Array) -> bool:
    """Tell whether H(R) and the centres may differ in cells, as they cannot if written together."""
    terms, inputs, images = evidence.terms, evidence.inputs, evidence.listed_images
    if not terms.from_wannier90:
        return terms.centres_kind not in (terms.kind, "berri centres")
    if images and images.suit(centres) and inputs.has("win"):
        return False
    if terms.centres_kind in (terms.kind, "r", "wout", "chk", "chk.fmt"):
        if evidence.mesh is None:
            return True  # a jump could not be looked for
        # Two keywords make Wannier90 gather the functions of H(R) about the middle of the atoms.
        offsets = (centres - centres.mean(axis=0)) @ np.linalg.inv(evidence.lattice)
        return not inputs.has("win") and np.abs(offsets).max() > 0.5
    if terms.on_atoms:
        # Functions start on their projections, but the atoms may have been listed anew since.
        return terms.centres_kind != "win"
    if terms.centres_kind == "centres" and inputs.win.kpoints is not None:
        return False  # the run's own .win file says whether translate_home_cell acted
    # Wannier90's own list was not translated if it reaches out of the home cell.
    return terms.centres_kind != "centres" or not _listed_cells(evidence).any()


def _listed_cells(evidence: Evidence) -> Array:
    """Return the cell of each centre as it is listed, which is what other programs have read."""
    return np.floor(evidence.terms.centres @ np.linalg.inv(evidence.lattice))
