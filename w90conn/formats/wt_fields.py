"""The fields that the namelist ``&SYSTEM`` of a ``wt.in`` puts on a crystal or on its films."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from w90conn.arrays import Array
from w90conn.formats.namelist import Namelist
from w90conn.formats.win_entries import BOHR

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


def axis_with_vacuum(lattice: Array, atoms: Array) -> int | None:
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


def electric_fields(system: Namelist) -> tuple[ElectricField, ...]:
    return tuple(ElectricField(x, name) for name in _ELECTRIC_FIELDS if (x := system.real(name)))


def zeeman_field(system: Namelist) -> tuple[float, ...]:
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
