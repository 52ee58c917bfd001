"""Physical constants, and the branch on which angles are given."""

from __future__ import annotations

import math

ELEMENTARY_CHARGE = 1.602176634e-19  # C
_FINE_STRUCTURE, _SPEED_OF_LIGHT = 7.2973525643e-3, 299792458.0  # CODATA 2022

# The magnetoelectric coefficient μ₀ θ e² / (2π h), in ps/m per radian of θ.
PS_PER_M = _FINE_STRUCTURE / (math.pi * _SPEED_OF_LIGHT) * 1e12
# From e/Å² to C/m².
C_PER_M2 = ELEMENTARY_CHARGE * 1e20


def principal(angle: float) -> float:
    """Into [−π/2, 3π/2), so that neither 0 nor π lies on the cut."""
    return float(angle - 2 * math.pi * math.floor(angle / (2 * math.pi) + 0.25))
