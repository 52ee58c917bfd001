"""Form finite-difference integrands from the links of the projection gauge on a mesh."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from w90conn.arrays import LAST, NEXT, Array, Mesh, dagger, pieces
from w90conn.driver.checkpoint import digest
from w90conn.geometry.connection import chern_simons_form, wedge
from w90conn.geometry.links import link_logarithm, link_overlap, loewdin_frame
from w90conn.model.fields import TrialSeries, reduced_centres
from w90conn.model.model import Model, Trial
from w90conn.model.overlaps import Overlaps, Stencil
from w90conn.model.series import Series
from w90conn.model.terms import position_of_points
from w90conn.zone.integration.integrands import Integrand, Tables, handedness, varying_axes


def projected_frames(model: Model, trial: Trial, kpoints: Array) -> tuple[Array, Array]:
    """Return the Löwdin frames (k, N, J) in the Wannier basis, and H between them."""
    series = Series(model.rvectors, model.hamiltonian)
    orbitals = Series(-trial.cells, trial.coefficients)
    frames, projected = [], []
    for batch in pieces(kpoints, 64):
        h = series.at(batch)
        frames.append(loewdin_frame(h, orbitals.at(batch)))
        projected.append(dagger(frames[-1]) @ h @ frames[-1])
    return np.concatenate(frames), np.concatenate(projected)


def occupied_overlaps(model: Model, trial: Trial, overlaps: Overlaps) -> Overlaps:
    """Return the real overlaps of the occupied bands alone, in the projection gauge."""
    frames = projected_frames(model, trial, overlaps.indices / overlaps.stencil.mesh)[0]
    blocks = dagger(frames)[:, None] @ overlaps.matrices @ frames[overlaps.neighbours]
    return replace(overlaps, matrices=blocks)


class Links:
    """This computes overlaps of the Löwdin frames between points of a uniform mesh."""

    def __init__(self, model: Model, trial: Trial) -> None:
        self.model, self.centres = model, reduced_centres(model)
        self.tables = Tables.of(model)
        self.trial = TrialSeries(trial, self.tables.fields.centres)
        self.varies, self.key = varying_axes(model, trial), digest(self.tables, trial)

    def overlaps(self, axes: Sequence[Array], mesh: Mesh, steps: Array) -> Iterator[Array]:
        """Yield M (k, J, J) for each step, from every point of a block of the mesh."""
        fields, series = self.tables.fields, self.trial
        before, after = np.maximum(0, -steps.min(axis=0)), np.maximum(0, steps.max(axis=0))
        padded = [
            x[0] + np.arange(-a, len(x) + b) / n
            for x, a, b, n in zip(axes, before, after, mesh, strict=True)
        ]
        hamiltonians = fields.hamiltonian.over(padded, fields.batch)
        batches = zip(hamiltonians, series.over(padded, fields.batch), strict=False)
        frames = np.concatenate([loewdin_frame(h[:, 0], g.value) for h, g in batches])
        frames = frames.reshape(*map(len, padded), *frames.shape[1:])

        def moved(step: Array) -> Array:
            block = tuple(slice(i, i + len(x)) for i, x in zip(before + step, axes, strict=True))
            return frames[block].reshape(-1, *frames.shape[3:])

        start, centres = moved(0 * before), self.centres
        on_site = position_of_points(centres)
        for step in steps:
            end, delta = moved(step), step / mesh
            if fields.position is None:
                yield link_overlap(start, end, delta, centres, None)
                continue
            parts, done = [], 0
            midpoints = [x + d / 2 for x, d in zip(axes, delta, strict=True)]
            for a in fields.position.over(midpoints, fields.batch):
                part = slice(done, done := done + len(a))
                offset = a[:, 0, :3] - on_site
                parts.append(link_overlap(start[part], end[part], delta, centres, offset))
            yield np.concatenate(parts)

    def paper_connection(self, axes: Sequence[Array], mesh: Mesh) -> Array:
        """Return the connection by the forward differences of Eq. (54); reduced (k, 3, J, J)."""
        links = self.overlaps(axes, mesh, np.eye(3, dtype=int))
        components = [link_logarithm(m) * n / (2 * np.pi) for m, n in zip(links, mesh, strict=True)]
        return np.stack(components, axis=1)

    def wannier90_connection(self, axes: Sequence[Array], stencil: Stencil) -> Array:
        """Return the connection by Wannier90's b-vector differences; Cartesian (k, 3, J, J)."""
        links = self.overlaps(axes, stencil.mesh, stencil.steps)
        return stencil.connection(np.stack(list(links), axis=1))

    def theta_density(self, axes: Sequence[Array], mesh: Mesh) -> Array:
        """Return the density of θ, Eq. (49), with Eqs. (54) and (48) by forward differences."""
        padded = [np.append(x, x[-1] + 1 / n) for x, n in zip(axes, mesh, strict=True)]
        a = self.paper_connection(padded, mesh)
        a = a.reshape(*map(len, padded), *a.shape[1:])
        here = a[:-1, :-1, :-1]
        ahead = a[1:, :-1, :-1], a[:-1, 1:, :-1], a[:-1, :-1, 1:]
        slopes = [(x - here) * n / (2 * np.pi) for x, n in zip(ahead, mesh, strict=True)]
        connection, slope = (x.reshape(-1, *x.shape[3:]) for x in (here, np.stack(slopes, 3)))
        curl = slope[:, NEXT, LAST] - slope[:, LAST, NEXT]
        curvature = curl - wedge(connection[:, NEXT], connection[:, LAST])
        return handedness(self.model.lattice) * chern_simons_form(connection, curvature)


class OnMesh(Integrand):
    """This makes a method of :class:`Links` an integrand, for blocks of its own mesh."""

    def __init__(
        self, links: Links, method: Callable[..., Array], n_components: int, *arguments: object
    ) -> None:
        super().__init__(links.tables, n_components, links.varies, method, arguments)
        self.method, self.arguments = method, arguments

    def __call__(self, axes: Sequence[Array]) -> Array:
        return self.method(axes, *self.arguments).reshape(-1, self.n_components)
