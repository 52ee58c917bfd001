"""Read from ``seedname.win`` the keywords and blocks that matter after Wannier90 has run."""

from __future__ import annotations

import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, fields
from typing import Any, TypeVar

import numpy as np

from w90conn.arrays import Array, Mesh, as_mesh
from w90conn.errors import InputError
from w90conn.formats.files import PathName
from w90conn.formats.fortran import logical
from w90conn.formats.text import TextFile, open_text

# Any other flag or number of a ``Win`` is simply the value of the keyword of its name.
_READ_APART = ("projections_unit", "dis_spheres_num", "ws_search_size")
PathSegment = tuple[str, Array, str, Array]
T = TypeVar("T")
Line = tuple[int, str]
BOHR = 0.52917720859  # Å; CODATA 2006, which Wannier90 3.1 uses
_KEYWORD = re.compile(r"([a-z_][a-z_0-9]*)\s*[=:]?\s*(.*)")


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
        settings = _plain_settings(entries)
        if "kmesh_degen" in (entries.word("devel_flag") or ""):
            settings["kmesh_shell_from_file"] = True
        if total := entries.integer("total_bands", least=0):
            settings["num_bands"] = total - len(entries.ranges("exclude_bands"))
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


def _plain_settings(entries: Entries) -> dict[str, Any]:
    """Read the keywords that hold one value, each by the type of its field."""
    readers: dict[str, Any] = {"bool": entries.flag, "float": entries.real, "int": entries.integer}
    kinds = {x.name: str(x.type).removesuffix(" | None") for x in fields(Win)}
    names = [name for name in kinds if kinds[name] in readers and name not in _READ_APART]
    return {name: value for name in names if (value := readers[kinds[name]](name)) is not None}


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


def parse_ranges(text: str) -> tuple[int, ...]:
    """Return the integers in a list such as ``1-4, 7, 9:10``, or raise ValueError."""
    indices: list[int] = []
    for word in filter(None, re.split(r"[\s,;]+", re.sub(r"\s*[-:]\s*", "-", text.strip()))):
        first, dash, last = word.partition("-")
        span = range(int(first), int(last if dash else first) + 1)
        if not 0 < span.stop - span.start < 10**6 or span[0] < 1:
            raise ValueError(word)
        indices += span
    if not indices:
        raise ValueError(text)
    return tuple(indices)


class Entries:
    """This parses an entry only when it is asked for, so that an unused one cannot stop a run."""

    def __init__(self, file: TextFile) -> None:
        self.file = file
        self.lines = [(file.line_number, text) for text in file.without_comments()]
        self.keywords: dict[str, list[Line]] = {}
        self.markers: list[tuple[int, str]] = []  # the places of begin and end among the lines
        for place, (number, text) in enumerate(self.lines):
            if text.lower().startswith(("begin", "end")):
                self.markers.append((place, text.lower()))
            elif keyword := _KEYWORD.fullmatch(text.lower()):
                self.keywords.setdefault(keyword[1], []).append((number, keyword[2]))
        if not (self.keywords or self.markers):
            raise InputError(
                f"{file.path}: holds no settings; restore it, or remove it", "bad-file"
            )

    def word(self, key: str) -> str | None:
        return self._value(key, str)

    def real(self, key: str) -> float | None:
        return self._value(key, lambda text: self.file.leading(text.removesuffix("ev"), key, 1)[0])

    def integers(self, key: str, count: int, least: int = 1) -> list[int]:
        values = self._value(key, lambda text: self.file.leading(text, key, count)) or []
        if not all(value.is_integer() and least <= value <= 10**6 for value in values):
            raise self.file.error(f"{key} must be whole, from {least} to a million")
        return [int(value) for value in values]

    def integer(self, key: str, least: int = 1) -> int | None:
        return next(iter(self.integers(key, 1, least)), None)

    def flag(self, key: str) -> bool | None:
        value = self._value(key, logical)
        if value is None and key in self.keywords:
            raise self.file.error(f"{key} must be true or false")
        return value

    def ranges(self, key: str) -> tuple[int, ...]:
        try:
            return self._value(key, parse_ranges) or ()
        except ValueError:
            raise self.file.error(f"{key} must be a list such as 1-4, 7") from None

    def block(self, name: str) -> list[Line] | None:
        """Return the lines between the begin and end lines that hold this name, or None."""
        marks = [(place, text) for place, text in self.markers if name in text]
        if not marks:
            return None
        begins = [text.startswith("begin") for _, text in marks]
        if begins != [True, False]:
            wanted = "begin" if not begins[0] else "end"
            problem = (
                f"the block {name} appears twice"
                if begins[:3] == [True, False, True]
                else f"'{wanted} {name}' is missing or misplaced"
            )
            raise self.file.error(problem, self.lines[marks[-1][0]][0])
        return self.lines[marks[0][0] + 1 : marks[1][0]]

    def block_with_unit(self, name: str) -> tuple[float, list[Line]] | None:
        """Return the unit of length in Å, and the lines after the one that may name it."""
        if (lines := self.block(name)) is None:
            return None
        first = lines[0][1].lower() if lines else ""
        # An atom can be called Ang1 too, but then its coordinates or its orbitals follow.
        has_more = re.search(r"(\s[-+.\d]\S*){3}|[:=]\s*[-+.\dspdfl]", first)
        if ("ang" in first or "bohr" in first) and not has_more:
            return (1.0 if "ang" in first else BOHR), lines[1:]
        return 1.0, lines

    def numbers(self, line: Line, what: str, count: int) -> list[float]:
        self.file.line_number = line[0]
        return self.file.leading(line[1], what, count)

    def _value(self, key: str, parse: Callable[[str], T]) -> T | None:
        """Parse a keyword's value, and make the errors that are raised next point at its line."""
        values = []
        for self.file.line_number, text in self.keywords.get(key, []):  # noqa: B020
            values.append(parse(text))
        if any(value != values[0] for value in values):
            raise self.file.error(f"{key} is given twice, with different values")
        return values[0] if values else None
