"""H(R) and r(R) as Wannier90 prints them, and the images that it gives them."""

from __future__ import annotations

import re
from dataclasses import dataclass

import numpy as np

from w90conn.arrays import Array, Mesh, unique_rows
from w90conn.errors import InputError
from w90conn.formats.centres import read_centres
from w90conn.formats.hr import read_hr
from w90conn.formats.r import read_r
from w90conn.formats.tb import read_tb
from w90conn.formats.wsvec import Wsvec, read_wsvec
from w90conn.model.compact import hopping_positions
from w90conn.model.images import Images, apply_wsvec, fold, nearest_images, wigner_seitz_images
from w90conn.model.model import centres_of, home_index
from w90conn.runs.inputs import Inputs

# In the first line of a _tb.dat that this program wrote.
FOLDED_MARK = "images folded in"
OCCUPIED_MARK = "occupied bands: "
# An image in _wsvec.dat this much longer than the shortest (Å) is for other centres.
_STALE_IMAGE = 0.1


@dataclass(frozen=True, eq=False)
class Printed:
    """Terms divided by their degeneracies, before images. ``position`` may be missing."""

    kind: str
    comment: str
    lattice: Array
    rvectors: Array
    degeneracies: Array
    hamiltonian: Array
    position: Array | None
    centres: Array

    @property
    def folded(self) -> bool:
        return FOLDED_MARK in self.comment

    @property
    def n_occupied(self) -> int | None:
        match = re.search(OCCUPIED_MARK + r"(\d+)", self.comment) if self.folded else None
        return int(match[1]) if match else None

    @property
    def from_a_mesh(self) -> bool:
        """Whether this looks like a Wannier90 run rather than a typed model."""
        return not self.folded and (
            self.degeneracies.max() > 1 or "written on" in self.comment.lower()
        )

    def fills(self, mesh: Mesh) -> bool:
        """Whether the R-vectors with their degeneracies cover the mesh's supercell once."""
        if np.prod(mesh, dtype=float) > len(self.rvectors):
            return False
        return bool(np.allclose(fold(self.rvectors, 1 / self.degeneracies, mesh), 1))


def reindexes_hamiltonian(inputs: Inputs) -> bool:
    """With these settings Wannier90 moves the functions in H(R), but not in r(R)."""
    return inputs.win.transport or "cut" in (inputs.win.bands_plot_mode or "")


def read_hamiltonian(inputs: Inputs, kind: str) -> tuple[Array, Array]:
    """The R-vectors and weighted H(R) of ``_tb.dat`` or ``_hr.dat``."""
    data = (
        inputs.read("tb", read_tb, keep=False)
        if kind == "tb"
        else inputs.read("hr", read_hr, keep=False)
    )
    return data.rvectors, data.hamiltonian / data.degeneracies[:, None, None]


def read_printed(inputs: Inputs, kind: str) -> Printed:
    win = inputs.win
    if reindexes_hamiltonian(inputs):
        raise inputs.unsupported(
            "with 'bands_plot_mode = cut' or 'transport = true', H(R) and r(R) are written for "
            "different cells; remove that keyword and run Wannier90 again, or use --source mmn"
        )
    position = None
    if kind == "tb":
        tb = inputs.read("tb", read_tb, keep=False)
        inputs.agree_on_lattice("tb", "win", tb.lattice, win.lattice)
        comment, rvectors, degeneracies, hamiltonian = (
            tb.comment,
            tb.rvectors,
            tb.degeneracies,
            tb.hamiltonian,
        )
        lattice, position = tb.lattice, tb.position
    else:
        hr = inputs.read("hr", read_hr, keep=False)
        comment, rvectors, degeneracies, hamiltonian = (
            hr.comment,
            hr.rvectors,
            hr.degeneracies,
            hr.hamiltonian,
        )
        lattice = inputs.need("unit_cell_cart", win.lattice)
        if inputs.has("r"):
            r = inputs.read("r", read_r, keep=False)
            inputs.agree("r", "hr", "num_wann", r.position.shape[-1], hamiltonian.shape[-1])
            if not np.array_equal(r.rvectors, rvectors):
                raise inputs.mismatch("r", "hr", "the lattice vectors R")
            position = r.position
    inputs.agree(kind, "win", "num_wann", hamiltonian.shape[-1], win.num_wann)
    if rvectors.any(axis=1).all():
        raise InputError(f"{inputs.name(kind)}: has no block for R = 0; write it again", "bad-file")
    hamiltonian /= degeneracies[:, None, None]
    if position is None:
        centres = _listed_centres(inputs, lattice, rvectors, hamiltonian)
    else:
        position /= degeneracies[:, None, None, None]
        centres = centres_of(position[home_index(rvectors)]).copy()
    printed = Printed(
        kind, comment, lattice, rvectors, degeneracies, hamiltonian, position, centres
    )
    if (
        degeneracies.max() > 1
        and win.mp_grid
        and not printed.fills(win.mp_grid)
        and not _already_spread(inputs)
    ):
        raise inputs.mismatch(kind, "win", f"the mesh (mp_grid = {win.mp_grid})")
    return printed


def listed_images(inputs: Inputs) -> Wsvec | None:
    return inputs.read("wsvec", read_wsvec) if inputs.has("wsvec") else None


def spread_by_wsvec(
    inputs: Inputs, kind: str, wsvec: Wsvec, rvectors: Array, terms: Array
) -> tuple[Array, Array]:
    """Apply ``_wsvec.dat`` to terms (R, ..., N, N), which it must list exactly once each."""
    n_wann = terms.shape[-1]
    known, place = unique_rows(np.vstack([rvectors, wsvec.elements[:, :3]]))
    if len(known) != len(rvectors):
        raise inputs.mismatch("wsvec", kind, "the lattice vectors R")
    rows = np.argsort(place[: len(rvectors)])[place[len(rvectors) :]]
    inputs.agree("wsvec", kind, "num_wann", int(wsvec.elements[:, 3:].max()) + 1, n_wann)
    labels = (rows * n_wann + wsvec.elements[:, 3]) * n_wann + wsvec.elements[:, 4]
    if not len(rows) == len(np.unique(labels)) == len(rvectors) * n_wann**2:
        raise InputError(
            f"{inputs.name('wsvec')}: lists {len(rows)} matrix elements, not each of "
            f"{len(rvectors) * n_wann**2} once; it is cut short or stale: write it again",
            "mismatch",
        )
    return apply_wsvec(wsvec, rows, terms)


def wannier90_images(
    inputs: Inputs, kind: str, lattice: Array, mesh: Mesh, centres: Array, *, listed: bool
) -> Images:
    """Wannier90's own images: from ``_wsvec.dat`` if ``listed``, or computed by its rule."""
    win = inputs.win
    wsvec = listed_images(inputs) if listed and not reindexes_hamiltonian(inputs) else None
    if wsvec is None or wsvec.applied:
        rule = nearest_images if win.use_ws_distance else wigner_seitz_images
        return rule(lattice, mesh, centres, win.ws_distance_tol)
    cells = unique_rows(wsvec.elements[:, :3])[0]
    counts = fold(cells, np.ones(len(cells)), mesh)
    if not counts.all() or (wsvec.shifts % mesh).any():
        raise inputs.mismatch("wsvec", kind, f"the mesh {mesh}")
    shares = np.ones((len(centres),) * 2) / counts[tuple((cells % mesh).T)][:, None, None]
    if not wsvec.use_ws_distance:
        return Images(mesh, cells.astype(int), shares, centres)
    rvectors, weights = spread_by_wsvec(inputs, kind, wsvec, cells, shares)
    _check_lengths(inputs, kind, Images(mesh, rvectors, weights, centres), lattice)
    return Images(mesh, rvectors, weights, centres)


def _already_spread(inputs: Inputs) -> bool:
    wsvec = listed_images(inputs)
    return wsvec is not None and wsvec.applied


def _check_lengths(inputs: Inputs, kind: str, images: Images, lattice: Array) -> None:
    """Listed images must be the shortest for these centres, give or take a near tie."""
    slack = _STALE_IMAGE + inputs.win.ws_distance_tol
    short = nearest_images(lattice, images.mesh, images.centres, slack)
    allowed = dict(zip(map(tuple, short.rvectors.tolist()), short.weights > 0, strict=True))
    for rvector, weights in zip(images.rvectors.tolist(), images.weights, strict=True):
        if (weights > 0)[~allowed.get(tuple(rvector), np.False_)].any():
            raise inputs.mismatch("wsvec", kind, "the Wannier centres")


def _listed_centres(inputs: Inputs, lattice: Array, rvectors: Array, hamiltonian: Array) -> Array:
    centres = inputs.read("centres", read_centres).centres
    inputs.agree("centres", "hr", "num_wann", len(centres), hamiltonian.shape[-1])
    if not inputs.win.translate_home_cell:
        return centres
    # The listed centres were moved by lattice vectors and H(R) was not: the hoppings tell which.
    apart = hopping_positions(rvectors, hamiltonian)[0] - centres @ np.linalg.inv(lattice)
    apart -= np.angle(np.exp(2j * np.pi * apart).sum(axis=0)) / (2 * np.pi)
    if np.abs(apart - np.rint(apart)).max() > 0.3:
        raise inputs.unsupported(
            "translate_home_cell moved the centres to cells that the hoppings do not reveal; "
            "set it to false, or set 'write_rmn = true', and run Wannier90 again"
        )
    return centres + np.rint(apart) @ lattice
