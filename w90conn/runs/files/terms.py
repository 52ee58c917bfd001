"""This module holds H(R) and r(R) as printed, before their centres and images are settled."""

from __future__ import annotations

import re
from dataclasses import dataclass

from w90conn.arrays import Array, Mesh, as_mesh

HOPPINGS = "hoppings"  # in place of a kind of file
# In the first line of a _tb.dat that this program wrote.
FOLDED_MARK = "images folded in"
OCCUPIED_MARK = "occupied bands: "
MESH_MARK, SPIN_MARK = "ab initio mesh: ", "spin: "
MISSED_MARK = "theta missed by "
NO_CRYSTAL_MARK = "no crystal with all bands filled"


@dataclass(frozen=True, eq=False)
class Hoppings:
    """This holds H(R), divided by its degeneracies."""

    kind: str  # tb, hr or npz
    lattice: Array
    rvectors: Array
    degeneracies: Array
    hamiltonian: Array
    # The ab initio mesh, if these are the terms of its supercell and still need their images.
    mesh: Mesh | None
    comment: str  # the first line of the file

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
    def exported_spin(self) -> str | None:
        return self._remark(SPIN_MARK, "spinors|degenerate|one channel")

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


@dataclass(frozen=True, eq=False)
class ListedCentres:
    """One source puts the Wannier functions at these centres, which are not yet checked."""

    centres: Array
    centres_kind: str  # the file that lists them, or HOPPINGS
    on_atoms: bool = False  # whether they are only the places of the atoms or projections
    other_order: Array | None = None  # the same with the spinors in another order, if that may be
    doubt: str | None = None  # why they cannot stand in for the real centres, if they cannot

    @property
    def orders(self) -> list[Array]:
        return [self.centres] if self.other_order is None else [self.centres, self.other_order]


@dataclass(frozen=True, eq=False, kw_only=True)
class RealSpaceTerms(ListedCentres, Hoppings):
    """This holds H(R) with the centres, and any r(R), that were read with it."""

    position: Array | None
    lattice_kind: str | None  # the file with the cell; None if it is unknown, and a cube stands in
    has_images: bool = False  # whether they were given their images as they were read
