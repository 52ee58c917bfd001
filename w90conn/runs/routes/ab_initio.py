"""This module reads the energies, Wannier gauge, overlaps and projections on the ab initio mesh.

Where Wannier90 has left no gauge, the one that it starts from is built out of the projections.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial
from itertools import count
from typing import NamedTuple

import numpy as np

from w90conn.arrays import Array, dagger, mesh_axes, polar, product_points, unique_rows
from w90conn.cores import each, on_rows
from w90conn.errors import InputError
from w90conn.formats.bloch import Mmn, read_amn, read_eig, read_mmn, read_nnkp
from w90conn.formats.files import LIMITS
from w90conn.formats.gauge import Chk, read_u
from w90conn.model.images import fold, mesh_transform, nearest_images, on_mesh_points
from w90conn.model.lattice import PRINTED_LENGTH, reciprocal
from w90conn.model.model import Trial
from w90conn.model.overlaps import MeshData, Overlaps, Stencil, in_wannier_gauge, weigh_steps
from w90conn.notes import warn
from w90conn.runs.inputs import CHK_READERS, Inputs, check_keywords

_UNITARITY = 1e-5  # the U files have ten decimals
_HAMILTONIAN_TOLERANCE = 1e-4  # eV; _hr.dat has six decimals
BAND_TOLERANCE = 1e-3  # eV; the rounding of all its terms together
# ⟨|M_nn|⟩ averaged over k is near 1 for localised functions, and near 0 for random phases.
_LEAST_COHERENCE = 0.2
# The same at one k-point, relative to the size of M there. Real runs on meshes from 2³ up have
# at least 0.8 everywhere.
_LEAST_LIKENESS = 0.5
# For each gauge that is written as text, the file whose rows are the bands in the outer window.
_WINDOWED = {"u": "u_dis", "v": "v"}
_OUTER = "the outer window (dis_win_min, dis_win_max)"

_SMALLEST_PROJECTION = 1e-6


def gauge_file(inputs: Inputs) -> str | None:
    """Name the best kind of file that holds the gauge of a finished run, if there is one."""
    for kind in CHK_READERS:
        if inputs.has(kind):
            return kind
    complete = inputs.has("u_dis") or not inputs.win.disentangles
    if inputs.has("u", "win") and complete:
        return "u"
    return "v" if inputs.has("v", "win") else None


class AbInitio:
    """This reads and checks the data on the mesh, with a gauge from chk, chk.fmt, u, v or amn."""

    def __init__(self, inputs: Inputs, origin: str) -> None:
        self.inputs, self.origin, win = inputs, origin, inputs.win
        check_keywords(inputs, "amn" if origin == "amn" else "mmn")
        self.chk: Chk | None = None
        self._hamiltonian_agrees = False
        self._kpoint_lists: list[Array] = []
        self._reference = origin if origin in CHK_READERS else "win"
        if origin in CHK_READERS:
            chk = self.chk = inputs.read(origin, CHK_READERS[origin], keep=False)
            self.lattice, self.mesh = chk.lattice, chk.mp_grid
            inputs.agree_on_lattice(origin, "win", chk.lattice, win.lattice)
            inputs.agree(origin, "win", "mp_grid", chk.mp_grid, win.mp_grid)
            self.indices = self._add_kpoints(origin, chk.kpoints)
            if win.kpoints is not None:
                self._add_kpoints("win", win.kpoints)
        else:
            self.lattice = inputs.need("unit_cell_cart", win.lattice)
            self.mesh = inputs.need("mp_grid", win.mp_grid)
            self.indices = self._add_kpoints("win", self._listed_kpoints())
        if nnkp := inputs.read_if_sound("nnkp", read_nnkp):
            inputs.agree_on_lattice("nnkp", self._reference, nnkp.lattice, self.lattice)
            self._add_kpoints("nnkp", nnkp.kpoints)

        self.energies = inputs.read("eig", read_eig)
        inputs.agree(
            "eig", self._reference, "the number of k-points", len(self.energies), len(self.indices)
        )
        inputs.agree("eig", "win", "num_bands", self.energies.shape[1], win.num_bands)
        self.gauge = self._read_gauge()
        inputs.agree(origin, "win", "num_wann", self.gauge.shape[2], win.num_wann)
        identity = np.eye(self.gauge.shape[2])
        departure = on_rows(lambda v: np.abs(dagger(v) @ v - identity).max(axis=(1, 2)), self.gauge)
        if departure.max() > _UNITARITY:
            raise InputError(
                f"{inputs.name(origin)}: the gauge at k-point {departure.argmax() + 1} is not "
                f"unitary (by {departure.max():.1g}); run Wannier90 again",
                "bad-file",
            )

    @cached_property
    def hamiltonian(self) -> Array:
        """Return the discrete Fourier transform of H in the Wannier gauge, shape (*mesh, N, N)."""
        values = on_rows(in_wannier_gauge, self.energies, self.gauge)
        return mesh_transform(values, self.indices, self.mesh)

    def check_hamiltonian(
        self, kind: str, rvectors: Array, degeneracies: Array, terms: Array
    ) -> None:
        """Refuse unless the energies and the gauge give back the H that Wannier90 wrote.

        ``terms`` are divided by their degeneracies.
        """
        self.inputs.agree(kind, self.origin, "num_wann", terms.shape[-1], self.gauge.shape[2])
        theirs = fold(rvectors, terms, self.mesh)
        listed = self.hamiltonian[tuple((rvectors % self.mesh).T)] / degeneracies[:, None, None]
        apart = min(np.abs(theirs - self.hamiltonian).max(), np.abs(terms - listed).max())
        # Functions that were moved to other cells, by any program, leave the bands as they are.
        if apart > _HAMILTONIAN_TOLERANCE and _bands_differ(theirs, self.hamiltonian):
            what = f"H(R), rebuilt with {self.inputs.name('eig')} (by {apart:.2g} eV)"
            raise self.inputs.mismatch(kind, self.origin, what)
        self._hamiltonian_agrees = apart <= _HAMILTONIAN_TOLERANCE

    @cached_property
    def projections(self) -> Array:
        amn = self.inputs.read("amn", read_amn, keep=False)
        self.inputs.agree(
            "amn", "eig", "the k-points and bands", amn.shape[:2], self.energies.shape
        )
        return amn

    @cached_property
    def overlaps(self) -> Overlaps:
        inputs, done = self.inputs, count(1)

        def progress() -> None:
            inputs.progress(f"reading {inputs.short_name('mmn')}", next(done), len(self.indices))

        mmn = inputs.read("mmn", partial(read_mmn, gauge=self.gauge, progress=progress), keep=False)
        steps = self._order_links(mmn)
        stencil = weigh_steps(self.lattice, self.mesh, steps, inputs.win.kmesh_tol)
        if stencil is None or not np.array_equal(steps, -steps[::-1]):
            cause = " ('skip_b1_tests = true' lets that pass)" * inputs.win.skip_b1_tests
            raise self._bad_mmn(f"has neighbours that give no gradient in this cell{cause}")

        def departure(links: Array, ends: Array) -> Array:
            back = mmn.overlaps[ends, np.arange(len(steps))[::-1]]
            return np.abs(links - dagger(back)).max(axis=(1, 2, 3))

        for k in np.flatnonzero(on_rows(departure, mmn.overlaps, mmn.neighbours) > 0.02):
            raise self._bad_mmn(
                f"has a link at k-point {k + 1} that is not the adjoint of its reverse"
            )
        diagonal = np.einsum("kbnn->kbn", mmn.overlaps)
        if self.chk and abs(np.mean(np.abs(diagonal) ** 2) - self.chk.diagonal_weight) > 1e-5:
            self._check_without_stored_overlaps(self.chk, stencil, mmn.overlaps)
        if not self.chk and np.abs(diagonal.mean(axis=0)).mean() < _LEAST_COHERENCE:
            raise inputs.mismatch("mmn", self.origin, "the phases of the Bloch states")
        if self.origin in _WINDOWED and inputs.win.disentangles and not self._hamiltonian_agrees:
            self._check_smooth(diagonal, mmn.overlaps)
        return Overlaps(stencil, self.indices, mmn.neighbours, mmn.overlaps)

    @property
    def mesh_data(self) -> MeshData:
        return MeshData(self.overlaps, self.energies, self.gauge)

    def trial(self, centres: Array, tolerance: float) -> Trial:
        """Turn the projections into trial orbitals: g(k) = V†A on the mesh, interpolated like H."""
        values = dagger(self.gauge) @ self.projections
        transform = mesh_transform(values, self.indices, self.mesh)
        # Each orbital is centred on the Wannier function that it overlaps most.
        *cell, row = np.unravel_index(
            np.abs(transform).reshape(-1, values.shape[2]).argmax(axis=0), transform.shape[:4]
        )
        half = np.array(self.mesh) // 2
        own = centres[row] - ((np.transpose(cell) + half) % self.mesh - half) @ self.lattice
        images = nearest_images(self.lattice, self.mesh, centres, tolerance, own)
        return Trial(-images.rvectors, images.unfold(transform))

    def _check_without_stored_overlaps(self, chk: Chk, stencil: Stencil, overlaps: Array) -> None:
        """Accept a checkpoint with a bad copy of M, if U and ``.mmn`` give back its spreads."""
        diagonal = np.einsum("kbnn->kbn", overlaps)
        phases = np.angle(diagonal * np.exp(1j * stencil.vectors @ chk.centres.T))
        moves = (stencil.weights[:, None] * stencil.vectors).T @ phases.mean(axis=0)
        spreads = stencil.weights @ (1 - np.abs(diagonal) ** 2 + phases**2).mean(axis=0)
        if max(np.abs(moves).max(), np.abs(spreads - chk.spreads).max()) > PRINTED_LENGTH:
            # A U that was made for other overlaps would leave the phases of M_nn at random.
            if np.abs(diagonal.mean(axis=0)).mean() > _LEAST_COHERENCE:
                raise InputError(
                    f"{self.inputs.name(self.origin)}: is partly stale: its gauge U suits the .mmn "
                    "file, but does not give back its own overlaps and spreads; run wannier90.x "
                    "again, without 'restart'",
                    "mismatch",
                )
            raise self.inputs.mismatch("mmn", self.origin, "the overlaps")
        warn(
            f"the copy of the overlaps in {self.inputs.name(self.origin)} is not that of "
            f"{self.inputs.name('mmn')}. It is not used: with its gauge, the .mmn file gives back "
            "its centres and spreads"
        )

    def _check_smooth(self, diagonal: Array, overlaps: Array) -> None:
        """Refuse if M_nn(k, b) varies much with k, as it does with a gauge on the wrong bands."""
        phases = np.exp(-1j * np.angle(diagonal.mean(axis=0)))
        sizes = np.linalg.norm(overlaps, axis=(2, 3)) * np.sqrt(overlaps.shape[2])
        likeness = (diagonal * phases).real.sum(axis=(1, 2)) / sizes.sum(axis=1)
        if likeness.min() < _LEAST_LIKENESS:
            raise InputError(
                f"{self.inputs.name(_WINDOWED[self.origin])}: with the windows of "
                f"{self.inputs.name('win')}, this gauge does not suit {self.inputs.name('mmn')} "
                f"at k-point {likeness.argmin() + 1}, or is singular there; restore the .win file "
                "that Wannier90 ran with, or keep the .chk file",
                "mismatch",
            )

    def _listed_kpoints(self) -> Array:
        """Return the run's k-points; version 4 needs no list, and then takes the mesh in order."""
        if self.inputs.win.kpoints is not None:
            return self.inputs.win.kpoints
        if nnkp := self.inputs.read_if_sound("nnkp", read_nnkp):
            return nnkp.kpoints
        if self.origin in _WINDOWED:
            return self.inputs.read(self.origin, read_u).kpoints
        if np.prod(self.mesh, dtype=float) > LIMITS["k-points"]:
            raise self.inputs.unsupported("mp_grid has too many k-points; correct it")
        return product_points(mesh_axes(self.mesh))

    def _selected_projections(self) -> Array:
        inputs = self.inputs
        n_wann, n_proj = inputs.need("num_wann", inputs.win.num_wann), self.projections.shape[2]
        chosen = np.array(inputs.win.select_projections or range(1, n_proj + 1)) - 1
        if len(chosen) != n_wann or chosen.max() >= n_proj:
            what = f"the projections ({n_proj} for num_wann = {n_wann}; see select_projections)"
            raise inputs.mismatch("amn", "win", what)
        return on_rows(lambda x: x[:, :, chosen], self.projections)

    def _windows(self, n_wann: int) -> Windows:
        kpoints = self._kpoint_lists[0] / self.mesh
        return band_windows(
            self.inputs, self.lattice, kpoints, self.energies, n_wann, self._selected_projections
        )

    def _add_kpoints(self, kind: str, kpoints: Array) -> Array:
        if self._kpoint_lists:
            first = self._kpoint_lists[0]
            steps = kpoints * self.mesh
            if steps.shape != first.shape or ((np.rint(steps) - first) % self.mesh).any():
                raise self.inputs.mismatch(kind, self._reference, "the k-points")
        self._kpoint_lists.append(self.inputs.mesh_indices(kind, kpoints, self.mesh))
        return self._kpoint_lists[-1]

    def _read_gauge(self) -> Array:
        inputs, n_bands = self.inputs, self.energies.shape[1]
        if self.chk:
            agree = partial(inputs.agree, "eig", self.origin, "the number of bands", n_bands)
            agree(self.chk.n_bands)
            if self.chk.u_dis is None or self.chk.window is None:
                agree(self.chk.u.shape[1])
                return self.chk.u
            return _unpack(self.chk.u_dis, self.chk.window) @ self.chk.u
        if self.origin == "amn":
            chosen = self._selected_projections()
            return projection_gauge(inputs, self._windows(chosen.shape[2]), chosen)

        if self.origin == "v":
            return self._on_the_bands("v", inputs.need("num_wann", inputs.win.num_wann))

        u = inputs.read("u", read_u, keep=False)
        self._add_kpoints("u", u.kpoints)
        n_wann = u.matrices.shape[2]
        inputs.agree("u", "win", "the shape of U", u.matrices.shape[1:], (n_wann, n_wann))
        if n_bands == n_wann:
            return u.matrices
        subspace = self._on_the_bands("u_dis", n_wann)
        used = np.abs(subspace).max(axis=2) > 1e-8
        # Wannier90 chooses U_dis to make H diagonal. If that holds at some k-points and fails
        # at others, their rows were given to the wrong bands.
        within = dagger(subspace) @ (self.energies[:, :, None] * subspace)
        mixed = np.abs(within * (1 - np.eye(n_wann))).max(axis=(1, 2)) > _HAMILTONIAN_TOLERANCE
        if mixed.any() and (~mixed & (used.sum(axis=1) > n_wann)).any():
            raise inputs.mismatch("u_dis", "win", f"{_OUTER} at k-point {mixed.argmax() + 1}")
        return subspace @ u.matrices

    def _on_the_bands(self, kind: str, n_wann: int) -> Array:
        """Read ``_u_dis.mat`` or ``_v.mat``, and give each row to its band."""
        inputs, n_bands = self.inputs, self.energies.shape[1]
        read = inputs.read(kind, read_u, keep=False)
        inputs.agree(kind, "eig", "the sizes", read.matrices.shape, (*self.energies.shape, n_wann))
        self._add_kpoints(kind, read.kpoints)
        window, used = self._windows(n_wann).outer, np.abs(read.matrices).max(axis=2) > 1e-8
        if not (used & ~window).any():  # rows are band indices, in some versions or by chance
            return read.matrices
        if (used & (np.arange(n_bands) >= window.sum(axis=1, keepdims=True))).any():
            raise inputs.mismatch(kind, "win", _OUTER)
        return _unpack(read.matrices, window)

    def _order_links(self, mmn: Mmn) -> Array:
        """Sort the links of every k-point alike, in place, and return their steps (b, 3).

        The shifts in the file refer to the k-points as the interface code saw them, which
        other files may list in another zone.
        """
        for indices in (*self._kpoint_lists, self.indices % self.mesh):
            links = indices[mmn.neighbours] + mmn.shifts * self.mesh - indices[:, None]
            steps, place = unique_rows(links.reshape(-1, 3))
            if len(steps) == links.shape[1]:
                orders = place.reshape(links.shape[:2]).argsort(axis=1)
                list(each(partial(_reorder, mmn), enumerate(orders)))
                return steps
        raise self.inputs.mismatch("mmn", self._reference, "the neighbours of the k-points")

    def _bad_mmn(self, problem: str) -> InputError:
        message = f"{self.inputs.name('mmn')}: {problem}; write it again from this run's .nnkp"
        return InputError(message, "unsupported-run")


def _bands_differ(first: Array, second: Array) -> bool:
    """Compare two transforms of H, (*mesh, N, N), by their eigenvalues on the mesh."""
    ours, theirs = (np.linalg.eigvalsh(on_mesh_points(x)) for x in (first, second))
    return bool(np.abs(ours - theirs).max() > BAND_TOLERANCE)


def _reorder(mmn: Mmn, point_and_order: tuple[int, Array]) -> None:
    k, order = point_and_order
    mmn.overlaps[k], mmn.neighbours[k] = mmn.overlaps[k, order], mmn.neighbours[k, order]


def _unpack(rows: Array, window: Array) -> Array:
    """Move row i at each k to the i-th band inside the window there."""
    unpacked = np.zeros_like(rows)
    unpacked[window] = rows[np.arange(window.shape[1]) < window.sum(axis=1, keepdims=True)]
    return unpacked


class Windows(NamedTuple):
    outer: Array  # (k, band), boolean
    frozen: Array


def band_windows(
    inputs: Inputs,
    lattice: Array,
    kpoints: Array,
    energies: Array,
    n_wann: int,
    projections: Callable[[], Array],
) -> Windows:
    """Combine the energy windows, ``dis_spheres`` and ``dis_froz_proj`` as Wannier90 does.

    Without spare bands none of these is used. ``projections`` is called only if it is needed.
    """
    win, frozen = inputs.win, np.zeros(energies.shape, bool)
    if energies.shape[1] == n_wann:
        return Windows(~frozen, frozen)
    outer = _between(energies, win.dis_win_min, win.dis_win_max)
    if win.dis_froz_max is not None:
        frozen = outer & _between(energies, win.dis_froz_min, win.dis_froz_max)
    if win.dis_froz_proj:
        if not inputs.has("amn"):
            raise inputs.unsupported(
                "with 'dis_froz_proj = true' the windows depend on the projections; keep the "
                ".amn or the .chk file"
            )
        projectability = (np.abs(projections()) ** 2).sum(axis=2)
        frozen |= outer & (projectability >= win.dis_proj_max)
        outer &= frozen | (projectability >= win.dis_proj_min)
    elif win.dis_spheres_num:
        outside = ~_in_a_sphere(inputs.need("dis_spheres block", win.dis_spheres), lattice, kpoints)
        place = np.arange(energies.shape[1]) + 1 - win.dis_spheres_first_wann
        outer[outside] = frozen[outside] = (place >= 0) & (place < n_wann)
    return Windows(outer, frozen)


def _in_a_sphere(spheres: Array, lattice: Array, kpoints: Array) -> Array:
    """Mark the k-points in a sphere, trying one image of each and rounding as Wannier90 does."""
    apart = kpoints[:, None] - spheres[:, :3]
    apart -= np.sign(apart) * np.floor(np.abs(apart) + 0.5)
    return (np.linalg.norm(apart @ reciprocal(lattice), axis=2) < spheres[:, 3]).any(axis=1)


def _between(energies: Array, low: float | None, high: float | None) -> Array:
    low, high = -np.inf if low is None else low, np.inf if high is None else high
    return (low <= energies) & (energies <= high)


def projection_gauge(inputs: Inputs, windows: Windows, projections: Array) -> Array:
    """Return the gauge V (k, band, wannier) of ``num_iter = 0`` and ``dis_num_iter = 0``.

    At each k the subspace holds the frozen bands, and those combinations of the other
    bands in the window that lie most within the span of the projections. The projections
    are then orthonormalised in it.
    """
    n_wann = projections.shape[2]
    gauge = np.zeros(projections.shape, complex)

    def at_point(k: int) -> None:
        a, window, fixed = (x[k] for x in (projections, *windows))
        if window.sum() < n_wann:
            raise inputs.unsupported(
                f"the outer window holds {window.sum()} bands at k-point {k + 1}, fewer than "
                "num_wann; raise dis_win_max or lower dis_win_min"
            )
        if fixed.sum() > n_wann:
            raise inputs.unsupported(
                f"the frozen window holds {fixed.sum()} bands at k-point {k + 1}, more than "
                "num_wann; lower dis_froz_max"
            )
        a, fixed = a[window], fixed[window]
        subspace = np.zeros_like(a)
        subspace[fixed, : fixed.sum()] = np.eye(fixed.sum())
        if len(a) == n_wann:
            subspace = np.eye(n_wann)
        elif fixed.sum() < n_wann:
            free = np.linalg.svd(polar(a)[~fixed], full_matrices=False)[0]
            subspace[~fixed, fixed.sum() :] = free[:, : n_wann - fixed.sum()]
        overlap = dagger(subspace) @ a
        left, singular_values, right = np.linalg.svd(overlap)
        if singular_values[-1] < _SMALLEST_PROJECTION:
            raise InputError(
                f"{inputs.name('amn')}: the projections miss a band at k-point {k + 1}; "
                "choose other projections, or wider windows",
                "unsupported-run",
            )
        gauge[k, window] = subspace @ left @ right

    list(each(at_point, range(len(gauge))))
    return gauge
