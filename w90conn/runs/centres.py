"""Holding the listed Wannier centres against the rest of the run, and repairing them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from w90conn.arrays import Array, format_ranges
from w90conn.model.bonds import DECISIVE
from w90conn.model.lattice import periodic_distances, reduce_cell
from w90conn.model.stencil import Stencil
from w90conn.notes import warn
from w90conn.runs.evidence import Evidence
from w90conn.runs.jumps import SAME_CENTRE, undo_jumps
from w90conn.runs.keywords import run_stencil
from w90conn.runs.listed import HOPPINGS
from w90conn.runs.moves import before_translation, match_hoppings

# No chemical bond, nor a van der Waals contact, is half this long (Å).
_LONGEST_BOND = 8.0
# Centres by other definitions, as with use_ss_functional, differ by less than this (Å).
_OTHER_CENTRES = 0.3


@dataclass(frozen=True, eq=False)
class SoundCentres:
    centres: Array  # (N, 3), Å
    # After a jump: the diagonal of the connection on the mesh (k, N, 3), or only its mean.
    diagonal: Array | None = None
    stencil: Stencil | None = None  # the b-vectors of the run, if it has a mesh
    # Whether the functions of H(R) are in other cells than those of r(R).
    moved: bool = False


def sound_centres(evidence: Evidence) -> SoundCentres:
    """Centres that agree with the hoppings, the atoms and the run's other files.

    Every repair is reported as a warning. Raises InputError where the evidence speaks against
    the listed centres without deciding on others.
    """
    inputs, terms, mesh = evidence.inputs, evidence.terms, evidence.mesh
    typed = terms.centres_kind == "tb" and not (terms.from_ab_initio or terms.mesh)
    if typed or terms.centres_kind == HOPPINGS or (terms.folded and terms.position is not None):
        return SoundCentres(terms.centres)
    name, win = inputs.name(terms.centres_kind), inputs.win
    stencil = run_stencil(inputs, terms.lattice, mesh) if mesh else None
    listed = terms.centres
    if win.translate_home_cell and terms.centres_kind == "centres":
        listed = before_translation(evidence, stencil)

    centres, diagonal = listed, None
    if stencil and not terms.on_atoms:
        found = undo_jumps(evidence, stencil, listed)
        if (jumped := _differ(found.centres, listed)).any():
            centres, diagonal = found.centres, found.diagonal
            warn(
                f"{name}: the centres of functions {format_ranges(jumped)} jumped to another "
                f"branch of Wannier90's logarithm, by up to {_farthest(centres, listed):.3g} Å, as "
                f"they do far from the origin; they were moved back, by {found.witness}"
            )

    periodic = terms.mesh is not None or diagonal is not None
    matched = match_hoppings(evidence, centres, terms.centres, periodic=periodic)
    if (moved := _differ(matched, centres)).any():
        warn(
            f"{name}: lists functions {format_ranges(moved)} in other cells than the hoppings of "
            f"{inputs.name(terms.kind)} have them, as when a program moves functions into the "
            "home cell; the centres were moved to match the hoppings"
        )
    _check_the_rest(evidence, matched, [terms.centres, listed, centres], periodic=periodic)
    return SoundCentres(matched, diagonal, stencil, bool(moved.any()))


def _differ(first: Array, second: Array) -> Array:
    return np.linalg.norm(first - second, axis=1) > SAME_CENTRE


def _farthest(first: Array, second: Array) -> float:
    return float(np.linalg.norm(first - second, axis=1).max())


def _check_the_rest(
    evidence: Evidence, centres: Array, earlier: list[Array], *, periodic: bool
) -> None:
    """Whatever happened to the centres, the hoppings and the other files must now be explained."""
    inputs, terms, cell = evidence.inputs, evidence.terms, reduce_cell(evidence.lattice)
    bonds = evidence.mesh_bonds if periodic else evidence.bonds_as_listed(cell, centres)
    length, m, n = bonds.widest_gap(centres, cell)
    if length > max(_LONGEST_BOND, 1.5 * np.linalg.norm(cell, axis=1).min()):
        raise evidence.refusal(
            f"functions {m + 1} and {n + 1} are strongly coupled, but their centres lie "
            f"{length:.1f} Å apart, so these centres do not belong to these hoppings"
        )
    if terms.on_atoms or terms.centres_kind == "given centres":
        return  # these are not meant to be the run's own centres
    for kind, record in evidence.records.items():
        if all(periodic_distances(record - x, cell).max() > _OTHER_CENTRES for x in earlier):
            if bonds.stretch(centres, record) > DECISIVE and inputs.win.guiding_centres:
                raise evidence.refusal(
                    f"the centres differ from the guided ones in {inputs.name(kind)}, which suit "
                    "the hoppings better, and the difference is no jump that can be undone"
                )
            warn(
                f"{inputs.name(kind)} lists other centres than {inputs.name(terms.centres_kind)}, "
                "and is not used"
            )
    images = evidence.listed_images
    if images and not images.cut_short and not images.suit(centres):
        known = [centres, *earlier, *evidence.records.values()]
        if all(images.choose(x[:, None]) is None for x in known):
            raise evidence.refusal(
                f"the images in {inputs.name('wsvec')} were chosen for other Wannier centres; "
                "either that file is stale or the centres are",
                "mismatch",
            )
