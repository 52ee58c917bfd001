"""The refusals of a run whose model does not stand for its crystal."""

from __future__ import annotations

from w90conn.errors import InputError, UndefinedError
from w90conn.runs.facts.smoothness import Smoothness
from w90conn.runs.run import Run


def refuse_fields(run: Run, fields: tuple[str, ...]) -> None:
    """Stop where WannierTools would add a field, since the answer can depend on it."""
    if fields and run.seed:
        raise InputError(
            f"{run.seed.files['wt']}: sets {' and '.join(fields)}, with which WannierTools changes "
            "H, and w90conn cannot add that field; give --no-fields to go on without it",
            "unsupported-run",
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
