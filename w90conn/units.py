"""Define the physical constants, and the branch on which angles are given."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

ELEMENTARY_CHARGE = 1.602176634e-19  # C
_FINE_STRUCTURE, _SPEED_OF_LIGHT = 7.2973525643e-3, 299792458.0  # CODATA 2022

# The magnetoelectric coefficient μ₀ θ e² / (2π h), in ps/m per radian of θ.
PS_PER_M = _FINE_STRUCTURE / (math.pi * _SPEED_OF_LIGHT) * 1e12
MICROSIEMENS = 1e6 * ELEMENTARY_CHARGE**2 / 6.62607015e-34  # e²/h
# From e/Å² to C/m².
C_PER_M2 = ELEMENTARY_CHARGE * 1e20


def wrap(phase: Any) -> Any:
    """Bring a phase into [−π, π)."""
    return (phase + np.pi) % (2 * np.pi) - np.pi


def wrap_reduced(coordinates: Any) -> Any:
    """Bring reduced coordinates into [−½, ½)."""
    return (coordinates + 0.5) % 1 - 0.5


def principal(angle: float, dimensions: int = 3) -> float:
    """Bring θ into [−π/2, 3π/2), so that neither 0 nor π lies on the cut.

    A structure in vacuum has one θ, which is not defined only modulo 2π.
    """
    if dimensions < 3:
        return float(angle)
    return float(angle - 2 * math.pi * math.floor(angle / (2 * math.pi) + 0.25))


def theta_difference(first: Any, second: Any, dimensions: int) -> float:
    """Subtract two values of θ, modulo 2π only for a bulk crystal."""
    return float(wrap(first - second) if dimensions == 3 else first - second)


def nearest_quantised(theta: float, dimensions: int) -> tuple[str, float]:
    """Return the nearest value that a symmetry can force, "0" or "pi", and the distance from it."""
    theta = principal(theta, dimensions)
    is_pi = dimensions == 3 and theta >= math.pi / 2
    return ("pi", abs(theta - math.pi)) if is_pi else ("0", abs(theta))


def in_mev(energy: float) -> str:
    """Write an energy that is given in eV as a number of meV, with two significant digits."""
    return f"{float(f'{1e3 * energy:.2g}'):g}"
