"""Which operations hold, which are broken, and which the files leave open.

A misfit alone cannot decide, since it also measures how unsymmetric the Wannier functions are. So
an operation is taken if one of two things shows it:

- The hoppings. Its misfit is rounding; or it is small and looks like noise, which breaks all
  operations alike and is spread over all terms. A real term spares a subgroup, or sits on sites.
- The energies on the ab initio mesh, which no choice of Wannier functions changes. They count if
  the operation says something of them that those already taken do not.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from w90conn.arrays import Array, Mesh
from w90conn.model.model import Model
from w90conn.symmetry.group.misfits import ROUNDING, Misfits
from w90conn.symmetry.group.operations import Candidates, Operation
from w90conn.symmetry.group.sites import ways_to_group, within_its_range

# Misfits, as parts of the size of the hoppings.
_HARMLESS, _MOST_NOISE, _MOST_DOUBT = 5e-4, 5e-3, 0.3
# Noise leaves each group worse than a subgroup by about 1 in this measure; see _is_as_good.
_REAL_STEP = 30
# A field shows as an on-site misfit of this many times that of the hoppings, and this many eV more.
_REAL_ON_SITE, _ON_SITE_NOISE = 3.0, 1.5e-3
# How far r(R) may be from symmetric, in Å: in a typed model, and along the normal of a flat layer.
_TYPED_POSITIONS, _INTERPOLATED_POSITIONS = 5e-3, 0.1
# Energies in eV: what a DFT code leaves of a symmetry on its mesh, and what interpolation does.
_ON_THE_MESH, _OFF_THE_MESH = 5e-4, 1e-2
_UNSEEN = 0.2  # a real term changes some energy by more than this part of its misfit
LARGEST_FIT = 8000  # entries of D; the quadratic form then takes 1 GB


@dataclass(frozen=True, kw_only=True)
class Evidence:
    """What is known of a model besides its arrays."""

    has_cell: bool = True
    is_typed: bool = True
    may_be_ab_initio: bool = False
    mesh: Mesh | None = None
    frozen_max: float | None = None
    has_spinors: bool = False
    is_spinless: bool = False  # an ab initio run without spinors, which has time reversal
    tolerance: float | None = None  # eV; if given, it alone decides
    time_reversal: bool | None = None


@dataclass(frozen=True, eq=False)
class Group:
    """The operations that hold and those in doubt, as places in the list of the candidates."""

    misfits: Misfits
    members: Array
    doubtful: Array

    @property
    def operations(self) -> dict[int, Operation]:
        return {i: self.misfits.candidates.operations[i] for i in self.members.tolist()}

    @property
    def has_time_reversal(self) -> bool:
        return Candidates.TIME_REVERSAL in self.members

    @property
    def has_kramers_pairs(self) -> bool:
        return self.has_time_reversal and self.misfits.square(Candidates.TIME_REVERSAL) < 0

    def first(self, condition: Callable[[Operation], bool]) -> int | None:
        """Return the place of the first member of this kind, if there is one."""
        return next((i for i, x in self.operations.items() if condition(x)), None)


def find_group(model: Model, evidence: Evidence) -> Group | None:
    """Find the largest group that any way to form sites gives. None if the model is too large."""
    ways = [
        Candidates(sites)
        for sites in ways_to_group(model, has_cell=evidence.has_cell)
        if sum(len(x) ** 2 for x in sites.members) <= LARGEST_FIT
    ]

    def decided(of: Model, candidates: Candidates) -> Group:
        misfits = Misfits(of, candidates, evidence.mesh, evidence.frozen_max)
        group = _Decision(misfits, evidence).group()
        misfits.free_memory()
        return group

    best: Group | None = None
    for candidates in sorted(ways, key=len, reverse=True):
        if best and len(best.members) + len(best.doubtful) >= len(candidates):
            break
        group = decided(model, candidates)
        # Noise on very many terms adds up, though most lie where there is no hopping to judge.
        is_lost = len(group.members) == 1 or len(group.doubtful) > 0
        is_lost &= not evidence.mesh and evidence.tolerance is None
        if is_lost and (shorter := within_its_range(model, candidates.sites)):
            group = max(group, decided(shorter, candidates), key=lambda x: len(x.members))
        best = group if best is None or len(group.members) > len(best.members) else best
    return best


class _Decision:
    def __init__(self, misfits: Misfits, evidence: Evidence) -> None:
        self.misfits, self.evidence, self.size = misfits, evidence, misfits.size
        self.candidates, self.operations = misfits.candidates, misfits.candidates.operations
        hopeless = max(_OFF_THE_MESH, 10 * _MOST_NOISE * self.size, 2 * (evidence.tolerance or 0))
        for i in range(1, len(self.operations)):
            if i == Candidates.TIME_REVERSAL or misfits.energy_change(i) <= hopeless:
                misfits.fit(i)
        self.refuted = np.array([self._is_refuted(i) for i in range(len(self.operations))])
        rounded = np.maximum(misfits.typical, ROUNDING * self.size / 10).round(9)
        ranked = np.lexsort(([x.is_antiunitary for x in self.operations], rounded))
        self.ranked: list[int] = ranked[~self.refuted[ranked]].tolist()

    def group(self) -> Group:
        misfits, evidence = self.misfits, self.evidence
        if evidence.tolerance is not None:
            self.refuted |= misfits.worst > evidence.tolerance
            members = self._grown(np.zeros(1, int), lambda *_: True)
        else:
            members = self._grown(np.zeros(1, int), self._shown_by_hoppings)
        if self._has_stated_time_reversal():
            members = self.candidates.generated_by([*members, Candidates.TIME_REVERSAL])
        if evidence.tolerance is None and evidence.mesh:
            # Once an operation that reverses θ is taken, others can be; so there are two rounds.
            for _ in range(2):
                members = self._grown(members, self._shown_by_energies)
        for i in members.tolist():
            misfits.fit(i)
        doubtful = [i for i in self.ranked if i not in members and self._may_hold(i, members)]
        return Group(misfits, members, np.array(doubtful, int))

    def _grown(self, members: Array, accepts: Callable[[int, Array, Array], bool]) -> Array:
        """Add the best operations one by one, each with all its products."""
        for i in self.ranked:
            if i not in members and not self.refuted[i]:
                larger = self.candidates.generated_by([*members, i])
                if not self.refuted[larger].any() and accepts(i, members, larger):
                    members = larger
        return members

    def _has_stated_time_reversal(self) -> bool:
        if self.evidence.time_reversal is not None:
            return self.evidence.time_reversal
        # That a run has no spinors rests on a keyword that is absent, so H must bear it out.
        misfits, own = self.misfits, Candidates.TIME_REVERSAL
        others = np.delete(misfits.typical, [0, own]).min(initial=np.inf)
        limit = min(max(_HARMLESS * self.size, 4 * others), _MOST_DOUBT * self.size)
        fits = misfits.typical[own] <= limit and misfits.energy_change(own) <= _ON_THE_MESH
        return bool(self.evidence.is_spinless and fits and misfits.square(own) > 0)

    def _is_refuted(self, index: int) -> bool:
        operation, misfits = self.operations[index], self.misfits
        if not np.isfinite(misfits.worst[index]):
            return True
        if index == Candidates.TIME_REVERSAL and self.evidence.time_reversal is not None:
            return not self.evidence.time_reversal
        turns = not operation.is_multiple_of_identity(1)
        if turns and misfits.position_misfit(index, misfits.unseen_axes) > _INTERPOLATED_POSITIONS:
            return True
        # Time reversal with a turn of all spins holds in a collinear magnet, but squares to 1.
        twice = self.candidates.products[index, index]
        if operation.is_antiunitary and operation.is_inversion_or_identity and not twice:
            return self.evidence.has_spinors and misfits.square(index) > 0
        return False

    def _shown_by_hoppings(self, index: int, members: Array, larger: Array) -> bool:
        misfits = self.misfits
        is_exact = misfits.worst[larger].max() <= ROUNDING * self.size
        has_true_positions = self.evidence.is_typed and (
            is_exact or not self.evidence.may_be_ab_initio
        )
        if has_true_positions and misfits.position_misfit(index, np.eye(3)) > _TYPED_POSITIONS:
            return False
        return is_exact or (
            self._mean_square(larger[1:]) <= (_MOST_NOISE * self.size) ** 2
            and self._is_as_good(members, larger)
            and self._is_spread_out(index)
        )

    def _is_spread_out(self, index: int) -> bool:
        """Tell whether the on-site terms fit about as well as the hoppings, or nearly exactly."""
        on_site, hoppings = self.misfits.split_misfit(index)
        return on_site <= _REAL_ON_SITE * hoppings + min(_ON_SITE_NOISE, _MOST_NOISE * self.size)

    def _is_as_good(self, members: Array, larger: Array) -> bool:
        """Tell whether the new operations fit no worse than noise would make them.

        Averaging over n operations leaves 1/n of the square of the noise, and all of a real term
        that they keep. That rest is what the new operations have in excess.
        """
        noise = self._mean_square(members) + (ROUNDING * self.size / 10) ** 2
        excess = self._mean_square(np.setdiff1d(larger, members)) - noise
        return excess * (self._order(members) - 1) <= _REAL_STEP * noise

    def _order(self, members: Array) -> float:
        """Count the members, but not the reflection of a flat layer, which even noise obeys."""
        matrices = [
            self.misfits.matrices[i] for i in members if not self.operations[i].is_antiunitary
        ]
        return len(members) / sum(abs(np.trace(x)) > (1 - 1e-9) * len(x) for x in matrices)

    def _mean_square(self, indices: Array) -> float:
        return float(np.mean(self.misfits.typical[indices] ** 2))

    def _shown_by_energies(self, index: int, members: Array, larger: Array) -> bool:
        misfits, typical = self.misfits, self.misfits.typical[index]
        new = np.setdiff1d(larger, members).tolist()
        # A DFT code leaves more noise within a degenerate pair than between k-points.
        limit = min(_ON_THE_MESH, _UNSEEN * typical)
        limits = [_ON_THE_MESH if self._pairs_the_bands(i) else limit for i in new]
        if (
            typical > _MOST_DOUBT * self.size
            or np.greater([*map(self._energy_change, new)], limits).any()
        ):
            return False
        if self._says_nothing_new(index, members):
            return self.evidence.is_spinless and typical <= 2 * misfits.typical[members].max()
        # An axion mass breaks just the operations that reverse θ, and need change no energy.
        was, becomes = (
            any(self.operations[i].reverses_theta for i in x) for x in (members, larger)
        )
        like_others = 2 * misfits.typical[members[1:]].min() if len(members) > 1 else 0
        return was or not becomes or typical <= max(_HARMLESS * self.size, like_others)

    def _pairs_the_bands(self, index: int) -> bool:
        operation = self.operations[index]
        keeps_k = operation.is_antiunitary and operation.is_multiple_of_identity(-1)
        return keeps_k and self.misfits.square(index) < 0

    def _energy_change(self, index: int) -> float:
        misfits = self.misfits
        return misfits.splitting if self._pairs_the_bands(index) else misfits.energy_change(index)

    def _says_nothing_new(self, index: int, members: Array) -> bool:
        """Tell whether the members already make equal all the energies that this one would."""
        if self._pairs_the_bands(index):
            return any(map(self._pairs_the_bands, members.tolist()))
        turn = self.operations[index].on_kpoints
        return any(np.array_equal(self.operations[i].on_kpoints, turn) for i in members)

    def _may_hold(self, index: int, members: Array) -> bool:
        misfits, evidence, typical = self.misfits, self.evidence, self.misfits.typical[index]
        larger = self.candidates.generated_by([*members, index])
        if evidence.tolerance is not None or self.refuted[larger].any():
            return False
        if not evidence.may_be_ab_initio:  # then only noise can hide a symmetry
            is_noise = self._order(members) == 1 and self._is_spread_out(index)
            return is_noise and ROUNDING * self.size < typical <= 4 * _MOST_NOISE * self.size
        allowed = _OFF_THE_MESH
        if evidence.mesh and len(members) > 1:
            known = max(map(misfits.energy_change, members.tolist()))
            allowed = min(allowed, max(2 * _ON_THE_MESH, 10 * known))
        if max(map(misfits.energy_change, larger.tolist())) > allowed:
            return False
        if max(map(self._energy_change, larger.tolist())) > _OFF_THE_MESH:
            return False
        if not evidence.is_spinless and all(self._says_nothing_new(i, members) for i in larger):
            return bool(typical <= 10 * misfits.typical[members].max())
        return bool(index == Candidates.TIME_REVERSAL or typical <= _MOST_DOUBT * self.size)
