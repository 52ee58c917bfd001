"""This module finds the run's Cartesian axes, if its cell is from a file that may have others.

``_centres.xyz`` and ``_r.dat`` stay in the axes of the run. A CIF has no axes at all, and a cell
that was typed or converted may be turned, or mirrored, which reverses θ.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import islice

import numpy as np

from w90conn.arrays import Array, product_points
from w90conn.errors import InputError
from w90conn.formats.centres import Centres, read_centres
from w90conn.model.interop import element_of
from w90conn.model.lattice import periodic_distances, reduce_cell, shortest_images
from w90conn.model.places import ONE_SITE, SAME_PLACE
from w90conn.runs.centres.bonds import UNDECIDED, Bonds
from w90conn.runs.inputs import Inputs
from w90conn.runs.terms import Hoppings

_MOST_TURNS = 96  # twice the largest point group


def adopt_run_axes(inputs: Inputs, hoppings: Hoppings) -> Array:
    """Return the cell in the run's axes, and turn ``inputs.crystal`` into them too."""
    kind, given = inputs.crystal.lattice_kind, hoppings.lattice
    if kind not in ("structure", "wt"):
        return given
    has_axes = inputs.has_axes(kind)
    if has_axes and inputs.has("given centres"):
        return given  # the user gives both in one set of axes
    listed = inputs.read_if_sound("centres", read_centres)
    turn = None
    if inputs.wout and (inputs.has("r") or not has_axes):
        turn = inputs.turn(kind, given, "wout", inputs.wout.lattice)
    elif listed and listed.symbols and not inputs.wout:
        turn = _turn_by_atoms(inputs, hoppings, listed, has_axes)
    if turn is not None:
        inputs.adopt_axes(kind, given @ turn, turn)
        return given @ turn
    if not has_axes and any(map(inputs.has, ("centres", "berri centres", "r", "given centres"))):
        raise _undecided(inputs, "no atoms in the run's own files match it")
    return given


def _turn_by_atoms(
    inputs: Inputs, hoppings: Hoppings, listed: Centres, has_axes: bool
) -> Array | None:
    """Find the rotation that matches the atoms; if several do, the shortest bonds decide."""
    crystal, lattice = inputs.crystal, hoppings.lattice
    ours, theirs = (np.array([element_of(x) for x in y.symbols]) for y in (crystal, listed))
    shared = np.isin(theirs, ours)
    if not shared.any() or len(listed.centres) != hoppings.hamiltonian.shape[-1]:
        return None
    atoms, same = listed.atoms_cart[shared], theirs[shared, None] == ours
    cell = reduce_cell(lattice)
    if has_axes and _match(atoms, crystal.atoms_cart, same, cell):
        return None
    origin = atoms[0]
    frame = _independent(atoms - origin)
    turns = list(islice(_turns(atoms - origin, frame, crystal.atoms_cart, same, cell), _MOST_TURNS))
    if not turns:
        return None
    # Around a line of atoms the turn is open, so nothing may depend on it.
    along = np.linalg.pinv((atoms - origin)[frame]) @ (atoms - origin)[frame]
    off_the_line = np.abs((listed.centres - origin) @ (np.eye(3) - along)).max() > SAME_PLACE
    if len(frame) < 2 and (off_the_line or inputs.has("r")):
        raise _undecided(
            inputs, "the run's atoms lie on one line, and do not show the turn about it"
        )
    places = [(listed.centres - origin) @ turn.T for turn in turns]
    bonds = Bonds.of(hoppings, places[0], hoppings.mesh)
    best = 0
    for i, x in enumerate(places):
        best = i if bonds.stretch(x, places[best]) < 1 else best
    rivals = [i for i, x in enumerate(places) if bonds.stretch(x, places[best]) < UNDECIDED]
    if any(np.abs(places[i] - places[best]).max() > SAME_PLACE for i in rivals) or (
        inputs.has("r") and len(rivals) > 1
    ):
        raise _undecided(inputs, "the run's atoms and hoppings fit it in several ways")
    best = max(rivals, key=lambda i: np.linalg.det(lattice @ turns[i]))
    if len(frame) < 3 and len(rivals) > 1:
        inputs.cautions.append(
            "nothing shows whether the run's lattice vectors are right-handed, as is assumed. If "
            "they are not, θ has the other sign; a POSCAR or the .win file settles it"
        )
    return turns[best]


def _independent(vectors: Array) -> list[int]:
    """Pick up to three of the vectors, each the furthest from the span of those before."""
    chosen: list[int] = []
    while len(chosen) < 3 and (lengths := np.linalg.norm(vectors, axis=1)).max() > ONE_SITE:
        chosen.append(int(lengths.argmax()))
        unit = vectors[chosen[-1]] / lengths.max()
        vectors = vectors - np.outer(vectors @ unit, unit)
    return chosen


def _turns(
    theirs: Array, frame: list[int], ours: Array, same: Array, cell: Array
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
                turn = left * (1, 1, sign) @ right
                if _match(theirs @ turn.T, near, same, cell):
                    yield turn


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
