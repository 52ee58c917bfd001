"""Build vortex-free trial orbitals outright, when optimisation is caught by Berry flux.

In three dimensions J − 1 trial orbitals meet no obstruction: their overlap loses rank
only on a set of codimension four. What they leave over is one state at each k, and its
phase is the whole problem. That phase follows from a linear equation (the Coulomb gauge
of the traced connection), and the last trial orbital from a convex fit to the state.
"""

from __future__ import annotations

from functools import partial

import numpy as np
from scipy.optimize import minimize

from w90conn.arrays import LAST, NEXT, Array, dagger, mesh_axes, product_points
from w90conn.model.model import Trial
from w90conn.units import wrap
from w90conn.zone.bands.boxes import OFFSET
from w90conn.zone.bands.spectrum import Spectrum
from w90conn.zone.gauge.frame import Frame
from w90conn.zone.gauge.objective import Samples, cell_phases, trial_values

_POINTS_PER_RANGE = 12
_LARGEST_FLUX = 1.0
_MAX_MESH_POINTS = 150_000
_FIT_POINTS = 3000


def replace_last_orbital(samples: Samples, trial: Trial, rng: np.random.Generator) -> Trial:
    """Replace the last trial orbital by one on the same cells for which det S does not wind."""
    kpoints, phase = _smooth_phase(samples.spectrum, trial)
    chosen = rng.permutation(len(kpoints))[:_FIT_POINTS]
    kpoints, bras = kpoints[chosen], samples.bras_at(kpoints[chosen])
    q, r = np.linalg.qr(bras @ trial_values(trial, kpoints))
    left_over = q[:, :, -1] * np.exp(1j * (np.angle(r[:, -1, -1]) + phase[chosen]))[:, None]
    wanted = np.einsum("kjn,kj->kn", bras.conj(), left_over)
    phases = cell_phases(trial, kpoints)
    stiffness = 0.02 * (1 + (trial.cells**2).sum(axis=1))[:, None]

    def cost(parameters: Array) -> tuple[float, Array]:
        x = parameters.view(complex).reshape(len(trial.cells), -1)
        shortfall = np.maximum(0, 1 - (wanted.conj() * (phases @ x)).sum(axis=1).real)
        pull = 4 * dagger(phases) @ (shortfall[:, None] ** 3 * wanted) / len(wanted)
        value = np.mean(shortfall**4) + (stiffness * np.abs(x) ** 2).sum()
        return value, (2 * stiffness * x - pull).ravel().view(float)

    start = np.zeros(2 * trial.coefficients[..., 0].size)
    best = minimize(cost, start, jac=True, method="L-BFGS-B", options={"maxiter": 100})
    last = best.x.view(complex)
    coefficients = trial.coefficients.copy()
    coefficients[..., -1] = last.reshape(len(trial.cells), -1) / np.linalg.norm(last)
    return Trial(trial.cells, coefficients)


def _smooth_phase(spectrum: Spectrum, trial: Trial) -> tuple[Array, Array]:
    """Return mesh points, and the phase χ at each that makes det S · exp(iχ) free of vortices."""
    frame = Frame(spectrum.fields, trial)
    counts = np.maximum(8, np.ceil(_POINTS_PER_RANGE * spectrum.compact.ranges))
    edges = [np.arange(n) / n for n in np.where(spectrum.dispersive, counts, 1)]
    while True:
        closed = [np.append(e, 1) + offset for e, offset in zip(edges, OFFSET, strict=True)]
        tasks = [closed[0][i : i + 2] for i in range(len(edges[0]))]
        planes = spectrum.driver.each(partial(_plane_links, frame, closed[1:]), tasks)
        links = np.stack(list(planes), axis=1)
        slopes = np.array([np.roll(links, -1, 1 + mu) - links for mu in range(3)])
        flux = wrap(slopes[NEXT, LAST] - slopes[LAST, NEXT])
        coarse = np.abs(flux) > _LARGEST_FLUX
        if not coarse.any() or flux[0].size > _MAX_MESH_POINTS:
            break
        for mu, e in enumerate(edges):
            split = np.moveaxis(coarse[NEXT[mu]] | coarse[LAST[mu]], mu, 0).any(axis=(1, 2))
            edges[mu] = np.union1d(e, (e + np.diff(e, append=1) / 2)[split])

    # The links with this flux as their curl, and no divergence.
    shape = flux.shape[1:]
    d = np.exp(2j * np.pi * product_points(mesh_axes(shape))).T.reshape(3, *shape) - 1
    transform = np.cross(np.fft.fftn(flux, axes=(1, 2, 3)), d.conj(), axis=0)
    smooth = np.fft.ifftn(transform / ((np.abs(d) ** 2).sum(axis=0) + 1e-30), axes=(1, 2, 3)).real
    phase = np.zeros(shape)
    for mu, line in enumerate([np.s_[:, :1, :1], np.s_[:, :, :1], np.s_[:, :, :]]):
        step = (smooth[mu] - links[mu])[line]
        holonomy = wrap(np.moveaxis(step, mu, 0)[:, 0, 0].sum())
        step = step - holonomy / shape[mu]
        phase += np.cumsum(step, axis=mu) - step
    return product_points([c[:-1] for c in closed]), phase.ravel()


def _plane_links(frame: Frame, others: list[Array], pair: Array) -> Array:
    """Return the link phases (3, n2, n3) that start on the first of two planes."""
    index = np.arange(2 * len(others[0]) * len(others[1])).reshape(2, len(others[0]), -1)
    start = index[0, :-1, :-1]
    ends = np.array([index[1, :-1, :-1], index[0, 1:, :-1], index[0, :-1, 1:]])
    links = np.column_stack([np.tile(start.ravel(), 3), ends.ravel()])
    return frame.phases(product_points([pair, *others]), links).reshape(ends.shape)
