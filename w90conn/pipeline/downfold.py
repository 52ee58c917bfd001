"""From a run in atomic orbitals to an ordinary model, on a mesh that is fine enough.

The model's H and connection are exact at each point of its mesh. Another mesh needs no new
first-principles run, so the mesh grows until the bands and θ have stopped changing.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from w90conn.arrays import (
    Array,
    Mesh,
    as_mesh,
    format_mesh,
    mesh_axes,
    pieces,
    product_points,
)
from w90conn.driver.core import Label
from w90conn.errors import InputError, UndefinedError
from w90conn.facts import CENTRES, FILLING, MODEL_KIND, SPIN, Fact, Reading
from w90conn.formats.seed import Seed
from w90conn.geometry.atomic import States, downfolded, find_frame, solve, spins_of_orbitals
from w90conn.geometry.connection import change_density
from w90conn.model.atomic import AtomicModel
from w90conn.model.group.candidates import call_spglib
from w90conn.model.images import mesh_transform, nearest_images
from w90conn.model.lattice import (
    SAME_PLACE,
    cartesian,
    element_of,
    integer_inverse,
    reduce_cell,
    reducing_matrix,
)
from w90conn.model.model import Model
from w90conn.model.pairing import Sigma
from w90conn.model.terms import HERMITICITY_TOLERANCE, UNCOUPLED, hopping_positions
from w90conn.notes import warn
from w90conn.pipeline.bands import NEEDS_ALL_DIGITS, FilledBands, spectrum_of
from w90conn.pipeline.gap import Insulator, find_gap
from w90conn.pipeline.integrals import cheapest_precision, small_mesh
from w90conn.pipeline.job import Context
from w90conn.runs.abacus import AbacusRun, check_spins, read_abacus
from w90conn.runs.inferred import AB_INITIO, DEGENERATE, SPINORS
from w90conn.runs.run import EXACT_POSITIONS, Downfolding, FillingClues, Run
from w90conn.zone.integration.integrands import Invariant, Tables, handedness
from w90conn.zone.integration.trapezoid import mesh_within, sum_on_mesh
from w90conn.zone.natural_orbitals import GOOD_EDGE, Orbitals, natural_orbitals

# The shortest vector of the first mesh's supercell in Å, and the least factor to the next one's.
_FIRST_LENGTH, _GROWTH = 13.0, 1.18
_MOST_ELEMENTS = 2**24  # k-points times squared functions; the model then takes about 3 GB
_PART_OF_GAP = 0.02  # by which interpolation may move a band at the gap
# The change between two meshes lies in the longest terms. This sums it to about a fifth.
_POINTS_PER_DIVISION = 1.6
_PROBES = 6  # k-points anywhere, and as many at the minima of the gap


@dataclass(frozen=True, eq=False)
class Plan:
    """What stays the same from one mesh to the next."""

    name: str
    given: AbacusRun
    orbitals: Orbitals
    n_occupied: Reading[int]
    edge: float  # eV: the bottom of the empty bands


def downfolded_run(context: Context, seed: Seed) -> Run:
    """Read an ABACUS run, and downfold it on the first mesh that meets the tolerance."""
    settings = context.settings
    if settings.source != "auto" or settings.positions or settings.structure or settings.centres:
        raise InputError(
            f"{seed.name}: an ABACUS run has its own cell and its exact positions; leave out "
            "--source, --positions, --structure and --centres"
        )
    context.driver.progress("reading the matrices", 0, 1)
    given = read_abacus(seed.files["abacus"])
    meshes = growing_meshes(given.model)
    plan = _plan(context, seed.name, given, first := next(meshes))
    run, has_closed, changes = _run_on(context, plan, first), False, list[float]()
    for mesh in meshes:
        coarser, run = run.model, _run_on(context, plan, mesh)
        is_last = _GROWTH**3 * np.prod(mesh) * run.model.n_wann**2 > _MOST_ELEMENTS
        try:
            bands = FilledBands(run, spectrum_of(context, run), plan.n_occupied.value)
            insulator = find_gap(context, bands)
        except UndefinedError:  # interpolation may close a narrow gap, but hardly twice
            if has_closed or is_last:
                raise
            has_closed = True
            continue
        part_of_gap, edge = _band_errors(context, plan, insulator)
        if part_of_gap <= _PART_OF_GAP or is_last:
            changes.append(_change_of_theta(context, plan, insulator, coarser))
            change = max(changes[-1], _expected_change(changes[:-1]))
            if change <= settings.tol or is_last:
                break
    assert insulator.edges
    assert run.downfolding
    _require_no_overlap(context, seed.name, plan.n_occupied, *insulator.edges)
    if change > settings.tol or part_of_gap > _PART_OF_GAP:
        warn(
            f"a finer mesh than {format_mesh(mesh)} would take too much memory, so the downfolding "
            f"may still err by {change:.1e} rad in θ, and by {part_of_gap:.1%} of the gap"
        )
    if edge > 2 * GOOD_EDGE:
        warn(
            f"the model's lowest empty band is up to {edge:.2f} eV too high. That leaves θ as it "
            "is, but not the gap, a film or a response"
        )
    downfolding = run.downfolding._replace(part_of_gap=part_of_gap)
    return replace(run, known_theta_error=change, downfolding=downfolding)


def growing_meshes(model: AtomicModel) -> Iterator[Mesh]:
    """Yield the smallest meshes that keep the crystal's rotations, and grow along every axis.

    Across a vacuum, where no hopping leads on, one k-point is exact.
    """
    reach = np.diag(hopping_positions(model.rvectors, model.hamiltonian)[2])
    goes_on, basis = reach > UNCOUPLED * max(1, reach.max()), reducing_matrix(model.lattice)
    cell, kinds = basis @ model.lattice, [element_of(x) for x in model.symbols]
    atoms = cell, model.atoms_cart @ np.linalg.inv(cell), [kinds.index(x) for x in kinds]
    found = call_spglib("get_symmetry", atoms, SAME_PLACE)
    rotations = basis.T @ (found["rotations"] if found else np.eye(3)) @ integer_inverse(basis).T

    def length(counts: Array) -> float:
        supercell = np.where(goes_on, counts, 1e3)[:, None] * model.lattice
        return float(np.linalg.norm(reduce_cell(supercell), axis=1).min())

    mesh, least = np.ones(3, int), _FIRST_LENGTH
    while True:
        most = max(mesh.max() + 1, int(np.ceil(least / length(np.ones(3)))))
        fewest = np.maximum(mesh + 1, np.ceil(least / np.linalg.norm(model.lattice, axis=1)))
        options = product_points([np.arange(min(n, most), most + 1, dtype=int) for n in fewest])
        options = options[np.argsort(options.prod(axis=1, where=goes_on), kind="stable")]
        fits = (x for x in options if not (rotations * x % x[:, None]).any() and length(x) >= least)
        mesh = np.where(goes_on, next(fits, most), 1)
        least = _GROWTH * length(mesh)
        yield as_mesh(mesh)


def _plan(context: Context, name: str, given: AbacusRun, mesh: Mesh) -> Plan:
    """Count the occupied bands and choose the orbitals, from the states on a coarse mesh."""
    settings, model = context.settings, given.model
    states = _states(context, model, product_points(mesh_axes(mesh)))
    energies, source = states.energies, f"the run's {given.electrons:g} electrons"
    filled = given.electrons * model.n_spins / 2
    # The bands that the user counts as occupied are the ones to keep exact.
    if settings.occupied and not (settings.supercell or settings.has_a_cut):
        filled, source = int(np.sum(settings.occupied)), "--occupied"
    elif settings.fermi is not None and not np.ptp(below := (energies < settings.fermi).sum(1)):
        filled, source = below[0], f"--fermi = {settings.fermi:g} eV"
    if filled % 1 or not 0 < filled < energies.shape[1]:
        raise InputError(
            f"{name}: by {source}, {filled:g} of the {energies.shape[1]} bands are filled, as in a "
            f"metal, which has no θ. For the bands below a gap, give {FILLING.flags}",
            FILLING.code,
        )
    count = Reading(j := int(filled), source)
    _require_no_overlap(context, name, count, energies[:, j - 1].max(), energies[:, j].min())
    if model.n_spins == 2 and j == given.electrons:
        check_spins(name, given, spins_of_orbitals(states, j))
    return Plan(name, given, natural_orbitals(model, states, j), count, energies[:, j].min())


def _require_no_overlap(
    context: Context, name: str, count: Reading[int], top: float, bottom: float
) -> None:
    if top > bottom - HERMITICITY_TOLERANCE and not context.settings.occupied:
        raise InputError(
            f"{name}: is a metal, which has no θ: by {count.source}, {count.value} bands are "
            f"filled, and the next overlaps them by {max(0, top - bottom):.3f} eV. If a direct gap "
            f"parts them at every k, give --occupied {count.value} to treat them as filled",
            FILLING.code,
        )


def _run_on(context: Context, plan: Plan, mesh: Mesh) -> Run:
    """Downfold at each point of a mesh, and transform with the images that the atoms give."""
    atomic, orbitals, indices = plan.given.model, plan.orbitals, np.argwhere(np.ones(mesh))
    precision = np.complex64 if context.settings.tol > NEEDS_ALL_DIGITS else complex
    job = partial(_downfolded_at, atomic, orbitals.coefficients, plan.n_occupied.value, precision)
    tasks, label = pieces(indices / mesh, atomic.batch), f"downfolding on {format_mesh(mesh)}"
    values = np.concatenate(list(context.driver.each(job, tasks, label)))
    sites, tolerance = atomic.atoms_cart[orbitals.atoms], context.settings.tie_tolerance
    images = nearest_images(atomic.lattice, mesh, sites, tolerance)

    def terms(which: int | slice) -> Array:
        return images.unfold(mesh_transform(values[:, which], indices, mesh))

    arrays = images.rvectors, terms(0), cartesian(terms(slice(1, 4)), atomic.lattice)
    model = Model(atomic.lattice, *arrays, atomic.symbols, atomic.atoms_cart)
    words = f"onto the shells {orbitals.words}, on a {format_mesh(mesh)} mesh"
    nspin = f"nspin = {plan.given.nspin}"
    sigma = Sigma(images.rvectors, terms(slice(4, 7)), "the run") if atomic.n_spins == 2 else None
    return Run(
        model=model,
        kind=Fact.known(MODEL_KIND, AB_INITIO, "the files of ABACUS"),
        centres=Fact.known(CENTRES, model.centres, "r(R)", "as computed"),
        spin=Fact.known(SPIN, SPINORS if sigma else DEGENERATE, nspin),
        sigma=sigma,
        filling_clues=FillingClues(sure_count=plan.n_occupied, frozen_max=plan.edge),
        mesh=mesh,
        tie_tolerance=tolerance,
        images=images,
        downfolding=Downfolding(atomic, orbitals.coefficients, words),
        name=plan.name,
        source="abacus",
        positions=EXACT_POSITIONS,
        cell_from="r(R)",
        files=plan.given.files,
    )


def _band_errors(context: Context, plan: Plan, insulator: Insulator) -> tuple[float, float]:
    """Solve the atomic orbitals where the gap is smallest, and at some other points off the mesh.

    Returns how far interpolation moves the bands at the gap, as a part of it; and by how much
    (eV) the frame itself misses the lowest empty band, which no mesh changes.
    """
    j, minima = insulator.n_occupied, insulator.scan.minima.centres[:_PROBES]
    minima, steps = insulator.compact.user_kpoint(minima), np.array(insulator.run.mesh)
    anywhere = np.random.default_rng(0).random((_PROBES, 3))
    kpoints = np.vstack([minima, minima[:1] + 0.5 / steps, anywhere])
    states = _states(context, plan.given.model, kpoints)
    frame = find_frame(states.energies, states.bras @ plan.orbitals.coefficients, j)
    exact = np.linalg.eigvalsh(frame.hamiltonian(states.energies))[:, j - 1 : j + 1]
    moves = np.abs(insulator.run.model.bands(kpoints)[:, j - 1 : j + 1] - exact)
    edge = float((exact[:, 1] - states.energies[:, j]).max())
    return float((moves / np.diff(exact)).max()), edge


def _change_of_theta(context: Context, plan: Plan, insulator: Insulator, coarser: Model) -> float:
    """Bound the change of θ since the last mesh, to first order, which needs no gauge.

    What H and r of each element add is counted without its sign, so that no accident can cancel it.
    """
    compact, (stretch, least) = insulator.compact, small_mesh(insulator)
    elements = np.array([element_of(x) for x in coarser.symbols])[plan.orbitals.atoms]
    parts = handedness(compact.model.lattice) * (elements[:, None] == np.unique(elements))
    precision = cheapest_precision(context, insulator)[0]
    tables = [Tables.of(x, precision) for x in (compact.model, compact.own_model(coarser))]
    density = Invariant(
        tables, partial(change_density, insulator.n_occupied, parts), 2 * parts.shape[1]
    )
    n_points = np.prod(insulator.run.mesh or 1) * _POINTS_PER_DIVISION ** density.varies.sum()
    mesh = mesh_within(float(max(n_points, np.prod(least))), stretch.rates, density.varies)
    inputs = context.driver, density, stretch, mesh, Label("comparing two meshes")
    return float(np.abs(context.driver.stage(sum_on_mesh, *inputs).value).sum())


def _expected_change(earlier: list[float]) -> float:
    """Carry on the fall of the last two changes, since the next may be smaller by accident."""
    return earlier[-1] ** 2 / max(earlier[-2:]) if len(earlier) > 1 else 0.0


def _states(context: Context, model: AtomicModel, kpoints: Array) -> States:
    job, tasks = partial(_solved_at, model), pieces(kpoints, model.batch)
    parts = context.driver.each(job, tasks, "solving the atomic orbitals")
    return States(*map(np.concatenate, zip(*parts, strict=True)))


def _solved_at(model: AtomicModel, kpoints: Array) -> States:
    return solve(*model.secular(kpoints))


def _downfolded_at(
    model: AtomicModel, orbitals: Array, j: int, precision: type, kpoints: Array
) -> Array:
    return np.concatenate([downfolded(x, orbitals, j, precision) for _, x in model.at(kpoints)])
