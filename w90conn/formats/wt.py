"""Read ``wt.in``, the input of WannierTools, which describes the ``_hr.dat`` beside it.

Its namelist ``&SYSTEM`` may also put fields on the crystal or on its films.
"""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from fractions import Fraction
from itertools import chain, islice, takewhile
from typing import NamedTuple

import numpy as np

from w90conn.arrays import Array
from w90conn.formats.files import LIMITS, PathName
from w90conn.formats.fortran import list_input
from w90conn.formats.namelist import Namelist, Namelists
from w90conn.formats.text import TextFile, open_text
from w90conn.formats.win import BOHR, Line, parse_ranges

_REMEDY = "correct that line"
_USUAL_HR_FILE = "wannier90_hr.dat"
_CODE = re.compile(r"""(?:'[^']*'|"[^"]*"|[^!])*""")  # a line up to its comment
_PAIRING_PACKAGES = ("QE", "quantumespresso", "quantum-espresso", "pwscf", "VASP6")
_CARDS = ("LATTICE", "ATOM_POSITIONS", "PROJECTOR", "WANNIER_CENT", "SURFACE", "MILLER_IND")
# All other settings of &TB_FILE and &SYSTEM are taken to bear on the model, even unknown ones.
_HARMLESS = ("ntotch", "nslab1", "nslab2", "vacuum_thickness_in_angstrom", "is_hrfile", "use_elpa")
_PARAMETERS_OF_THE_MODEL = ("rcut", "magp", "topsurface_atom_index")
_ELECTRIC_FIELDS = "Electric_field_in_eVpA", "Symmetrical_Electric_field_in_eVpA"
_BOHR_MAGNETON = 5.7883818060e-5  # eV/T
_VACUUM_FOR_A_FIELD = 9 * BOHR  # Å along a lattice vector


class ElectricField(NamedTuple):
    strength: float  # V/Å
    keyword: str | None = None  # of wt.in, if it comes from there

    def __str__(self) -> str:
        source = f", from wt.in's {self.keyword}" if self.keyword else ""
        return f"electric field of {self.strength:g} V/Å{source}"

    def energies(self, heights: Array) -> Array:
        """Return the energy in eV of an electron at these heights above the middle."""
        return self.strength * (np.abs(heights) if self.keyword == _ELECTRIC_FIELDS[1] else heights)


class WtFields(NamedTuple):
    """The fields that act on the crystal itself."""

    zeeman: tuple[float, ...] = ()  # the M of M·σ, in eV
    doubles_the_bands: bool = False  # the model has no spin, so the field only splits two copies
    electric: tuple[ElectricField, ...] = ()
    axis: int = 2  # the lattice vector along which the electric fields act
    zero: float = 0.0  # Å; where their potential vanishes, above the mean of the atoms


class WtFilm(NamedTuple):
    """This holds what a ``wt.in`` says of the films of its crystal."""

    miller: tuple[int, ...] | None = None  # the normal points to WannierTools' top surface
    plane_card: str = "SURFACE"
    x_axis: tuple[float, ...] | None = None  # Cartesian, along the first vector of SURFACE
    cells: int | None = None
    fields: tuple[str, ...] = ()  # the settings that change the H of a film alone
    surface_field: tuple[float, ...] = ()  # in eV, along x, y and the normal
    surface_place: int = 2  # 1 for the bottom cell, 2 for the top one, 3 for all
    electric: tuple[ElectricField, ...] = ()

    def without_fields(self) -> WtFilm:
        return WtFilm(self.miller, self.plane_card, self.x_axis, self.cells)

    def without_electric_fields(self) -> WtFilm:
        return self._replace(
            fields=tuple(x for x in self.fields if x.endswith("_surf")), electric=()
        )


@dataclass(frozen=True, eq=False)
class WtIn:
    """This holds what a ``wt.in`` states, and None elsewhere. Positions are Cartesian, in Å."""

    hr_file: str
    lattice: Array | None
    symbols: tuple[str, ...]
    atoms_cart: Array
    relabelling: Array  # the matrix that they take if Direct and Cartesian were mixed up
    projectors: tuple[int, ...]  # the orbitals on each atom, not counting spin
    centres: Array | None
    num_occupied: int | None
    fermi_energy: float | None
    soc: bool | None
    package: str
    fields: tuple[str, ...]  # settings with which WannierTools changes H
    other_kind: str | None  # a setting that makes the file no plain Hamiltonian
    film: WtFilm = WtFilm()
    crystal_fields: WtFields = WtFields()
    unread: tuple[str, ...] = ()  # all else that may bear on the model or its films

    @property
    def occupied_in_file(self) -> int | None:
        """Count the occupied bands of ``_hr.dat``, which a Zeeman field may have doubled."""
        count = self.num_occupied
        if count and not self.soc and "Add_Zeeman_Field" in self.fields:
            return None if count % 2 else count // 2
        return count

    @property
    def has_paired_spinors(self) -> bool | None:
        """Say whether ``Package`` puts spin partners next to each other; None if it is unset."""
        return any(x in self.package for x in _PAIRING_PACKAGES) if self.package else None


def read_wt_in(path: PathName) -> WtIn:
    """Read a ``wt.in``. What only steers WannierTools' own calculations is passed over."""
    with open_text(path, _REMEDY) as file:
        cards = _Cards(file)
        unit, lattice = cards.lattice()
        symbols, atoms, relabelling = cards.atoms(unit, lattice)
        source, system = cards.namelists.first("TB_FILE"), cards.namelists.first("SYSTEM")
        electric, zeeman = _electric_fields(system), _zeeman_field(system)
        on_surface = {x: system.real(x) or 0.0 for x in ("Bx_surf", "By_surf", "Bz_surf")}
        place = system.count("Add_surf_zeeman_field") if any(on_surface.values()) else None
        if place not in (None, 1, 2, 3):
            line = system.settings["add_surf_zeeman_field"].line
            raise file.error("Add_surf_zeeman_field must be 1, 2 or 3", line)
        on_crystal = WtFields(zeeman, not system.count("SOC"))
        if (
            electric
            and lattice is not None
            and (axis := _axis_with_vacuum(lattice, atoms)) is not None
        ):
            zero = heights_in_a_slab(lattice, axis, atoms, atoms[cards.central(system, len(atoms))])
            on_crystal = on_crystal._replace(electric=electric, axis=axis, zero=float(zero.mean()))
        kinds = {
            "Is_Sparse_Hr = T": source.flag("Is_Sparse_Hr") or source.flag("Is_Sparse"),
            "Orthogonal_Basis = F": source.flag("Orthogonal_Basis") is False,
            "Particle = 'phonon'": "phonon" in source.word("Particle").lower(),
            "KPorTB = 'KP'": "kp" in source.word("KPorTB").lower(),
        }
        soc = system.count("SOC")
        return WtIn(
            hr_file=source.word("Hrfile") or _USUAL_HR_FILE,
            lattice=lattice,
            symbols=symbols,
            atoms_cart=atoms,
            relabelling=relabelling,
            projectors=cards.projectors(len(symbols)),
            centres=cards.centres(unit, lattice),
            num_occupied=system.count("NumOccupied") or None,
            fermi_energy=system.real("E_FERMI"),
            soc=None if soc is None else soc > 0,
            package=source.word("Package"),
            fields=("Add_Zeeman_Field",) * bool(zeeman)
            + tuple(str(x.keyword) for x in on_crystal.electric),
            crystal_fields=on_crystal,
            other_kind=next((setting for setting, on in kinds.items() if on), None),
            film=WtFilm(
                *cards.plane(lattice),
                system.count("NSLAB") or None,
                (*filter(on_surface.get, on_surface), *(str(x.keyword) for x in electric)),
                tuple(on_surface.values()),
                place or 2,
                electric,
            ),
            unread=tuple(cards.unread(source, system)),  # last, when all else has been read
        )


class _Cards:
    def __init__(self, file: TextFile) -> None:
        self.file = file
        lines: list[Line] = []
        for raw in file:
            if text := "".join(_CODE.findall(raw)[:1]).strip():
                lines.append((file.line_number, re.sub(r"\s", " ", text).replace("−", "-")))
        if not any(re.match(r"[&$][a-z]", text, re.IGNORECASE) for _, text in lines):
            raise file.error("there is no namelist such as &TB_FILE")
        self.namelists = Namelists(file, lines)
        self.lines = [(n, code) for n, text in lines if (code := text.partition("#")[0].strip())]
        self.cards_read: set[int] = set()  # the lines of their names

    def unread(self, source: Namelist, system: Namelist) -> Iterator[str]:
        """Name what bears on the model or its films, and has not been read."""
        parameters = self.namelists.first("PARAMETERS", is_strict=False).settings
        left = source.unread | system.unread
        left |= {name: parameters[name] for name in _PARAMETERS_OF_THE_MODEL if name in parameters}
        yield from (str(x) for name, x in left.items() if name not in _HARMLESS and not x.is_off)
        counted = source.settings | system.settings
        for setting in self.namelists.everywhere():
            name = setting.name.lower()
            if name in source.asked_for | system.asked_for and (
                name not in counted or counted[name].words != setting.words
            ):
                yield f"{setting} on line {setting.line}, which WannierTools passes over too"
        for number, text in self.lines:
            is_card = text.upper().startswith(_CARDS) and re.fullmatch(r"\w+", text)
            if is_card and number not in self.cards_read and "UNFOLD" not in text.upper():
                yield f"the card {text} on line {number}"

    def plane(
        self, lattice: Array | None
    ) -> tuple[tuple[int, ...] | None, str, tuple[float, ...] | None]:
        """Return the Miller indices of a film's plane, the card that gives them, and its x axis."""
        x_axis = None
        if lines := self._card(name := "SURFACE", least=2):
            rows = iter(lines)
            first, second = (self._record(rows, "a vector in the surface", 3) for _ in range(2))
            normal = np.cross(first, second) * (1 if lattice is None else np.linalg.det(lattice))
            if lattice is not None and normal.any():
                x_axis = tuple((first @ lattice / np.linalg.norm(first @ lattice)).tolist())
        elif lines := self._card(name := "MILLER_INDEX", 1) or self._card("MILLER_INDICES", 1):
            normal = np.array(self._record(iter(lines), "the Miller indices", 3))
        else:
            return None, "SURFACE", None
        if np.abs(normal).max() < 1e-6:
            raise self.file.error(f"{name} gives no plane")
        ratios = [Fraction(x).limit_denominator(100) for x in normal / np.abs(normal).max()]
        scale = math.lcm(*(x.denominator for x in ratios))
        return tuple(int(x * scale) for x in ratios), name, x_axis

    def lattice(self) -> tuple[float, Array | None]:
        if (lines := self._card("LATTICE", least=4)) is None:
            return 1.0, None
        self.file.line_number, name = lines[0]
        if "ang" not in name.lower() and "bohr" not in name.lower():
            raise self.file.error("expected the unit, Angstrom or Bohr")
        unit = BOHR if "bohr" in name.lower() else 1.0
        rest = iter(lines[1:])
        lattice = unit * np.array([self._record(rest, "a lattice vector", 3) for _ in range(3)])
        if abs(np.linalg.det(lattice)) < 1e-8:
            raise self.file.error("the lattice vectors are not independent")
        return unit, lattice

    def atoms(self, unit: float, lattice: Array | None) -> tuple[tuple[str, ...], Array, Array]:
        if lattice is None or (lines := self._card("ATOM_POSITIONS", least=3)) is None:
            return (), np.zeros((0, 3)), np.eye(3)
        (stated,) = self._record(iter(lines), "the number of atoms", 1)
        count = self.file.within_limit("atoms", stated)
        if len(lines) < 2 + count:
            raise self.file.error(f"the file ends before all {count} atoms", lines[-1][0])
        rest, symbols, rows = iter(lines[2:]), [], []
        for number, text in islice(rest, count):
            name, *others = re.split(r"\s*,\s*|\s+", text, maxsplit=1)
            symbols.append(name.strip("'\"").capitalize())
            rows.append(self._record(chain([(number, x) for x in others], rest), "an atom", 3))
        own, other = self._axes(lines[1], unit, lattice)
        return tuple(symbols), rows @ own, np.linalg.solve(own, other)

    def projectors(self, n_atoms: int) -> tuple[int, ...]:
        lines = self._card("PROJECTORS", least=1) or self._card("PROJECTOR", least=1)
        if not n_atoms or lines is None:
            return ()
        counts = self._record(iter(lines), "the number of projectors of each atom", n_atoms)
        are_whole = all(n.is_integer() and n >= 0 for n in counts)
        if not are_whole or sum(counts) > LIMITS["projections"]:
            raise self.file.error("the numbers of projectors must be small whole numbers")
        return tuple(map(int, counts))

    def centres(self, unit: float, lattice: Array | None) -> Array | None:
        lines = self._card("WANNIER_CENTRES", least=2) or self._card("WANNIER_CENTERS", least=2)
        if lattice is None or lines is None:
            return None
        rest = takewhile(lambda line: list_input(line[1], 1), lines[2:])
        starts = chain(lines[1:2], rest)
        rows = [self._record(chain([x], rest), "a Wannier centre", 3) for x in starts]
        return np.array(rows) @ self._axes(lines[0], unit, lattice)[0]

    def central(self, system: Namelist, n_atoms: int) -> list[int]:
        """Return the atoms, counted from 0, at whose mean an electric field has no potential."""
        system.asked_for.add(name := "center_atom_for_electric_field")
        lines = self._card("SELECTED_ATOMS", least=2) or self._card("SELECTEDATOMS", least=2)
        if (pair := system.settings.get(name)) and not pair.is_off:
            lines = [(pair.line, " ".join(pair.words))]
        elif lines:
            (n_groups,) = self._record(iter(lines), "the number of groups of atoms", 1)
            lines = lines[1 : 1 + self.file.within_limit("atoms", n_groups)]
        else:
            return list(range(n_atoms))
        with suppress(ValueError):
            if max(chosen := parse_ranges(" ".join(text for _, text in lines))) <= n_atoms:
                return [n - 1 for n in chosen]
        raise self.file.error(f"expected numbers of atoms from 1 to {n_atoms}", lines[0][0])

    def _card(self, name: str, least: int) -> list[Line] | None:
        """Return all lines after the card's name."""
        for place, (number, text) in enumerate(self.lines):
            if re.split(r"[\s,]", text)[0].upper() == name:
                if len(self.lines) <= place + least:
                    raise self.file.error(f"the file ends in the middle of {name}", number)
                self.cards_read.add(number)
                return self.lines[place + 1 :]
        return None

    def _axes(self, kind: Line, unit: float, lattice: Array) -> tuple[Array, Array]:
        """Return the axes of Direct and of Cartesian, with those that this line names first."""
        letter = kind[1].lstrip("'\"")[:1].upper()
        if letter not in ("C", "D"):
            raise self.file.error("expected Direct or Cartesian", kind[0])
        return (lattice, unit * np.eye(3)) if letter == "D" else (unit * np.eye(3), lattice)

    def _record(self, lines: Iterator[Line], what: str, count: int) -> list[float]:
        """Read ``count`` numbers over as many lines as they take, and skip the rest of the last."""
        joined = ""
        for number, text in lines:
            self.file.line_number, joined = number, f"{joined} {text}"
            # It is done if it has them all, or if a word stands in the way of any more.
            if len(list_input(joined, count)) == len(list_input(f"{joined} 0", count)):
                break
        return self.file.leading(joined, what, count)


def _axis_with_vacuum(lattice: Array, atoms: Array) -> int | None:
    """Return the last lattice vector that has room for an electric field, as WannierTools does."""
    levels = np.sort(atoms @ np.linalg.inv(lattice) % 1, axis=0)
    widest = np.diff(levels, axis=0, append=levels[:1] + 1).max(axis=0, initial=0)
    is_wide = widest * np.linalg.norm(lattice, axis=1) > _VACUUM_FOR_A_FIELD
    return max(np.flatnonzero(is_wide).tolist(), default=None)


def heights_in_a_slab(lattice: Array, axis: int, atoms: Array, points: Array) -> Array:
    """Return how far the points lie above the mean of the atoms, in Å along a lattice vector."""
    normal = np.linalg.inv(lattice)[:, axis]
    levels = np.sort(atoms @ normal % 1)
    spaces = np.diff(levels, append=levels[0] + 1)
    cut = (levels + spaces / 2)[spaces.argmax()]
    middle = ((levels - cut) % 1).mean()
    return np.linalg.norm(lattice[axis]) * ((points @ normal - cut) % 1 - middle)


def _electric_fields(system: Namelist) -> tuple[ElectricField, ...]:
    return tuple(ElectricField(x, name) for name in _ELECTRIC_FIELDS if (x := system.real(name)))


def _zeeman_field(system: Namelist) -> tuple[float, ...]:
    """Return half of the splitting, along B. Without a B, WannierTools takes 1 T along z."""
    if not system.flag("Add_Zeeman_Field"):
        return ()
    field = np.array([system.real(x) or 0.0 for x in ("Bx", "By", "Bz")])
    size, polar, azimuth = (system.real(x) for x in ("Bmagnitude", "Btheta", "Bphi"))
    if size or not field.any():
        a, b = np.radians([polar or 0, azimuth or 0])
        field = (size or 1) * np.array([np.sin(a) * np.cos(b), np.sin(a) * np.sin(b), np.cos(a)])
    factor, size = system.real("Effective_gfactor"), float(np.linalg.norm(field))
    in_tesla = (2 if factor is None else factor) * _BOHR_MAGNETON * size
    splitting = system.real("Zeeman_energy_in_eV") or in_tesla
    return tuple((splitting / 2 * field / size).tolist())
