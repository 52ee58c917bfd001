"""H(R) and r(R) as Wannier90 prints them, before their centres and images are settled."""

from __future__ import annotations

import re
from dataclasses import dataclass

from w90conn.arrays import Array, Mesh

HOPPINGS = "hoppings"  # in place of a kind of file
# In the first line of a _tb.dat that this program wrote.
FOLDED_MARK = "images folded in"
OCCUPIED_MARK = "occupied bands: "
MISSED_MARK = "theta missed by "
NO_CRYSTAL_MARK = "no crystal with all bands filled"


@dataclass(frozen=True, eq=False)
class Hoppings:
    """H(R), divided by its degeneracies."""

    kind: str  # tb, hr or npz
    lattice: Array
    rvectors: Array
    degeneracies: Array
    hamiltonian: Array
    # The ab initio mesh, if these are the terms of its supercell and still need their images.
    mesh: Mesh | None


@dataclass(frozen=True, eq=False)
class RealSpaceTerms(Hoppings):
    """The terms of ``_tb.dat``, or of ``_hr.dat`` and ``_r.dat``."""

    comment: str
    position: Array | None
    lattice_kind: str | None  # the file with the cell; None if it is unknown, and a cube stands in
    has_images: bool  # whether they were given their images as they were read
    centres: Array  # as listed, not yet checked
    centres_kind: str  # the file that lists them, or HOPPINGS
    on_atoms: bool  # whether they are only the places of the atoms or projections
    other_order: Array | None  # of the centres, if the order of the spinors is open
    doubt: str | None  # why the centres cannot stand in for the real ones, if they cannot

    @property
    def folded(self) -> bool:
        return FOLDED_MARK in self.comment

    @property
    def n_occupied(self) -> int | None:
        match = re.search(OCCUPIED_MARK + r"(\d+)", self.comment) if self.folded else None
        return int(match[1]) if match else None

    @property
    def from_wannier90(self) -> bool:
        """Whether Wannier90 itself seems to have written the file."""
        return is_from_wannier90(self.comment, self.degeneracies)

    @property
    def from_wannierberri(self) -> bool:
        return is_from_wannierberri(self.comment)

    @property
    def from_tbmodels(self) -> bool:
        return "tbmodels" in self.comment.lower()


def is_from_wannierberri(comment: str) -> bool:
    return "berri" in comment.lower()


def is_from_wannier90(comment: str, degeneracies: Array) -> bool:
    return FOLDED_MARK not in comment and (
        degeneracies.max() > 1 or "written on" in comment.lower()
    )
