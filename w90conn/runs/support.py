"""Whether the model of a run stands for the crystal, once its occupied bands are known."""

from __future__ import annotations

import numpy as np

from w90conn.errors import InputError, UndefinedError
from w90conn.model.fields import is_point_like
from w90conn.model.symmetry import has_even_bands, has_kramers_pairs, is_real
from w90conn.runs.facts.kind import AB_INITIO
from w90conn.runs.facts.smoothness import Smoothness
from w90conn.runs.facts.spin import DEGENERATE, ONE_CHANNEL
from w90conn.runs.run import Run


def refuse_fields(run: Run, fields: tuple[str, ...]) -> None:
    """Stop where WannierTools would add a field, since the answer can depend on it."""
    if fields and run.seed:
        raise InputError(
            f"{run.seed.files['wt']}: sets {' and '.join(fields)}, with which WannierTools changes "
            "H, and w90conn cannot add that field; give --no-fields to go on without it",
            "unsupported-run",
        )


def has_time_reversal_without_spin(run: Run) -> bool:
    """Tell whether this is an ab initio run without spinors, whose θ and Chern numbers are 0.

    That rests on a keyword that is absent, so the bands on the ab initio mesh must bear it out.
    """
    if run.kind.value != AB_INITIO or run.spin.value not in (DEGENERATE, ONE_CHANNEL):
        return False
    points = None if run.mesh is None else np.argwhere(np.ones(run.mesh)) / run.mesh
    return has_even_bands(run.model, points) and not has_kramers_pairs(run.model)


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


def require_more_than_centres(run: Run, n_occupied: int) -> None:
    """Refuse point-like orbitals that are all filled: they have θ = 0, whatever the crystal has."""
    if n_occupied < run.model.n_wann or not is_point_like(run.model) or _must_be_trivial(run):
        return
    nothing = (
        "with no empty bands and only the Wannier centres, an ab initio run holds nothing on θ"
    )
    if run.kind.value != AB_INITIO:
        run.kind.settled(run.name, context=f"The second is no use: {nothing}.")
        return
    spin = "; if it has no spin and no magnetic order, θ is 0: give --spin degenerate"
    raise InputError(
        f"{run.name}: {nothing} or any index, and the crystal may be topological. Run Wannier90 "
        "with the empty bands above the gap, or keep the .mmn, .eig and .chk files"
        + spin
        * run.spin.may_be(DEGENERATE),
        "no-empty-bands",
    )


def _must_be_trivial(run: Run) -> bool:
    """Tell whether time reversal without spin forces θ = 0 and zero Chern numbers.

    Where that rests only on a keyword that is absent, H must bear it out.
    """
    if run.spin.value == ONE_CHANNEL or (run.spin.value, run.spin.source) == (DEGENERATE, "--spin"):
        return True
    return run.spin.value == DEGENERATE and is_real(run.model) and not has_kramers_pairs(run.model)
