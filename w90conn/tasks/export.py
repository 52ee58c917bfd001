"""Writing a model, or its occupied projected Wannier functions, as a ``_tb.dat`` file."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Any, Unpack

import numpy as np

from w90conn import __version__
from w90conn.arrays import LAST, NEXT, Array, as_mesh, dagger
from w90conn.driver.core import Driver
from w90conn.errors import InputError
from w90conn.formats.atomic import check_writable
from w90conn.formats.seed import split_suffix
from w90conn.formats.tb import Tb, write_tb
from w90conn.formats.text import PathName, open_text
from w90conn.geometry.connection import chern_simons_form, project, solve_bands, wedge
from w90conn.geometry.links import wrap
from w90conn.geometry.probes import RATES
from w90conn.model.fields import Fields, TrialFields
from w90conn.model.images import nearest_images
from w90conn.model.lattice import cartesian
from w90conn.model.model import Model, centres_of, home_index
from w90conn.notes import warn
from w90conn.runs.printed import FOLDED_MARK, OCCUPIED_MARK
from w90conn.tasks.connection import LARGEST_RESULT
from w90conn.tasks.loading import Subject
from w90conn.tasks.problem import Problem, run_task
from w90conn.tasks.result import CertifiedResult, quantity
from w90conn.tasks.settings import Options, Settings, require_choice
from w90conn.zone.integration.integrands import InGauge, handedness, theta_density
from w90conn.zone.integration.uniform import mesh_values

_DROPPED = 0.1  # of the tolerance: an R with no larger element is not written


@dataclass(frozen=True, eq=False, kw_only=True)
class ExportResult(CertifiedResult):
    """``tail`` is the largest element of H or r at the edge of the mesh's supercell."""

    command = "export"

    tb_file: str = ""
    functions: str = "occupied"
    n_functions: int = 0
    n_rvectors: int = 0
    mesh: Array | None = quantity()
    tail: float | None = quantity("eV or Å")
    theta_shift: float | None = quantity("rad")  # θ of the written functions less the model's
    centres: Array = quantity("Å")
    decay: Array = quantity("Å, eV, Å", in_json=False)  # |R|, and the largest H and r there


def export_tb(
    subject: Subject, path: PathName, *, functions: str = "occupied", **options: Unpack[Options]
) -> ExportResult:
    """Write ``path`` in Wannier90's ``_tb.dat`` layout, with all images folded in.

    ``functions="occupied"`` gives the projected Wannier functions with the exact position
    matrix; ``"all"`` gives the whole model. Only an earlier export is ever overwritten.
    """

    def work(driver: Driver, settings: Settings) -> ExportResult:
        require_choice("functions", functions, ("occupied", "all"))
        problem = Problem.load(driver, settings, subject)
        problem.require_cell()
        _check_destination(Path(path), problem)
        comment = f"w90conn {__version__}, {FOLDED_MARK}"
        found: dict[str, Any]
        if functions == "all":
            model, found = problem.run.model, problem.provenance()
            comment += f", positions {problem.run.positions}"
            if (
                problem.run.route
                and problem.run.positions != "equivariant"
                and not settings.positions
            ):
                warn(
                    "there are no overlaps, so the position matrix is "
                    f"'{problem.run.positions}', not the equivariant one"
                )
            if settings.occupied or settings.fermi is not None:
                found = problem.occupied_fields()
                comment += f", {OCCUPIED_MARK}{problem.n_occupied}"
        else:
            model, found = _occupied_model(problem)
            found |= problem.certified_fields()
            comment += f", exact positions, {OCCUPIED_MARK}{problem.n_occupied}"
        ones = np.ones(len(model.rvectors), int)
        write_tb(
            path,
            Tb(comment, model.lattice, model.rvectors, ones, model.hamiltonian, model.position),
        )
        sizes = [
            np.abs(x).reshape(len(x), -1).max(axis=1) for x in (model.hamiltonian, model.position)
        ]
        return ExportResult(
            **found,
            tb_file=str(path),
            functions=functions,
            n_functions=model.n_wann,
            n_rvectors=len(model.rvectors),
            centres=model.centres,
            decay=np.column_stack([np.linalg.norm(model.rvectors @ model.lattice, axis=1), *sizes]),
        )

    return run_task(options, work, "export", functions)


def _check_destination(path: Path, problem: Problem) -> None:
    parts = split_suffix(path)
    own = (
        problem.run.route and parts and Path(parts[0]).resolve() == Path(problem.run.name).resolve()
    )
    if own or any(path.exists() and path.samefile(name) for name in problem.run.files):
        raise InputError(
            f"{path}: belongs to the run being read; choose another name with -o", "cannot-write"
        )
    if path.is_file() and path.stat().st_size:
        with open_text(path, "choose another name with -o") as file:
            if FOLDED_MARK not in file.comment():
                raise InputError(
                    f"{path}: exists and is not an earlier export; choose another name with -o",
                    "cannot-write",
                )
    check_writable(path)


def _hamiltonian_and_connection(fields: Fields, trial: TrialFields) -> Array:
    j = trial.value.shape[-1]
    bands = solve_bands(fields, j)
    frame = project(fields, bands, trial)
    hamiltonian = dagger(frame.rotation) @ (bands.energies[:, :j, None] * frame.rotation)
    return np.concatenate([hamiltonian[:, None], frame.connection], axis=1)


def _occupied_model(problem: Problem) -> tuple[Model, dict[str, Any]]:
    """Transform on a mesh that grows until the functions decay within it, and carry θ."""
    compact, settings, j = problem.compact, problem.settings, problem.n_occupied
    lattice = compact.model.lattice
    integrand = InGauge(compact.model, problem.gauge.trial, _hamiltonian_and_connection, 4 * j * j)
    limit = min(settings.max_points / 2, LARGEST_RESULT / (8 * 16 * integrand.n_components))
    # A mesh that steps over a narrow feature would show no tail at all.
    counts = np.where(
        integrand.varies, settings.mesh or 8 + 2 * problem.gauge.cells.rows[:, RATES].max(axis=0), 1
    )
    missed = not settings.mesh and counts.prod() > limit
    if missed:
        counts = np.maximum(
            1,
            counts
            * np.where(
                integrand.varies, (limit / counts.prod()) ** (1 / integrand.varies.sum()), 1
            ),
        )
    elif counts.prod() > LARGEST_RESULT / (16 * integrand.n_components):
        raise InputError("--mesh is too large to hold in memory for this model; give a coarser one")
    theta = (
        None
        if settings.mesh
        else problem.integrate(theta_density(compact.model, problem.gauge.trial))
    )
    n_points, shift = 0, 0.0
    while True:
        mesh = as_mesh(counts)
        values = mesh_values(problem.driver, integrand, mesh, "occupied functions").reshape(
            *mesh, 4, j, j
        )
        n_points += int(np.prod(mesh))
        transform = np.fft.fftn(values, axes=(0, 1, 2), norm="forward")
        if theta:
            carried = handedness(lattice) * _carried_theta(
                values[..., 1:, :, :], transform[..., 1:, :, :]
            )
            shift = float(wrap(carried - theta.value)[0])
        transform[..., 1:, :, :] = cartesian(transform[..., 1:, :, :], lattice)
        centres = centres_of(transform[0, 0, 0, 1:])
        images = nearest_images(lattice, mesh, centres, settings.tie_tolerance)
        sizes = np.abs(transform).max(axis=3)
        tails = (
            np.array([_tail(sizes, centres @ np.linalg.inv(lattice), mu) for mu in range(3)])
            * integrand.varies
        )
        short = (tails > settings.tol) | (integrand.varies & (abs(shift) > settings.tol))
        counts = np.where(short, np.ceil(1.3 * counts), counts)
        if settings.mesh or not short.any() or counts.prod() > limit:
            break
    terms = images.unfold(transform)
    terms[home_index(images.rvectors), 1:] += compact.origin[:, None, None] * np.eye(j)
    kept = np.abs(terms).max(axis=(1, 2, 3)) > (0 if settings.mesh else _DROPPED * settings.tol)
    rvectors = images.rvectors[kept] @ compact.basis
    model = Model.from_arrays(
        problem.run.model.lattice, rvectors, terms[kept, 0], position=terms[kept, 1:]
    )
    converged = not (short.any() or missed)
    return model, {
        "mesh": np.array(mesh),
        "tail": float(tails.max()),
        "theta_shift": shift if theta else None,
        "n_kpoints": n_points,
        "converged": converged,
    }


def _carried_theta(connection: Array, transform: Array) -> float:
    """θ of the Fourier series through a connection on a mesh, for a right-handed cell."""
    orders = np.stack(
        np.meshgrid(*(np.fft.fftfreq(n, 1 / n) for n in connection.shape[:3]), indexing="ij"), 3
    )
    curl = np.cross(1j * orders[..., None, None], transform, axis=3)
    a = connection.reshape(-1, *connection.shape[3:])
    curvature = np.fft.ifftn(curl, axes=(0, 1, 2), norm="forward").reshape(a.shape)
    return float(chern_simons_form(a, curvature - wedge(a[:, NEXT], a[:, LAST])).mean())


def _tail(sizes: Array, centres: Array, mu: int) -> float:
    """The largest of ``sizes`` (*mesh, J, J) at half the supercell's length along ``mu``."""
    n = sizes.shape[mu]
    profile = np.moveaxis(sizes, mu, 0).max(axis=(1, 2))
    apart = (np.arange(n)[:, None, None] + centres[:, mu] - centres[:, mu, None]) % n
    return float(profile[np.abs(apart - n / 2) <= 1].max())
