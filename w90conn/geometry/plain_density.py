"""The density of ``density.py``, written as the formulas read.

It is several times slower, so only the tests use it. They hold the two equal at every k-point.
Equation numbers are those of Cole and Vanderbilt's paper.
"""

from __future__ import annotations

import numpy as np

from w90conn.arrays import Array
from w90conn.geometry.connection import chern_simons_form, project, solve_bands
from w90conn.model.fields import Fields, TrialFields


def plain_chern_simons_density(fields: Fields, trial: TrialFields) -> Array:
    """The three-form of Eq. (49) in the frame of the projected trial orbitals, Eq. (5).

    That frame is not orthonormal. Its connection is i O⁻¹⟨φ|∂φ⟩ = S⁻¹ Y by Eqs. (8) and (30).
    Written between the eigenstates, as the curvature is, it becomes Y S⁻¹.
    """
    bands = solve_bands(fields, n_occupied=trial.value.shape[-1])
    gauge = project(fields, bands, trial)
    y = gauge.trial_position - bands.interband @ gauge.overlap_empty[:, None]
    connection = y @ np.linalg.inv(gauge.overlap)[:, None]
    return chern_simons_form(connection, bands.curvature)
