"""Project trial orbitals on the bands, and read σ_min and the link phases of that gauge."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from w90conn.arrays import Array, Table, dagger, eigh, pieces
from w90conn.geometry.links import link_phases
from w90conn.geometry.probes import Readings, States, probe_gauge, solve_states
from w90conn.model.fields import PointFields, TrialSeries, batch_size
from w90conn.model.model import Trial, complement, has_smaller_complement
from w90conn.units import wrap
from w90conn.zone.bands.spectrum import in_batches

# A vortex is told from a mere zero on a circle of this radius (reduced), with this many points. It
# is far larger than the error of the zero's place, and far smaller than a typical vortex loop.
_CIRCLE_RADIUS, _CIRCLE_POINTS = 5e-4, 48
_CLEAR_PHASE = 0.9 * np.pi  # a link phase nearer to π could have either sign


@dataclass(frozen=True, eq=False)
class Links(Table):
    """Links join k-points, given by their places in a list. A step may cross the zone's edge."""

    starts: Array
    ends: Array
    steps: Array  # (n, 3)


class Frame:
    """A frame projects trial orbitals on the occupied bands, at any k-point.

    If the empty bands are fewer, they stand in where they can. They have the same σ_min, and
    vortices of the opposite sense on the same lines.
    """

    def __init__(self, fields: PointFields, trial: Trial) -> None:
        self.fields, self.sign, self.n_occupied = fields, 1, trial.coefficients.shape[2]
        if has_smaller_complement(trial) and _is_orthonormal(trial.coefficients[0]):
            trial, self.sign = complement(trial), -1
        self.trial = TrialSeries(trial, fields.centres)
        c = trial.coefficients
        positions = fields.centres.T + trial.cells[:, :, None]
        moments = (dagger(c)[:, None] @ (positions[..., None] * c[:, None])).sum(axis=0)
        self.drift = np.linalg.pinv((dagger(c) @ c).sum(axis=0), hermitian=True) @ moments

    def probe(self, kpoints: Array, halves: Array | None = None) -> Readings:
        return self.read(solve_states(self.fields.at(kpoints), self.n_occupied), kpoints, halves)

    def read(self, states: States, kpoints: Array, halves: Array | None) -> Readings:
        states = states if self.sign > 0 else states.upside_down()
        found = probe_gauge(states, self.trial.at(kpoints), self.drift, halves)
        if found.densities is None:
            return found
        return replace(found, densities=self.sign * found.densities)

    def phases(self, kpoints: Array, links: Array) -> Array:
        """Return arg[det S(k)* det⟨u_k|u_k′⟩ det S(k′)] for pairs of indices, less the drift."""

        def vectors(batch: Array) -> Array:
            return self._rephased(eigh(self.fields.hamiltonian_at(batch))[1], batch)

        u = in_batches(vectors, 4 * batch_size(self.fields.n_wann), kpoints)
        starts, ends = links.T
        return self._along(u, Links(starts, ends, kpoints[ends] - kpoints[starts]))

    def phases_of(self, states: States, kpoints: Array, links: Links) -> Array:
        return self._along(self._rephased(states.vectors, kpoints), links)

    def _rephased(self, vectors: Array, kpoints: Array) -> Array:
        """Return the eigenstates to project on, with one rephased so that det S is positive."""
        u = np.split(vectors, [self.n_occupied], axis=-1)[self.sign < 0].copy()
        g = self.trial.at(kpoints).value.astype(u.dtype)
        u[..., 0] *= np.linalg.slogdet(dagger(u) @ g)[0][:, None]
        return u

    def _along(self, u: Array, links: Links) -> Array:
        parts = [links[x] for x in pieces(np.arange(len(links)), batch_size(self.fields.n_wann))]
        phases = [link_phases(u[x.starts], u[x.ends], x.steps, self.fields.centres) for x in parts]
        drifts = 2 * np.pi * links.steps @ np.einsum("cnn->c", self.drift).real
        return wrap(self.sign * (np.concatenate(phases) + drifts))

    def winds_near(self, kpoint: Array) -> bool:
        """Say whether det S winds around a small loop about a point where it vanishes."""
        points = np.arange(_CIRCLE_POINTS)
        angles = 2 * np.pi * points / len(points)
        links = np.column_stack([points, np.roll(points, -1)])
        # The circle is tilted, so that it lies in no plane of symmetry.
        circle = np.column_stack([np.cos(angles), np.sin(angles), 0.3 * np.cos(angles + 1)])
        for mu in range(3):
            phases = self.phases(kpoint + _CIRCLE_RADIUS * np.roll(circle, mu, axis=1), links)
            if abs(phases.sum()) > np.pi and np.abs(phases).max() < _CLEAR_PHASE:
                return True
        return False


def _is_orthonormal(columns: Array) -> bool:
    return np.allclose(dagger(columns) @ columns, np.eye(columns.shape[1]))
