"""The files of one run, each read once, with the checks that every route shares."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from w90conn.arrays import Array, Mesh
from w90conn.errors import InputError
from w90conn.formats.centres import read_centres
from w90conn.formats.seed import Seed, find_seed, fingerprint
from w90conn.formats.text import PathName
from w90conn.formats.win import Win, read_win

T = TypeVar("T")

LATTICE_TOLERANCE = 2e-4  # Å; above the rounding of any file, below any strain worth studying
_MESH_TOLERANCE = 0.01  # of a mesh step; k-points are often typed with five digits

_REMEDIES = {
    "win": "put the run's .win file beside the others",
    "tb": "set 'write_tb = true' and run Wannier90 with 'restart = plot'",
    "hr": "set 'write_hr = true' and run Wannier90 with 'restart = plot'",
    "centres": "set 'write_rmn = true' or 'write_xyz = true' and run Wannier90 again",
    "r": "set 'write_rmn = true' and run Wannier90 with 'restart = plot'",
    "chk": "run wannier90.x, which writes it; the files of 'write_u_matrices = true' also serve",
    "u_dis": "set 'write_u_matrices = true' and run Wannier90 again",
}
_INTERFACE = "write it with your DFT code's Wannier90 interface"


class Inputs:
    def __init__(
        self, seedname: PathName, progress: Callable[[str, int, int], None] | None = None
    ) -> None:
        self.seed: Seed = find_seed(seedname)
        self.progress = progress or (lambda label, done, total: None)
        self.fingerprints: dict[str, str] = {}
        self._parsed: dict[str, Any] = {}

    def has(self, *kinds: str) -> bool:
        return all(kind in self.seed.files for kind in kinds)

    def name(self, kind: str) -> str:
        return str(self.seed.files.get(kind, self.seed.expected(kind)))

    def read(self, kind: str, reader: Callable[[Path], T], *, keep: bool = True) -> T:
        """Parse a file, or say how to get it; large ones are not kept."""
        if kind in self._parsed:
            return self._parsed[kind]  # type: ignore[no-any-return]
        if not self.has(kind):
            raise self.missing(kind)
        path = self.seed.files[kind]
        parsed = reader(path)
        self.fingerprints[str(path)] = fingerprint(path)
        if keep:
            self._parsed[kind] = parsed
        return parsed

    def missing(self, kind: str) -> InputError:
        return InputError(
            f"{self.name(kind)}: is missing; {_REMEDIES.get(kind, _INTERFACE)}", "missing-file"
        )

    def mismatch(self, kind: str, other: str, what: str) -> InputError:
        return InputError(
            f"{self.name(kind)} and {self.name(other)} disagree on {what}: they are not from the "
            "same run; write them again together, or move the stale one away",
            "mismatch",
        )

    def unsupported(self, problem: str) -> InputError:
        return InputError(f"{self.name('win')}: {problem}", "unsupported-run")

    def need(self, keyword: str, value: T | None) -> T:
        """A setting of the ``.win`` file that this route cannot do without."""
        if value is None:
            raise (
                self.unsupported(f"has no {keyword}; add it")
                if self.has("win")
                else self.missing("win")
            )
        return value

    @cached_property
    def win(self) -> Win:
        if not self.has("win"):
            return Win()
        win = self.read("win", read_win)
        if win.gamma_only:
            raise self.unsupported(
                "gamma_only runs cannot be interpolated; use 'gamma_only = false' and a k-mesh"
            )
        if win.mp_grid and win.kpoints is not None:
            self.mesh_indices("win", win.kpoints, win.mp_grid)
        return win

    @cached_property
    def atoms(self) -> tuple[tuple[str, ...], Array]:
        """Labels and positions (Å), from ``.win`` or else ``_centres.xyz``; perhaps none."""
        if self.win.atoms_cart is not None:
            return self.win.symbols, self.win.atoms_cart
        with suppress(InputError):
            listed = self.read("centres", read_centres)
            return listed.symbols, listed.atoms_cart
        return (), np.zeros((0, 3))

    def mesh_indices(self, kind: str, kpoints: Array, mesh: Mesh) -> Array:
        """The k-points in mesh steps; they must fill a mesh through Γ."""
        indices = np.rint(kpoints * mesh).astype(int)
        off = np.abs(kpoints * mesh - indices).max(axis=1) > _MESH_TOLERANCE
        if off.any():
            problem = f"k-point {off.argmax() + 1} is not on the {mesh} mesh through Γ"
        elif (
            not len(kpoints) == len(np.unique(indices % mesh, axis=0)) == np.prod(mesh, dtype=float)
        ):
            problem = f"the {len(kpoints)} k-points do not fill mp_grid = {mesh} once"
        else:
            return indices
        raise InputError(
            f"{self.name(kind)}: {problem}; run again with the full, unshifted mesh in the "
            "kpoints block and a matching mp_grid",
            "unsupported-run",
        )

    def agree(self, kind: str, other: str, what: str, ours: Any, theirs: Any) -> None:
        if theirs is not None and ours != theirs:
            raise self.mismatch(kind, other, f"{what} ({ours} against {theirs})")

    def agree_on_lattice(self, kind: str, other: str, ours: Array, theirs: Array | None) -> None:
        if theirs is not None and (apart := np.abs(ours - theirs).max()) > LATTICE_TOLERANCE:
            raise self.mismatch(kind, other, f"the cell (by {apart:.2g} Å)")
