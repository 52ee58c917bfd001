"""Which operations hold, which are broken, and which the files leave open.

A misfit alone cannot decide, since it also measures how unsymmetric the Wannier functions are. So
an operation is taken if one of two things shows it:

- The hoppings. Its misfit is rounding, or is like that of the operations already taken. Noise
  breaks all operations alike and lies on the bonds; a real term spares some, or sits on the sites.
- The energies on the ab initio mesh, which no choice of Wannier functions changes. They count if
  the operation says something of them that those already taken do not.

Neither knows the gap. What the misfit does to θ is measured in ``pipeline/asymmetry.py``, which
has the last word on the operations that reverse θ.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from w90conn.arrays import Array
from w90conn.model.lattice import integer_inverse
from w90conn.model.model import Model
from w90conn.symmetry.group.fit import transformed
from w90conn.symmetry.group.misfits import PRINTED, Evidence, Misfits
from w90conn.symmetry.group.operations import Candidates, Operation
from w90conn.symmetry.group.sites import ways_to_group, within_its_range

ALIKE = 2.0  # the largest ratio of two misfits that the same noise has caused
# As parts of the size of the hoppings: what four typed digits leave of a symmetry, what noise can,
# and what the choice of Wannier functions can.
_TYPED_DIGITS, MOST_NOISE, MOST_GAUGE = 5e-5, 5e-3, 0.3
# How far r(R) may be from symmetric, in Å: in a typed model, and along the normal of a flat layer.
_TYPED_POSITIONS, _INTERPOLATED_POSITIONS = 5e-3, 0.1
# Energies in eV: what a DFT code can leave of a symmetry on its mesh, and interpolation off it.
_ON_THE_MESH, _OFF_THE_MESH = 5e-4, 1e-2
LARGEST_FIT = 8000  # entries of D; the quadratic form then takes 1 GB
TIME_REVERSAL = Candidates.TIME_REVERSAL


@dataclass(frozen=True, eq=False)
class Asymmetry:
    """What the part of a model that breaks its symmetry does to θ, to first order, in radians."""

    of_hoppings: float = 0.0
    whole: float = 0.0  # with the part of r(R)
    at_most: float = 0.0  # if the k-points did not cancel each other
    model_error: float = 0.0  # what the errors that the model has anyway can do

    @property
    def excess(self) -> float | None:
        """Return the effect if it is more than the model's error, so that θ is not forced."""
        return self.whole if self.whole > self.model_error else None

    @property
    def error_bar(self) -> float:
        """Return how far from a forced value the model's θ may lie."""
        return min(self.model_error, max(self.at_most, ALIKE * self.whole))


@dataclass(frozen=True, eq=False)
class Group:
    """The judge of symmetry, which names each operation by its place among the candidates.

    ``members`` hold within the noise. Only those that are ``binding`` force an exact value, since
    their misfit is within the model's own error. Nothing is claimed from the ``doubtful`` ones.
    """

    misfits: Misfits
    members: Array
    binding: Array
    doubtful: Array
    asymmetry: Asymmetry = Asymmetry()

    @property
    def operations(self) -> dict[int, Operation]:
        return {i: self.misfits.candidates.operations[i] for i in self.members.tolist()}

    @property
    def has_time_reversal(self) -> bool:
        return TIME_REVERSAL in self.members

    @property
    def has_kramers_pairs(self) -> bool:
        return self.has_time_reversal and self.misfits.square(TIME_REVERSAL) < 0

    @property
    def has_stated_time_reversal(self) -> bool:
        """Tell whether the user says so, or the run has no spinors and bears that out."""
        evidence = self.misfits.evidence
        is_spinless = evidence.is_spinless and self.has_time_reversal > self.has_kramers_pairs
        return bool(evidence.time_reversal or is_spinless)

    @property
    def turns(self) -> Array:
        """List the matrices M that may have E(k M) = E(k), with the identity first."""
        operations = self.misfits.candidates.operations
        turns = np.unique([operations[i].on_kpoints for i in self.possible], axis=0)
        return turns[np.argsort(-np.trace(turns, axis1=1, axis2=2), kind="stable")]

    @property
    def possible(self) -> list[int]:
        return [*self.members.tolist(), *self.doubtful.tolist()]

    def first(self, condition: Callable[[Operation], bool]) -> int | None:
        """Return the place of the first member of this kind, if there is one."""
        return next((i for i, x in self.operations.items() if condition(x)), None)

    def reversing(self, among: Iterable[int]) -> list[int]:
        """Select the operations that reverse θ."""
        return [int(i) for i in among if self.misfits.candidates.operations[i].reverses_theta]

    def without(self, broken: Iterable[int]) -> Group:
        """Return the largest subgroup that is found without these operations."""
        candidates, broken = self.misfits.candidates, list(broken)
        members, binding = (
            candidates.subgroup(np.setdiff1d(x, broken)) for x in (self.members, self.binding)
        )
        binding, doubtful = np.intersect1d(binding, members), np.setdiff1d(self.doubtful, broken)
        return replace(self, members=members, binding=binding, doubtful=doubtful)


def turns_in_axes(group: Group | None, basis: Array) -> Array:
    """Return the group's turns of k for the lattice vectors ``basis @ lattice``."""
    turns = group.turns if group else np.eye(3, dtype=int)[None]
    return integer_inverse(basis.T) @ turns @ basis.T


def find_group(model: Model, evidence: Evidence) -> Group | None:
    """Find the largest group that any way to form sites gives. None if the model is too large."""
    best: Group | None = None
    for candidates in _ways_to_fit(model, evidence):
        if best and len(best.possible) >= len(candidates):
            break
        is_whole = not evidence.is_typed or evidence.tolerance is not None
        judged = model if is_whole else within_its_range(model, candidates.sites)
        group = _Decision(Misfits(judged, candidates, evidence)).group()
        best = group if best is None or len(group.members) > len(best.members) else best
    return best


def spin_reversal(model: Model) -> Callable[[Array], Array] | None:
    """Return how time reversal acts on on-site operators, if the hoppings of spinors show that.

    It may come with inversion or a translation. Order on the sites, as in a magnet, is no obstacle.
    """
    evidence = Evidence(has_spinors=True, may_be_ab_initio=True)
    for candidates in _ways_to_fit(model, evidence)[:1]:
        misfits = Misfits(model, candidates, evidence)
        for i in (found := [i for i in range(len(candidates)) if candidates.can_pair_spins(i)]):
            misfits.fit(i)
        best = min(found, key=lambda i: max(misfits.rounding, misfits.of_hoppings[i]))
        if misfits.of_hoppings[best] <= MOST_GAUGE * misfits.size:
            return partial(transformed, candidates.operations[best], misfits.matrices[best])
    return None


def _ways_to_fit(model: Model, evidence: Evidence) -> list[Candidates]:
    """List the candidates of each way to form sites that is not too large, the most first."""
    ways = ways_to_group(model, has_cell=evidence.has_cell)
    small = [x for x in ways if sum(len(own) ** 2 for own in x.members) <= LARGEST_FIT]
    found = [Candidates(x) for x in small][::-1]
    distinct = {(len(x), *sorted(tuple(own) for own in x.sites.members)): x for x in found}
    return sorted([x for x in found[::-1] if x in distinct.values()], key=len, reverse=True)


class _Decision:
    def __init__(self, misfits: Misfits) -> None:
        self.misfits, self.evidence, self.size = misfits, misfits.evidence, misfits.size
        self.candidates, self.operations = misfits.candidates, misfits.candidates.operations
        hopeless = max(
            _OFF_THE_MESH, 10 * MOST_NOISE * self.size, 2 * (self.evidence.tolerance or 0)
        )
        self.energy = np.array([misfits.energy_change(i) for i in range(len(self.operations))])
        for i in np.union1d(np.flatnonzero(self.energy <= hopeless), TIME_REVERSAL).tolist():
            misfits.fit(i)
        self.splittings = {
            i: x for i in misfits.matrices if (x := misfits.splitting(i)) is not None
        }
        for i, splitting in self.splittings.items():
            self.energy[i] = max(self.energy[i], splitting)
        self.same_energy = min(_ON_THE_MESH, misfits.model_error)
        self.in_r = np.full(len(self.operations), np.inf)
        self.in_r[list(misfits.matrices)] = list(map(misfits.position_misfit, misfits.matrices))
        self.refuted = np.array([self._is_refuted(i) for i in range(len(self.operations))])
        # The operations that keep θ go first, since they show the noise whatever θ is.
        keys = [
            (x.is_antiunitary, not x.is_time_reversal, x.reverses_theta) for x in self.operations
        ]
        antiunitary, is_other, reverses = np.transpose(keys)
        rounded = np.maximum(misfits.typical, misfits.rounding).round(9)
        ranked = np.lexsort((antiunitary, rounded, is_other, reverses))
        self.ranked: list[int] = ranked[~self.refuted[ranked]].tolist()

    def group(self) -> Group:
        misfits, evidence, members = self.misfits, self.evidence, np.zeros(1, int)
        if evidence.tolerance is not None:
            members = self._grown(members, lambda *_: True)
        else:
            members = self._grown(members, self._is_rounding)
            for _ in range(2):  # each operation that is taken shows more of the noise
                members = self._grown(members, self._is_noise)
                members = self._grown(members, self._is_shown_by_energies)
        if self._has_stated_time_reversal(members):
            members = self.candidates.generated_by([*members, TIME_REVERSAL])
        for i in members.tolist():
            misfits.fit(i)
        is_exact = (misfits.typical <= misfits.rounding) & (self.in_r <= ALIKE * PRINTED)
        is_exact |= not evidence.is_typed or evidence.tolerance is not None
        is_exact[TIME_REVERSAL] |= bool(evidence.time_reversal)
        doubtful = [i for i in self.ranked if i not in members and self._may_hold(i, members)]
        binding = self.candidates.subgroup(members[is_exact[members]])
        return Group(misfits, members, binding, np.array(doubtful, int))

    def _grown(self, members: Array, accepts: Callable[[int, Array, Array], bool]) -> Array:
        """Add the best operations one by one, each with all its products."""
        for i in self.ranked:
            if i not in members:
                larger = self.candidates.generated_by([*members, i])
                new = np.setdiff1d(larger, members)
                if not self.refuted[new].any() and accepts(i, new, members):
                    members = larger
        return members

    def _is_refuted(self, index: int) -> bool:
        stated, tolerance = self.evidence.time_reversal, self.evidence.tolerance
        if index == TIME_REVERSAL and stated is not None:
            return not stated
        turns = not self.operations[index].is_multiple_of_identity(1)
        is_turned_over = turns and self.in_r[index] > _INTERPOLATED_POSITIONS
        return is_turned_over or not self.misfits.worst[index] < (tolerance or np.inf)

    def _is_rounding(self, index: int, new: Array, members: Array) -> bool:
        """Tell whether the printed digits explain the misfit, or fewer ones if θ is kept."""
        typed = _TYPED_DIGITS * self.size * (not self.operations[index].reverses_theta)
        limit = max(self.misfits.rounding, typed)
        return self._rms(new) <= limit and self._keeps_positions(index)

    def _is_noise(self, index: int, new: Array, members: Array) -> bool:
        misfits, misfit = self.misfits, self._rms(new)
        # A mesh shows the energies exactly, so there the noise in them must be alike too.
        alike = self.same_energy + ALIKE * self.energy[members].max()
        if noisy := self._noisy(members):
            is_alike = misfit <= ALIKE * self._rms(noisy)
            is_alike &= not self.evidence.mesh or self.energy[new].max() <= alike
        else:  # then no other operation may fit much better
            is_alike = misfit <= ALIKE * misfits.typical[self._noisy(self.ranked)].min(
                initial=np.inf
            )
        on_the_bonds = misfits.typical[index] <= 2 * ALIKE * misfits.of_hoppings[index]
        is_small = misfit <= MOST_NOISE * self.size
        return bool(is_alike and on_the_bonds and is_small and self._keeps_positions(index))

    def _is_shown_by_energies(self, index: int, new: Array, members: Array) -> bool:
        typical, operation = self.misfits.typical, self.operations[index]
        if not self.evidence.mesh or self.energy[new].max() > self.same_energy:
            return False
        # The energies do not tell operations apart that differ by a translation.
        twins = [
            i
            for i, x in enumerate(self.operations)
            if np.array_equal(x.rotation, operation.rotation)
            and x.is_antiunitary == operation.is_antiunitary
        ]
        limit = min(MOST_GAUGE * self.size, ALIKE * typical[twins].min())
        is_new = self._says_something_new(index, members)
        # An axion mass breaks just the operations that reverse θ, and need change no energy.
        is_first = operation.reverses_theta > any(
            self.operations[i].reverses_theta for i in members
        )
        if is_first or not is_new:
            limit = min(limit, ALIKE * typical[members].max())
        return bool((is_new or self.evidence.is_spinless) and typical[index] <= limit)

    def _has_stated_time_reversal(self, members: Array) -> bool:
        if self.evidence.time_reversal is not None:
            return self.evidence.time_reversal
        # That a run has no spinors rests on a keyword that is absent, so H must bear it out.
        misfits = self.misfits
        fits = misfits.typical[TIME_REVERSAL] <= min(misfits.model_error, MOST_NOISE * self.size)
        fits &= self.energy[TIME_REVERSAL] <= self.same_energy
        return bool(self.evidence.is_spinless and fits and misfits.square(TIME_REVERSAL) > 0)

    def _may_hold(self, index: int, members: Array) -> bool:
        misfits, evidence, typical = self.misfits, self.evidence, self.misfits.typical[index]
        new = np.setdiff1d(self.candidates.generated_by([*members, index]), members)
        if evidence.tolerance is not None or self.refuted[new].any():
            return False
        if not evidence.may_be_ab_initio:  # then only noise can hide a symmetry
            is_small = misfits.rounding < typical <= 2 * ALIKE * MOST_NOISE * self.size
            return is_small and not self._noisy(members)
        allowed = _OFF_THE_MESH
        if evidence.mesh and self._noisy(members):
            allowed = min(allowed, max(ALIKE * self.same_energy, 10 * self.energy[members].max()))
        is_new = evidence.is_spinless or any(self._says_something_new(i, members) for i in new)
        limit = MOST_GAUGE * misfits.energies.std() if is_new else 10 * misfits.typical[members].max()
        return bool(self.energy[new].max() <= allowed and typical <= limit)

    def _says_something_new(self, index: int, members: Array) -> bool:
        """Tell whether the operation makes energies equal that the members do not."""
        turn = self.operations[index].on_kpoints
        if index in self.splittings and self.splittings.keys().isdisjoint(members.tolist()):
            return True
        return not any(np.array_equal(self.operations[i].on_kpoints, turn) for i in members)

    def _keeps_positions(self, index: int) -> bool:
        return self.evidence.may_be_ab_initio or bool(self.in_r[index] <= _TYPED_POSITIONS)

    def _noisy(self, indices: Iterable[int]) -> list[int]:
        """Drop what even noise obeys, since it moves no bond: the reflection of a flat layer."""
        cells, stays = self.misfits.model.rvectors, self.operations[0].targets

        def moves(x: Operation) -> bool:
            return bool((x.targets != stays).any() or (cells @ x.rotation.T != cells).any())

        return [
            i for i in indices if self.operations[i].is_antiunitary or moves(self.operations[i])
        ]

    def _rms(self, indices: Array | list[int]) -> float:
        return float(np.sqrt(np.mean(self.misfits.typical[indices] ** 2)))
