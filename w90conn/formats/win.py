"""``seedname.win``: the keywords and blocks that matter after Wannier90 has run."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from w90conn.arrays import Array, Mesh, as_mesh
from w90conn.errors import InputError
from w90conn.formats.projections import Projection, parse_projections
from w90conn.formats.text import PathName, TextFile, open_text, strip_comment

BOHR = 0.52917720859  # Å; CODATA 2006, which Wannier90 3.1 uses
_KEYWORD = re.compile(r"([a-z_][a-z_0-9]*)\s*[=:]?\s*(.*)")
_BLOCK = re.compile(r"(begin|end)[\s=:]*([a-z_0-9]+)", re.IGNORECASE)

_FLAGS = (
    "spinors", "gamma_only", "use_ws_distance", "translate_home_cell", "transport", "bands_plot",
    "dis_froz_proj", "use_bloch_phases", "site_symmetry", "cp_pp", "guiding_centres",
    "write_ndegen_applied", "transl_inv_full", "skip_b1_tests", "kmesh_shell_from_file",
    "higher_order_nearest_shells",
)  # fmt: skip
_REALS = (
    "fermi_energy", "dis_win_min", "dis_win_max", "dis_froz_min", "dis_froz_max", "dis_proj_min",
    "dis_proj_max", "ws_distance_tol", "kmesh_tol", "scissors_shift",
)  # fmt: skip
_COUNTS = (
    "num_wann", "num_bands", "dis_spheres_first_wann", "higher_order_n", "num_elec_per_state",
    "num_valence_bands",
)  # fmt: skip

_Line = tuple[int, str]
PathSegment = tuple[str, Array, str, Array]


@dataclass(frozen=True, eq=False)
class Win:
    """Settings under Wannier90's own names, in eV and Å; None where the file is silent."""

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
    projections: tuple[Projection, ...] = ()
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

    @property
    def disentangles(self) -> bool:
        return (self.num_bands or 0) > (self.num_wann or 0)


def read_win(path: PathName) -> Win:
    """Read a ``.win`` file; unknown keywords and blocks are passed over."""
    with open_text(path, "correct that line") as file:
        entries = _Entries(file)
        lattice = entries.lattice()
        symbols, atoms = entries.atoms(lattice)
        mesh = entries.integers("mp_grid", 3)
        flags = {name: entries.flag(name, default=getattr(Win, name)) for name in _FLAGS}
        flags["kmesh_shell_from_file"] |= "kmesh_degen" in (entries.word("devel_flag") or "")
        reals = {name: x for name in _REALS if (x := entries.real(name)) is not None}
        counts = {name: n for name in _COUNTS if (n := entries.integer(name))}
        if total := entries.integer("total_bands", least=0):
            counts["num_bands"] = total - len(entries.ranges("exclude_bands"))
        settings: dict[str, Any] = flags | reals | counts
        search_size = re.findall(r"\d+", entries.word("ws_search_size") or "")
        return Win(
            **settings,
            mp_grid=as_mesh(mesh) if mesh else None,
            lattice=lattice,
            symbols=symbols,
            atoms_cart=atoms,
            kpoints=entries.kpoints(),
            kpoint_path=entries.path(),
            projections=entries.projections(lattice, symbols, atoms, spinors=flags["spinors"]),
            select_projections=entries.ranges("select_projections"),
            dis_spheres_num=entries.integer("dis_spheres_num", least=0),
            dis_spheres=entries.spheres(),
            spin=entries.word("spin"),
            bands_plot_mode=entries.word("bands_plot_mode"),
            shell_list=entries.ranges("shell_list"),
            ws_search_size=min(map(int, search_size), default=Win.ws_search_size),
        )


def parse_ranges(text: str) -> tuple[int, ...]:
    """The integers in a list such as ``1-4, 7, 9:10``. Raises ValueError."""
    indices: list[int] = []
    for word in re.split(r"[\s,;]+", re.sub(r"\s*[-:]\s*", "-", text.strip())):
        first, dash, last = word.partition("-")
        span = range(int(first), int(last if dash else first) + 1)
        if not 0 < len(span) < 10**6 or span[0] < 1:
            raise ValueError(word)
        indices += span
    return tuple(indices)


class _Entries:
    """The lines of a ``.win`` file sorted into keywords and blocks, parsed on demand."""

    def __init__(self, file: TextFile) -> None:
        self.file = file
        self.keywords: dict[str, list[_Line]] = {}
        self.blocks: dict[str, list[_Line]] = {}
        block = None
        for raw in file:
            if not (text := strip_comment(raw)):
                continue
            if marker := _BLOCK.match(text):
                opens, name = marker[1].lower() == "begin", marker[2].lower()
                if block != (None if opens else name):
                    wanted = f"'end {block}'" if block else f"'begin {name}'"
                    raise file.error(f"{wanted} is missing before {text!r}")
                if opens and name in self.blocks:
                    raise file.error(f"the block {name} appears twice")
                block = name if opens else None
                self.blocks.setdefault(name, [])
            elif block:
                self.blocks[block].append((file.line_number, text))
            elif keyword := _KEYWORD.fullmatch(text.lower()):
                self.keywords.setdefault(keyword[1], []).append((file.line_number, keyword[2]))
        if not (self.keywords or self.blocks):
            raise InputError(
                f"{file.path}: holds no settings; restore it, or remove it", "bad-file"
            )
        if block:
            raise file.error(f"the file ends before 'end {block}'")

    def word(self, key: str) -> str | None:
        """The text after a keyword; errors raised next point at its line."""
        lines = self.keywords.get(key)
        if not lines:
            return None
        self.file.line_number, text = lines[-1]
        if any(other != text for _, other in lines):
            raise self.file.error(f"{key} is given twice, with different values")
        return text

    def real(self, key: str) -> float | None:
        text = self.word(key)
        return None if text is None else self.file.parse(text.removesuffix("ev"), key, 1)[0]

    def integers(self, key: str, count: int, least: int = 1) -> list[int]:
        text = self.word(key)
        values = [] if text is None else self.file.parse(text, key, count)
        if not all(value.is_integer() and least <= value <= 10**6 for value in values):
            raise self.file.error(f"{key} must be whole, from {least} to a million")
        return [int(value) for value in values]

    def integer(self, key: str, least: int = 1) -> int | None:
        return next(iter(self.integers(key, 1, least)), None)

    def flag(self, key: str, *, default: bool) -> bool:
        text = self.word(key)
        if text is None:
            return default
        if text.strip(".") not in ("t", "true", "f", "false"):
            raise self.file.error(f"{key} must be true or false")
        return "t" in text

    def ranges(self, key: str) -> tuple[int, ...]:
        text = self.word(key)
        try:
            return () if text is None else parse_ranges(text)
        except ValueError:
            raise self.file.error(f"{key} must be a list such as 1-4, 7") from None

    def lattice(self) -> Array | None:
        if "unit_cell_cart" not in self.blocks:
            return None
        scale, lines = self._lengths("unit_cell_cart")
        rows = np.array([self._numbers(line, "a lattice vector", 3) for line in lines])
        if len(rows) != 3 or abs(np.linalg.det(rows)) < 1e-8:
            raise self.file.error("unit_cell_cart needs three independent lattice vectors")
        return scale * rows

    def atoms(self, lattice: Array | None) -> tuple[tuple[str, ...], Array | None]:
        if "atoms_cart" in self.blocks:
            scale, lines = self._lengths("atoms_cart")
            to_cart = scale * np.eye(3)
        elif "atoms_frac" in self.blocks and lattice is not None:
            lines, to_cart = self._lengths("atoms_frac")[1], lattice
        else:
            return (), None
        split = [(number, text.replace(",", " ").split()) for number, text in lines]
        rows = [self._numbers((n, " ".join(words[1:4])), "an atom", 3) for n, words in split]
        symbols = tuple(words[0].capitalize() for _, words in split)
        return symbols, np.reshape(rows, (-1, 3)) @ to_cart if rows else None

    def kpoints(self) -> Array | None:
        rows = [
            self._numbers((number, " ".join(text.replace(",", " ").split()[:3])), "a k-point", 3)
            for number, text in self.blocks.get("kpoints", [])
        ]
        return np.array(rows) if rows else None

    def path(self) -> tuple[PathSegment, ...]:
        segments = []
        for number, text in self.blocks.get("kpoint_path", []):
            words = text.replace(",", " ").split()
            ends = self._numbers((number, " ".join(words[1:4] + words[5:8])), "a path segment", 6)
            segments.append((words[0], np.array(ends[:3]), words[4], np.array(ends[3:])))
        return tuple(segments)

    def spheres(self) -> Array | None:
        rows = [self._numbers(line, "a sphere", 4) for line in self.blocks.get("dis_spheres", [])]
        return np.array(rows) if rows else None

    def projections(
        self, lattice: Array | None, symbols: tuple[str, ...], atoms: Array | None, *, spinors: bool
    ) -> tuple[Projection, ...]:
        if lattice is None or "projections" not in self.blocks:
            return ()
        scale, lines = self._lengths("projections")
        listed = [] if atoms is None else list(zip(symbols, atoms, strict=True))
        texts = [text for _, text in lines]
        return parse_projections(texts, lattice, listed, spinors=spinors, length_unit=scale)

    def _lengths(self, block: str) -> tuple[float, list[_Line]]:
        lines = self.blocks[block]
        unit = lines[0][1].lower() if lines else ""
        if unit.isalpha() and unit.startswith(("ang", "bohr")):
            return (BOHR if unit.startswith("bohr") else 1.0), lines[1:]
        return 1.0, lines

    def _numbers(self, line: _Line, what: str, count: int) -> list[float]:
        self.file.line_number = line[0]
        return self.file.parse(line[1], what, count)
