"""The whole orbital magnetoelectric tensor, and how far its Kubo part may be from the crystal's.

The Kubo sum of a Wannier model stops at its last band, and the upper bands are not the crystal's.
So the sum is followed as the empty bands are let in, and its drift stands for what is still
missing. Dropping the longest terms of the model shows what its ab initio mesh is worth.
"""

from __future__ import annotations

from dataclasses import fields, replace
from functools import partial
from typing import NamedTuple, Unpack

import numpy as np

from w90conn.arrays import Array, product_points
from w90conn.cores import on_rows
from w90conn.driver.core import Label
from w90conn.geometry.response import kubo_below, kubo_density
from w90conn.model.compact import Compact
from w90conn.model.group.decide import Group
from w90conn.model.lattice import integer_inverse, reduce_cell, shell_sites
from w90conn.model.model import Model
from w90conn.options import Options, shows_options
from w90conn.pipeline.bands import fill_bands, require_positions
from w90conn.pipeline.gap import Insulator
from w90conn.pipeline.integrals import (
    cheapest_precision,
    integrate_over_zone,
    mesh_axes_of,
    small_mesh,
)
from w90conn.pipeline.job import Context, run_task
from w90conn.pipeline.load import load
from w90conn.results.base import CertifiedResult, assemble, quantity, record
from w90conn.runs.inferred import TYPED
from w90conn.runs.load import Subject
from w90conn.runs.run import LEFT_OUT, NOT_IN_THE_FILES, Run
from w90conn.symmetry.forced import alpha_form, alpha_projector, on_alpha
from w90conn.theta.compute import solve_theta
from w90conn.units import PS_PER_M
from w90conn.zone.integration.integrands import Integral, Invariant, Tables
from w90conn.zone.integration.orbits import Operations
from w90conn.zone.integration.trapezoid import sum_on_mesh

EXACT, ZERO, ESTIMATE, ROUGH = "exact", "zero", "estimate", "order of magnitude"
_ROUGH_PART = 0.5  # of the largest element: with such an error, no digit survives
# What each indicator is multiplied by, for about 85 % of the true errors of generated crystals to
# lie within the estimate. tools/calibrate.py --kind kubo measures that.
_DRIFT, _MESH, _CENTRES_ALONE = 2.3, 1.0, 0.5
_CUTOFFS = 8
# The terms fade out between these parts of the supercell's half-width, as on a coarser mesh.
_FADING = 0.6, 1.0


@record
class AlphaResult(CertifiedResult):
    """α_ij = μ₀ ∂M_j/∂E_i in the run's Cartesian axes. What symmetry forbids is exactly zero.

    ``alpha_errors`` has the whole error of each element. The other errors hold for all of them:
    ``alpha_error`` and ``kubo_error`` are those of the integrals. The model errors are estimates,
    and None for a tight-binding model. With no empty bands, all but the Chern–Simons part is None.
    """

    command = "alpha"
    _headline = "alpha_tensor", "alpha_error", "alpha_model_error"

    alpha_tensor: Array | None = quantity("ps/m")
    alpha_errors: Array | None = quantity("ps/m")
    alpha_form: tuple[str, ...] = ()  # what symmetry allows of the Kubo part, row by row
    alpha_error: float | None = quantity("ps/m")
    alpha_model_error: float | None = quantity("ps/m")
    alpha_chern_simons: Array = quantity("ps/m")
    alpha_local: Array | None = quantity("ps/m")
    alpha_itinerant: Array | None = quantity("ps/m")
    alpha_kubo: Array | None = quantity("ps/m")  # the sum of those two
    kubo_error: float | None = quantity("ps/m")
    kubo_model_error: float | None = quantity("ps/m")
    kubo_model_error_parts: dict[str, float] | None = quantity("ps/m")
    kubo_quality: str | None = None  # "exact", "zero", "estimate" or "order of magnitude"
    kubo_cutoffs: Array | None = quantity("eV")
    kubo_by_cutoff: Array | None = quantity("ps/m")  # with only the empty bands below each
    frozen_window_top: float | None = quantity("eV")
    theta: float = quantity("rad")
    theta_error: float = quantity("rad")
    theta_model_error: float | None = quantity("rad")
    theta_by_symmetry: float | None = quantity("rad")  # then the tensor has this θ
    theta_effective: float | None = quantity("rad")  # what a third of the trace amounts to
    dimensions: int = 3


@shows_options
def compute_alpha(subject: Subject, **options: Unpack[Options]) -> AlphaResult:
    """Compute the orbital magnetoelectric tensor of a run or a :class:`Model`, at fixed ions.

    It is θ δ_ij/4π² plus the local and the itinerant Kubo part, in units of e²/ħ. ``tol`` keeps
    its unit by that relation: 1e-4 rad is 7.7e-4 ps/m.

    Returns
    -------
    AlphaResult
        ``alpha_tensor`` in ps/m, with rows for the electric field. For a Wannier model the Kubo
        part is rough: see ``kubo_model_error`` and ``kubo_quality``.

    Raises
    ------
    UndefinedError
        As for :func:`compute_theta`.

    Notes
    -----
    The spin and lattice responses, and screening, are not included.
    """

    def work(context: Context) -> AlphaResult:
        bands = fill_bands(context, require_positions(load(context, subject)))
        angle, insulator, group = solve_theta(context, bands)
        theta = angle.theta if angle.theta_by_symmetry is None else angle.theta_by_symmetry
        result = assemble(
            AlphaResult,
            [CertifiedResult(**{f.name: getattr(angle, f.name) for f in fields(CertifiedResult)})],
            alpha_chern_simons=PS_PER_M * theta * np.eye(3),
            alpha_form=alpha_form(_projector(group)),
            theta_by_symmetry=angle.theta_by_symmetry,
            theta=angle.theta,
            theta_error=angle.theta_error,
            theta_model_error=angle.theta_model_error,
            dimensions=angle.dimensions,
        )
        if not bands.has_empty_bands:
            return result
        return _with_errors_of_elements(_with_kubo(context, insulator, group, result))

    return run_task(work, options, [subject])


def _projector(group: Group | None) -> Array:
    """Return the average over those operations whose misfit is within the model's own error."""
    return alpha_projector(group, group.binding) if group else np.eye(9)


def _with_errors_of_elements(result: AlphaResult) -> AlphaResult:
    """Give θ's error to the diagonal, and the Kubo part's to the elements that symmetry allows."""
    allowed = np.reshape([x != "0" for x in result.alpha_form], (3, 3))
    diagonal = PS_PER_M * np.eye(3) * (result.theta_by_symmetry is None)
    integrals = allowed * (result.kubo_error or 0) + diagonal * result.theta_error
    model = np.hypot(
        allowed * (result.kubo_model_error or 0), diagonal * (result.theta_model_error or 0)
    )
    return replace(result, alpha_errors=integrals + model)


def _with_kubo(
    context: Context, insulator: Insulator, group: Group | None, angle: AlphaResult
) -> AlphaResult:
    if angle.theta_by_symmetry is not None and set(angle.alpha_form) == {"0"}:
        return _with_no_kubo_part(angle)
    projector = _projector(group)
    is_exact = insulator.run.kind.value == TYPED and not insulator.run.kind.rivals
    # The default tolerance tightens for a small θ. A Wannier model's Kubo part is not worth that.
    aim = context.with_settings(tol=angle.settings["tol"]) if is_exact else context
    integral = kubo_integral(aim, insulator, group)
    local, itinerant = (integral.value.reshape(2, 9) @ projector.T).reshape(2, 3, 3) + 0.0
    kubo, error = local + itinerant, integral.error
    found = replace(
        angle,
        converged=angle.converged and error <= context.settings.tol,
        n_kpoints=angle.n_kpoints + integral.n_points,
        alpha_tensor=angle.alpha_chern_simons + PS_PER_M * kubo,
        alpha_error=PS_PER_M * (angle.theta_error + error),
        alpha_local=PS_PER_M * local,
        alpha_itinerant=PS_PER_M * itinerant,
        alpha_kubo=PS_PER_M * kubo,
        kubo_error=PS_PER_M * error,
        kubo_quality=EXACT,
        theta_effective=angle.theta + float(np.trace(kubo)) / 3,
    )
    if is_exact:
        return found
    drift, size = measure_drift(context, insulator, kubo), np.abs(kubo).max()
    both = float(np.linalg.norm(list(drift.error_parts.values())))
    return replace(
        found,
        alpha_model_error=PS_PER_M * float(np.hypot(both, angle.theta_model_error or 0)),
        kubo_model_error=PS_PER_M * both,
        kubo_model_error_parts={name: PS_PER_M * x for name, x in drift.error_parts.items()},
        kubo_quality=ROUGH if both + error > _ROUGH_PART * size else ESTIMATE,
        kubo_cutoffs=drift.cutoffs,
        kubo_by_cutoff=PS_PER_M * (drift.sums.reshape(-1, 9) @ projector.T).reshape(-1, 3, 3),
        frozen_window_top=insulator.run.filling_clues.frozen_max,
    )


def kubo_integral(context: Context, insulator: Insulator, group: Group | None) -> Integral:
    """Average the local and the itinerant part over the zone, in radians as 4π² α."""
    model = mesh_axes_of(context, insulator).model
    precision, rounding = cheapest_precision(context, insulator)
    density = Invariant(
        [Tables.of(model, precision)],
        partial(kubo_density, model.lattice, insulator.n_occupied),
        18,
    )
    operations = _operations(group, insulator.compact) if group else None
    integral = integrate_over_zone(context, density, insulator, operations=operations)
    return replace(integral, error=max(integral.error, rounding))


def _operations(group: Group, compact: Compact) -> Operations:
    """Say how the group acts on k, in the compact axes, and on both parts of the Kubo density."""
    basis, members = compact.basis.T, [group.operations[i] for i in group.binding.tolist()]
    rotations = np.array([integer_inverse(basis) @ x.on_kpoints @ basis for x in members])
    on_both = np.array([np.kron(np.eye(2), matrix) for matrix in on_alpha(group, group.binding)])
    return Operations(rotations, on_both)


def _with_no_kubo_part(angle: AlphaResult) -> AlphaResult:
    zero = np.zeros((3, 3))
    return replace(
        angle,
        alpha_tensor=angle.alpha_chern_simons,
        alpha_error=PS_PER_M * angle.theta_error,
        alpha_model_error=angle.theta_model_error and PS_PER_M * angle.theta_model_error,
        alpha_local=zero,
        alpha_itinerant=zero,
        alpha_kubo=zero,
        kubo_error=0.0,
        kubo_model_error=None if angle.theta_model_error is None else 0.0,
        kubo_quality=ZERO,
        theta_effective=angle.theta_by_symmetry,
    )


class KuboDrift(NamedTuple):
    """The Kubo sum against its cutoff, and its errors, all in radians as 4π² α."""

    cutoffs: Array  # eV
    sums: Array  # (cutoffs, 3, 3); the last holds all bands
    error_parts: dict[str, float]


def measure_drift(context: Context, insulator: Insulator, kubo: Array) -> KuboDrift:
    """Follow the converged sum ``kubo`` as bands are left out, which needs only a small mesh."""
    run, model, j = insulator.run, insulator.compact.model, insulator.n_occupied
    counts = np.where(insulator.spectrum.dispersive, 4, 1)
    samples = insulator.spectrum.energies(product_points([np.arange(n) / n for n in counts]))
    bottom = float(insulator.scan.boxes.readings.band_edges[:, 1].min())
    # Rounded, so that the cutoffs are the same on every processor.
    cutoffs = np.linspace(bottom, samples.max() + 0.01, _CUTOFFS + 1).round(2)
    width, cutoffs = max(0.01, float(cutoffs[1] - cutoffs[0])) / 2, cutoffs[1:]
    beyond_all = cutoffs[-1] + 100 * width
    stretch, mesh = small_mesh(insulator)

    def mean(of: Model, below: Array) -> Array:
        density = Invariant(
            [Tables.of(of)], partial(kubo_below, of.lattice, j, below, width), 9 * len(below)
        )
        inputs = density, stretch, mesh, Label("following the Kubo sum")
        return context.driver.stage(sum_on_mesh, context.driver, *inputs).value.reshape(-1, 3, 3)

    rough = mean(model, np.append(cutoffs[:-1], beyond_all))
    sums, frozen = kubo + rough - rough[-1], run.filling_clues.frozen_max
    trusted = min(cutoffs[_CUTOFFS // 2 - 1], np.inf if frozen is None else frozen)
    coarser = mean(_shortened(run, model), np.array([beyond_all]))[0]
    parts = {
        "empty bands": _DRIFT * np.abs(sums[cutoffs >= trusted] - kubo).max(),
        "ab initio mesh": _MESH * np.abs(coarser - rough[-1]).max(),
    }
    if run.position_defect in (LEFT_OUT, NOT_IN_THE_FILES):
        parts["position scheme"] = _CENTRES_ALONE * np.abs(kubo).max()
    return KuboDrift(cutoffs, sums, {name: float(x) for name, x in parts.items()})


def _shortened(run: Run, model: Model) -> Model:
    """Fade out the longest terms, by the distance between atoms so that the symmetry is kept."""
    own = run.model
    sites = shell_sites(own.lattice, own.centres, own.atoms_cart) - own.centres + model.centres
    first = run.bare
    mesh = first.mesh or 2 * np.abs(first.model.rvectors).max(axis=0) + 1
    supercell = reduce_cell(np.diag(mesh) @ first.model.lattice)
    reach = np.linalg.norm(supercell, axis=1).min() / 2

    def faded(cells: Array) -> Array:
        lengths = np.linalg.norm(cells[:, None, None] + sites - sites[:, None], axis=3)
        return np.interp(lengths / reach, _FADING, (1, 0)).astype(np.float32)

    kept = on_rows(faded, model.rvectors @ model.lattice)
    used = kept.any(axis=(1, 2))
    return Model(
        model.lattice,
        model.rvectors[used],
        model.hamiltonian[used] * kept[used],
        model.position[used] * kept[used, None],
    )
