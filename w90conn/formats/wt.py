"""``wt.in``: the input of WannierTools, which describes the ``_hr.dat`` beside it."""

from __future__ import annotations

import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import redirect_stdout
from dataclasses import dataclass
from itertools import chain, islice, takewhile
from typing import Any

import numpy as np

from w90conn.arrays import Array
from w90conn.formats.fortran import list_input
from w90conn.formats.text import LIMITS, PathName, TextFile, open_text
from w90conn.formats.win_entries import BOHR, Line

_REMEDY = "correct that line"
_USUAL_HR_FILE = "wannier90_hr.dat"
_CODE = re.compile(r"""(?:'[^']*'|"[^"]*"|[^!#])*""")  # a line up to its comment
# A namelist runs to its slash, to &end, or at a pinch to the next namelist.
_BODY = r"""((?:'[^'\n]*'|"[^"\n]*"|[^/&$])*)"""
_HUGE = re.compile(r"\d{5,}\s*[*:)]")  # a repeat count or an index that would fill the memory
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

    @property
    def occupied_in_file(self) -> int | None:
        """A Zeeman field doubles the bands of a model without spin, and then those are counted."""
        count = self.num_occupied
        if count and not self.soc and "Add_Zeeman_Field" in self.fields:
            return None if count % 2 else count // 2
        return count

    @property
    def has_paired_spinors(self) -> bool | None:
        """Whether ``Package`` says that partners are next to each other; None if it is unset."""
        name = self.package.lower()
        return name.startswith(("qe", "quantum", "pwscf", "vasp6")) if name else None


def read_wt_in(path: PathName) -> WtIn:
    """Cards and settings that do not describe the model are passed over."""
    with open_text(path, _REMEDY) as file:
        cards = _Cards(file)
        unit, lattice = cards.lattice()
        symbols, atoms = cards.atoms(unit, lattice)
        source, system = cards.namelist("TB_FILE"), cards.namelist("SYSTEM")
        fields = [x for x in _ELECTRIC_FIELDS if system.real(x) and _has_vacuum(lattice, atoms)]
        kinds = {
            "Is_Sparse_Hr = T": source.flag("Is_Sparse_Hr") or source.flag("Is_Sparse"),
            "Orthogonal_Basis = F": source.flag("Orthogonal_Basis") is False,
            "Particle = 'phonon'": "phonon" in source.word("Particle").lower(),
        }
        count, soc = system.real("NumOccupied"), system.real("SOC")
        return WtIn(
            hr_file=source.word("Hrfile") or _USUAL_HR_FILE,
            lattice=lattice,
            symbols=symbols,
            atoms_cart=atoms,
            projectors=cards.projectors(len(symbols)),
            centres=cards.centres(unit, lattice),
            num_occupied=int(count) if count and count > 0 else None,
            fermi_energy=system.real("E_FERMI"),
            soc=None if soc is None else soc > 0,
            package=source.word("Package"),
            fields=("Add_Zeeman_Field",) * bool(system.flag("Add_Zeeman_Field")) + tuple(fields),
            other_kind=next((setting for setting, on in kinds.items() if on), None),
        )


def hr_file_of(path: PathName) -> str:
    """The name of the Hamiltonian that a ``wt.in`` is for, whatever else it holds."""
    with open_text(path, _REMEDY) as file:
        return _Cards(file).namelist("TB_FILE").word("Hrfile") or _USUAL_HR_FILE


def _has_vacuum(lattice: Array | None, atoms: Array) -> bool:
    if lattice is None or not len(atoms):
        return True
    levels = np.sort(atoms @ np.linalg.inv(lattice) % 1, axis=0)
    widest = np.diff(levels, axis=0, append=levels[:1] + 1).max(axis=0)
    return bool((widest * np.linalg.norm(lattice, axis=1)).max() > _VACUUM_FOR_A_FIELD)


class _Namelist:
    """The settings of one, with names in any case."""

    def __init__(self, file: TextFile, values: Mapping[str, Any], lines: list[Line]) -> None:
        self.file, self.values, self.lines = file, values, lines

    def word(self, name: str) -> str:
        return str(self._value(name, object, "one word") or "").strip()

    def real(self, name: str) -> float | None:
        value = self._value(name, int | float, "one number")
        return None if value is None else self.file.leading(repr(float(value)), name, 1)[0]

    def flag(self, name: str) -> bool | None:
        return self._value(name, bool, "T or F")  # type: ignore[no-any-return]

    def _value(self, name: str, kind: Any, what: str) -> Any:
        value, pattern = self.values.get(name.lower()), re.compile(rf"\b{name}\b", re.IGNORECASE)
        self.file.line_number = next((n for n, text in self.lines if pattern.search(text)), 1)
        if value is not None and (isinstance(value, list | dict) or not isinstance(value, kind)):
            raise self.file.error(f"expected {what} for {name}, found {str(value)[:40]}")
        return value


class _Cards:
    def __init__(self, file: TextFile) -> None:
        self.file = file
        self.lines: list[Line] = []
        for raw in file:
            if text := "".join(_CODE.findall(raw)[:1]).strip():
                self.lines.append((file.line_number, re.sub(r"\s", " ", text).replace("−", "-")))
        if not any(re.match(r"[&$][a-z]", text, re.IGNORECASE) for _, text in self.lines):
            raise file.error("there is no namelist such as &TB_FILE")

    def namelist(self, name: str) -> _Namelist:
        """As in Fortran, only the first of that name counts, and no text outside it."""
        import f90nml

        text = "\n".join(text for _, text in self.lines)
        found = re.search(rf"[&$]{name}\b{_BODY}", text, re.IGNORECASE)
        if found is None:
            return _Namelist(self.file, {}, [])
        lines = self.lines[text.count("\n", 0, found.start()) :]
        try:
            if _HUGE.search(re.sub(r"'.*?'|\".*?\"", "", found[1])):
                raise ValueError
            with warnings.catch_warnings(action="ignore"), redirect_stdout(None):
                return _Namelist(self.file, f90nml.reads(f"&x {found[1]}\n/")["x"], lines)
        except Exception:  # its parser raises whatever it happens to meet
            raise self.file.error(f"&{name} is no valid namelist", lines[0][0]) from None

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

    def atoms(self, unit: float, lattice: Array | None) -> tuple[tuple[str, ...], Array]:
        if lattice is None or (lines := self._card("ATOM_POSITIONS", least=3)) is None:
            return (), np.zeros((0, 3))
        count = self.file.within_limit(
            "atoms", self._record(iter(lines), "the number of atoms", 1)[0]
        )
        if len(lines) < 2 + count:
            raise self.file.error(f"the file ends before all {count} atoms", lines[-1][0])
        rest, symbols, rows = iter(lines[2:]), [], []
        for number, text in islice(rest, count):
            name, *others = re.split(r"\s*,\s*|\s+", text, maxsplit=1)
            symbols.append(name.strip("'\"").capitalize())
            rows.append(self._record(chain([(number, x) for x in others], rest), "an atom", 3))
        return tuple(symbols), self._cartesian(np.array(rows), lines[1], unit, lattice)

    def projectors(self, n_atoms: int) -> tuple[int, ...]:
        lines = self._card("PROJECTORS", least=1) or self._card("PROJECTOR", least=1)
        if not n_atoms or lines is None:
            return ()
        counts = self._record(iter(lines), "the number of projectors of each atom", n_atoms)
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
        rest = takewhile(lambda line: list_input(line[1], 1), lines[2:])
        rows = [
            self._record(chain([x], rest), "a Wannier centre", 3) for x in chain(lines[1:2], rest)
        ]
        return self._cartesian(np.array(rows), lines[0], unit, lattice)

    def _card(self, name: str, least: int) -> list[Line] | None:
        """All lines after the card's name."""
        for place, (number, text) in enumerate(self.lines):
            if re.split(r"[\s,]", text)[0].upper() == name:
                if len(self.lines) <= place + least:
                    raise self.file.error(f"the file ends in the middle of {name}", number)
                return self.lines[place + 1 :]
        return None

    def _cartesian(self, rows: Array, kind: Line, unit: float, lattice: Array) -> Array:
        letter = kind[1].lstrip("'\"")[:1].upper()
        if letter not in ("C", "D"):
            raise self.file.error("expected Direct or Cartesian", kind[0])
        return rows @ lattice if letter == "D" else rows * unit

    def _record(self, lines: Iterator[Line], what: str, count: int) -> list[float]:
        """As list input: it goes on over lines until it has its numbers, and skips the rest."""
        joined = ""
        for number, text in lines:
            self.file.line_number, joined = number, f"{joined} {text}"
            # It is done if it has them all, or if a word stands in the way of any more.
            if len(list_input(joined, count)) == len(list_input(f"{joined} 0", count)):
                break
        return self.file.leading(joined, what, count)
