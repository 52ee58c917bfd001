"""This module reads each file of a run once, and checks the files and keywords against each other.

``docs/inputs.md`` lists every keyword that bears on the meaning of a file.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np

from w90conn.arrays import Array, Mesh
from w90conn.cores import meanwhile
from w90conn.errors import InputError
from w90conn.formats.bloch import read_nnkp
from w90conn.formats.centres import Wout, read_centres, read_structure, read_wout
from w90conn.formats.files import PathName
from w90conn.formats.gauge import read_chk, read_chk_fmt
from w90conn.formats.projections import Projection, parse_projections
from w90conn.formats.seed import Seed, find_seed, fingerprint, folder_contents, wt_ins
from w90conn.formats.win import Win, read_win
from w90conn.formats.wt import WtIn, read_wt_in
from w90conn.model.overlaps import Stencil, choose_stencil, higher_order, listed_shells, weigh_steps
from w90conn.notes import Progress, warn

T = TypeVar("T")

CHK_READERS = {"chk": read_chk, "chk.fmt": read_chk_fmt}
LATTICE_TOLERANCE = 2e-4  # Å; above the rounding of any file, below any strain worth studying
_TYPED_STRAIN = 4e-3
_MESH_TOLERANCE = 0.01  # of a mesh step; k-points are often typed with five digits

_REMEDIES = {
    "win": "put the run's .win file beside the others",
    "tb": "set 'write_tb = true' and run Wannier90 with 'restart = plot'",
    "hr": "set 'write_hr = true' and run Wannier90 with 'restart = plot'",
    "r": "set 'write_rmn = true' and run Wannier90 with 'restart = plot'",
    "chk": "run wannier90.x, which writes it; the files of 'write_u_matrices = true' also serve",
    "u_dis": "set 'write_u_matrices = true' and run Wannier90 again",
    "npz": "give the folder that WannierBerri's to_npz wrote",
}
_INTERFACE = "write it with your DFT code's Wannier90 interface"
_THE_LEAST = (
    "A _hr.dat alone can tell θ = 0 from π if it has empty bands; --structure FILE adds the cell, "
    "and --centres FILE the Wannier centres"
)


class UnusableRun(InputError):
    """The run itself has a fault, which no other route through its files can avoid."""


class Crystal(NamedTuple):
    """This holds the cell and the atoms, as far as they are known, and the files that give them."""

    lattice: Array | None
    lattice_kind: str | None
    symbols: tuple[str, ...]
    atoms_cart: Array
    atoms_kind: str | None


class Inputs:
    """This reads a run's files by their kind, which may be ``structure`` or ``given centres``."""

    def __init__(
        self, seed: Seed, progress: Progress | None = None, stated_kind: str | None = None
    ) -> None:
        self.seed, self.stated_kind = seed, stated_kind
        self.progress = progress or (lambda label, done, total: None)
        self.fingerprints: dict[str, str] = {}
        self.cautions: list[str] = []  # about the cell, for results that depend on the positions
        self._parsed: dict[str, Any] = {}

    @classmethod
    def of(cls, seedname: PathName) -> Inputs:
        return cls(find_seed(seedname))

    def without(self, *kinds: str) -> Inputs:
        """Return the same run with nothing read yet, and as if these files were not there."""
        files = {kind: path for kind, path in self.seed.files.items() if kind not in kinds}
        return Inputs(replace(self.seed, files=files), self.progress, self.stated_kind)

    def has(self, *kinds: str) -> bool:
        return all(kind in self.seed.files for kind in kinds)

    def name(self, kind: str) -> str:
        return str(self.seed.files.get(kind, self.seed.expected(kind)))

    def short_name(self, kind: str) -> str:
        return Path(self.name(kind)).name

    def read(self, kind: str, reader: Callable[[Path], T], *, keep: bool = True) -> T:
        """Parse a file, or say how to get it; large ones are not kept."""
        if self._parsed.get(kind) is not None:
            return self._parsed[kind]  # type: ignore[no-any-return]
        if not self.has(kind):
            raise self.missing(kind)
        path = self.seed.files[kind]
        self.progress(f"reading {path.name}", 0, 1)
        checksum = meanwhile(partial(fingerprint, path))
        parsed = reader(path)
        self.fingerprints[str(path)] = checksum()
        if keep:
            self._parsed[kind] = parsed
        return parsed

    def read_if_sound(
        self, kind: str, reader: Callable[[Path], T], *, keep: bool = True
    ) -> T | None:
        """Parse a file that is not essential; if it is damaged, warn and return None."""
        if not self.has(kind) or self._parsed.get(kind, True) is None:
            return None
        try:
            return self.read(kind, reader, keep=keep)
        except InputError as error:
            warn(f"a file that is not needed is passed over: {error}")
            self._parsed[kind] = None
            return None

    def missing(self, kind: str) -> InputError:
        return InputError(
            f"{self.name(kind)}: is missing; {_REMEDIES.get(kind, _INTERFACE)} "
            f"({folder_contents(Path(self.seed.name).parent)}). {_THE_LEAST}",
            "missing-file",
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
        """Return a setting of the ``.win`` file, or refuse the run if it is missing."""
        if value is None and not self.has("win"):
            raise self.missing("win")
        if value is None:
            raise self.unsupported(f"has no {keyword}; add it")
        return value

    @cached_property
    def win(self) -> Win:
        if not self.has("win"):
            return Win()
        win = self.read("win", read_win)
        if win.gamma_only:
            raise UnusableRun(
                f"{self.name('win')}: gamma_only runs cannot be interpolated; use "
                "'gamma_only = false' and a k-mesh",
                "unsupported-run",
            )
        if win.mp_grid and win.kpoints is not None:
            self.mesh_indices("win", win.kpoints, win.mp_grid)
        return win

    @cached_property
    def wt(self) -> WtIn | None:
        return self.read("wt", read_wt_in) if self.has("wt") else None

    @cached_property
    def wout(self) -> Wout | None:
        return self.read_if_sound("wout", read_wout)

    @property
    def frozen_max(self) -> float | None:
        return self.win.dis_froz_max if self.has("win") or not self.wout else self.wout.dis_froz_max

    @cached_property
    def crystal(self) -> Crystal:
        """Take the cell and the atoms, each from the first file that has them.

        The order is ``.win``, ``--structure``, ``wt.in``, ``.wout`` and ``_centres.xyz``.
        """
        crystal = Crystal(None, None, (), np.zeros((0, 3)), None)
        for kind, lattice, symbols, atoms in self._structures():
            if crystal.lattice is None and lattice is not None:
                crystal = crystal._replace(lattice=lattice, lattice_kind=kind)
            if crystal.atoms_kind is None and atoms is not None and len(atoms):
                atoms = atoms @ self.turn(kind, lattice, crystal.lattice_kind, crystal.lattice)
                crystal = crystal._replace(symbols=symbols, atoms_cart=atoms, atoms_kind=kind)
            if crystal.lattice_kind and crystal.atoms_kind:
                break
        return crystal

    @cached_property
    def projections(self) -> tuple[Projection, ...]:
        """Return the projection that each Wannier function started from, or none if unknown."""
        win, crystal = self.win, self.crystal
        if crystal.lattice is None:
            return ()
        atoms = list(zip(crystal.symbols, crystal.atoms_cart, strict=True))
        found = parse_projections(
            win.projections,
            crystal.lattice,
            atoms,
            spinors=win.spinors,
            length_unit=win.projections_unit,
        )
        if win.select_projections and max(win.select_projections) <= len(found):
            return tuple(found[n - 1] for n in win.select_projections)
        return found

    def has_axes(self, kind: str | None) -> bool:
        return kind != "structure" or self.read("structure", read_structure).has_axes

    def adopt_axes(self, kind: str, lattice: Array, rotation: Array | None = None) -> None:
        """Take the cell from the file that holds the model, and bring the atoms into its axes."""
        crystal = self.crystal
        try:
            if rotation is None:
                rotation = self.turn(str(crystal.lattice_kind), crystal.lattice, kind, lattice)
            atoms = crystal.atoms_cart @ rotation
        except InputError:
            warn(f"{self.name(str(crystal.lattice_kind))} is for another cell, and is not used")
            crystal, atoms = crystal._replace(symbols=(), atoms_kind=None), np.zeros((0, 3))
        self.crystal = crystal._replace(lattice=lattice, lattice_kind=kind, atoms_cart=atoms)

    def turn(self, kind: str, ours: Array | None, other: str | None, theirs: Array | None) -> Array:
        """Return the matrix that takes positions from one file's Cartesian axes to another's.

        Typed cells have few digits, so they need only be the same to about a part in 500.
        """
        if ours is None or theirs is None or np.array_equal(ours, theirs):
            return np.eye(3)
        rotation = np.linalg.solve(ours, theirs)
        is_mirrored = np.linalg.det(rotation) < 0 and self.has_axes(kind) and self.has_axes(other)
        if np.abs(rotation @ rotation.T - np.eye(3)).max() > _TYPED_STRAIN or is_mirrored:
            raise self.mismatch(kind, str(other), "the cell")
        return rotation

    def _structures(self) -> Iterator[tuple[str, Array | None, tuple[str, ...], Array | None]]:
        win = self.win
        if win.lattice is not None:  # its axes are those of the run's other files
            yield "win", win.lattice, (), None
        if self.has("structure"):
            given = self.read("structure", read_structure)
            self.turn("structure", given.lattice, "win", win.lattice)
            if win.atoms_cart is None:
                yield "structure", given.lattice, given.symbols, given.atoms_cart
        yield "win", win.lattice, win.symbols, win.atoms_cart
        if self.wt:
            yield "wt", self.wt.lattice, self.wt.symbols, self.wt.atoms_cart
        if self.wout:
            yield "wout", self.wout.lattice, self.wout.symbols, self.wout.atoms_cart
        if listed := self.read_if_sound("centres", read_centres):
            yield "centres", None, listed.symbols, listed.atoms_cart

    def mesh_indices(self, kind: str, kpoints: Array, mesh: Mesh) -> Array:
        """Convert the k-points to mesh steps, and refuse them unless they fill a mesh through Γ."""
        indices = np.rint(kpoints * mesh).astype(int)
        off = np.abs(kpoints * mesh - indices).max(axis=1) > _MESH_TOLERANCE
        n_distinct = len(np.unique(indices % mesh, axis=0))
        if off.any():
            problem = f"k-point {off.argmax() + 1} is not on the {mesh} mesh through Γ"
        elif not len(kpoints) == n_distinct == np.prod(mesh, dtype=float):
            problem = f"the {len(kpoints)} k-points do not fill mp_grid = {mesh} once"
        else:
            return indices
        raise UnusableRun(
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


def moves_functions(win: Win) -> str | None:
    """Name the setting, if any, with which Wannier90 moves functions in H(R) but not in r(R)."""
    if win.bands_plot and "cut" in (win.bands_plot_mode or ""):
        return "bands_plot_mode = cut"
    return "transport = true" if win.transport else None


def check_keywords(inputs: Inputs, source: str) -> None:
    """Refuse, by the keyword's name, a route whose files do not mean what we take them for."""
    win = inputs.win
    if source == "hr" and inputs.wt and inputs.wt.other_kind:
        raise UnusableRun(
            f"{inputs.name('wt')}: with {inputs.wt.other_kind} the file is no plain Hamiltonian of "
            "orthonormal orbitals in Wannier90's layout, and only those can be read",
            "unsupported-run",
        )
    if source in ("tb", "hr", "npz"):
        if setting := moves_functions(win):
            raise inputs.unsupported(
                f"with '{setting}', H(R) and r(R) are written for different cells; remove that "
                "keyword and run Wannier90 again, or use --source mmn"
            )
        return
    causes = {
        "cp_pp": "the overlaps are not in the basis of the energies",
        "higher_order_nearest_shells": "the weights of the overlaps are not supported",
    }
    for keyword, cause in causes.items():
        if getattr(win, keyword):
            raise inputs.unsupported(
                f"with '{keyword} = true' {cause}; set 'write_tb = true' and use --source tb"
            )
    for keyword in ("use_bloch_phases", "site_symmetry"):
        if source == "amn" and getattr(win, keyword):
            raise inputs.unsupported(
                f"with '{keyword} = true' the gauge is not that of the projections; run "
                "wannier90.x and keep its .chk file"
            )


def unused_keywords(inputs: Inputs, *, has_spinors: bool) -> Iterator[str]:
    """Name all that the files say of the Hamiltonian, and that no command obeys."""
    if inputs.win.scissors_shift:
        yield f"scissors_shift = {inputs.win.scissors_shift:g}"
    own = inputs.seed.files.get("wt")
    if others := [x.name for x in wt_ins(Path(inputs.seed.name).parent) if x != own]:
        yield f"{', '.join(others)} (a wt.in is read if you give its name)"
    if (wt := inputs.wt) is None:
        return
    yield from wt.unread
    if wt.soc is not None and wt.soc != has_spinors:
        yield f"SOC = {wt.soc:d}"
    try:
        inputs.turn("wt", wt.lattice, inputs.crystal.lattice_kind, inputs.crystal.lattice)
    except InputError:
        yield "LATTICE, which is another cell than the run's"


def run_stencil(inputs: Inputs, lattice: Array, mesh: Mesh) -> Stencil:
    """Find the b-vectors that Wannier90 used for its centres, from ``.win`` or by its own rule."""
    win, stencil = inputs.win, None
    if win.shell_list:
        stencil = listed_shells(lattice, mesh, win.shell_list, win.kmesh_tol)
        if stencil is None and win.skip_b1_tests:
            raise inputs.unsupported(
                "with 'skip_b1_tests = true' and this shell_list the neighbours give no gradient, "
                "so the centres miss whole directions; remove both and run Wannier90 again"
            )
    elif inputs.has("nnkp") and (win.kmesh_shell_from_file or win.higher_order_nearest_shells):
        nnkp = inputs.read("nnkp", read_nnkp)
        links = nnkp.kpoints[nnkp.neighbours[0]] + nnkp.shifts[0] - nnkp.kpoints[0]
        if stencil := weigh_steps(lattice, mesh, np.rint(links * mesh).astype(int), win.kmesh_tol):
            return stencil
    return higher_order(stencil or choose_stencil(lattice, mesh, win.kmesh_tol), win.higher_order_n)
