"""The group of a run, as a fact with its rivals, and the run averaged over it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from w90conn.arrays import INVARIANT_POINTS, Mesh, as_mesh
from w90conn.errors import InputError
from w90conn.facts import SYMMETRY, Fact, Reading
from w90conn.model.model import Model
from w90conn.model.series import Series
from w90conn.pipeline.settings import Settings
from w90conn.runs.facts.kind import AB_INITIO, MOST_TYPED_CELLS, TYPED
from w90conn.runs.facts.spin import DEGENERATE, ONE_CHANNEL, SPINORS
from w90conn.runs.run import Run
from w90conn.symmetry.group.average import symmetrised
from w90conn.symmetry.group.decide import LARGEST_FIT, Evidence, Group, find_group
from w90conn.symmetry.group.fields import kept_by_fields
from w90conn.units import in_mev


def group_of(
    run: Run, settings: Settings, mesh: Mesh | None = None, *, is_averaged: bool = False
) -> Group | None:
    """Find the magnetic space group of a run. Give None if the model is too large for that.

    ``mesh`` is the ab initio one of the run's first cell. It speaks of the crystal without fields,
    so that is judged first; then the fields, which are known exactly, take their share away.
    """
    is_ab_initio, tolerance = run.kind.value == AB_INITIO, settings.symmetry_tolerance
    model, changes, has_fields = run.model, run.changes, True
    if changes and run.kind.may_be(AB_INITIO) and not is_averaged:
        model, has_fields = changes.without_fields, False
    for matrix in changes.matrices if changes else ():
        repeats = np.diag(matrix)
        fits = mesh and (matrix == np.diag(repeats)).all() and not (mesh % repeats).any()
        mesh = as_mesh(np.abs(mesh // repeats)) if fits else None
    if not run.has_listed_centres:  # then the atoms have another origin than the functions
        model = replace(model, symbols=(), atoms_cart=np.zeros((0, 3)))
    # Arrays that come with no files may be those of a Wannier model too.
    is_unmarked = run.seed is None and not settings.model_kind
    evidence = Evidence(
        has_cell=run.cell_from is not None,
        is_typed=run.kind.value == TYPED and run.has_listed_centres,
        may_be_ab_initio=run.kind.value != TYPED
        or run.kind.may_be(AB_INITIO)
        or (is_unmarked and len(model.rvectors) > MOST_TYPED_CELLS),
        mesh=mesh if is_ab_initio else None,
        frozen_max=run.filling_clues.frozen_max,
        has_spinors=run.spin.value == SPINORS,
        is_spinless=is_ab_initio and run.spin.value in (DEGENERATE, ONE_CHANNEL),
        tolerance=None if tolerance is None else tolerance / 1e3,
        time_reversal=settings.time_reversal,
    )
    group = find_group(model, evidence)
    if group and changes and changes.has_fields:
        return kept_by_fields(group, changes, has_them=has_fields)
    return group


def require_group(run: Run, group: Group | None) -> Group:
    if group is None:
        raise InputError(
            f"{run.name}: is too large to fit its symmetry: the squared numbers of functions on "
            f"its sites add up to more than {LARGEST_FIT}; use a smaller cell or fewer functions",
            "unsupported-run",
        )
    return group


def symmetry_fact(group: Group, settings: Settings) -> Fact[int]:
    """State the number of operations, with that of the group which the doubtful ones would make."""
    count, worst = len(group.members), group.misfits.worst
    source = "the hoppings" if settings.symmetry_tolerance is None else "--symmetry-tolerance"
    words = f"{count} operation{'s' * (count > 1)}, within {in_mev(worst[group.members].max())} meV"
    if not len(group.doubtful):
        return Fact.known(SYMMETRY, count, source, words)
    larger = group.misfits.candidates.generated_by([*group.members, *group.doubtful])
    least, most = worst[group.doubtful].min(), worst[group.doubtful].max()
    rival = Reading(
        len(larger), f"a breaking of {in_mev(most)} meV, if it is noise", f"{len(larger)}"
    )
    flags = f"--symmetry-tolerance {in_mev(1.1 * most)} if it is noise, or else {in_mev(least / 2)}"
    return Fact(SYMMETRY._replace(flags=flags), Reading(count, source, words), (rival,))


def averaged_over_its_group(run: Run, settings: Settings, mesh: Mesh | None) -> tuple[Run, Group]:
    """Return the run with a symmetric model, and the group of the model as it was."""
    group = require_group(run, group_of(run, settings, mesh))
    symmetry_fact(group, settings).settled(
        run.name, context="A real breaking must not be averaged."
    )
    atoms = group.misfits.model
    model = replace(run.model, symbols=atoms.symbols, atoms_cart=atoms.atoms_cart)
    return replace(run, model=symmetrised(model, group)), group


def band_shifts(before: Model, after: Model, n_occupied: int | None) -> dict[str, float | None]:
    """Measure in eV how far any band has moved, and the two on each side of the gap."""
    kpoints = np.vstack([INVARIANT_POINTS, np.random.default_rng(0).random((120, 3))])
    old, new = (
        np.linalg.eigvalsh(Series(x.rvectors, x.hamiltonian).at(kpoints)) for x in (before, after)
    )
    moves = np.abs(new - old).max(axis=0)
    near = (
        None if n_occupied is None else float(moves[max(0, n_occupied - 2) : n_occupied + 2].max())
    )
    return {"bands_moved": float(moves.max()), "bands_moved_at_gap": near}
