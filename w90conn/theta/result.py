"""The result for θ, and the curves and the slice that are stored with it for its figures."""

from __future__ import annotations

from functools import partial

import numpy as np

from w90conn.arrays import Array, dagger, pieces
from w90conn.driver.core import task_points
from w90conn.model.fields import PointFields, TrialSeries
from w90conn.model.lattice import reciprocal
from w90conn.pipeline.evidence import BandsOnPath, band_path, bands_on_path
from w90conn.pipeline.gap import Insulator
from w90conn.pipeline.job import Context
from w90conn.results.base import CertifiedResult, assemble, quantity, record
from w90conn.zone.integration.integrands import Tables, ThetaDensity
from w90conn.zone.smoothness import Gauge

_SLICE_ROWS = 4  # in one task, which passes over the whole Fourier table
_FEWEST_STEPS = 8  # from the centre of the slice to its edge
_SLICE_SHARE = 1 / 8  # of the integral's points


@record
class Angle:
    """θ with the error of its integral. For a bulk crystal it lies in [−π/2, 3π/2)."""

    theta: float = quantity("rad")
    theta_error: float = quantity("rad")
    theta_over_pi: float = quantity()
    theta_quantised: str | None = None  # "0" or "pi", if θ is that within its errors
    theta_by_symmetry: float | None = quantity("rad")  # 0 or π, if a symmetry forces that
    theta_fixed_by: str | None = None
    alpha: float = quantity("ps/m")
    alpha_error: float = quantity("ps/m")
    dimensions: int = 3  # 2 for a layer or a slab in vacuum, 1 for a chain, 0 for a molecule
    layer_height: float | None = quantity("Å")  # c, the height of a layer's cell
    theta_times_height: float | None = quantity("rad Å")
    theta_times_height_error: float | None = quantity("rad Å")


@record
class ModelError:
    """An estimate of how far θ is from the limit of a fine ab initio mesh."""

    theta_model_error: float | None = quantity("rad")  # None for a tight-binding model
    model_error_parts: dict[str, float] | None = quantity("rad")
    model_error_advice: str | None = None


@record
class Verification:
    """The outcome of repeating the calculation in another gauge."""

    verify_verdict: str | None = None  # "verified" or "inconclusive"
    verify_is_direct: bool = False  # whether it was done in atomic orbitals, with no model
    verify_theta: float | None = quantity("rad")
    verify_error: float | None = quantity("rad")
    verify_difference: float | None = quantity("rad")
    verify_z2: Array | None = quantity()  # the indices that θ was held against, if there are any


@record
class Curves(BandsOnPath):
    """σ_min along the path of the bands, and the density of θ on one plane."""

    path_singular_values: Array | None = quantity(in_json=False)
    slice_centre: Array | None = quantity("reduced", in_json=False)
    slice_vectors: Array | None = quantity("1/Å", in_json=False)
    slice_offsets: Array | None = quantity("reduced", in_json=False)
    slice_density: Array | None = quantity("rad", in_json=False)


@record
class ThetaResult(Curves, Verification, ModelError, Angle, CertifiedResult):
    """θ, in [−π/2, 3π/2) for a bulk crystal. ``theta_error`` is the error of the integral over k.

    ``theta_model_error`` estimates the distance from the limit of a fine ab initio mesh.
    """

    command = "theta"
    _headline = "theta", "theta_error", "theta_model_error"

    method: str = "exact"
    mesh: Array | None = quantity()
    theta_exact: float | None = quantity("rad")  # beside a finite-difference θ
    channels: tuple[ThetaResult, ...] | None = None  # the terms of a sum over spin channels
    convergence: Array | None = quantity("k-points, rad, rad", in_json=False)


def bands_and_slice(
    context: Context, insulator: Insulator, tables: Tables, gauge: Gauge, n_integrated: int
) -> Curves:
    """Sample the bands and σ_min on a path, and the density on a plane through the hardest k.

    The plane has far fewer points than the ``n_integrated`` of θ itself.
    """
    compact, boxes, fields = insulator.compact, gauge.boxes, insulator.spectrum.fields
    rates = boxes.rates
    hardest = boxes.centres[rates.sum(axis=1).argmax()]
    minima = insulator.scan.minima
    if len(minima):
        hardest = minima.centres[minima.rates.sum(axis=1).argmax()]
    path = band_path(insulator.run, compact.user_kpoint(hardest))
    probe = partial(_bands_and_sigma, fields, TrialSeries(gauge.trial, fields.centres))
    curves = insulator.spectrum.evaluate(probe, path.kpoints @ compact.basis.T)

    # The plane of the two axes of fastest change, with points crowded at its centre.
    in_plane = np.sort(np.argsort(-rates.max(axis=0).round(3), kind="stable")[:2])
    stretch = np.arcsinh(np.pi * rates.max() + 1e-3)
    affordable = max(_FEWEST_STEPS, np.sqrt(_SLICE_SHARE * n_integrated) / 2)
    count = 2 * int(min(20, 4 + 2.4 * stretch, affordable)) + 1  # a smooth density needs few
    offsets = 0.5 * np.sinh(stretch * np.linspace(-1, 1, count)) / np.sinh(stretch)
    axes = [k + offsets if mu in in_plane else np.array([k]) for mu, k in enumerate(hardest)]
    density = ThetaDensity(tables, gauge.trial)
    tasks = [
        [rows if mu == in_plane[0] else axis for mu, axis in enumerate(axes)]
        for rows in pieces(axes[in_plane[0]], max(_SLICE_ROWS, task_points(fields.n_wann) // count))
    ]
    values = np.concatenate(list(context.driver.each(density, tasks, "making the figures")))
    return assemble(
        Curves,
        [bands_on_path(path, curves[:, :-1])],
        path_singular_values=curves[:, -1],
        slice_centre=compact.user_kpoint(hardest),
        slice_vectors=reciprocal(compact.model.lattice)[in_plane],
        slice_offsets=offsets,
        slice_density=values.reshape(count, count),
    )


def _bands_and_sigma(fields: PointFields, trial: TrialSeries, kpoints: Array) -> Array:
    energies, u = np.linalg.eigh(fields.hamiltonian.at(kpoints))
    g = trial.at(kpoints).value
    s = dagger(u[..., : g.shape[-1]]) @ g
    return np.column_stack([energies, np.sqrt(np.abs(np.linalg.eigvalsh(dagger(s) @ s)[:, 0]))])
