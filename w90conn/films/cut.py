"""From the problem of a crystal to those of its films: the cut, the filling and the room."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from w90conn.arrays import Array, product_points
from w90conn.driver.launch import allowed_memory
from w90conn.errors import InputError, UndefinedError
from w90conn.facts import FILLING, Fact
from w90conn.films.fields import FilmFields
from w90conn.films.planes import levels_along, weakest_plane
from w90conn.films.stack import Stack
from w90conn.model.changes.terms import Terms, with_terms
from w90conn.model.lattice import integer_inverse
from w90conn.model.model import Model
from w90conn.model.vacuum import SHAPES, without_vacuum_images
from w90conn.pipeline.evidence import provenance
from w90conn.pipeline.fitness import require_more_than_centres
from w90conn.pipeline.problem import Problem
from w90conn.pipeline.settings import whole
from w90conn.results.base import Result
from w90conn.runs.run import Run
from w90conn.runs.support import require_smooth
from w90conn.symmetry.group.decide import SAME_AXES
from w90conn.zone.bands.spectrum import Spectrum

Counts = int | Sequence[int] | None
_RELAXED = 1.5  # the ratio of the bonds across the like cuts of a slab, whose layers have moved
_FILLING_MESH = 4  # divisions, on which the electrons of a part of a cell are counted
_NEARLY_WHOLE = 0.2  # electrons
# Complex N × N matrices: held for each lattice vector in the plane, and by each thread.
_MATRICES_PER_VECTOR, _MATRICES_PER_THREAD = 10, 200
_LARGEST_MILLER = 20


@dataclass(frozen=True)
class Cut:
    """What the user says of a film. ``height`` is that of the bottom face, in Å."""

    layers: Counts = None
    cells: Counts = None
    miller: Sequence[int] | None = None
    height: float | None = None

    @property
    def is_given(self) -> bool:
        return any(x is not None for x in vars(self).values())


class FilmProblem(Problem):
    may_need_a_gauge = False
    films: Films

    @cached_property
    def turns(self) -> Array:
        """List the turns of the crystal's group, of which the film may keep some."""
        group, basis = self.films.bulk.fitted_group, self.compact.basis @ self.films.stack.basis
        return group.turns(basis, roughly=True) if group else SAME_AXES[None]


class Films:
    """The films of one crystal and one cut. A slab in vacuum is its own only film.

    Without ``needs_gap`` the crystal may be a metal, and only :meth:`model` is of use.
    """

    def __init__(self, bulk: Problem, cut: Cut, *, needs_gap: bool = True) -> None:
        run = bulk.run
        if cut.layers is not None and cut.cells is not None:
            raise InputError("--layers and --cells both give the thickness; use only one")
        # The gap scan of the crystal takes time, so all that can be refused without it goes first.
        self.bulk, self.is_slab = bulk, False
        self.stack = _stack(run.model, _miller(cut.miller), cut.height)
        self.thicknesses = _thicknesses(cut, self.stack)
        self.require_room(max(self.thicknesses, default=1))

        bulk = self._with_exchange_along(self._likely_normal(cut))
        if needs_gap:
            require_smooth(run, bulk.smoothness, bulk.n_occupied)
            require_more_than_centres(bulk, bulk.n_occupied)
        else:
            bulk.extent = bulk.extent_for()
        try:
            dimensions = bulk.extent.dimensions.settled(run.name)
        except UndefinedError:  # a slab without a gap goes on, so that its faces can say why
            bulk.extent = bulk.extent_for()
            if (dimensions := bulk.extent.dimensions.value) != 2:
                raise
        self._complete_from_the_files(cut, is_crystal=dimensions == 3)
        if dimensions < 2 or (dimensions == 2 and cut.is_given):
            remedy = "leave out the cut and the thickness, or " * (dimensions == 2)
            raise InputError(
                f"{run.name}: is {SHAPES[dimensions]} (from {bulk.extent.dimensions.source}), so "
                f"no film can be cut from it; {remedy}give --dimensions 3 if it is a crystal"
            )
        if dimensions == 2:
            self.stack, self.is_slab = self._as_a_slab(bulk.extent.normals[0]), True
            self.thicknesses = [self.stack.layers_per_cell]
        self._with_exchange_along(self.stack.levels.normal)
        self.fields = FilmFields(self.bulk, self.stack, is_slab=self.is_slab)

    def _as_a_slab(self, miller: Array) -> Stack:
        return _slab(without_vacuum_images(self.bulk.run.model, self.bulk.run.mesh), miller)

    def _stated_miller(self) -> Array | None:
        """Return the plane of ``wt.in`` in the present cell, upright unless its fields mind."""
        run = self.bulk.run
        if run.stated_film.miller is None:
            return None
        miller = np.array(run.stated_film.miller)
        for matrix in run.changes.matrices if run.changes else ():
            miller = matrix @ miller
        return _miller((miller if run.stated_film.fields else _upright(miller)).tolist())

    def _likely_normal(self, cut: Cut) -> Array:
        """Guess the normal before the crystal is scanned, since its fields may follow that."""
        if not self._has_axial_exchange:
            return self.stack.levels.normal
        extent, stated = self.bulk.extent_for(), self._stated_miller()
        if extent.dimensions.value == 2:
            return self._as_a_slab(extent.normals[0]).levels.normal
        if stated is not None and cut.miller is None:
            return levels_along(self.bulk.run.model, stated).normal
        return self.stack.levels.normal

    @property
    def _has_axial_exchange(self) -> bool:
        fields = self.bulk.settings.exchange or ()
        return any(len(x.values) == 1 and not x.is_on_a_face for x in fields)

    def _with_exchange_along(self, normal: Array) -> Problem:
        """Turn the crystal's exchange fields of one number along the normal."""
        bulk = self.bulk
        if self._has_axial_exchange and not np.allclose(normal, bulk.axis, atol=1e-9):
            self.bulk = Problem(bulk.driver, bulk.settings, bulk.given, normal)
            run = self.bulk.run
            crystal = without_vacuum_images(run.model, run.mesh) if self.is_slab else run.model
            self.stack = replace(self.stack, crystal=crystal)
        return self.bulk

    def provenance(self, origin: Result | None = None) -> Result:
        """Add what is obeyed of a film, and what is not, to the crystal's record."""
        origin, stated = origin or provenance(self.bulk), self.bulk.run.stated_film
        unused = [x for x in origin.unused if x.partition(",")[0] not in stated.fields]
        return replace(
            origin,
            fields=tuple(dict.fromkeys([*origin.fields, *self.fields.words])),
            unused=(*unused, *self.unused, *self.fields.unused),
        )

    def _complete_from_the_files(self, cut: Cut, *, is_crystal: bool) -> None:
        """Take the plane and the thickness from ``wt.in``, where no option gives them."""
        model, stated = self.bulk.run.model, self.bulk.run.stated_film
        self.obeyed: list[str] = []
        self.unused: list[str] = []
        miller = self._stated_miller()
        if miller is not None and is_crystal and cut.miller is None:
            self.obeyed.append(stated.plane_card)
            self.stack = _stack(model, miller, cut.height)
            self.thicknesses = _thicknesses(cut, self.stack)
        elif miller is not None and (
            not is_crystal or np.cross(miller, self.stack.levels.miller).any()
        ):
            self.unused.append(stated.plane_card)
        if stated.cells and is_crystal and not self.thicknesses:
            self.obeyed.append(f"NSLAB = {stated.cells}")
            self.thicknesses = [stated.cells * self.stack.layers_per_cell]
        elif stated.cells:
            self.unused.append(f"NSLAB = {stated.cells}")
        if is_crystal:
            self.require_room(max(self.thicknesses, default=1))

    def bytes_needed(self, n_layers: int) -> float:
        stack = self.stack
        own = stack.crystal.rvectors @ integer_inverse(stack.basis)
        n_vectors = max(9, 2 * int(np.unique(own[:, 2], return_counts=True)[1].max()))
        threads = self.bulk.driver.n_threads
        matrices = _MATRICES_PER_VECTOR * n_vectors + _MATRICES_PER_THREAD * threads
        return 16.0 * matrices * stack.size(n_layers) ** 2

    def has_room(self, n_layers: int) -> bool:
        return self.bytes_needed(n_layers) <= allowed_memory()

    def require_room(self, n_layers: int) -> None:
        if not self.has_room(n_layers):
            raise InputError(
                f"a film of {n_layers} layers has {self.stack.size(n_layers)} functions and needs "
                f"about {self.bytes_needed(n_layers) / 1e9:.0f} GB, but this machine allows "
                f"{allowed_memory() / 1e9:.0f} GB; give fewer --cells or --threads",
                "out-of-memory",
            )

    def model(self, n_layers: int, *, is_thrifty: bool = False) -> Model:
        return with_terms(
            self.stack.film(n_layers, is_thrifty=is_thrifty), *self.fields.terms(n_layers)
        )

    def hoppings(self, n_layers: int, voltage_of: int) -> Terms:
        """Return H(R) alone, with the voltage across a film of another thickness."""
        rvectors, (values,) = self.stack.terms(n_layers)
        added = list(self.fields.terms(n_layers, voltage_of))
        return Terms(rvectors, values).plus(*added) if added else Terms(rvectors, values)

    def problem(self, n_layers: int) -> Problem:
        bulk, settings = self.bulk, self.bulk.settings
        name = bulk.run.name if self.is_slab else f"a film of {n_layers} layers of {bulk.run.name}"
        run = replace(
            Run.of_model(self.model(n_layers, is_thrifty=True)), name=name, kind=bulk.run.kind
        )
        mesh = settings.mesh and (*settings.mesh[:2], 1)
        own = replace(settings.without_changes(), occupied=None, fermi=None, trial="auto")
        own = replace(own, dimensions=2, mesh=mesh)
        film = FilmProblem(bulk.driver, own, replace(run, spin=bulk.run.spin))
        film.films = self
        film.filling = Fact.known(FILLING, *self._filling(n_layers, film.spectrum))
        film.settings = replace(own, occupied=film.n_occupied)
        return film

    def _filling(self, n_layers: int, spectrum: Spectrum) -> tuple[int, str]:
        """Count the bands of the neutral film, unless ``--fermi`` lies in another of its gaps."""
        bulk = self.bulk
        if self.is_slab:
            return bulk.n_occupied, bulk.filling.source
        fermi = bulk.settings.fermi
        if fermi is not None and (count := _bands_below(spectrum, fermi, 3 * _FILLING_MESH)):
            return count, "--fermi"
        cells, rest = divmod(n_layers, self.stack.layers_per_cell)
        in_rest = self._occupations[self.stack.members(rest)[0]].sum() if rest else 0.0
        neutral = cells * bulk.n_occupied + float(in_rest)
        if abs(neutral - round(neutral)) <= _NEARLY_WHOLE and round(neutral):
            return round(neutral), "the electrons of its layers"
        # The cut shares out covalent bonds. The crystal's gap then says which states are filled.
        bottom, top = bulk.scan.minima.readings.band_edges[0]
        if count := _bands_below(spectrum, (bottom + top) / 2, _FILLING_MESH):
            return count, "the middle of the crystal's gap"
        raise InputError(
            f"{n_layers} layers of {bulk.run.name} hold {neutral:.2f} electrons in each cell, and "
            "the middle of the crystal's gap is in no gap of theirs; give whole cells with "
            "--cells N, or --fermi E in a gap of the film",
            FILLING.code,
        )

    @cached_property
    def _occupations(self) -> Array:
        """Return the number of electrons that each function holds in the crystal."""
        spectrum = self.bulk.spectrum
        hamiltonians = spectrum.fields.hamiltonian_at(_sample(spectrum, _FILLING_MESH))
        states = np.linalg.eigh(hamiltonians)[1][..., : self.bulk.n_occupied]
        return (np.abs(states) ** 2).sum(axis=2).mean(axis=0)


def _bands_below(spectrum: Spectrum, energy: float, divisions: int) -> int:
    """Count the bands below this energy, or return zero if it lies in no gap."""
    below = (spectrum.energies(_sample(spectrum, divisions)) < energy).sum(axis=1)
    return int(below[0]) if below.min() == below.max() else 0


def _sample(spectrum: Spectrum, divisions: int) -> Array:
    counts = np.where(spectrum.dispersive, divisions, 1)
    return product_points([(np.arange(n) + 0.37) / n for n in counts])


def _thicknesses(cut: Cut, stack: Stack) -> list[int]:
    """List the numbers of layers that were asked for, from the thinnest up."""
    name, counts = ("layers", cut.layers) if cut.cells is None else ("cells", cut.cells)
    per_count = 1 if cut.cells is None else stack.layers_per_cell
    given = [] if counts is None else np.ravel(counts).tolist()
    return sorted({per_count * whole(name, n) for n in given})


def _upright(miller: Array) -> Array:
    """Choose, of the two normals of a plane, the one whose last nonzero index is positive."""
    return miller * np.sign(np.sign(miller) @ (1, 2, 4))


def _miller(given: Sequence[int] | None) -> Array | None:
    if given is None:
        return None
    miller = np.ravel(given)
    is_whole = miller.dtype.kind in "if" and (miller == np.rint(miller)).all()
    if not (is_whole and len(miller) == 3 and 0 < np.abs(miller).max() <= _LARGEST_MILLER):
        raise InputError(
            f"--miller takes three whole numbers up to {_LARGEST_MILLER}, which are not all zero"
        )
    return miller.astype(int) // np.gcd.reduce(miller.astype(int))


def _stack(model: Model, miller: Array | None, height: float | None) -> Stack:
    """Cut the crystal. Of equally weak cuts, take the one that puts the first atom lowest."""
    levels = weakest_plane(model) if miller is None else levels_along(model, miller)
    if height is None:
        first = (model.atoms_cart if model.symbols else model.centres)[0] @ levels.normal
        weak = levels.cuts_like(levels.bonds.min())
        height = levels.cuts[weak[((first - levels.cuts[weak]) % levels.period).argmin()]]
    levels = levels.from_cut(levels.cut_nearest(height))
    return Stack(model, levels, levels.cuts_like(levels.bonds[0]))


def _slab(model: Model, miller: Array) -> Stack:
    levels = levels_along(model, _upright(miller))
    weak = levels.cuts_like(levels.bonds.min())
    levels = levels.from_cut(weak[levels.widths[weak].argmax()])
    inner = levels.cuts_like(levels.bonds[1:].min(), _RELAXED) if len(levels.bonds) > 1 else [0]
    return Stack(model, levels, np.union1d([0], inner))
