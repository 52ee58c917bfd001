"""The fields that the namelist ``&SYSTEM`` of a ``wt.in`` puts on a crystal or on its films."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from w90conn.arrays import Array
from w90conn.formats.namelist import Namelist

_ELECTRIC_FIELDS = "Electric_field_in_eVpA", "Symmetrical_Electric_field_in_eVpA"
_BOHR_MAGNETON = 5.7883818060e-5  # eV/T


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


def electric_fields(system: Namelist) -> tuple[ElectricField, ...]:
    return tuple(ElectricField(x, name) for name in _ELECTRIC_FIELDS if (x := system.real(name)))


def zeeman_field(system: Namelist) -> tuple[float, ...]:
    """Return half of the splitting, along B. Without a B, WannierTools takes 1 T along z."""
    if not system.flag("Add_Zeeman_Field"):
        return ()
    field = np.array([system.real(x) or 0.0 for x in ("Bx", "By", "Bz")])
    size, polar, azimuth = (system.real(x) for x in ("Bmagnitude", "Btheta", "Bphi"))
    if size or polar is not None or azimuth is not None:
        a, b = np.radians([polar or 0, azimuth or 0])
        field = (size or 1) * np.array([np.sin(a) * np.cos(b), np.sin(a) * np.sin(b), np.cos(a)])
    field = field if field.any() else np.array([0, 0, 1.0])
    factor, size = system.real("Effective_gfactor"), float(np.linalg.norm(field))
    splitting = system.real("Zeeman_energy_in_eV") or (factor or 2) * _BOHR_MAGNETON * size
    return tuple((splitting / 2 * field / size).tolist())
