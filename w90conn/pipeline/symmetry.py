"""The group of a run, as a fact with its rivals, and the run averaged over it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from w90conn.arrays import INVARIANT_POINTS, as_mesh, polar
from w90conn.errors import InputError
from w90conn.facts import SYMMETRY, Fact, Reading
from w90conn.model.changes import Changes, exchange_terms
from w90conn.model.group.average import symmetrised
from w90conn.model.group.decide import LARGEST_FIT, MOST_GAUGE, Group, find_group
from w90conn.model.group.misfits import EXACT, Evidence, transformed, with_site_phases
from w90conn.model.lattice import reduce_cell
from w90conn.model.model import Model
from w90conn.options import Settings
from w90conn.runs.inferred import (
    AB_INITIO,
    DEGENERATE,
    MOST_TYPED_CELLS,
    ONE_CHANNEL,
    SPINORS,
    TYPED,
)
from w90conn.runs.run import Averaging, Run
from w90conn.units import in_mev

_OUTER_BONDS = 0.4  # of the shortest vector of the mesh's supercell; at 0.5 the bonds fold back
_SAME_DIRECTION = 2e-4  # rad; what the typed digits of a cell leave of a rotation


def fit_group(run: Run, settings: Settings) -> Group | None:
    """Fit the magnetic space group of a run. Give None if the model is too large for that.

    The ab initio mesh speaks of the crystal without fields, so that is judged first. Then the
    fields, which are known exactly, take their share.
    """
    is_ab_initio, tolerance = run.kind.value == AB_INITIO, settings.symmetry_tolerance
    model, changes = run.model, run.changes
    if changes and run.kind.may_be(AB_INITIO) and not run.averaging:
        model = changes.without_fields
    mesh = run.bare.mesh if is_ab_initio and not run.is_film else None
    for matrix in changes.matrices if changes else ():
        repeats = np.diag(matrix)
        fits = mesh and (matrix == np.diag(repeats)).all() and not (mesh % repeats).any()
        mesh = as_mesh(np.abs(mesh // repeats)) if fits else None
    if not run.has_listed_centres:  # then the atoms have another origin than the functions
        model = replace(model, symbols=(), atoms_cart=np.zeros((0, 3)))
    # Arrays that come with no files may be those of a Wannier model too.
    is_unmarked = run.kind.value != TYPED or (run.seed is None and not settings.model_kind)
    evidence = Evidence(
        has_cell=run.cell_from is not None,
        has_true_centres=run.has_listed_centres,
        may_be_ab_initio=run.kind.may_be(AB_INITIO)
        or (is_unmarked and len(model.rvectors) > MOST_TYPED_CELLS),
        mesh=mesh,
        frozen_max=run.filling_clues.frozen_max,
        reach=_reach(run.bare) if is_ab_initio else np.inf,
        has_spinors=run.spin.value == SPINORS,
        is_spinless=is_ab_initio and run.spin.value in (DEGENERATE, ONE_CHANNEL),
        tolerance=None if tolerance is None else tolerance / 1e3,
        time_reversal=settings.time_reversal,
    )
    group = find_group(model, evidence)
    if group and changes and changes.has_fields:
        return group.without(i for i in group.possible if not _keeps_fields(group, i, changes))
    return group


def _reach(run: Run) -> float:
    """Return the length in Å beyond which the bonds of an ab initio run are its outermost."""
    model = run.model
    mesh = np.array(run.mesh or 2 * np.abs(model.rvectors).max(axis=0).clip(1))
    # An axis with one k-point has no bonds that fold, so it is made the longest.
    supercell = reduce_cell(np.where(mesh > 1, mesh, mesh.prod())[:, None] * model.lattice)
    return _OUTER_BONDS * float(np.linalg.norm(supercell, axis=1).min())


def _keeps_fields(group: Group, index: int, changes: Changes[Model]) -> bool:
    """Tell whether an operation leaves the added fields as they are, however weak they are."""
    misfits, sites = group.misfits, group.misfits.sites
    operation = misfits.candidates.operations[index]
    # If the fit has seen the fields, an exact one is proof enough.
    if misfits.worst[index] <= EXACT and not misfits.evidence.may_be_ab_initio:
        return True
    potentials, vectors = (
        np.array([x[own].mean(axis=0) for own in sites.members])
        for x in (changes.potentials, changes.exchange)
    )
    targets, sizes = operation.targets[: len(potentials)], np.linalg.norm(vectors, axis=1)
    # A field rotates like a spin: inversion leaves it alone, and time reversal reverses it.
    rotation = polar(operation.cartesian(sites.lattice)) * (-1 if operation.reverses_theta else 1)
    if not (
        np.allclose([potentials[targets], sizes[targets]], [potentials, sizes], 1e-6, 1e-9)
        and (_SAME_DIRECTION * sizes >= np.abs(vectors[targets] - vectors @ rotation.T).T).all()
    ):
        return False
    if not sizes.any():
        return True
    # Without spin-orbit coupling, the fitted matrix may rotate the spins in any way.
    assert changes.sigma
    terms = exchange_terms(changes.exchange, changes.sigma)
    here, there = (
        with_site_phases(*terms, sites, misfits.kpoints[:2] @ x)
        for x in (np.eye(3), operation.on_kpoints)
    )
    missed = transformed(operation, misfits.matrices[index], here) - there
    return bool(np.linalg.norm(missed) <= MOST_GAUGE * np.linalg.norm(here))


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


def averaged_over(group: Group, run: Run, settings: Settings, n_occupied: int | None) -> Run:
    """Return the run with a symmetric model."""
    symmetry_fact(group, settings).settled(
        run.name, context="A real breaking must not be averaged."
    )
    atoms = group.misfits.model
    model = replace(run.model, symbols=atoms.symbols, atoms_cart=atoms.atoms_cart)
    model = symmetrised(model, group, run.name)
    report = {"n_operations": len(group.members), **_band_shifts(run.model, model, n_occupied)}
    return replace(run, model=model, averaging=Averaging(run.model, report))


def _band_shifts(before: Model, after: Model, n_occupied: int | None) -> dict[str, float | None]:
    """Measure in eV how far any band has moved, and the two on each side of the gap."""
    kpoints = np.vstack([INVARIANT_POINTS, np.random.default_rng(0).random((120, 3))])
    moves = np.abs(after.bands(kpoints) - before.bands(kpoints)).max(axis=0)
    near = (
        None if n_occupied is None else float(moves[max(0, n_occupied - 2) : n_occupied + 2].max())
    )
    return {"bands_moved": float(moves.max()), "bands_moved_at_gap": near}


def is_spinless(run: Run, group: Group | None, n_occupied: int) -> bool:
    """Tell whether time reversal holds with T² = 1, which forces θ and all Chern numbers to 0.

    With no empty bands H may have that symmetry by accident, so then the files must say it too.
    """
    if group is None or not group.has_time_reversal or group.has_kramers_pairs:
        return False
    is_stated = run.kind.value == AB_INITIO and run.spin.value in (DEGENERATE, ONE_CHANNEL)
    return is_stated or n_occupied < run.model.n_wann or run.is_exact
