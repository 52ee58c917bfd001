"""How well each candidate operation holds: in the hoppings, in the energies and in r(R)."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from w90conn.arrays import Array, Mesh
from w90conn.model.model import Model
from w90conn.model.series import Series
from w90conn.symmetry.group.fit import (
    fit_matrix,
    misfit,
    offsets_from_sites,
    product,
    rephased,
    transformed,
    with_site_phases,
)
from w90conn.symmetry.group.operations import Candidates, Operation

_FIT_POINTS, _ENERGY_POINTS = 12, 16
_FAR_BETTER = 8  # a product with an operation that holds this much better needs no fit of its own
_ON_SITE_WEIGHT = 0.1
_POSITION_WEIGHT = 0.1  # per Å
_FLAT = 1e-4  # the mean square of the bonds along an axis, over that along the longest
# Of the size of the hoppings: what six printed decimals, or four typed ones, leave of a symmetry.
ROUNDING = 5e-5


class Misfits:
    """The fitted matrices of a model's candidates, each found when it is first needed.

    ``mesh`` is the ab initio one. The bands below ``frozen_max`` are exact on it.
    """

    def __init__(
        self, model: Model, candidates: Candidates, mesh: Mesh | None, frozen_max: float | None
    ) -> None:
        self.model, self.candidates, self.sites = model, candidates, candidates.sites
        self.mesh, self.frozen_max = mesh, frozen_max
        self.kpoints = np.random.default_rng(0).random((_FIT_POINTS, 3)) - 0.5
        self._series: Series | None = None
        self._energies: dict[bytes, float] = {}
        self.here = self.hamiltonian_at_images(0)
        self.on_site = self._on_site_terms()
        # The root of the summed squares of a typical function's hoppings, in eV.
        hoppings = np.linalg.norm(self.here - self.on_site) / np.sqrt(self.here[..., 0].size)
        self.size = float(max(hoppings, 1e-3 * np.abs(self.on_site).max(), 1e-9))
        self.matrices = {0: np.eye(model.n_wann, dtype=complex)}
        # In eV, for the worst function and for a typical one; infinite until the fit is made.
        self.worst, self.typical = np.where(np.arange(len(candidates)), np.inf, np.zeros((2, 1)))

    def fit(self, index: int) -> None:
        if index in self.matrices:
            return
        operation, there = self.candidates.operations[index], self.hamiltonian_at_images(index)
        matrix = self._as_a_product(index)
        if matrix is None:
            before, after = self._offsets_along(operation, self.unseen_axes)
            weight = _POSITION_WEIGHT * self.size
            stacks = np.vstack([self.here, weight * before]), np.vstack([there, weight * after])
            matrix = fit_matrix(self.sites, operation, *stacks)
        residuals = transformed(operation, matrix, self.here) - there
        self.matrices[index], self.worst[index] = matrix, misfit(residuals)
        self.typical[index] = np.linalg.norm(residuals) / np.sqrt(residuals[..., 0].size)

    def square(self, index: int) -> float:
        """Return the mean eigenvalue of D D*, which is −1 for time reversal on spinors."""
        matrix = self.matrices[index]
        return float(np.vdot(matrix.T, matrix).real) / len(matrix)

    def split_misfit(self, index: int) -> tuple[float, float]:
        """Return the misfit of the on-site terms, and that of the hoppings.

        The fit is made again with little weight on the first, or it would hide a field among the
        second.
        """
        operation, there = self.candidates.operations[index], self.hamiltonian_at_images(index)
        less = (1 - _ON_SITE_WEIGHT) * self.on_site
        start = self.matrices[index]
        matrix = fit_matrix(self.sites, operation, self.here - less, there - less, start)
        on_site = transformed(operation, matrix, self.on_site[None]) - self.on_site
        hoppings = transformed(operation, matrix, self.here) - there - on_site
        return misfit(on_site), misfit(hoppings)

    def position_misfit(self, index: int, axes: Array) -> float:
        """Return how far the operation is from a symmetry of r(R) along these axes, in Å."""
        operation = self.candidates.operations[index]
        before, after = self._offsets_along(operation, axes)
        return (
            misfit(transformed(operation, self.matrices[index], before) - after) if len(axes) else 0
        )

    @cached_property
    def unseen_axes(self) -> Array:
        """Find the Cartesian axes along which no bond runs, as the normal of a flat layer.

        H(k) cannot see a reflection along them. Only r(R) can, so there it joins the fit.
        """
        model, points = self.model, self.sites.points
        bonds, spread = (points - points[:, None]).reshape(-1, 3).T, np.zeros((3, 3))
        for cell, hoppings in zip(model.rvectors, model.hamiltonian, strict=True):
            weighted = (bonds + cell[:, None]) * np.abs(hoppings).ravel()
            spread += weighted @ weighted.T
        sizes, axes = np.linalg.eigh(model.lattice.T @ spread @ model.lattice)
        return axes.T[sizes <= _FLAT * sizes[-1]]

    def _offsets_along(self, operation: Operation, axes: Array) -> tuple[Array, Array]:
        """Return components of r less the sites, at a few k-points and at their images."""
        if not len(axes):
            return self.here[:0], self.here[:0]
        kpoints = np.vstack([self.kpoints[:2], self.kpoints[:2] @ operation.on_kpoints])
        offsets = with_site_phases(self.model.rvectors, self._offsets, self.sites, kpoints)
        turned = axes @ operation.cartesian(self.model.lattice).T
        before, after = (
            np.tensordot(x, y, (1, 1)) for x, y in ((axes, offsets[:2]), (turned, offsets[2:]))
        )
        return np.concatenate(before), np.concatenate(after)

    def energy_change(self, index: int) -> float:
        """Return the most that the operation changes a band energy that can be trusted, in eV."""
        turn = self.candidates.operations[index].on_kpoints
        if (key := turn.tobytes()) not in self._energies:
            points, energies, trusted = self._samples
            # If the operation does not keep the mesh, the points that leave it tell nothing.
            steps = points @ turn * (self.mesh or 0)
            kept = np.abs(steps - np.rint(steps)).max(axis=1) < 1e-6
            kept |= kept.sum() < len(kept) / 4
            changes = np.abs(self._bands(points[kept] @ turn) - energies[kept])
            self._energies[key] = float(changes[trusted[kept]].max(initial=0))
        return self._energies[key]

    @cached_property
    def splitting(self) -> float:
        """Return the largest splitting of a pair of bands, which PT would close."""
        _, energies, trusted = self._samples
        if self.model.n_wann % 2:
            return np.inf
        return float((energies[:, 1::2] - energies[:, ::2])[trusted[:, ::2]].max(initial=0))

    @cached_property
    def _samples(self) -> tuple[Array, Array, Array]:
        points = self.kpoints
        if self.mesh:
            points = np.argwhere(np.ones(self.mesh)) / self.mesh
            points = np.random.default_rng(0).permutation(points)[:_ENERGY_POINTS]
        energies = self._bands(points)
        trusted = energies < (-np.inf if self.frozen_max is None else self.frozen_max - 0.1)
        # Disentanglement need not keep the symmetry of the upper bands.
        lower_half = np.arange(self.model.n_wann) < self.model.n_wann / 2
        return points, energies, trusted if trusted.any() else trusted | lower_half

    @cached_property
    def _offsets(self) -> Array:
        return offsets_from_sites(self.model, self.sites)

    def _bands(self, kpoints: Array) -> Array:
        return np.linalg.eigvalsh(self._hamiltonian(kpoints))

    def _hamiltonian(self, kpoints: Array) -> Array:
        if self._series is None:
            self._series = Series(self.model.rvectors, self.model.hamiltonian, hermitian=True)
        return rephased(self._series.at(kpoints), self.sites, kpoints)

    def hamiltonian_at_images(self, index: int) -> Array:
        return self._hamiltonian(self.kpoints @ self.candidates.operations[index].on_kpoints)

    def free_memory(self) -> None:
        """Drop the Fourier table, which is made again if another fit needs it."""
        self._series = None

    def _on_site_terms(self) -> Array:
        site, cells = self.sites.of_function, self.sites.cells
        terms = np.zeros_like(self.here[0])
        for row, rvector in enumerate(self.model.rvectors):
            if (np.abs(rvector) <= np.ptp(cells, axis=0)).all():
                together = (site == site[:, None]) & (cells + rvector == cells[:, None]).all(axis=2)
                terms += together * self.model.hamiltonian[row]
        return terms

    def _as_a_product(self, index: int) -> Array | None:
        first, second = np.nonzero(self.candidates.products == index)
        enough = np.maximum(self.worst[second] / _FAR_BETTER, ROUNDING * self.size / 100)
        usable = np.isfinite(self.worst[second]) & (self.worst[first] <= enough)
        if not usable.any() or self.candidates.operations[index].is_inversion_or_identity:
            return None
        best = np.where(usable, self.worst[first] + self.worst[second], np.inf).argmin()
        a, b = int(first[best]), int(second[best])
        return product(self.candidates.operations[a], self.matrices[a], self.matrices[b])
