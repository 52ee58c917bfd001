"""This module brings the cell and the atoms into the setting of the Wannier functions.

Bands depend on neither, so a file that lists them may have other axes or another origin than the
run. A CIF has no axes at all, and a cell that was typed may be rotated, or mirrored, which
reverses θ. A ``wt.in`` may call its fractions Cartesian. Symmetry and films need all to agree.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import numpy as np
from scipy.linalg import qr

from w90conn.arrays import Array, product_points
from w90conn.errors import InputError
from w90conn.formats.centres import Centres, read_centres
from w90conn.model.lattice import (
    HALF_A_BOND,
    ON_ONE_ATOM,
    ONE_SITE,
    SAME_PLACE,
    element_of,
    periodic_distances,
    reduce_cell,
    shortest_images,
)
from w90conn.model.terms import hopping_positions
from w90conn.notes import warn
from w90conn.runs.centres.bonds import STRONG, UNDECIDED, Bonds, suit_one_point
from w90conn.runs.centres.lists import (
    ON_THEIR_ATOMS,
    ListedCentres,
    misfit_of_atoms,
    projector_centres,
)
from w90conn.runs.inputs import Inputs
from w90conn.runs.terms import RealSpaceTerms

_MOST_ROTATIONS = 96  # twice the largest point group
_CROWDED = f"puts atoms less than {ON_ONE_ATOM:g} Å apart"


def adopt_run_axes(inputs: Inputs, terms: RealSpaceTerms) -> Array:
    """Return the cell in the run's axes, and rotate ``inputs.crystal`` into them too."""
    kind, given = inputs.crystal.lattice_kind, terms.lattice
    if kind not in ("structure", "wt"):
        return given
    has_axes = inputs.has_axes(kind)
    if has_axes and inputs.has("given centres"):
        return given  # the user gives both in one set of axes
    listed = inputs.read_if_sound("centres", read_centres)
    rotation = None
    if inputs.wout and (inputs.has("r") or not has_axes):
        rotation = inputs.turn(kind, given, "wout", inputs.wout.lattice)
    elif listed and listed.symbols and not inputs.wout:
        rotation = _rotation_by_atoms(inputs, terms, listed, has_axes)
    if rotation is not None:
        inputs.adopt_axes(kind, given @ rotation, rotation)
        return given @ rotation
    if not has_axes and any(map(inputs.has, ("centres", "berri centres", "r", "given centres"))):
        raise _undecided(inputs, "no atoms in the run's own files match it")
    return given


def _rotation_by_atoms(
    inputs: Inputs, terms: RealSpaceTerms, listed: Centres, has_axes: bool
) -> Array | None:
    """Find the rotation that matches the atoms; if several do, the shortest bonds decide."""
    crystal, lattice = inputs.crystal, terms.lattice
    ours, theirs = (np.array([element_of(x) for x in y.symbols]) for y in (crystal, listed))
    shared = np.isin(theirs, ours)
    if not shared.any() or len(listed.centres) != terms.n_wann:
        return None
    atoms, same = listed.atoms_cart[shared], theirs[shared, None] == ours
    cell = reduce_cell(lattice)
    if has_axes and _match(atoms, crystal.atoms_cart, same, cell):
        return None
    origin = atoms[0]
    # Up to three atoms span a frame, each the furthest from the span of those before.
    _, triangle, pivots = qr((atoms - origin).T, pivoting=True)
    frame = pivots[: (np.abs(np.diag(triangle)) > ONE_SITE).sum()]
    rotations = list(
        islice(_rotations(atoms - origin, frame, crystal.atoms_cart, same, cell), _MOST_ROTATIONS)
    )
    if not rotations:
        return None
    # Around a line of atoms the rotation is open, so nothing may depend on it.
    along = np.linalg.pinv((atoms - origin)[frame]) @ (atoms - origin)[frame]
    off_the_line = np.abs((listed.centres - origin) @ (np.eye(3) - along)).max() > SAME_PLACE
    if len(frame) < 2 and (off_the_line or inputs.has("r")):
        raise _undecided(
            inputs, "the run's atoms lie on one line, and do not show the rotation about it"
        )
    places = [(listed.centres - origin) @ rotation.T for rotation in rotations]
    bonds = Bonds.of(terms, places[0], terms.mesh)
    best = 0
    for i, x in enumerate(places):
        best = i if bonds.stretch(x, places[best]) < 1 else best
    rivals = [i for i, x in enumerate(places) if bonds.stretch(x, places[best]) < UNDECIDED]
    if any(np.abs(places[i] - places[best]).max() > SAME_PLACE for i in rivals) or (
        inputs.has("r") and len(rivals) > 1
    ):
        raise _undecided(inputs, "the run's atoms and hoppings fit it in several ways")
    best = max(rivals, key=lambda i: np.linalg.det(lattice @ rotations[i]))
    if len(frame) < 3 and len(rivals) > 1:
        inputs.cautions.append(
            "nothing shows whether the run's lattice vectors are right-handed, as is assumed. If "
            "they are not, θ has the other sign; a POSCAR or the .win file settles it"
        )
    return rotations[best]


def _rotations(
    theirs: Array, frame: Array, ours: Array, same: Array, cell: Array
) -> Iterator[Array]:
    """Yield the orthogonal matrices that take our atoms onto theirs, whose first is at 0."""
    wanted = theirs[frame]
    longest = np.linalg.norm(wanted, axis=1).max(initial=0)
    reach = longest * np.linalg.norm(np.linalg.inv(cell), axis=0)
    moves = product_points([np.arange(-n, n + 1) for n in np.ceil(reach + 1).astype(int)]) @ cell
    for start in ours[same[0]]:
        near = shortest_images(ours - start, cell)
        found: list[Array] = [np.zeros((0, 3))]
        for n, (atom, vector) in enumerate(zip(frame, wanted, strict=True)):
            options = (near[same[atom], None] + moves).reshape(-1, 3)
            misfit = np.abs(np.linalg.norm(options, axis=1) - np.linalg.norm(vector))
            apart = np.linalg.norm(wanted[:n] - vector, axis=1)
            found = [
                np.vstack([known, x])
                for known in found
                for x in options[misfit < SAME_PLACE]
                if np.abs(np.linalg.norm(known - x, axis=1) - apart).max(initial=0) < SAME_PLACE
            ]
        for vectors in found:
            left, _, right = np.linalg.svd(vectors.T @ wanted)
            for sign in (1, -1)[: 1 + (len(frame) < 3)]:  # atoms in a plane allow its mirror
                rotation = left * (1, 1, sign) @ right
                if _match(theirs @ rotation.T, near, same, cell):
                    yield rotation


def _match(theirs: Array, ours: Array, same: Array, cell: Array) -> bool:
    """Tell whether each of our atoms is one of theirs; ``wt.in`` may list only some."""
    close = (periodic_distances(theirs[:, None] - ours, cell) < 2 * SAME_PLACE) & same
    return bool((close.any(axis=0) == same.any(axis=0)).all())


def _undecided(inputs: Inputs, reason: str) -> InputError:
    name = inputs.name(str(inputs.crystal.lattice_kind))
    return InputError(
        f"{name}: does not show the Cartesian axes of the Wannier centres, and {reason}. Give the "
        "cell in the run's own axes: its .win or .wout file, or the POSCAR or pw.x input that it "
        "ran with",
        "bad-centres",
    )


def check_label(inputs: Inputs, terms: RealSpaceTerms) -> None:
    """Let the hoppings judge atoms of ``wt.in`` that would be a crystal only with the other label.

    The label is Direct or Cartesian. If the hoppings confirm neither, the atoms are not used.
    """
    wt = inputs.wt
    if wt is None or wt.lattice is None or inputs.crystal.lattice_kind != "wt":
        return
    lattice, relabelled, centres = wt.lattice, wt.atoms_cart @ wt.relabelling, wt.centres
    if (oddity := _oddity(wt.atoms_cart, lattice)) is None or _oddity(relabelled, lattice):
        return
    terms = replace(terms, lattice=lattice)
    if (sites := projector_centres(inputs, terms)) is None:
        return
    fault = (
        f"{inputs.name('wt')}: ATOM_POSITIONS {oddity}, as if Direct and Cartesian were mixed up"
    )
    own, other = (_misfit_of_hoppings(terms, sites, x) for x in (np.eye(3), wt.relabelling))
    # Only a model that is made for one site can mean to have its atoms on top of each other.
    if own < other and (oddity != _CROWDED or suit_one_point(terms)):
        warn(f"{fault}. The hoppings allow that, so it is read as it stands")
        return
    is_confirmed = other < ON_THEIR_ATOMS <= own
    if centres is not None and np.allclose(
        centres, _nearest(centres, wt.atoms_cart, lattice), 0, SAME_PLACE
    ):
        centres = centres @ wt.relabelling if is_confirmed else None  # it has the same fault
    inputs.wt = replace(wt, atoms_cart=relabelled, centres=centres)
    if is_confirmed:
        warn(f"{fault}. The hoppings show that they were, so it is read with the other label")
    else:
        warn(f"{fault}. The hoppings do not decide, so it is not used; correct the card")
        inputs.wt = replace(inputs.wt, symbols=(), atoms_cart=relabelled[:0], projectors=())
    del inputs.crystal


def align_atoms(inputs: Inputs, centres: Array, sites: ListedCentres) -> None:
    """Move the atoms to the origin of the centres, or drop projectors that no origin suits."""
    crystal = inputs.crystal
    if crystal.lattice is None or not len(atoms := crystal.atoms_cart):
        return
    cell = reduce_cell(crystal.lattice)
    own = min(sites.orders, key=lambda x: misfit_of_atoms(centres, x, cell))
    if misfit_of_atoms(centres, own, cell) < ON_THEIR_ATOMS:
        first = shortest_images(centres[0] - own[0], cell)
        shift = first + shortest_images(centres - own - first, cell).mean(axis=0)
        if np.linalg.norm(shift) > ONE_SITE:
            inputs.crystal = crystal._replace(atoms_cart=atoms + shift)
        return
    nearest = _nearest(centres, atoms, cell)
    in_another_order = misfit_of_atoms(centres, nearest, cell) < ON_THEIR_ATOMS
    on_bonds = periodic_distances(centres - own, cell).max() < HALF_A_BOND
    if crystal.atoms_kind == "wt" and not (in_another_order or on_bonds):
        warn(f"{inputs.name('wt')}: the centres do not lie on ATOM_POSITIONS, which is not used")
        inputs.crystal = crystal._replace(symbols=(), atoms_cart=atoms[:0], atoms_kind=None)


def _oddity(atoms: Array, lattice: Array) -> str | None:
    """Say how these atoms differ from those of a usual crystal, if they do."""
    apart = periodic_distances(atoms - atoms[:, None], reduce_cell(lattice))
    if ((apart > SAME_PLACE) & (apart < ON_ONE_ATOM)).any():
        return _CROWDED
    cells = np.abs(atoms @ np.linalg.inv(lattice)).round(3)
    return "puts atoms more than a cell from the origin" if (cells > 1).any() else None


def _misfit_of_hoppings(terms: RealSpaceTerms, sites: ListedCentres, matrix: Array) -> float:
    """Return how far (Å) the sites, times this matrix, are from where the bonds are shortest."""
    lattice = terms.lattice
    points, _, left = hopping_positions(terms.rvectors, terms.hamiltonian)
    # Across a vacuum the hoppings only pull, so they are heard along the other axes alone.
    heard = lattice * (np.diag(left) > STRONG * np.trace(left))[:, None]
    flat = [x @ matrix @ np.linalg.inv(lattice) @ heard for x in sites.orders]
    return min(misfit_of_atoms(points @ heard, x, lattice) for x in flat)


def _nearest(centres: Array, atoms: Array, lattice: Array) -> Array:
    return atoms[periodic_distances(centres[:, None] - atoms, reduce_cell(lattice)).argmin(axis=1)]
