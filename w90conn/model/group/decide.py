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
from w90conn.model.group.candidates import Candidates, Operation, ways_to_group, within_its_range
from w90conn.model.group.misfits import PRINTED, Evidence, Misfits, transformed
from w90conn.model.lattice import integer_inverse
from w90conn.model.terms import ModelArrays

ALIKE = 2.0  # the largest ratio of two misfits that the same noise has caused
# As parts of the size of the hoppings: what four typed digits leave of a symmetry, what noise can,
# and what the choice of Wannier functions can.
_TYPED_DIGITS, MOST_NOISE, MOST_GAUGE = 5e-5, 5e-3, 0.3
# How far r(R) may be from symmetric, in Å: in a tight-binding model, and along the normal of a flat
# layer.
_TYPED_POSITIONS, _TURNED_OVER = 5e-3, 0.1
# Energies in eV: what a DFT code can leave of a symmetry on its mesh, and interpolation off it.
_ON_THE_MESH, _OFF_THE_MESH = 5e-4, 1e-2
LARGEST_FIT = 8000  # entries of D; the quadratic form then takes 1 GB
TIME_REVERSAL, SAME_AXES = Candidates.TIME_REVERSAL, np.eye(3, dtype=int)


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

    def rotations(self, basis: Array = SAME_AXES, among: Iterable[int] | None = None) -> Array:
        """List the M with E(k M) = E(k), the identity first, in the axes ``basis @ lattice``.

        They are those of the members, or of the operations ``among``.
        """
        every, among = self.misfits.candidates.operations, self.members if among is None else among
        rotations = np.unique([every[i].on_kpoints for i in among], axis=0)
        rotations = rotations[np.argsort(-np.trace(rotations, axis1=1, axis2=2), kind="stable")]
        return integer_inverse(basis.T) @ rotations @ basis.T

    @property
    def possible(self) -> list[int]:
        return [*self.members.tolist(), *self.doubtful.tolist()]

    @property
    def doubtful_but_fitted(self) -> Array:
        """List the doubtful operations whose matrices fit well enough to mean something."""
        return self.doubtful[
            self.misfits.typical[self.doubtful] <= _largest_of_a_gauge(self.misfits)
        ]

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


def find_group(model: ModelArrays, evidence: Evidence) -> Group | None:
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


def spin_reversal(model: ModelArrays) -> Callable[[Array], Array] | None:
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


def _ways_to_fit(model: ModelArrays, evidence: Evidence) -> list[Candidates]:
    """List the candidates of each way to form sites that is not too large, the most first."""
    ways = ways_to_group(model, has_cell=evidence.has_cell)
    small = [x for x in ways if sum(len(own) ** 2 for own in x.members) <= LARGEST_FIT]
    distinct: dict[object, Candidates] = {}
    for x in map(Candidates, small):
        distinct.setdefault((len(x), *sorted(map(tuple, x.sites.members))), x)
    return sorted(distinct.values(), key=len, reverse=True)


def _largest_of_a_gauge(misfits: Misfits) -> float:
    """Return the largest misfit that unsymmetric Wannier functions leave of a true symmetry."""
    return float(MOST_GAUGE * misfits.energies.std())


class _Decision:
    def __init__(self, misfits: Misfits) -> None:
        self.misfits, self.evidence, self.size = misfits, misfits.evidence, misfits.size
        self.candidates, self.operations = misfits.candidates, misfits.candidates.operations
        every, tolerance = range(len(self.operations)), self.evidence.tolerance
        hopeless = max(_OFF_THE_MESH, 10 * MOST_NOISE * self.size, 2 * (tolerance or 0))
        for i in every:
            if i == TIME_REVERSAL or misfits.energy_change(i) <= hopeless:
                misfits.fit(i)
        self.energy = np.array([misfits.energy_change(i) + misfits.splitting(i) for i in every])
        self.same_energy = min(_ON_THE_MESH, misfits.model_error)
        self.refuted = misfits.worst > (np.inf if tolerance is None else tolerance)
        self.refuted |= misfits.in_r > _TURNED_OVER  # which those that were not fitted are too
        if self.evidence.time_reversal is not None:
            self.refuted[TIME_REVERSAL] = not self.evidence.time_reversal

        def rank(i: int) -> tuple[float, ...]:
            """Put first the operations that keep θ, since they show the noise whatever θ is."""
            x, misfit = self.operations[i], round(max(misfits.typical[i], misfits.rounding), 9)
            return x.reverses_theta, i != TIME_REVERSAL, misfit, x.is_antiunitary

        self.ranked = sorted((i for i in every if not self.refuted[i]), key=rank)

    def group(self) -> Group:
        misfits, evidence, members = self.misfits, self.evidence, np.zeros(1, int)
        # There are two rounds, since each operation that is taken shows more of the noise.
        for accepts in (self._is_rounding, *(self._is_noise, self._is_shown_by_energies) * 2):
            for i in self.ranked:
                new = self._new(i, members)
                if len(new) and not self.refuted[new].any() and accepts(i, new, members):
                    members = np.union1d(members, new)
        if evidence.time_reversal:
            members = self.candidates.generated_by([*members, TIME_REVERSAL])
        for i in members.tolist():
            misfits.fit(i)
        is_exact = (misfits.typical <= misfits.rounding) & (misfits.in_r <= ALIKE * PRINTED)
        is_exact |= not evidence.is_typed or evidence.tolerance is not None
        is_exact[TIME_REVERSAL] |= bool(evidence.time_reversal)
        doubtful = [i for i in self.ranked if i not in members and self._may_hold(i, members)]
        binding = self.candidates.subgroup(members[is_exact[members]])
        return Group(misfits, members, binding, np.array(doubtful, int))

    def _is_rounding(self, index: int, new: Array, members: Array) -> bool:
        fits = self._rms(new) <= self.misfits.rounding and self._keeps_r(index)
        return fits or self.evidence.tolerance is not None

    def _is_noise(self, index: int, new: Array, members: Array) -> bool:
        misfits, known = self.misfits, self._noisy(members)
        # The noise is that of the members; or, before there are any, that of the best fit.
        best = misfits.typical[self._noisy(self.ranked)].min(initial=np.inf)
        noise = min(ALIKE * (self._rms(known) if known else best), MOST_NOISE * self.size)
        if self.evidence.mesh and known:  # which shows the noise in the energies too
            noise *= self.energy[new].max() <= self.same_energy + ALIKE * self.energy[known].max()
        noise *= misfits.typical[index] <= 2 * ALIKE * misfits.of_hoppings[index]  # on the bonds
        # Few typed digits spoil only some operations, and may never pass for one that reverses θ.
        digits = _TYPED_DIGITS * self.size * (not self.operations[index].reverses_theta)
        return bool(self._rms(new) <= max(noise, digits) and self._keeps_r(index))

    def _is_shown_by_energies(self, index: int, new: Array, members: Array) -> bool:
        typical, own = self.misfits.typical, self.operations[index]
        if not self.evidence.mesh or self.energy[new].max() > self.same_energy:
            return False
        # The energies do not tell operations apart that differ by a translation.
        twins = [np.array_equal(x.rotation, own.rotation) for x in self.operations]
        best = typical[own.is_antiunitary :: 2][twins[::2]].min()
        # An axion mass breaks just the operations that reverse θ, and need change no energy.
        is_first = own.reverses_theta > any(self.operations[i].reverses_theta for i in members)
        is_new = self._says_something_new(index, members)
        best = min(best, typical[members].max()) if is_first or not is_new else best
        is_small = typical[index] <= min(MOST_GAUGE * self.size, ALIKE * best)
        return bool(is_small and (is_new or self.evidence.is_spinless))

    def _may_hold(self, index: int, members: Array) -> bool:
        misfits, evidence, new = self.misfits, self.evidence, self._new(index, members)
        typical, known = misfits.typical[index], self._noisy(members)
        if evidence.tolerance is not None or self.refuted[new].any():
            return False
        if not evidence.may_be_ab_initio:  # then only noise can hide a symmetry
            return not known and misfits.rounding < typical <= 2 * ALIKE * MOST_NOISE * self.size
        allowed = _OFF_THE_MESH
        if evidence.mesh and known:
            allowed = min(allowed, max(ALIKE * self.same_energy, 10 * self.energy[known].max()))
        elif known:  # a real term changes the energies about as much as the hoppings
            allowed = min(allowed, typical / ALIKE)
        is_new = evidence.is_spinless or any(self._says_something_new(i, members) for i in new)
        most = _largest_of_a_gauge(misfits) if is_new else 10 * self._rms(members)
        # Functions that mix two sites allow no fit at all, and then only the energies can tell.
        is_unexplained = is_new and not any(self.operations[i].is_antiunitary for i in members)
        if (
            index == TIME_REVERSAL
            and is_unexplained
            and self.energy[index] <= ALIKE * self.same_energy
        ):
            return True
        return bool(self.energy[new].max() <= allowed and typical <= most)

    def _new(self, index: int, members: Array) -> Array:
        """Return the operations that this one would bring with it."""
        larger = members if index in members else self.candidates.generated_by([*members, index])
        return np.setdiff1d(larger, members)

    def _says_something_new(self, index: int, members: Array) -> bool:
        """Tell whether the operation makes energies equal that the members do not."""
        rotation, makes_pairs = self.operations[index].on_kpoints, self.misfits.makes_pairs
        is_known = any(np.array_equal(self.operations[i].on_kpoints, rotation) for i in members)
        return not is_known or makes_pairs(index) > any(map(makes_pairs, members))

    def _keeps_r(self, index: int) -> bool:
        return self.evidence.may_be_ab_initio or bool(self.misfits.in_r[index] <= _TYPED_POSITIONS)

    def _noisy(self, indices: Iterable[int]) -> list[int]:
        """Drop what even noise obeys, since it moves no bond: the reflection of a flat layer."""
        cells = self.misfits.model.rvectors
        return [i for i in indices if self.operations[i].moves_any_bond(cells)]

    def _rms(self, indices: Array | list[int]) -> float:
        return float(np.sqrt(np.mean(self.misfits.typical[indices] ** 2)))
