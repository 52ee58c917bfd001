"""The magnetic space group of a crystal, and what it says of the occupied bands."""

from __future__ import annotations

from typing import TypedDict, Unpack

import numpy as np

from w90conn.arrays import INVARIANT_POINTS, Array
from w90conn.errors import W90ConnError
from w90conn.model.group.decide import Group
from w90conn.model.group.names import names_of
from w90conn.options import Options, shows_options
from w90conn.pipeline.asymmetry import judge_group
from w90conn.pipeline.bands import (
    FilledBands,
    fill_bands,
    require_more_than_centres,
    require_smooth,
    spectrum_of,
    with_filling_if_any,
)
from w90conn.pipeline.evidence import provenance
from w90conn.pipeline.gap import Insulator, find_gap, gap_is_in_doubt, rotations_of
from w90conn.pipeline.job import Context, run_task
from w90conn.pipeline.load import load
from w90conn.pipeline.symmetry import fit_group, require_group, symmetry_fact
from w90conn.results.base import Result, assemble, quantity, record
from w90conn.runs.load import Subject
from w90conn.runs.run import Run
from w90conn.symmetry.forced import alpha_form, alpha_projector, forced_theta, require_agreement
from w90conn.symmetry.indices import MirrorChern, find_parities, mirror_chern_numbers
from w90conn.zone.planes import user_chern_numbers


class ListedOperation(TypedDict):
    """The map x → rotation · x + translation of reduced coordinates, and how well it holds."""

    name: str
    rotation: list[list[int]]
    translation: list[float]
    time_reversal: bool
    misfit_mev: float  # the root of the summed squares of what it changes in one function's terms
    energy_change_mev: float  # the largest, on the ab initio mesh if there is one


@record
class Indicators:
    """What the symmetry says of the occupied bands."""

    theta_by_symmetry: float | None = quantity("rad")  # 0 or π, if a symmetry forces that
    theta_fixed_by: str | None = None
    # To first order, by what breaks a symmetry that would force θ, if the model's error is less.
    theta_moved_by: float | None = quantity("rad")
    parities: Array | None = quantity()  # the number of odd occupied states at each k-point
    parity_kpoints: Array | None = quantity("reduced")
    inversion_centre: Array | None = quantity("reduced")
    z4: int | None = quantity()
    weak_indices: Array | None = quantity()  # of the odd Kramers pairs, or else the odd states
    mirror_chern: list[MirrorChern] | None = quantity()


@record
class SymmetryResult(Indicators, Result):
    """The operations that hold, in the model's own cell, and what follows from them.

    Nothing is claimed from ``doubtful_operations``. If some indicators are missing for another
    reason than the group, ``no_indicators`` gives it.
    """

    command = "symmetry"
    _headline = "magnetic_group", "n_operations", "theta_by_symmetry"

    space_group: str | None = None  # of the operations, with time reversal taken out of them
    magnetic_group: str | None = None  # in the setting of Belov, Neronova and Smirnova
    bns_number: str | None = None
    no_name: str | None = None  # why the magnetic group has none
    n_operations: int = 1
    operations: list[ListedOperation] = quantity()
    doubtful_operations: list[ListedOperation] = quantity()
    doubt: str | None = None  # the flags that settle them
    has_inversion: bool = False
    has_time_reversal: bool = False  # alone, with no translation
    reverses_theta: bool = False  # whether an operation does so well enough that θ is 0 or π
    alpha_form: tuple[str, ...] = ()  # the nine elements, row by row, besides a θ of π
    no_indicators: str | None = None


@shows_options
def compute_symmetry(subject: Subject, **options: Unpack[Options]) -> SymmetryResult:
    """Find the magnetic space group of a run or a :class:`Model` from its hoppings.

    No orbital needs a name. For each operation that the sites allow, the unitary matrix with which
    it acts on the functions is fitted to H(R).

    Returns
    -------
    SymmetryResult
        The group, also for a metal. For an insulator there are the parities, Z₄, the mirror Chern
        numbers, and the θ that the group forces.
    """

    def work(context: Context) -> SymmetryResult:
        run = load(context, subject)
        fitted = require_group(run, fit_group(run, context.settings))
        run.centres.settled(run.name, lambda rival: rival is not None)
        run, group, found, reason = _with_indicators(context, run, fitted)
        fact = symmetry_fact(group, context.settings)
        origin = provenance(context, run, fact)
        names = names_of(group)
        is_placed = run.has_listed_centres or bool(found and found.theta_fixed_by)
        return assemble(
            SymmetryResult,
            [origin, found],
            space_group=names.space_group,
            magnetic_group=names.magnetic_group,
            no_name=names.reason,
            bns_number=names.bns_number,
            n_operations=len(group.members),
            operations=_listed(group, group.members),
            doubtful_operations=_listed(group, group.doubtful),
            doubt=fact.question.flags if fact.rivals else None,
            has_inversion=group.first(lambda x: x.is_inversion) is not None,
            has_time_reversal=group.has_time_reversal,
            reverses_theta=bool(group.reversing(group.binding)) and is_placed,
            alpha_form=alpha_form(alpha_projector(group, group.binding)) if run.cell_from else (),
            no_indicators=reason,
        )

    return run_task(work, options, [subject])


def find_indicators(
    context: Context, bands: FilledBands, group: Group | None, z2: Array | None = None
) -> Indicators:
    """Collect the parities, the mirror Chern numbers and the forced θ, if all of them agree.

    ``z2`` holds the indices of the Wilson loops, if there are any. Only an insulator has a θ.
    """
    # With no empty bands, H says nothing of the topology.
    whole_group, group, routes = group, group if bands.has_empty_bands else None, {}
    parities = group and find_parities(bands, group)
    mirrors = mirror_chern_numbers(context, bands, group) if group else []
    if z2 is not None and len(z2) > 1:
        routes[f"the Wilson loops, with ν₀ = {z2[0]}"] = bool(z2[0])
        if parities and group and group.has_kramers_pairs:
            weak = {"the Wilson loops": z2[1:], "the parities": parities.weak_indices}
            require_agreement("(ν₁ν₂ν₃)", {x: "".join(map(str, y)) for x, y in weak.items()})
    for planes in mirrors:
        if len(numbers := [x["chern"] for x in planes if x["chern"] is not None]) == len(planes):
            name = f"the mirror Chern numbers {numbers} on {planes[0]['plane']}"
            routes[name] = bool(sum(numbers) % 2)
    forced, has_theta = None, False
    if isinstance(bands, Insulator) and not user_chern_numbers(bands.spectrum, bands.scan).any():
        forced, has_theta = forced_theta(context, bands, whole_group, others=routes), True
    return Indicators(
        theta_by_symmetry=forced.value if forced else None,
        theta_fixed_by=forced.cause if forced else None,
        theta_moved_by=group.asymmetry.excess if group and has_theta else None,
        parities=parities.n_odd if parities else None,
        parity_kpoints=INVARIANT_POINTS if parities else None,
        inversion_centre=parities.centre if parities else None,
        z4=parities.z4 if parities else None,
        weak_indices=parities.weak_indices if parities else None,
        mirror_chern=[x for planes in mirrors for x in planes] if group else None,
    )


def _with_indicators(
    context: Context, run: Run, fitted: Group
) -> tuple[Run, Group, Indicators | None, str | None]:
    """Go as far as the bands allow: to their filling, the group by their gap, and the indicators.

    The last item is the reason if that is not the whole way.
    """
    spectrum, bands, insulator, refusal = spectrum_of(context, run), None, None, None
    run = with_filling_if_any(context, run, spectrum)
    try:
        bands = fill_bands(context, run, spectrum)
        require_smooth(bands)
        insulator = find_gap(context, bands, rotations_of(fitted, bands.compact.basis))
        require_more_than_centres(context, run, bands.n_occupied)
    except W90ConnError as error:
        refusal = error
    group = require_group(run, judge_group(context, run, fitted, insulator))
    if refusal or not insulator:
        # A semimetal still has parities, and Chern numbers on planes that miss its nodes.
        is_semimetal = refusal and refusal.code == "gap-closes"
        found = find_indicators(context, bands, group) if bands and is_semimetal else None
        return run, group, found, str(refusal)
    if gap_is_in_doubt(insulator, group):
        return run, group, None, "the ab initio mesh is too coarse to show the order of the bands"
    return run, group, find_indicators(context, insulator, group), None


def _listed(group: Group, indices: Array) -> list[ListedOperation]:
    misfits = group.misfits
    return [
        ListedOperation(
            name=operation.name,
            rotation=operation.rotation.tolist(),
            translation=(operation.translation.round(6) + 0).tolist(),
            time_reversal=operation.is_antiunitary,
            misfit_mev=round(1e3 * float(misfits.worst[i]), 9),
            energy_change_mev=round(1e3 * misfits.energy_change(i), 9),
        )
        for i in np.sort(indices).tolist()
        for operation in [misfits.candidates.operations[i]]
    ]
