"""This module reads H(R) and r(R), with the cell, the centres and the mesh that go with them."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import fields, replace
from pathlib import Path

import numpy as np

from w90conn.arrays import Array, Mesh
from w90conn.errors import InputError
from w90conn.formats.files import LIMITS
from w90conn.formats.npz import read_npz_system, system_files
from w90conn.formats.realspace import Hr, Tb, read_hr, read_r, read_tb
from w90conn.formats.seed import fingerprint
from w90conn.model.images import covered_mesh, covers, fold
from w90conn.model.model import centres_of, home_index
from w90conn.model.places import PRINTED_LENGTH, SAME_PLACE
from w90conn.notes import warn
from w90conn.runs.centres.atoms import check_label
from w90conn.runs.centres.axes import adopt_run_axes
from w90conn.runs.centres.from_hoppings import centres_from_hoppings, suit_one_point
from w90conn.runs.centres.from_lists import GIVEN, doubt_of_xyz, listed_centres
from w90conn.runs.files.inputs import Inputs
from w90conn.runs.files.keywords import check_keywords
from w90conn.runs.files.listed_images import images_are_applied, listed_images
from w90conn.runs.files.terms import HOPPINGS, MISSED_MARK, Hoppings, ListedCentres, RealSpaceTerms

TERM_READERS: dict[str, Callable[[Path], Tb | Hr]]
TERM_READERS = {"hr": read_hr, "tb": read_tb, "npz": read_npz_system}
_WANNIER90_STAMP = re.compile(r"written on\s+\d+[a-z]{3}\d{4} at", re.IGNORECASE)
_NO_CENTRES = "which has none on the diagonal of r, as with WannierBerri's use_convention_II=False"


def read_real_space(inputs: Inputs, kind: str) -> RealSpaceTerms:
    check_keywords(inputs, kind)
    if kind == "npz" and inputs.has("npz"):
        files = system_files(inputs.seed.files["npz"].parent)
        inputs.fingerprints |= {str(path): fingerprint(path) for path in files}
    data = inputs.read(kind, TERM_READERS[kind], keep=False)
    rvectors, degeneracies, hamiltonian = data.rvectors, data.degeneracies, data.hamiltonian
    inputs.agree(kind, "win", "num_wann", hamiltonian.shape[-1], inputs.win.num_wann)
    if rvectors.any(axis=1).all():
        raise InputError(f"{inputs.name(kind)}: has no block for R = 0; write it again", "bad-file")
    hamiltonian /= degeneracies[:, None, None]
    hoppings = Hoppings(kind, np.eye(3), rvectors, degeneracies, hamiltonian, None, data.comment)
    if hoppings.folded and MISSED_MARK in data.comment:
        warn(
            f"{inputs.name(kind)} was exported on too coarse a mesh: its θ is not the crystal's, "
            f"but is off by {data.comment.partition(MISSED_MARK)[2]}. Export it again, "
            "without --mesh"
        )

    if isinstance(data, Tb):
        inputs.agree_on_lattice(kind, "win", data.lattice, inputs.win.lattice)
        if inputs.has("structure"):
            inputs.turn("structure", inputs.crystal.lattice, kind, data.lattice)
        inputs.adopt_axes(kind, data.lattice)
    lattice, lattice_kind = inputs.crystal.lattice, inputs.crystal.lattice_kind
    position = data.position if isinstance(data, Tb) else _position_beside(inputs, hoppings)
    if position is not None:
        position /= degeneracies[:, None, None, None]
    lattice = hoppings.lattice if lattice is None else lattice
    hoppings = replace(hoppings, lattice=lattice, mesh=_mesh_of(inputs, hoppings))
    check_label(inputs, hoppings)
    if kind == "hr" and lattice_kind:
        hoppings = replace(hoppings, lattice=adopt_run_axes(inputs, hoppings))
    listed, doubt = None, None
    if position is not None:
        centres = centres_of(position[home_index(rvectors)]).copy()
        listed = ListedCentres(centres, "r" if kind == "hr" else kind)
        if kind == "tb" and hoppings.from_wannierberri and abs(centres).max() < SAME_PLACE:
            listed, position = _with_lost_centres(inputs, hoppings, listed, position)
            doubt = f"{inputs.short_name(kind)}, {_NO_CENTRES}"
        elif inputs.has(GIVEN):
            listed, position = listed_centres(inputs, hoppings), None
    elif lattice_kind:
        listed = listed_centres(inputs, hoppings)
        doubt = doubt_of_xyz(inputs, hoppings.lattice)
    if listed is None:
        return without_centres(inputs, hoppings, doubt)
    return RealSpaceTerms(
        **vars(hoppings), **vars(listed), position=position, lattice_kind=lattice_kind
    )


def without_centres(inputs: Inputs, given: Hoppings, doubt: str | None = None) -> RealSpaceTerms:
    """Keep H(R) alone, and put its functions where their bonds are shortest."""
    cell_from = inputs.crystal.lattice_kind
    hoppings, centres = centres_from_hoppings(inputs, given, cell_known=bool(cell_from))
    return RealSpaceTerms(
        **{field.name: getattr(hoppings, field.name) for field in fields(Hoppings)},
        **vars(ListedCentres(centres, HOPPINGS, doubt=doubt)),
        position=None,
        lattice_kind=cell_from,
        has_images=hoppings.mesh is None,
    )


def _with_lost_centres(
    inputs: Inputs, hoppings: Hoppings, own: ListedCentres, position: Array
) -> tuple[ListedCentres | None, Array | None]:
    """Return the centres and r(R), if WannierBerri may have left the centres off r's diagonal."""
    listed = listed_centres(inputs, hoppings)
    if listed and not listed.on_atoms:
        np.einsum("cnn->nc", position[home_index(hoppings.rvectors)])[:] = listed.centres
        return listed, position
    sites = listed.centres if listed else inputs.crystal.atoms_cart
    if len(sites) and np.ptp(sites, axis=0).max() < SAME_PLACE and suit_one_point(hoppings):
        return own, position  # all functions are on one atom, so nothing is missing
    if listed and np.abs(position).max() > PRINTED_LENGTH:  # they are not points on the atoms
        listed = replace(listed, doubt=f"{inputs.short_name('tb')}, {_NO_CENTRES}")
    return listed, None


def _position_beside(inputs: Inputs, hoppings: Hoppings) -> Array | None:
    """Read the position matrix of ``_r.dat``, if it goes with this ``_hr.dat``."""
    if inputs.crystal.lattice is None:
        if inputs.has(GIVEN):
            raise InputError("--centres needs the cell too; give --structure FILE", "missing-file")
        return None
    if (r := inputs.read_if_sound("r", read_r, keep=False)) is None:
        return None
    inputs.agree("r", "hr", "num_wann", r.position.shape[-1], hoppings.hamiltonian.shape[-1])
    if np.array_equal(r.rvectors, hoppings.rvectors) and not hoppings.from_tbmodels:
        return r.position
    if hoppings.from_wannier90:
        raise inputs.mismatch("r", "hr", "the lattice vectors R")
    warn(
        f"{inputs.name('hr')} was rewritten by another program and {inputs.name('r')} was "
        "not, so its position matrix is not used"
    )
    return None


def _mesh_of(inputs: Inputs, data: Hoppings) -> Mesh | None:
    stated, degenerate = inputs.win.mp_grid, data.degeneracies.max() > 1
    if data.folded or images_are_applied(inputs):
        return None
    has_images = listed_images(inputs) is not None
    if stated is None:
        # A typed model can fill a box of cells too, and must be left as it is.
        certain = degenerate or has_images or _WANNIER90_STAMP.search(data.comment)
        return covered_mesh(data.rvectors, data.degeneracies) if certain else None
    if covers(data.rvectors, data.degeneracies, stated):
        return stated if has_images or data.from_wannier90 else None
    if not degenerate:
        return None
    # Degeneracies that belong to no mesh: Wannier90 miscounted, or some R were deleted later.
    total, n_kpts = (1 / data.degeneracies).sum(), np.prod(stated, dtype=float)
    if covered_mesh(data.rvectors, data.degeneracies) is None and n_kpts <= LIMITS["k-points"]:
        if abs(total - n_kpts) < 1e-6:
            raise InputError(
                f"{inputs.name(data.kind)}: Wannier90 missed part of the Wigner–Seitz cell of this "
                "sheared mesh; raise ws_search_size and run it again, or use --source mmn",
                "unsupported-run",
            )
        if fold(data.rvectors, 1 / data.degeneracies, stated).max() < 1 + 1e-6:
            return stated
    raise inputs.mismatch(data.kind, "win", f"the mesh (mp_grid = {stated})")
