"""Berry phases, Wannier centres and the polarization, by the connection and by Wilson loops."""

from __future__ import annotations

from functools import partial
from typing import Unpack

import numpy as np

from w90conn.arrays import Array, Mesh, as_mesh, dagger, eigh
from w90conn.driver.checkpoint import digest
from w90conn.errors import InputError
from w90conn.geometry.connection import exact_connection
from w90conn.geometry.links import link_phases
from w90conn.model.fields import Fields, TrialFields, reduced_centres
from w90conn.model.model import Trial
from w90conn.model.series import MeshSeries
from w90conn.notes import warn
from w90conn.options import Options, shows_options
from w90conn.pipeline.bands import fill_bands, require_positions
from w90conn.pipeline.evidence import gauge_evidence
from w90conn.pipeline.gap import Insulator
from w90conn.pipeline.gauge import find_natural_gauge
from w90conn.pipeline.integrals import (
    cheapest_precision,
    hot_spots,
    in_axes,
    integrate_in_gauge,
    mesh_axes_of,
)
from w90conn.pipeline.job import Context, run_task
from w90conn.pipeline.load import load
from w90conn.results.base import CertifiedResult, assemble, quantity, record
from w90conn.runs.inferred import DEGENERATE, ONE_CHANNEL
from w90conn.runs.load import Subject
from w90conn.runs.run import Run
from w90conn.units import C_PER_M2, principal, wrap
from w90conn.zone.integration.integrands import InGauge, Integral, Tables, varying_axes
from w90conn.zone.integration.maps import Stretch, fit_stretch
from w90conn.zone.integration.trapezoid import mesh_within
from w90conn.zone.smoothness import Gauge

# A small model can afford more links in a loop than the mesh has points.
_MOST_LINKS, _CHEAP_ELEMENTS = 32, 2**19


@record
class PolarizationResult(CertifiedResult):
    """The polarization of the electrons alone, of charge −e each. The ions must be added.

    Berry phase μ is 2π times the sum of the centres along lattice vector μ, in
    [−π/2, 3π/2) if the model is periodic along it. Rows of ``polarization_quantum`` are
    the quanta for the three lattice vectors. ``dipole`` is per cell.
    """

    command = "polarization"
    _headline = "polarization", "berry_phases"

    berry_phases: Array = quantity("rad")
    berry_phase_error: float = quantity("rad")
    berry_phases_wilson: Array = quantity("rad")
    wilson_error: float = quantity("rad")
    centres: Array = quantity("Å")
    centres_error: float | None = quantity("Å")
    spin_degeneracy: int = 1
    periodic: Array = quantity()
    dipole: Array = quantity("e·Å")
    polarization: Array = quantity("C/m²")
    polarization_quantum: Array = quantity("C/m²")


@shows_options
def compute_polarization(
    subject: Subject, *, spin_degeneracy: int | None = None, **options: Unpack[Options]
) -> PolarizationResult:
    """Compute Berry phases, Wannier centres and the electronic polarization.

    The Berry phase is φ_μ = ∮ dk_μ Tr A_μ, Eq. (32) of Cole and Vanderbilt's paper, averaged over
    the other two directions. It is found twice: from the exact connection, Eq. (38), and from
    Wilson loops, Eq. (36). With g electrons per band, P = −(g e / 2πV) Σ_μ φ_μ a_μ.

    Parameters
    ----------
    spin_degeneracy
        g. The default is 2 for a spin-degenerate run, and 1 otherwise.

    Returns
    -------
    PolarizationResult
        Phases in radians, centres in Å, and ``polarization`` in C/m². It is defined only modulo the
        rows of ``polarization_quantum``, and does not include the ions.
    """

    def work(context: Context) -> PolarizationResult:
        if spin_degeneracy not in (None, 1, 2):
            raise InputError("--spin-degeneracy must be 1 or 2")
        bands = fill_bands(context, require_positions(load(context, subject)))
        degeneracy, lattice = (
            _electrons_per_band(bands.run, spin_degeneracy),
            bands.run.model.lattice,
        )
        insulator, chosen = find_natural_gauge(context, bands)
        centres, centres_error, integral = exact_centres(context, insulator, chosen.gauge)
        wilson, wilson_error = wilson_offsets(context, insulator, chosen.gauge, centres, integral)

        periodic = np.asarray(bands.compact.in_user_axes().model.rvectors.any(axis=0))
        phases = 2 * np.pi * centres.sum(axis=0) @ np.linalg.inv(lattice)
        phases = np.where(periodic, [principal(phase) for phase in phases], phases)
        dipole = -degeneracy * phases @ lattice / (2 * np.pi)
        per_volume = C_PER_M2 / abs(np.linalg.det(lattice))
        return assemble(
            PolarizationResult,
            [gauge_evidence(context, insulator, chosen)],
            converged=integral.error <= context.settings.tol,
            n_kpoints=integral.n_points,
            berry_phases=phases,
            berry_phase_error=integral.error,
            berry_phases_wilson=phases + wilson,
            wilson_error=wilson_error,
            centres=centres,
            centres_error=centres_error,
            spin_degeneracy=degeneracy,
            periodic=periodic,
            dipole=dipole,
            polarization=dipole * per_volume,
            polarization_quantum=degeneracy * lattice * per_volume,
        )

    return run_task(work, options, [subject], spin_degeneracy)


def _electrons_per_band(run: Run, stated: int | None) -> int:
    by_spin = 2 if run.spin.value == DEGENERATE else 1
    if stated not in (None, by_spin) and run.spin.source == "--spin":
        raise InputError(f"--spin-degeneracy {stated} contradicts --spin; give only one of them")
    if stated is None:
        run.spin.settled(run.name, lambda rival: (rival == DEGENERATE) != (by_spin == 2))
    if run.spin.value == ONE_CHANNEL and stated != 2:
        warn("this is one spin channel of a collinear run; add the other's polarization")
    return stated or by_spin


def exact_centres(
    context: Context, insulator: Insulator, gauge: Gauge
) -> tuple[Array, float, Integral]:
    """Return the centres (J, 3) of the projected Wannier functions and their error, in Å.

    The components of the integral, which is returned too, are the three Berry phases about the
    compact model's origin, then 2π times each centre in reduced coordinates.
    """
    compact, count = mesh_axes_of(context, insulator), 3 * insulator.n_occupied + 3
    make = partial(InGauge, function=_diagonal, n_components=count, factor=2 * np.pi)
    integral = integrate_in_gauge(context, make, insulator, gauge)
    reduced = integral.value[3:].reshape(3, -1).T / (2 * np.pi)
    lattice = compact.model.lattice
    error = integral.error * float(np.abs(lattice).sum(axis=0).max()) / (2 * np.pi)
    return reduced @ lattice + compact.origin, error, integral


def _diagonal(fields: Fields, trial: TrialFields) -> Array:
    """Return Tr Ã, which is the paper's Eq. (37), and then each diagonal element of Ã."""
    diagonal = np.einsum("kcnn->kcn", exact_connection(fields, trial)).real
    return np.hstack([diagonal.sum(axis=2), diagonal.reshape(len(diagonal), -1)])


def wilson_offsets(
    context: Context, insulator: Insulator, gauge: Gauge, centres: Array, integral: Integral
) -> tuple[Array, float]:
    """Return the phases of the Wilson loops less those of the centres, and their error.

    The loops cross a mesh like that of the ``integral``. Each is taken with three numbers of
    links, and the 1/N² error is extrapolated away. With a given mesh, the phase is that of its own
    loops, and the longer ones give the error.
    """
    compact, trial, rates = in_axes(insulator, gauge, insulator.compact.in_user_axes())
    model, given = compact.model, context.settings.mesh
    about = 2 * np.pi * (centres - compact.origin).sum(axis=0) @ np.linalg.inv(model.lattice)
    varies = varying_axes(model, trial)
    stretch = Stretch.none(rates) if given else fit_stretch(hot_spots(insulator, compact, gauge))
    mesh = np.where(varies, given or mesh_within(integral.n_points, stretch.rates, varies), 1)
    tables = Tables.of(model, cheapest_precision(context, insulator)[0])
    phases = np.zeros((3, 3))
    for mu in range(3):
        across = np.where(np.arange(3) == mu, 1, mesh)
        cheap = min(_MOST_LINKS, _CHEAP_ELEMENTS // (across.prod() * model.n_wann**2))
        # Along an axis without hopping, only short links resolve the spread of the centres.
        count = mesh[mu] if given and varies[mu] else max(cheap, 5, np.ceil(0.6 * mesh[mu]))
        loops = Loops(tables, trial, stretch, as_mesh(across), mu, 4 * int(count), about[mu])
        phases[:, mu] = context.driver.total(loops.summed, loops.tasks, "Wilson loops")
    rough, limit = phases[1:] + np.diff(phases, axis=0) / 3
    if given:
        return phases[0] - about, float(np.abs(limit - phases[0]).max())
    return limit - about, float(np.abs(limit - rough).max()) + integral.error


class Loops:
    """The Wilson loops along one axis, each with ``n_links``, through a mesh across that axis."""

    def __init__(
        self,
        tables: Tables,
        trial: Trial,
        stretch: Stretch,
        across: Mesh,
        mu: int,
        n_links: int,
        about: float,
    ) -> None:
        self.fields, self.centres = tables.fields, reduced_centres(tables.model)
        precision = self.fields.hamiltonian.storage.precision
        self.trial, self.j = (
            MeshSeries(-trial.cells, trial.coefficients, precision),
            len(trial.norms),
        )
        self.key = digest(tables, trial, stretch, across, mu, n_links, about)
        self.mu, self.about = mu, about
        counts = np.where(np.arange(3) == mu, n_links, across)
        # An axis with no hopping has the same states all along it.
        self.goes_on = varying_axes(tables.model, trial)[mu]
        self.nodes = [(k, slopes / slopes.sum()) for k, slopes in stretch.nodes(as_mesh(counts))]
        # The first axis is the dearest to sum, so each task has as few of its points as can be.
        self.of_rows, self.in_rows = (axis for axis in range(3) if axis != mu)
        self.tasks = np.arange(across[self.of_rows])

    def summed(self, row: int) -> Array:
        """Return one row's part of the mean phase, Eq. (36), with ¼, ½ and all of the links."""
        mu, (path, lengths) = self.mu, self.nodes[self.mu]
        axes = [k for k, _ in self.nodes]
        axes[mu] = path if self.goes_on else path[:1]
        axes[self.of_rows] = axes[self.of_rows][[row]]
        states, windings, offsets = (
            np.moveaxis(x.reshape(*map(len, axes), *x.shape[1:]), mu, 0) for x in self._at(axes)
        )
        found = []
        for every in (4, 2, 1):
            steps, total = np.diff(path[::every], append=path[0] + 1), 0.0
            for i, step in enumerate(steps):
                a, b = (x * every % len(states) for x in (i, i + 1))
                start, end = (states[x].reshape(-1, *states.shape[3:]) for x in (a, b))
                moves = np.tile(step * np.eye(3)[mu], (len(start), 1))
                phase = (windings[a] - windings[b]).ravel() - link_phases(
                    start, end, moves, self.centres
                )
                # In a smooth gauge each link's phase is small, so all loops share one branch.
                total += self.about * step + wrap(phase - self.about * step)
            found.append(
                total + 2 * np.pi * (lengths.reshape(-1, 1, 1) * offsets).sum(axis=0).ravel()
            )
        return np.array(found) @ self.nodes[self.in_rows][1] * self.nodes[self.of_rows][1][row]

    def _at(self, axes: list[Array]) -> list[Array]:
        """Return the occupied states, arg det S, and what r(R) adds to Tr A beyond the centres."""
        parts, on_site = [], np.diag(self.centres[:, self.mu])
        trials = self.trial.over(axes, self.fields.batch)
        for fields, trial in zip(self.fields.over(axes), trials, strict=False):
            states = eigh(fields.hamiltonian)[1][..., : self.j]
            offsets = np.zeros(len(states))
            if fields.position is not None:
                moved = (fields.position[:, self.mu] - on_site.astype(states.dtype)) @ states
                offsets = np.einsum("knj,knj->k", states.conj(), moved).real
            overlaps = dagger(states) @ trial[:, 0]
            parts.append((states, np.angle(np.linalg.slogdet(overlaps)[0]), offsets))
        return [np.concatenate(x) for x in zip(*parts, strict=True)]
