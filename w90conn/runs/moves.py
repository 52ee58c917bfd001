"""Matching centres and hoppings when one of them was moved by lattice vectors.

``translate_home_cell`` moves the centres in ``_centres.xyz`` and leaves H(R). Programs such as
TBmodels move the functions in H(R) and leave ``_centres.xyz``.
"""

from __future__ import annotations

import numpy as np

from w90conn.arrays import Array, format_ranges
from w90conn.model.bonds import DECISIVE, UNDECIDED, Bonds
from w90conn.model.branches import Branches
from w90conn.model.lattice import reduce_cell, shortest_images
from w90conn.model.stencil import Stencil
from w90conn.notes import warn
from w90conn.runs.evidence import PROJECTION_REACH, Evidence
from w90conn.runs.jumps import SAME_CENTRE, USUAL_OFFSET


def before_translation(evidence: Evidence, stencil: Stencil | None) -> Array:
    """The centres as Wannier90 had them, before ``translate_home_cell`` wrapped them."""
    listed, cell = evidence.terms.centres, reduce_cell(evidence.lattice)
    branches = (
        Branches(evidence.lattice, stencil)
        if stencil and not evidence.inputs.win.guiding_centres
        else None
    )
    printed = branches.printed if branches else np.asarray
    # The origin of a function is clear if it is much nearer than that of any copy.
    reach = min(PROJECTION_REACH, np.linalg.norm(cell, axis=1).min() / 3)
    for anchors in (*evidence.records.values(), *map(printed, evidence.projection_orders)):
        steps = shortest_images(listed - anchors, cell)
        if np.linalg.norm(steps, axis=1).max() < reach:
            return anchors + steps
    bonds = _bonds(evidence, listed, periodic=evidence.terms.mesh is not None)
    moves = bonds.translations(cell)
    best = bonds.shortest(listed[:, None], moves)
    may_jump = branches is not None and branches.may_jump(evidence.sites, USUAL_OFFSET)
    if may_jump or bonds.margin(best, listed[:, None], moves) < UNDECIDED:
        raise evidence.refusal(
            "translate_home_cell moved the centres, and the run does not show from which cells"
        )
    offset = best.mean(axis=0) - (evidence.sites if len(evidence.sites) else listed).mean(axis=0)
    return best - offset + shortest_images(offset, cell)


def match_hoppings(evidence: Evidence, centres: Array, listed: Array, *, periodic: bool) -> Array:
    """The centres in the cells where H(R) has its functions.

    ``listed`` are the centres that another program would have read. ``periodic`` says whether R
    is known only modulo the supercell of the mesh.
    """
    terms, lattice, inputs = evidence.terms, evidence.lattice, evidence.inputs
    images = evidence.listed_images
    one_file = terms.centres_kind == terms.kind
    if one_file and not terms.from_wannier90:
        return centres
    if inputs.has("win") and (one_file or (images and images.suit(centres))):
        return centres  # Wannier90 wrote both, and no keyword moved either
    bonds = _bonds(evidence, centres, periodic=periodic)
    if terms.from_tbmodels:
        home = centres - np.floor(listed @ np.linalg.inv(lattice)) @ lattice
        centres = home if bonds.stretch(centres, home) > 1 else centres
    moves = bonds.translations(lattice)
    if images and terms.position is None and not terms.on_atoms and not images.suit(centres):
        unmoved = images.choose([centres[:1], *(centres[1:, None] + moves)])
        if unmoved is not None and bonds.stretch(centres, unmoved) > 1 - 1e-6:
            return unmoved
    if periodic:
        # With one or two divisions, a function and its neighbour's copy have the same hoppings.
        # With three, hops to the cells ±1 look like hops to 0 and 1; that is risked only for
        # centres that lie in the home cell, as if translate_home_cell had put them there.
        wrapped = terms.position is None and not np.floor(listed @ np.linalg.inv(lattice)).any()
        coarse = np.array(evidence.mesh) < (3 if wrapped and inputs.win.kpoints is None else 4)
        if not (terms.mesh or terms.from_wannier90 or terms.from_tbmodels) and {2, 3} & {
            *(evidence.mesh or ())
        }:
            raise evidence.refusal(
                f"the centres had jumped, and another program rewrote {inputs.name(terms.kind)}; "
                "on this mesh the hoppings cannot tell in which cells it left the functions"
            )
        moves = moves[~(np.rint(moves @ np.linalg.inv(lattice)) % evidence.mesh)[:, coarse].any(1)]
    best = bonds.shortest(centres[:, None], moves)
    steps = np.rint((best - centres) @ np.linalg.inv(lattice))
    commonest, counts = np.unique(steps, axis=0, return_counts=True)
    best -= commonest[counts.argmax()] @ lattice
    gain = bonds.stretch(centres, best)
    if gain < UNDECIDED or (gain < DECISIVE and terms.from_wannier90):
        return centres
    moved = np.linalg.norm(best - centres, axis=1)
    doubt = (
        f"the hoppings of {inputs.name(terms.kind)} suggest, but do not prove, that another "
        f"program moved functions {format_ranges(moved > SAME_CENTRE)} to other cells than their "
        "centres"
    )
    # A typed model is free to have its strongest hopping on the longer of two bonds, as the SSH
    # chain has. Such a bond still lies within one cell.
    typed = not (terms.from_wannier90 or terms.from_tbmodels or evidence.mesh)
    one_cell = min(
        moved[moved > SAME_CENTRE].min(), np.linalg.norm(reduce_cell(lattice), axis=1).max()
    )
    if typed and bonds.changed_length(centres, best) <= one_cell:
        if gain >= DECISIVE:
            warn(f"{doubt}; the centres are taken as they are listed")
        return centres
    # With no mesh there are no images, and Wannier90's own hoppings may look long for that alone.
    own_centres = terms.from_wannier90 and terms.centres_kind in ("tb", "wout")
    if gain < DECISIVE or (own_centres and not evidence.mesh):
        raise evidence.refusal(doubt)
    return best


def _bonds(evidence: Evidence, centres: Array, *, periodic: bool) -> Bonds:
    return evidence.mesh_bonds if periodic else evidence.bonds_as_listed(evidence.lattice, centres)
