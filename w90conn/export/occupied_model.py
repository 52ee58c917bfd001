"""The projected occupied Wannier functions as a model of their own."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from w90conn.arrays import Array, Mesh, as_mesh, dagger
from w90conn.connection.at_points import LARGEST_RESULT
from w90conn.errors import InputError
from w90conn.geometry.connection import project, solve_bands
from w90conn.model.compact import with_axes
from w90conn.model.fields import Fields, TrialFields
from w90conn.model.images import nearest_images
from w90conn.model.lattice import cartesian, integer_inverse
from w90conn.model.model import Model, Trial
from w90conn.model.places import shell_sites
from w90conn.model.terms import centres_of, home_index
from w90conn.options import Settings
from w90conn.pipeline.gap import Insulator
from w90conn.pipeline.integrals import Gauged, in_axes, integrate_in_gauge, mesh_axes_of
from w90conn.pipeline.job import Context
from w90conn.polarization.centres import exact_centres
from w90conn.units import wrap
from w90conn.zone.integration.integrands import InGauge, ThetaDensity
from w90conn.zone.integration.trapezoid import mesh_mean, mesh_values
from w90conn.zone.smoothness import Gauge

_DROPPED = 0.1  # of the tolerance: an R with no larger element is not written
_GROWTH = 1.3
_BEST_DECAY = 0.5  # at best, an error falls by e for this many divisions per unit of the rate


class Transformed(NamedTuple):
    """The functions from one mesh, in the axes of that mesh and about the compact origin."""

    model: Model
    mesh: Mesh
    tails: Array  # (3,): the largest element of H or r at the edge of the supercell


class OccupiedModel(NamedTuple):
    model: Model  # in the user's axes
    mesh: Mesh
    tail: float
    centres_error: float
    theta_shift: float  # θ of these functions, less that of the whole model
    carries_theta: bool
    converged: bool
    n_points: int


def occupied_model(context: Context, insulator: Insulator, gauge: Gauge) -> OccupiedModel:
    """Transform on a mesh that grows until the functions decay within it, and carry θ."""
    settings, j = context.settings, insulator.n_occupied
    gauged = in_axes(insulator, gauge, mesh_axes_of(context, insulator))
    integrand = InGauge(gauged.compact.model, gauged.trial, _hamiltonian_and_connection, 4 * j * j)
    limit = min(settings.max_points / 2, LARGEST_RESULT / (8 * 16 * integrand.n_components))
    varies, rates, checkpoint = integrand.varies, gauged.rates, context.driver.checkpoint

    def needed(counts: Array, miss: Array | float) -> Array:
        """Return the fewest divisions that could bring this error down to the tolerance."""
        return counts + _BEST_DECAY * rates * np.log(np.maximum(1, miss / settings.tol))

    counts = np.where(varies, settings.mesh or 8 + 2 * rates, 1)
    if not settings.mesh:
        _require_room(np.maximum(counts, needed(np.zeros(3), 1.0))[varies], limit, settings)
    elif counts.prod() > LARGEST_RESULT / (16 * integrand.n_components):
        raise InputError("--mesh is too large to hold in memory for this model; give a coarser one")
    # On a given mesh too, the θ and the centres to be met are the converged ones.
    adaptive = context.with_settings(mesh=None)
    theta = integrate_in_gauge(adaptive, ThetaDensity, insulator, gauge)
    centres, centres_error, _ = exact_centres(adaptive, insulator, gauge)
    own, n_points = centres - gauged.compact.origin, 0
    while True:
        earlier = checkpoint.passing_keys()
        found = _transform(context, insulator.run.model, gauged, integrand, as_mesh(counts))
        checkpoint.forget(checkpoint.passing_keys() - earlier)  # the values can take gigabytes
        if np.abs(found.model.centres - own).max() > centres_error:
            found = found._replace(model=_moved(found.model, own))
        n_points += int(np.prod(found.mesh))
        miss = found.tails
        final = settings.mesh or np.ceil(_GROWTH * counts)[varies].prod() > limit
        if final or miss.max() <= settings.tol:
            shift = float(wrap(_own_theta(context, found.model) - theta.value)[0])
            miss = np.maximum(miss, varies * (abs(shift) - theta.error))
        if not settings.mesh:
            _require_room(needed(counts, miss)[varies], limit, settings)
        if final or miss.max() <= settings.tol:
            break
        counts = np.where(miss > settings.tol, np.ceil(_GROWTH * counts), counts)
    model = with_axes(found.model, integer_inverse(gauged.compact.basis))
    model = _moved(model, model.centres + gauged.compact.origin)
    return OccupiedModel(
        model=Model.from_arrays(
            insulator.run.model.lattice, model.rvectors, model.hamiltonian, position=model.position
        ),
        mesh=found.mesh,
        tail=float(found.tails.max()),
        centres_error=centres_error + float(np.abs(model.centres - centres).max()),
        theta_shift=shift,
        carries_theta=abs(shift) <= settings.tol + theta.error,
        converged=bool(miss.max() <= settings.tol),
        n_points=n_points,
    )


def _moved(model: Model, centres: Array) -> Model:
    position = model.position.copy()
    np.einsum("cnn->nc", position[home_index(model.rvectors)])[:] = centres
    return replace(model, position=position)


def _require_room(counts: Array, limit: float, settings: Settings) -> None:
    """Refuse as soon as it is clear that no mesh within the limit can meet the tolerance."""
    if counts.prod() > limit:
        remedy = ", or raise --max-points" * (2 * limit == settings.max_points)
        mesh = "×".join(f"{n:.0f}" for n in counts)
        raise InputError(
            f"the occupied functions decay so slowly that they need a mesh of at least {mesh}, "
            f"but only {limit:.0f} k-points fit; write the whole model with --functions all, "
            f"which is exact{remedy}",
            "out-of-memory",
        )


def _hamiltonian_and_connection(fields: Fields, trial: TrialFields) -> Array:
    j = trial.value.shape[-1]
    bands = solve_bands(fields, j)
    frame = project(fields, bands, trial)
    hamiltonian = dagger(frame.rotation) @ (bands.energies[:, :j, None] * frame.rotation)
    return np.concatenate([hamiltonian[:, None], frame.connection], axis=1)


def _transform(
    context: Context, whole: Model, gauged: Gauged, integrand: InGauge, mesh: Mesh
) -> Transformed:
    settings, j, lattice = context.settings, len(gauged.trial.norms), gauged.compact.model.lattice
    values = mesh_values(context.driver, integrand, mesh, "occupied functions")
    transform = np.fft.fftn(values.reshape(*mesh, 4, j, j), axes=(0, 1, 2), norm="forward")
    transform[..., 1:, :, :] = cartesian(transform[..., 1:, :, :], lattice)
    centres = centres_of(transform[0, 0, 0, 1:])
    sizes, reduced = np.abs(transform).max(axis=3), centres @ np.linalg.inv(lattice)
    tails = np.array([_tail(sizes, reduced, mu) for mu in range(3)]) * integrand.varies

    atoms = whole.atoms_cart - gauged.compact.origin
    images = nearest_images(
        lattice, mesh, shell_sites(lattice, centres, atoms), settings.tie_tolerance
    )
    terms = images.unfold(transform)
    kept = np.abs(terms).max(axis=(1, 2, 3)) > (0 if settings.mesh else _DROPPED * settings.tol)
    kept[home_index(images.rvectors)] = True
    model = Model.from_arrays(
        lattice, images.rvectors[kept], terms[kept, 0], position=terms[kept, 1:]
    )
    return Transformed(model, mesh, tails)


def _tail(sizes: Array, centres: Array, mu: int) -> float:
    """Return the largest of ``sizes`` (*mesh, J, J) at half the supercell's length along ``mu``."""
    n = sizes.shape[mu]
    profile = np.moveaxis(sizes, mu, 0).max(axis=(1, 2))
    apart = (np.arange(n)[:, None, None] + centres[:, mu] - centres[:, mu, None]) % n
    return float(profile[np.abs(apart - n / 2) <= 1].max())


def _own_theta(context: Context, model: Model) -> Array:
    """Compute θ with all bands filled. Its density is a cubic in r(R), so this mesh is exact."""
    density = ThetaDensity(model, Trial.constant(np.eye(model.n_wann)))
    mesh = as_mesh(3 * np.abs(model.rvectors).max(axis=0) + 1)
    return mesh_mean(context.driver, density, mesh, "θ of the written functions")
