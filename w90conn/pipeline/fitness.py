"""What a model can say of its crystal if it has no spin, or no empty bands."""

from __future__ import annotations

from w90conn.errors import InputError
from w90conn.model.fields import is_point_like
from w90conn.pipeline.problem import Problem
from w90conn.runs.inferred import AB_INITIO, DEGENERATE, ONE_CHANNEL


def require_more_than_centres(problem: Problem, n_occupied: int) -> None:
    """Refuse point-like orbitals that are all filled: they have θ = 0, whatever the crystal has."""
    run, spin = problem.run, problem.run.spin
    has_fields = problem.settings.needs_a_film or (run.changes and run.changes.has_fields)
    if has_fields and n_occupied == run.model.n_wann and not run.is_exact:
        raise InputError(
            f"{run.name}: has no empty bands, so a field cannot change its occupied states; run "
            "Wannier90 with the empty bands above the gap",
            "no-empty-bands",
        )
    if n_occupied < run.model.n_wann or not (
        run.positions == "centres" or is_point_like(run.model)
    ):
        return
    if spin.value == ONE_CHANNEL or (
        spin.value == DEGENERATE and (spin.source == "--spin" or is_spinless(problem))
    ):
        return
    nothing = (
        "with no empty bands and only the Wannier centres, an ab initio run holds nothing on θ"
    )
    if run.kind.value != AB_INITIO:
        run.kind.settled(run.name, context=f"The second is no use: {nothing}.")
        return
    hint = "; if it has no spin and no magnetic order, θ is 0: give --spin degenerate"
    raise InputError(
        f"{run.name}: {nothing} or any index, and the crystal may be topological. Run Wannier90 "
        "with the empty bands above the gap, or keep the .mmn, .eig and .chk files"
        + hint
        * run.spin.may_be(DEGENERATE),
        "no-empty-bands",
    )


def is_spinless(problem: Problem) -> bool:
    """Tell whether time reversal holds with T² = 1, which forces θ and all Chern numbers to 0.

    With no empty bands H may have that symmetry by accident, so then the files must say it too.
    """
    group, run = problem.group, problem.run
    if group is None or not group.has_time_reversal or group.has_kramers_pairs:
        return False
    is_stated = run.kind.value == AB_INITIO and run.spin.value in (DEGENERATE, ONE_CHANNEL)
    return is_stated or problem.n_occupied < run.model.n_wann or run.is_exact
