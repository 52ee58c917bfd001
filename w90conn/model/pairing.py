"""Find the Pauli matrices of a model whose functions are pairs, with spin up and down along z.

Partners share a centre. Spin–orbit coupling and exchange act mostly within an atom, so the true σ
nearly commutes with the hoppings between sites. An orbital index can do so too, but time reversal
reverses only a spin. That tells the orders apart, and shows if localisation has rotated or mixed
the spins. It cannot show a rotation of all spins together.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import LinearOperator, cg

from w90conn.arrays import Array, unique_rows
from w90conn.errors import InputError
from w90conn.model.group.decide import spin_reversal
from w90conn.model.lattice import periodic_distances, reduce_cell, shortest_images
from w90conn.model.terms import ModelArrays
from w90conn.notes import warn

PAULI = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
ORDERS = {"interleaved": "up and down in turn", "blocks": "all up and then all down"}
WRITE_SPN = "keep a .spn file beside the run ('write_spn = .true.' in pw2wannier90.x)"
_ONE_SITE = 0.4  # Å; in a magnet the centres of partners differ a little
_NEGLIGIBLE = 0.01  # of a function's largest hopping
_ROUNDING = 1e-5  # of the largest term of H
# The share of a pair's squared hoppings that may depend on spin. A wrong partner gives about ½.
_MOST_SHARE = 0.25
_MOST_DRIFT = 0.1  # radians, roughly; ab initio runs with pure spins give 0.01


class Sigma(NamedTuple):
    """The Pauli matrices ⟨0m|σ|Rn⟩ along Cartesian x, y and z, in the basis of a model."""

    rvectors: Array  # (n, 3), closed under R → −R
    terms: Array  # (n, 3, N, N)
    source: str  # words for the report


class Pairing(NamedTuple):
    pairs: Array  # (N/2, 2): the indices of the up and the down function
    words: str

    @classmethod
    def named(cls, order: str, n_wann: int) -> Pairing:
        if order not in ORDERS:
            raise InputError(f"--spin-order must be {' or '.join(ORDERS)}, not {order!r}")
        return cls(
            _in_blocks([n_wann] if order == "blocks" else [2] * (n_wann // 2)), ORDERS[order]
        )


def sigma_of_pairs(model: ModelArrays, order: str | None = None) -> Sigma:
    """Return σ for the ``order`` that the user states, or else for the one that the model shows."""
    if order is None:
        return paired_sigma(model, established_pairing(model))
    return paired_sigma(model, stated_pairing(model, order, "--spin-order"))


def paired_sigma(model: ModelArrays, pairing: Pairing) -> Sigma:
    """Build σ for these pairs, whose partners may be listed in different cells."""
    up, down = pairing.pairs.T
    steps = _cells_between(model, up, down)
    rvectors, place = unique_rows(np.vstack([steps, -steps, 0 * steps]))
    forth, back, home = place.reshape(3, -1)
    terms = np.zeros((len(rvectors), 3, model.n_wann, model.n_wann), complex)
    terms[home, :, up, up], terms[forth, :, up, down] = PAULI[:, 0, 0], PAULI[:, 0, 1]
    terms[back, :, down, up], terms[home, :, down, down] = PAULI[:, 1, 0], PAULI[:, 1, 1]
    return Sigma(rvectors, terms, f"the pairing of the functions, {pairing.words}")


def established_pairing(model: ModelArrays, candidate: Pairing | None = None) -> Pairing:
    """Return the one pairing that the model bears out, of the usual ones or of this one alone."""
    hops = _Hops(model)
    found = hops.best_pairing([candidate] if candidate else list(hops.usual_pairings()))
    if isinstance(found, str):
        raise InputError(
            f"the spin of the functions cannot be established: {found}. Either {WRITE_SPN}; or, "
            "if you know that each has spin up or down along z, give --spin-order interleaved "
            "(up, down, up, down) or blocks (all up, then all down)",
            "undecided",
        )
    return found


def stated_pairing(
    model: ModelArrays, order: str, source: str, *, is_typed: bool = False
) -> Pairing:
    """Return the pairing that ``source`` states, unless the model shows that it is wrong."""
    hops, stated = _Hops(model), Pairing.named(order, model.n_wann)
    found = hops.best_pairing(list(hops.usual_pairings()))
    is_other = not isinstance(found, str) and not np.array_equal(found.pairs, stated.pairs)
    # The hoppings of a tight-binding model may depend on spin as much as they like.
    if not isinstance(found, str) and is_other and not (is_typed and hops.is_spin(stated)):
        problem = f"the hoppings show them to be {found.words}"
    elif not hops.shares_sites(stated):
        problem = "such partners do not share their centres"
    else:
        if not hops.is_spin(stated):
            warn(f"σ rests on {source} alone, and may be wrong: time reversal does not flip it")
        elif isinstance(found, str) and not is_typed:
            warn(f"σ rests on {source} alone, and may be wrong: {found}")
        return stated._replace(words=f"{stated.words}, by {source}")
    raise InputError(
        f"by {source} the functions are {stated.words}, but {problem}; give the right "
        f"--spin-order, or {WRITE_SPN}",
        "undecided",
    )


def _in_blocks(sizes: Any) -> Array:
    """Pair the first half of each block of functions with its second half."""
    blocks = np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])
    return np.vstack([block.reshape(2, -1).T for block in blocks])


def _cells_between(model: ModelArrays, starts: Array, ends: Array) -> Array:
    """Find the cell in which each function of ``ends`` lies closest to that of ``starts``."""
    apart = model.centres[ends] - model.centres[starts]
    moves = shortest_images(apart, reduce_cell(model.lattice)) - apart
    return np.rint(moves @ np.linalg.inv(model.lattice)).astype(int)


class _Hops:
    """This holds the hoppings between sites as one sparse matrix, with a block for each cell."""

    def __init__(self, model: ModelArrays) -> None:
        self.model = model
        self.size = size = model.n_wann
        if size % 2:
            raise InputError(
                f"{size} functions cannot be pairs of spin up and down, in any --spin-order; "
                f"{WRITE_SPN}",
                "undecided",
            )
        cell, centres = reduce_cell(model.lattice), model.centres
        reach = min(_ONE_SITE, 0.15 * np.linalg.norm(cell, axis=1).min())
        near = np.array([periodic_distances(centres - x, cell) < reach for x in centres])
        self.site = connected_components(near)[1]
        self.local = self.site[:, None] == self.site
        homes = _cells_between(model, self.local.argmax(axis=1), np.arange(size))

        sizes = np.abs(model.hamiltonian)
        r, m, n = np.nonzero(sizes > _ROUNDING * sizes.max())
        cells = model.rvectors[r] + homes[m] - homes[n]
        values = model.hamiltonian[r, m, n] * (cells.any(axis=1) | ~self.local[m, n])
        largest = np.zeros(size)
        np.maximum.at(largest, m, np.abs(values))
        kept = np.abs(values) > _NEGLIGIBLE * np.minimum(largest[m], largest[n])
        distinct, block = unique_rows(np.vstack([cells[kept], [[0, 0, 0]]]))
        self.blocks = sparse.identity(len(distinct), format="csr")
        places = m[kept], block[:-1] * size + n[kept]
        self.matrix = sparse.csr_matrix((values[kept], places), (size, len(distinct) * size))

    def usual_pairings(self) -> Iterator[Pairing]:
        """Yield the two orders, blocks for each cell of a supercell, and blocks for each atom."""
        yield from (Pairing.named(order, self.size) for order in ORDERS)
        for n in range(4, self.size, 2):
            if self.size % n == 0:
                yield Pairing(_in_blocks([n] * (self.size // n)), f"{n // 2} up and {n // 2} down")
        sizes = np.diff(np.flatnonzero(np.diff(self.site, prepend=-1, append=-1)))
        if not (sizes % 2).any():
            yield Pairing(_in_blocks(sizes), "up and then down on each atom")

    def shares_sites(self, pairing: Pairing) -> bool:
        return bool(self.local[tuple(pairing.pairs.T)].all())

    def is_spin(self, pairing: Pairing) -> bool:
        """Tell whether time reversal flips this σ, as far as the hoppings show how it acts."""
        sigma = paired_sigma(self.model, pairing).terms.sum(axis=0)
        return not self._reversal or bool(np.vdot(sigma, self._reversal(sigma)).real < -self.size)

    @cached_property
    def _reversal(self) -> Callable[[Array], Array] | None:
        return spin_reversal(self.model)

    def best_pairing(self, pairings: list[Pairing]) -> Pairing | str:
        """Return the pairing that the hoppings single out, or say why there is none."""
        distinct = {x.pairs.tobytes(): x for x in reversed(pairings) if self.shares_sites(x)}
        if not distinct:
            return "they do not come in pairs with one centre"
        if not (
            shares := [(self._shares(x.pairs), x) for x in distinct.values() if self.is_spin(x)]
        ):
            return "in no usual order does time reversal flip the spins"
        (share, best), *others = sorted(shares, key=lambda x: x[0].max())
        if share.max() > _MOST_SHARE:
            names = " and ".join(map(str, best.pairs[share.argmax()] + 1))
            return (
                "in every order the hoppings depend much on spin (at best by "
                f"{share.max():.0%}, for functions {names})"
            )
        if others and others[0][0].max() < 2 * share.max() + 0.02:
            return f"the hoppings suit both {best.words} and {others[0][1].words}"
        if not self._is_one_piece(best.pairs):
            return "the spin axes of some sites are rotated against those of the others"
        if (drift := self._drift(best.pairs)).max() > _MOST_DRIFT:
            names = " and ".join(map(str, best.pairs[drift.argmax()] + 1))
            return f"the spins of functions {names} are rotated, or mixed with others"
        return best

    def _paulis(self, pairs: Array) -> list[Any]:
        place = np.argsort(pairs.ravel())
        return [sparse.kron(sparse.identity(len(pairs)), x, "csr")[place][:, place] for x in PAULI]

    def _weights(self, pairs: Array, groups: Array) -> tuple[Array, Array]:
        """Sum the squared hoppings between groups of functions: what depends on spin, and all."""
        hops, member = (
            self.matrix,
            sparse.csr_matrix(groups[:, None] == np.unique(groups), dtype=float),
        )
        flipped = sum(x @ hops @ sparse.kron(self.blocks, x) for x in self._paulis(pairs))
        columns = sparse.kron(np.ones((self.blocks.shape[0], 1)), member)
        part, whole = (
            member.T @ abs(x).power(2) @ columns for x in ((3 * hops - flipped) / 4, hops)
        )
        return part.toarray(), whole.toarray()

    def _shares(self, pairs: Array) -> Array:
        """Return the share of each pair's hoppings that depends on spin, or 1 if it has none."""
        part, whole = (x.sum(axis=1) for x in self._weights(pairs, np.argsort(pairs.ravel()) // 2))
        return np.divide(part, whole, out=np.ones(len(pairs)), where=whole > 0)

    def _is_one_piece(self, pairs: Array) -> bool:
        """Tell whether the bonds that keep the spin join all the sites that any bonds join."""
        part, whole = self._weights(pairs, self.site)
        keeping, joined = (
            connected_components(x)[0] for x in (part < _MOST_SHARE * whole, whole > 0)
        )
        return bool(keeping == joined)

    def _drift(self, pairs: Array) -> Array:
        """Return how far σ rotates or leaves each pair, if it may relax to suit the hoppings.

        The relaxed X acts within sites, and minimises ‖[X, hoppings]‖² + μ‖X − σ‖². With μ as
        large as σ's own commutator, X loses the parts of σ that commute much worse than the rest.
        """
        hops, local = self.matrix, self.local
        adjoint = hops.conj().T.tocsr()
        square = (hops @ adjoint).toarray()
        weights = np.add.outer(square.diagonal(), square.diagonal()).real[local]
        square = sparse.csr_matrix(square * local)

        def commutator(values: Array) -> Array:
            x = sparse.csr_matrix((values / np.sqrt(weights), np.nonzero(local)), local.shape)
            twice = (
                square @ x + x @ square - 2 * hops @ sparse.kron(self.blocks, x, "csr") @ adjoint
            )
            return twice.toarray()[local] / np.sqrt(weights)  # type: ignore[no-any-return]

        sigma = np.array([x.toarray() for x in self._paulis(pairs)])
        relaxed = np.zeros_like(sigma)
        for before, after in zip(sigma, relaxed, strict=True):
            start = before[local] * np.sqrt(weights)
            mu = 1e-3 + np.vdot(start, commutator(start)).real / np.vdot(start, start).real
            system = LinearOperator(
                (len(start),) * 2, lambda x, mu=mu: commutator(x) + mu * x, dtype=complex
            )
            after[local] = cg(system, mu * start, start, atol=1e-3 * mu, maxiter=40)[0] / np.sqrt(
                weights
            )
        # Exchange along any axis stretches σ, which is the symmetric part of this matrix.
        within = relaxed[:, pairs[:, :, None], pairs[:, None, :]]
        matrix = np.einsum("apij,bji->pab", within, PAULI).real / 2
        rotation = np.linalg.norm(matrix - matrix.swapaxes(1, 2), axis=(1, 2)) ** 2 / 2
        leak = (np.abs(relaxed) ** 2).sum(axis=(0, 2))[pairs].mean(axis=1)
        leak -= (matrix**2).sum(axis=(1, 2))
        return np.arctan2(np.sqrt(np.abs(rotation + leak)), np.einsum("paa->p", matrix) * 2 / 3)
