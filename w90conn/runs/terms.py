"""This module holds H(R) and r(R) as printed, and gives them Wannier90's own images.

The images come from ``_wsvec.dat``, or are computed by Wannier90's rule. The first line of the
file tells which program wrote it, and for an export also what was known of the run.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from w90conn.arrays import Array, Mesh, as_mesh, unique_rows
from w90conn.errors import InputError
from w90conn.formats.realspace import Wsvec, read_wsvec
from w90conn.model.images import Images, apply_wsvec, fold, nearest_images, wigner_seitz_images
from w90conn.model.lattice import periodic_distances, reduce_cell, shortest_images
from w90conn.runs.inputs import Inputs, moves_functions

# In the first line of a _tb.dat that this program wrote.
FOLDED_MARK = "images folded in"
OCCUPIED_MARK = "occupied bands: "
MESH_MARK, SPIN_MARK, ATOMS_MARK = "ab initio mesh: ", "spin: ", "atoms in Ang: "
WEIGHT_MARK, ERROR_MARK = "weight on empty bands: ", "model error of theta: "
MISSED_MARK = "theta missed by "
NO_CRYSTAL_MARK = "no crystal with all bands filled"
_ATOM = r"(\S+)" + r" (-?\d+\.\d+)" * 3 + "; ?"

# An image in _wsvec.dat this much longer than the shortest (Å) is for other centres.
_STALE_IMAGE = 0.1
# Without images, the hoppings of a well placed run are at most this much longer than with them,
# in the mean square.
_TOLERABLE_STRETCH = 1.2


@dataclass(frozen=True, eq=False)
class RealSpaceTerms:
    """This holds H(R) and any r(R), divided by their degeneracies."""

    kind: str  # tb, hr or npz
    lattice: Array
    rvectors: Array
    degeneracies: Array
    hamiltonian: Array
    # The ab initio mesh, if these are the terms of its supercell and still need their images.
    mesh: Mesh | None
    comment: str  # the first line of the file
    position: Array | None = None
    lattice_kind: str | None = None  # the file with the cell; if there is none, a cube stands in
    has_images: bool = False  # whether they were given their images as they were read
    # Whether r(R) is from Wannier90's usual finite differences, about the origin.
    has_plain_differences: bool = False

    @property
    def n_wann(self) -> int:
        return int(self.hamiltonian.shape[-1])

    @property
    def folded(self) -> bool:
        return FOLDED_MARK in self.comment

    @property
    def n_occupied(self) -> int | None:
        return int(count) if (count := self._remark(OCCUPIED_MARK, r"\d+")) else None

    @property
    def exported_mesh(self) -> Mesh | None:
        """Return the mesh of the ab initio run whose whole model was exported."""
        counts = self._remark(MESH_MARK, r"[1-9]\d{0,2}( [1-9]\d{0,2}){2}")
        return as_mesh(list(map(int, counts.split()))) if counts else None

    @property
    def is_exported_run(self) -> bool:
        """Tell whether this is the whole model of an ab initio run, whose mesh may be unknown."""
        return self._remark(MESH_MARK, ".") is not None

    def exported_number(self, mark: str) -> float | None:
        return float(text) if (text := self._remark(mark, r"\d\.\d+e[-+]\d\d")) else None

    @property
    def exported_spin(self) -> str | None:
        return self._remark(SPIN_MARK, "spinors|degenerate|one channel")

    @property
    def exported_atoms(self) -> tuple[tuple[str, ...], Array]:
        """Return the symbols and the Cartesian positions of the atoms that an export lists."""
        rows = re.findall(_ATOM, self._remark(ATOMS_MARK, f"(?:{_ATOM})+") or "")
        return tuple(x[0] for x in rows), np.array([x[1:] for x in rows], float).reshape(-1, 3)

    @property
    def missed_theta(self) -> str | None:
        """Return by how much the θ of an export on too coarse a mesh is off."""
        return self._remark(MISSED_MARK, "[^,]+")

    def _remark(self, mark: str, pattern: str) -> str | None:
        match = re.search(f"{mark}({pattern})", self.comment) if self.folded else None
        return match[1] if match else None

    @property
    def from_wannier90(self) -> bool:
        """Tell whether Wannier90 itself seems to have written the file."""
        is_marked = self.degeneracies.max() > 1 or "written on" in self.comment.lower()
        return not self.folded and is_marked

    @property
    def from_wannierberri(self) -> bool:
        return "berri" in self.comment.lower()

    @property
    def from_tbmodels(self) -> bool:
        return "tbmodels" in self.comment.lower()


def atoms_remark(symbols: Sequence[str], atoms_cart: Array) -> str:
    """List the atoms for the first line of an export, which other programs take as a comment."""
    rows = zip(symbols, atoms_cart, strict=True)
    return ATOMS_MARK + " ".join(f"{name} {x:.8f} {y:.8f} {z:.8f};" for name, (x, y, z) in rows)


def listed_images(inputs: Inputs) -> Wsvec | None:
    if moves_functions(inputs.win):
        return None
    return inputs.read_if_sound("wsvec", read_wsvec)


def images_are_applied(inputs: Inputs) -> bool:
    """Tell whether H(R) has its images already, as ``_wsvec.dat`` can say after version 4.0.1."""
    wsvec = listed_images(inputs)
    return bool(wsvec and wsvec.applied)


def lists_these(wsvec: Wsvec, rvectors: Array) -> bool:
    return np.array_equal(unique_rows(wsvec.elements[:, :3])[0], unique_rows(rvectors)[0])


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


def with_listed_images(
    inputs: Inputs, data: RealSpaceTerms, terms: Array, cautions: list[str]
) -> tuple[Array, Array]:
    """Apply ``_wsvec.dat`` where no mesh is known, and add to ``cautions`` if it is lacking."""
    wsvec, win = listed_images(inputs), inputs.win
    if data.folded or data.has_images or images_are_applied(inputs):
        return data.rvectors, terms
    # If another program rewrote H(R) with other lattice vectors, it has applied the images.
    is_ours = wsvec and (data.from_wannier90 or lists_these(wsvec, data.rvectors))
    if wsvec and wsvec.use_ws_distance and is_ours:
        return spread_by_wsvec(inputs, data.kind, wsvec, data.rvectors, terms)
    if data.from_wannier90 and not wsvec and win.use_ws_distance and not win.write_ndegen_applied:
        cautions.append(
            f"no Wigner–Seitz images: there is no {inputs.name('wsvec')}, and no matching "
            f"mp_grid in {inputs.name('win')} to compute them from. A θ that no symmetry "
            "quantises can be off by tens of percent"
        )
    return data.rvectors, terms


@dataclass(frozen=True, eq=False)
class ListedImages:
    """This holds the images of ``_wsvec.dat``, which show the centres they were chosen for."""

    lattice: Array
    images: Images
    slack: float  # Å
    cut_short: bool  # whether Wannier90's search for the shortest may have run out of cells

    @classmethod
    def read(
        cls, inputs: Inputs, kind: str, lattice: Array, mesh: Mesh, n_wann: int
    ) -> ListedImages | None:
        wsvec = listed_images(inputs)
        if wsvec is None or wsvec.applied:
            return None
        cells = unique_rows(wsvec.elements[:, :3])[0]
        counts = fold(cells, np.ones(len(cells)), mesh)
        if not counts.all() or (wsvec.shifts % mesh).any():
            raise inputs.mismatch("wsvec", kind, f"the mesh {mesh}")
        if not wsvec.use_ws_distance:
            return None
        shares = np.ones((n_wann, n_wann)) / counts[tuple((cells % mesh).T)][:, None, None]
        rvectors, weights = spread_by_wsvec(inputs, kind, wsvec, cells, shares)
        return cls(
            lattice,
            Images(mesh, rvectors, weights, np.zeros((n_wann, 3))),
            _STALE_IMAGE + inputs.win.ws_distance_tol,
            bool((np.abs(wsvec.shifts) // mesh).max() > inputs.win.ws_search_size),
        )

    def suit(self, centres: Array) -> bool:
        """Tell whether every listed image is the shortest for these centres, or nearly so."""
        short = nearest_images(self.lattice, self.images.mesh, centres, self.slack)
        allowed = dict(zip(map(tuple, short.rvectors.tolist()), short.weights > 0, strict=True))
        ours = zip(map(tuple, self.images.rvectors.tolist()), self.images.weights > 0, strict=True)
        return not any(used[~allowed.get(rvector, np.False_)].any() for rvector, used in ours)

    def choose(self, options: Sequence[Array] | Array) -> Array | None:
        """Pick one of each function's options, modulo the supercell, so that the images suit."""
        supercell = reduce_cell(np.diag(self.images.mesh) @ self.lattice)
        for first in options[0]:
            chosen = [first]
            for n, places in enumerate(options[1:], 1):
                rvectors = self.images.rvectors[self.images.weights[:, 0, n] > 0] @ self.lattice
                # The bonds from function 1 fill a Wigner–Seitz cell, so their mean lies inside it.
                means = shortest_images(places - first + rvectors.mean(axis=0), supercell)
                bonds = (means - rvectors.mean(axis=0))[:, None] + rvectors
                excess = np.linalg.norm(bonds, axis=2) - periodic_distances(bonds, supercell)
                best = np.argmin(np.maximum(excess.max(axis=1), self.slack))
                chosen.append(first + means[best] - rvectors.mean(axis=0))
            if self.suit(np.array(chosen)):
                return np.array(chosen)
        return None


def wannier90_images(
    inputs: Inputs,
    lattice: Array,
    mesh: Mesh,
    centres: Array,
    hamiltonian: Array,
    listed: ListedImages | None,
) -> Images:
    """Return the images that Wannier90 gives these centres; H is given on the mesh's cells."""
    if listed and listed.suit(centres):
        return replace(listed.images, centres=centres)
    win, wsvec = inputs.win, listed_images(inputs)
    nearest = nearest_images(lattice, mesh, centres, win.ws_distance_tol)
    if wsvec.use_ws_distance if wsvec else win.use_ws_distance:
        return nearest
    plain = wigner_seitz_images(lattice, mesh, centres, win.ws_distance_tol)
    spans = [_mean_square_length(lattice, images, hamiltonian) for images in (plain, nearest)]
    # Functions that lie far apart have strong hoppings on the wrong cells without images.
    return plain if spans[0] <= _TOLERABLE_STRETCH * spans[1] else nearest


def _mean_square_length(lattice: Array, images: Images, hamiltonian: Array) -> float:
    """Return Σ |H|² d² over the hoppings, up to a constant factor."""
    bonds = images.centres - images.centres[:, None]
    return sum(
        float(
            (weights * np.abs(hamiltonian[tuple(r % images.mesh)]) ** 2).ravel()
            @ ((bonds + r @ lattice) ** 2).sum(axis=2).ravel()
        )
        for r, weights in zip(images.rvectors, images.weights, strict=True)
    )
