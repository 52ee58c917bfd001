"""``wt.in``: the input of WannierTools, which describes the ``_hr.dat`` beside it."""

from __future__ import annotations

import re
from dataclasses import dataclass

import numpy as np

from w90conn.arrays import Array
from w90conn.formats.fortran import list_input
from w90conn.formats.text import LIMITS, PathName, TextFile, open_text
from w90conn.formats.win_entries import BOHR, Line

_REMEDY = "correct that line"
_CODE = re.compile(r"""(?:'[^']*'|"[^"]*"|[^!#])*""")  # a line up to its comment
_ASSIGNMENT = re.compile(r"""([a-z]\w*)\s*=\s*(?:'([^']*)'|"([^"]*)"|([^\s,=]+))""", re.IGNORECASE)
_ELECTRIC_FIELDS = ("Electric_field_in_eVpA", "Symmetrical_Electric_field_in_eVpA")
_VACUUM_FOR_A_FIELD = 9.0  # Å along a lattice vector; without it WannierTools applies no such field


@dataclass(frozen=True, eq=False)
class WtIn:
    """Positions are Cartesian, in Å; None where the file is silent."""

    hr_file: str
    lattice: Array | None
    symbols: tuple[str, ...]
    atoms_cart: Array
    projectors: tuple[int, ...]  # the orbitals on each atom, not counting spin
    centres: Array | None
    num_occupied: int | None
    fermi_energy: float | None
    soc: bool | None
    package: str
    fields: tuple[str, ...]  # settings with which WannierTools changes H
    other_kind: str | None  # a setting that makes the file no plain Hamiltonian


def read_wt_in(path: PathName) -> WtIn:
    """Cards and settings that do not describe the model are passed over."""
    with open_text(path, _REMEDY) as file:
        cards = _Cards(file)
        unit, lattice = cards.lattice()
        symbols, atoms = cards.atoms(unit, lattice)
        fields = [x for x in _ELECTRIC_FIELDS if cards.real(x) and _has_vacuum(lattice, atoms)]
        kinds = {
            "Is_Sparse_Hr = T": cards.flag("Is_Sparse_Hr"),
            "Orthogonal_Basis = F": cards.flag("Orthogonal_Basis") is False,
            "Particle = 'phonon'": "phonon" in cards.word("Particle").lower(),
        }
        count, soc = cards.real("NumOccupied"), cards.real("SOC")
        return WtIn(
            hr_file=cards.hr_file(),
            lattice=lattice,
            symbols=symbols,
            atoms_cart=atoms,
            projectors=cards.projectors(len(symbols)),
            centres=cards.centres(unit, lattice),
            num_occupied=int(count) if count and count > 0 else None,
            fermi_energy=cards.real("E_FERMI"),
            soc=None if soc is None else soc > 0,
            package=cards.word("Package"),
            fields=("Add_Zeeman_Field",) * bool(cards.flag("Add_Zeeman_Field")) + tuple(fields),
            other_kind=next((setting for setting, on in kinds.items() if on), None),
        )


def hr_file_of(path: PathName) -> str:
    """The name of the Hamiltonian that a ``wt.in`` is for, whatever else it holds."""
    with open_text(path, _REMEDY) as file:
        return _Cards(file).hr_file()


def _has_vacuum(lattice: Array | None, atoms: Array) -> bool:
    if lattice is None or not len(atoms):
        return True
    levels = np.sort(atoms @ np.linalg.inv(lattice) % 1, axis=0)
    widest = np.diff(levels, axis=0, append=levels[:1] + 1).max(axis=0)
    return bool((widest * np.linalg.norm(lattice, axis=1)).max() > _VACUUM_FOR_A_FIELD)


class _Cards:
    def __init__(self, file: TextFile) -> None:
        self.file = file
        self.lines: list[Line] = []
        self.settings: dict[str, Line] = {}  # of the namelists, where the last value counts
        for raw in file:
            if text := "".join(_CODE.findall(raw)[:1]).strip():
                self.lines.append((file.line_number, text))
                for name, *spellings in _ASSIGNMENT.findall(text):
                    self.settings[name.lower()] = file.line_number, "".join(spellings).strip()
        if not self.settings:
            raise file.error("there is no namelist such as &TB_FILE")

    def word(self, name: str) -> str:
        self.file.line_number, text = self.settings.get(name.lower(), (self.file.line_number, ""))
        return text

    def hr_file(self) -> str:
        return self.word("Hrfile") or "wannier90_hr.dat"

    def real(self, name: str) -> float | None:
        return self.file.leading(text, name, 1)[0] if (text := self.word(name)) else None

    def flag(self, name: str) -> bool | None:
        return text.lower().lstrip(".").startswith("t") if (text := self.word(name)) else None

    def lattice(self) -> tuple[float, Array | None]:
        if (lines := self._card("LATTICE", least=4)) is None:
            return 1.0, None
        self.file.line_number, name = lines[0]
        if "ang" not in name.lower() and "bohr" not in name.lower():
            raise self.file.error("expected the unit, Angstrom or Bohr")
        unit = BOHR if "bohr" in name.lower() else 1.0
        lattice = unit * np.array([self._numbers(x, "a lattice vector", 3) for x in lines[1:4]])
        if abs(np.linalg.det(lattice)) < 1e-8:
            raise self.file.error("the lattice vectors are not independent")
        return unit, lattice

    def atoms(self, unit: float, lattice: Array | None) -> tuple[tuple[str, ...], Array]:
        if lattice is None or (lines := self._card("ATOM_POSITIONS", least=3)) is None:
            return (), np.zeros((0, 3))
        count = self.file.within_limit(
            "atoms", self._numbers(lines[0], "the number of atoms", 1)[0]
        )
        if len(lines) < 2 + count:
            raise self.file.error(f"the file ends before all {count} atoms", lines[-1][0])
        split = [(n, [*text.split(maxsplit=1), ""]) for n, text in lines[2 : 2 + count]]
        rows = np.array([self._numbers((n, words[1]), "an atom", 3) for n, words in split])
        symbols = tuple(words[0].strip("'\"").capitalize() for _, words in split)
        return symbols, self._cartesian(rows, lines[1], unit, lattice)

    def projectors(self, n_atoms: int) -> tuple[int, ...]:
        if not n_atoms or (lines := self._card("PROJECTORS", least=1)) is None:
            return ()
        # As list input, the counts may go on over several lines.
        joined = lines[0][0], " ".join(text for _, text in lines[:n_atoms])
        counts = self._numbers(joined, "the number of projectors of each atom", n_atoms)
        if (
            not all(n.is_integer() and n >= 0 for n in counts)
            or sum(counts) > LIMITS["projections"]
        ):
            raise self.file.error("the numbers of projectors must be small whole numbers")
        return tuple(map(int, counts))

    def centres(self, unit: float, lattice: Array | None) -> Array | None:
        lines = self._card("WANNIER_CENTRES", least=2) or self._card("WANNIER_CENTERS", least=2)
        if lattice is None or lines is None:
            return None
        rows = [self._numbers(lines[1], "a Wannier centre", 3)]
        for line in lines[2:]:
            if not list_input(line[1], 1):
                break
            rows.append(self._numbers(line, "a Wannier centre", 3))
        return self._cartesian(np.array(rows), lines[0], unit, lattice)

    def _card(self, name: str, least: int) -> list[Line] | None:
        """All lines after the card's name."""
        for place, (number, text) in enumerate(self.lines):
            if text.split()[0].upper() == name:
                if len(self.lines) <= place + least:
                    raise self.file.error(f"the file ends in the middle of {name}", number)
                return self.lines[place + 1 :]
        return None

    def _cartesian(self, rows: Array, kind: Line, unit: float, lattice: Array) -> Array:
        letter = kind[1].lstrip("'\"")[:1].upper()
        if letter not in ("C", "D"):
            raise self.file.error("expected Direct or Cartesian", kind[0])
        return rows @ lattice if letter == "D" else rows * unit

    def _numbers(self, line: Line, what: str, count: int) -> list[float]:
        self.file.line_number = line[0]
        return self.file.leading(line[1], what, count)
