"""Read from ``seedname.win`` the keywords and blocks that matter after Wannier90 has run."""

from __future__ import annotations

import re
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from w90conn.arrays import Array, Mesh, as_mesh
from w90conn.errors import InputError
from w90conn.formats.text import PathName, open_text
from w90conn.formats.win_entries import Entries, Line

_FLAGS = (
    "spinors", "gamma_only", "use_ws_distance", "translate_home_cell", "transport", "bands_plot",
    "dis_froz_proj", "use_bloch_phases", "site_symmetry", "cp_pp", "guiding_centres",
    "write_ndegen_applied", "transl_inv_full", "skip_b1_tests", "kmesh_shell_from_file",
    "higher_order_nearest_shells", "auto_projections",
)  # fmt: skip
_REALS = (
    "fermi_energy", "dis_win_min", "dis_win_max", "dis_froz_min", "dis_froz_max", "dis_proj_min",
    "dis_proj_max", "ws_distance_tol", "kmesh_tol", "scissors_shift",
)  # fmt: skip
_COUNTS = (
    "num_wann", "num_bands", "dis_spheres_first_wann", "higher_order_n", "num_elec_per_state",
    "num_valence_bands",
)  # fmt: skip

PathSegment = tuple[str, Array, str, Array]


@dataclass(frozen=True, eq=False)
class Win:
    """This holds settings under Wannier90's names, in eV and Å, and None where none is given."""

    num_wann: int | None = None
    num_bands: int | None = None
    mp_grid: Mesh | None = None
    lattice: Array | None = None
    symbols: tuple[str, ...] = ()
    atoms_cart: Array | None = None
    kpoints: Array | None = None
    kpoint_path: tuple[PathSegment, ...] = ()
    fermi_energy: float | None = None
    dis_win_min: float | None = None
    dis_win_max: float | None = None
    dis_froz_min: float | None = None
    dis_froz_max: float | None = None
    dis_spheres_num: int | None = None
    select_projections: tuple[int, ...] = ()
    spinors: bool = False
    spin: str | None = None
    gamma_only: bool = False
    use_ws_distance: bool = True
    translate_home_cell: bool = False
    transport: bool = False
    bands_plot_mode: str | None = None
    ws_distance_tol: float = 1e-5
    kmesh_tol: float = 1e-6
    projections: tuple[str, ...] = ()  # the lines of the block
    projections_unit: float = 1.0  # Å
    dis_spheres: Array | None = None  # (spheres, 4): a reduced k-point, and a radius in 1/Å
    dis_spheres_first_wann: int = 1
    dis_froz_proj: bool = False
    dis_proj_min: float = 0.01
    dis_proj_max: float = 0.95
    use_bloch_phases: bool = False
    site_symmetry: bool = False
    cp_pp: bool = False
    guiding_centres: bool = False
    bands_plot: bool = False
    ws_search_size: int = 2
    write_ndegen_applied: bool = False
    transl_inv_full: bool = False
    shell_list: tuple[int, ...] = ()
    skip_b1_tests: bool = False
    kmesh_shell_from_file: bool = False
    higher_order_n: int = 1
    higher_order_nearest_shells: bool = False
    num_elec_per_state: int | None = None
    num_valence_bands: int | None = None
    scissors_shift: float | None = None
    auto_projections: bool = False

    @property
    def disentangles(self) -> bool:
        return (self.num_bands or 0) > (self.num_wann or 0)


def read_win(path: PathName) -> Win:
    """Read a ``.win`` file; keywords and blocks that are not used are passed over."""
    with open_text(path, "correct that line") as file:
        entries = Entries(file)
        lattice = _lattice(entries)
        symbols, atoms = _atoms(entries, lattice)
        mesh = entries.integers("mp_grid", 3)
        flags = {name: entries.flag(name, default=getattr(Win, name)) for name in _FLAGS}
        flags["kmesh_shell_from_file"] |= "kmesh_degen" in (entries.word("devel_flag") or "")
        reals = {name: x for name in _REALS if (x := entries.real(name)) is not None}
        counts = {name: n for name in _COUNTS if (n := entries.integer(name))}
        if total := entries.integer("total_bands", least=0):
            counts["num_bands"] = total - len(entries.ranges("exclude_bands"))
        settings: dict[str, Any] = flags | reals | counts
        search_size = re.findall(r"\d+", entries.word("ws_search_size") or "")
        spheres = entries.integer("dis_spheres_num", least=0)
        unit, projections = _projections(entries)
        return Win(
            **settings,
            mp_grid=as_mesh(mesh) if mesh else None,
            lattice=lattice,
            symbols=symbols,
            atoms_cart=atoms,
            kpoints=_table(entries, "kpoints", "a k-point", 3),
            kpoint_path=_path(entries),
            projections=tuple(text for _, text in projections),
            projections_unit=unit,
            select_projections=entries.ranges("select_projections"),
            dis_spheres_num=spheres,
            dis_spheres=_table(entries, "dis_spheres", "a sphere", 4) if spheres else None,
            spin=entries.word("spin"),
            bands_plot_mode=entries.word("bands_plot_mode"),
            shell_list=entries.ranges("shell_list"),
            ws_search_size=min(map(int, search_size), default=Win.ws_search_size),
        )


def _lattice(entries: Entries) -> Array | None:
    if (block := entries.block_with_unit("unit_cell_cart")) is None:
        return None
    rows = np.array([entries.numbers(line, "a lattice vector", 3) for line in block[1]])
    if len(rows) != 3 or abs(np.linalg.det(rows)) < 1e-8:
        raise entries.file.error("unit_cell_cart needs three independent lattice vectors")
    return block[0] * rows


def _atoms(entries: Entries, lattice: Array | None) -> tuple[tuple[str, ...], Array | None]:
    if block := entries.block_with_unit("atoms_cart"):
        to_cart = block[0] * np.eye(3)
    elif lattice is not None and (block := entries.block_with_unit("atoms_frac")):
        to_cart = lattice
    else:
        return (), None
    split = [(number, [*re.split(r"[\s,]+", text, maxsplit=1), ""]) for number, text in block[1]]
    rows = [entries.numbers((number, words[1]), "an atom", 3) for number, words in split]
    symbols = tuple(words[0].strip("'\"").capitalize() for _, words in split)
    return symbols, np.array(rows) @ to_cart if rows else None


def _table(entries: Entries, name: str, what: str, columns: int) -> Array | None:
    rows = [entries.numbers(line, what, columns) for line in entries.block(name) or []]
    return np.array(rows) if rows else None


def _path(entries: Entries) -> tuple[PathSegment, ...]:
    """Read the band path. It serves only for plots, so one that cannot be read is left out."""
    segments = []
    with suppress(InputError):
        for number, text in entries.block("kpoint_path") or []:
            words = text.replace(",", " ").split()
            ends = entries.numbers((number, " ".join(words[1:4] + words[5:8])), "a segment", 6)
            segments.append((words[0], np.array(ends[:3]), words[4], np.array(ends[3:])))
        return tuple(segments)
    return ()


def _projections(entries: Entries) -> tuple[float, list[Line]]:
    """Return the unit and lines of the projections, which are only evidence: none if unreadable."""
    with suppress(InputError):
        return entries.block_with_unit("projections") or (1.0, [])
    return 1.0, []
