"""Choose Wigner–Seitz images: the lattice vectors that carry each matrix element of a mesh."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.fft import fftn

from w90conn.arrays import Array, Mesh, as_mesh, product_points, unique_rows
from w90conn.cores import each, in_slices, on_rows
from w90conn.formats.realspace import Wsvec
from w90conn.model.lattice import NEIGHBOUR_CELLS, ON_ONE_ATOM, reducing_matrix, shell_sites


@dataclass(frozen=True, eq=False)
class Images:
    """Images give X(R) = weights[R] · X̂(R mod mesh), where X̂ is the transform on the mesh."""

    mesh: Mesh
    rvectors: Array  # (R, 3)
    of_sites: Array  # (R, sites, sites): the weights, which functions on one site share
    centres: Array  # (N, 3), Å: the centres for which the images were chosen
    sites: tuple[Array, Array] | None = None  # of the rows and the columns, unless each has its own

    @property
    def weights(self) -> Array:
        """Return the weight of each element, with shape (R, N, N)."""
        if (sites := self.sites) is None:
            return self.of_sites
        return on_rows(lambda x: x[:, sites[0][:, None], sites[1]], self.of_sites)

    def unfold(self, transform: Array) -> Array:
        """Spread a transform (*mesh, ..., N, N) over the images, as terms (R, ..., N, N)."""
        weights = np.expand_dims(self.weights, tuple(range(1, transform.ndim - 4)))
        return on_rows(lambda r, w: transform[tuple(r.T)] * w, self.rvectors % self.mesh, weights)


@dataclass(frozen=True)
class ImageRule:
    """This rule says how to choose images. ``shared`` ones are taken if they suit the model.

    Ties are settled within ``tolerance``. Wannier90's own position matrix keeps Wannier90's
    images, unless ``always_tolerant`` or they would tear an atomic shell apart.
    """

    tolerance: float
    shared: Images | None = None
    always_tolerant: bool = False
    always_wannier90: bool = False  # even then, since the user asked for all of Wannier90's scheme

    def own_choice(
        self, lattice: Array, mesh: Mesh, centres: Array, atoms: Array, positions: str
    ) -> Images | None:
        """Return the images, or None where Wannier90's are to be used."""
        shared, sites = self.shared, shell_sites(lattice, centres, atoms)
        if shared and shared.mesh == mesh and shared.centres.shape == centres.shape:
            moves = centres - shared.centres
            if np.linalg.norm(moves - moves.mean(axis=0), axis=1).max() < ON_ONE_ATOM:
                return shared
        keeps = self.always_wannier90 or np.abs(sites - centres).max() <= self.tolerance
        if positions == "wannier90" and keeps and not self.always_tolerant:
            return None
        return nearest_images(lattice, mesh, sites, self.tolerance)


def fold(rvectors: Array, terms: Array, mesh: Mesh) -> Array:
    """Sum the terms whose R agree modulo the mesh; shape (*mesh, ...)."""
    transform = np.zeros((*mesh, *terms.shape[1:]), terms.dtype)
    for cell, term in zip(rvectors % mesh, terms, strict=True):
        transform[tuple(cell)] += term
    return transform


def covers(rvectors: Array, degeneracies: Array, mesh: Mesh) -> bool:
    """Say whether the R-vectors with their degeneracies cover the mesh's supercell once."""
    if np.prod(mesh, dtype=float) > len(rvectors):
        return False
    return bool(np.allclose(fold(rvectors, 1 / degeneracies, mesh), 1))


def covered_mesh(rvectors: Array, degeneracies: Array) -> Mesh | None:
    """Return the ab initio mesh that left these R-vectors, if there is exactly one."""
    total = (1 / degeneracies).sum()
    count = round(total)
    if abs(total - count) > 1e-6:
        return None
    divisors = [n for n in range(1, count + 1) if count % n == 0]
    meshes = [(a, b, count // (a * b)) for a in divisors for b in divisors if count % (a * b) == 0]
    spans = np.ptp(rvectors, axis=0) + 1
    found = [m for m in meshes if (spans >= m).all() and covers(rvectors, degeneracies, m)]
    return found[0] if len(found) == 1 else None


def likely_mesh(rvectors: Array) -> Mesh:
    """Guess the ab initio mesh from R-vectors with images, which about double their number."""
    spans = np.ptp(rvectors, axis=0) + 1
    shrink = (len(rvectors) / 2 / spans.prod()) ** (1 / max(1, int((spans > 1).sum())))
    return as_mesh(np.maximum(1, np.rint(spans * shrink)))


def mesh_transform(values: Array, indices: Array, mesh: Mesh) -> Array:
    """Return (1/N_k) Σ_k exp(−2πi k·R) X(k) for k = indices / mesh; shape (*mesh, ...)."""
    ordered = np.empty((*mesh, *values.shape[1:]), complex)
    places = tuple((indices % mesh).T)

    def fill(rows: slice) -> None:
        ordered[tuple(x[rows] for x in places)] = values[rows]

    in_slices(fill, len(values), ordered.nbytes)
    return fftn(ordered, axes=(0, 1, 2), norm="forward", overwrite_x=True)  # type: ignore[no-any-return]


def on_mesh_points(transform: Array) -> Array:
    """Return X(k) in mesh order, from its transform (*mesh, ...)."""
    return np.fft.ifftn(transform, axes=(0, 1, 2), norm="forward")


def nearest_images(
    lattice: Array, mesh: Mesh, centres: Array, tolerance: float, columns: Array | None = None
) -> Images:
    """Give each element to the R that minimise |R + τ_n − τ_m|, within ``tolerance`` Å.

    ``columns`` are the centres τ_n, if the columns are other functions than the rows.
    """
    starts, row = np.unique(centres, axis=0, return_inverse=True)
    ends, column = np.unique(centres if columns is None else columns, axis=0, return_inverse=True)
    bonds = ends - starts[:, None]
    rvectors, weights = _shortest(
        lattice, mesh, bonds, lambda least: (np.sqrt(least) + tolerance) ** 2 + 1e-11
    )
    return Images(mesh, rvectors, weights, centres, (row.ravel(), column.ravel()))


def wigner_seitz_images(lattice: Array, mesh: Mesh, centres: Array, tolerance: float) -> Images:
    """Give all elements the shortest R, as Wannier90 does with ``use_ws_distance = false``."""
    rvectors, weights = _shortest(
        lattice, mesh, np.zeros((1, 1, 3)), lambda least: least + tolerance**2
    )
    return Images(mesh, rvectors, weights, centres)


def apply_wsvec(wsvec: Wsvec, rows: Array, terms: Array) -> tuple[Array, Array]:
    """Spread terms (R, ..., N, N) over the listed images; ``rows`` is each element's R."""
    owner = np.repeat(np.arange(len(rows)), wsvec.counts)
    rvectors, place = unique_rows(wsvec.elements[owner, :3] + wsvec.shifts)
    m, n = wsvec.elements[owner, 3:].T
    spread = np.zeros((len(rvectors), *terms.shape[1:]), terms.dtype)
    shares = (terms[rows[owner], ..., m, n].T / wsvec.counts[owner]).T
    np.add.at(np.moveaxis(spread, (-2, -1), (1, 2)), (place, m, n), shares)
    return rvectors.astype(int), spread


def _shortest(
    lattice: Array, mesh: Mesh, bonds_cart: Array, longest_tie: Callable[[Array], Array]
) -> tuple[Array, Array]:
    """Find each bond's shortest images, up to ``longest_tie`` of the least squared length."""
    steps = reducing_matrix(np.diag(mesh) @ lattice) @ np.diag(mesh)
    to_steps, candidates = np.linalg.inv(steps), NEIGHBOUR_CELLS @ steps
    candidates_cart = candidates @ lattice
    bonds = bonds_cart.reshape(-1, 3) @ np.linalg.inv(lattice)
    cells = product_points([np.arange(n) for n in mesh])

    def search(group: Array) -> tuple[Array, Array]:
        start = group[:, None] - np.rint((group[:, None] + bonds) @ to_steps).astype(int) @ steps
        d = ((start + bonds) @ lattice).reshape(-1, 3)
        d2 = 2 * candidates_cart @ d.T
        d2 += (candidates_cart**2).sum(axis=1)[:, None]
        d2 += np.einsum("nc,nc->n", d, d)
        tied = d2 <= longest_tie(np.abs(d2.min(axis=0)))
        candidate, item = np.divmod(np.flatnonzero(tied), len(d))
        rvectors = start.reshape(-1, 3)[item] + candidates[candidate]
        # Numbers sort much faster than rows.
        low, spans = rvectors.min(axis=0), np.ptp(rvectors, axis=0) + 1
        numbers = np.ravel_multi_index(tuple((rvectors - low).T), spans)
        _, first, place = np.unique(numbers, return_index=True, return_inverse=True)
        weights = np.zeros((len(first), len(bonds)))
        weights[place, item % len(bonds)] = 1 / np.bincount(item)[item]
        return rvectors[first], weights

    groups = np.array_split(cells, min(len(cells), 1 + len(cells) * len(bonds) // 2**13))
    rvectors, weights = (np.concatenate(x) for x in zip(*each(search, groups), strict=True))
    order = np.lexsort(rvectors.T[::-1])
    return rvectors[order], weights[order].reshape(-1, *bonds_cart.shape[:2])
