"""The refusals of a run whose model does not stand for its crystal."""

from __future__ import annotations

import math

from w90conn.errors import UndefinedError
from w90conn.runs.inferred import Smoothness
from w90conn.runs.run import Run


def require_unsplit_gap(run: Run, gap: float) -> None:
    """Stop if a Zeeman field on a model without spin, which only shifts bands, closes the gap."""
    stated = run.stated_fields
    if stated.doubles_the_bands and (splitting := 2 * math.hypot(*stated.zeeman)) >= max(gap, 1e-9):
        raise UndefinedError(
            f"{run.name}: wt.in's Add_Zeeman_Field splits the two spins by {splitting:.3g} eV, "
            "which closes the gap between them; give --no-fields for the bands of one spin",
            "gap-closes",
        )


def require_smooth(run: Run, smoothness: Smoothness | None, n_occupied: int) -> None:
    if smoothness is None or smoothness.is_smooth:
        return
    if n_occupied < run.model.n_wann:
        cause, remedy = "so interpolation fails", "better projections or a finer mesh"
    else:
        cause = "and the run has no empty bands, so the crystal may be topological"
        remedy = "the empty bands above the gap"
    raise UndefinedError(
        f"{run.name}: the Wannier gauge is singular on the occupied bands ({smoothness.evidence}), "
        f"{cause}. Run Wannier90 again with {remedy}; or take the indices from the .mmn, .eig and "
        ".chk files, with 'w90conn topology'",
        "singular-wannier-gauge",
    )
