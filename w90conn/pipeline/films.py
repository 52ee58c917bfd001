"""From a crystal to its films, which are runs like any other: their cut, fields and filling."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from w90conn.arrays import Array, product_points
from w90conn.driver.launch import allowed_memory
from w90conn.errors import InputError
from w90conn.facts import FILLING, Fact
from w90conn.formats.wt import ElectricField, WtFilm
from w90conn.model.changes import Z_AXIS, Changes, field_terms, places_of_atoms
from w90conn.model.lattice import integer_inverse
from w90conn.model.model import Model
from w90conn.model.pairing import Sigma
from w90conn.model.stack import Stack, levels_along, weakest_plane
from w90conn.model.terms import Terms, with_terms
from w90conn.model.vacuum import SHAPES, Extent, without_vacuum_images
from w90conn.options import Settings
from w90conn.pipeline.bands import spectrum_of, with_filling_if_any
from w90conn.pipeline.evidence import energy_scale, provenance
from w90conn.pipeline.gap import extent_of
from w90conn.pipeline.job import Context
from w90conn.pipeline.prepare import prepare
from w90conn.results.base import Result
from w90conn.runs.run import LEFT_OUT, NOT_IN_THE_FILES, FillingClues, Run
from w90conn.spelling import Field
from w90conn.zone.spectrum import Spectrum

_RELAXED = 1.5  # the ratio of the bonds across the like cuts of a slab, whose layers have moved
_FILLING_MESH = 4  # divisions, on which the electrons of a part of a cell are counted
_NEARLY_WHOLE = 0.2  # electrons
# Complex N × N matrices: held for each lattice vector in the plane, and by each thread.
_MATRICES_PER_VECTOR, _MATRICES_PER_THREAD = 10, 200
_PLACES = {1: "bottom", 2: "top", 3: "all"}  # of WannierTools' Add_surf_zeeman_field


@dataclass(frozen=True, eq=False)
class Films:
    """The films of one crystal and one cut. A slab in vacuum is its own only film."""

    run: Run  # of the crystal; it has a filling unless it is a metal
    spectrum: Spectrum
    stack: Stack
    fields: FilmFields
    extent: Extent
    thicknesses: tuple[int, ...]  # in layers, as far as they were asked for
    obeyed: tuple[str, ...]  # the settings of wt.in that gave the plane and the thickness
    unused: tuple[str, ...]
    is_edge: bool = False  # then the crystal is a layer, and its films are ribbons

    @property
    def is_slab(self) -> bool:
        return self.extent.dimensions.value == 2

    @property
    def only_thickness(self) -> int:
        if len(self.thicknesses) != 1:
            raise InputError("give one thickness of the film, with --layers N or --cells N")
        return self.thicknesses[0]

    def model(self, n_layers: int, *, is_thrifty: bool = False) -> Model:
        film = self.stack.film(n_layers, is_thrifty=is_thrifty)
        return with_terms(film, *self.fields.terms(self.stack, n_layers))

    def hoppings(self, n_layers: int, voltage_of: int) -> Terms:
        """Return H(R) alone, with the voltage across a film of another thickness."""
        own, added = (
            self.stack.hoppings(n_layers),
            self.fields.terms(self.stack, n_layers, voltage_of),
        )
        return own.plus(*added) if added else own


def cut_films(context: Context, given: Run, extent: Extent | None = None) -> Films:
    """Prepare a crystal, and choose how it is cut. It need not have a gap.

    Without its ``extent``, a usual gap decides whether it is a slab already.
    """
    run, settings = prepare(context, given), context.settings
    spectrum = spectrum_of(context, run)
    extent = extent or extent_of(run, spectrum)
    is_slab, stated, miller = extent.dimensions.value == 2, run.stated_film, stated_miller(run)
    takes_plane = miller is not None and not settings.miller and not is_slab
    if is_slab:
        stack = _slab(without_vacuum_images(run.model, run.mesh), extent.normals[0])
    else:
        plane = _in_lowest_terms(np.array(settings.miller)) if settings.miller else miller
        stack = cut_stack(run.model, plane, settings.cut)
    thicknesses = [stack.layers_per_cell] if is_slab else _thicknesses(settings, stack)

    obeyed, unused = [stated.plane_card] * takes_plane, []
    if miller is not None and (is_slab or np.cross(miller, stack.levels.miller).any()):
        unused.append(stated.plane_card)
    if stated.cells:
        (unused if thicknesses else obeyed).append(f"NSLAB = {stated.cells}")
        thicknesses = thicknesses or [stated.cells * stack.layers_per_cell]
    if not is_slab:
        require_room(context, stack, max(thicknesses, default=1))

    # An exchange field of one number points along the normal.
    is_axial = any(len(x.values) == 1 and not x.is_on_a_surface for x in settings.exchange)
    if is_axial and not np.allclose(stack.levels.normal, Z_AXIS, atol=1e-9):
        run = prepare(context, given, stack.levels.normal)
        spectrum = spectrum_of(context, run)
        stack = replace(
            stack, crystal=without_vacuum_images(run.model, run.mesh) if is_slab else run.model
        )
    run = with_filling_if_any(context, run, spectrum)
    fields = film_fields(settings, run, stack, is_slab=is_slab)
    return Films(
        run, spectrum, stack, fields, extent, tuple(thicknesses), tuple(obeyed), tuple(unused)
    )


def require_cut_to_suit(context: Context, films: Films) -> None:
    """Refuse to cut a film from anything but a bulk crystal."""
    run, extent = films.run, films.extent
    dimensions = extent.dimensions.settled(run.name)
    if dimensions < 2 or (dimensions == 2 and context.settings.has_a_cut):
        remedy = "leave out the cut and the thickness, or " * (dimensions == 2)
        raise InputError(
            f"{run.name}: is {SHAPES[dimensions]} (from {extent.dimensions.source}), so "
            f"no film can be cut from it; {remedy}give --dimensions 3 if it is a crystal"
        )


def film_run(context: Context, films: Films, n_layers: int) -> Run:
    """Return a film as a run with its filling."""
    run = unfilled_film(films, n_layers)
    if not films.run.filling:  # the film of a metal may still have a gap at the Fermi level
        return run
    return replace(run, filling=film_filling(context, films, n_layers, spectrum_of(context, run)))


def unfilled_film(films: Films, n_layers: int) -> Run:
    """Return a film as a run, which keeps its fields apart and has the crystal as its origin."""
    crystal, stack, fields = films.run, films.stack, films.fields
    assert crystal.changes
    model, functions = films.model(n_layers), stack.members(n_layers)[0]
    potentials, exchange = fields.on_functions(stack, n_layers)
    potentials += crystal.changes.potentials[functions]
    exchange += crystal.changes.exchange[functions]
    sigma, plain = cut_sigma(fields.sigma, stack, n_layers) if exchange.any() else None, model
    if added := field_terms(-potentials, -exchange, sigma):
        plain = with_terms(model, *added)
    shape = f"film of {n_layers} layers on {stack.levels.miller}, cut at {stack.levels.cuts[0]:.4f}"
    words = *crystal.changes.words, *fields.words, *[shape] * (not films.is_slab)
    changes = Changes.start(plain, partial(_sigma_of_film, crystal.changes, stack, n_layers))
    return replace(
        crystal,
        model=model,
        changes=replace(
            changes, potentials=potentials, exchange=exchange, sigma=sigma, words=words
        ),
        origin=crystal.bare,
        is_film=True,
        filling=None,
        dimensions=2,
        filling_clues=FillingClues(levels=crystal.filling_clues.levels),
        mesh=None,
        mesh_data=None,
        kpoint_path=(),
        position_choices=(),
        position_defect=NOT_IN_THE_FILES
        if crystal.position_defect == LEFT_OUT
        else crystal.position_defect,
        stated_film=WtFilm(),
        unused=(*crystal.unused, *films.unused, *fields.unused),
    )


def film_filling(context: Context, films: Films, n_layers: int, film: Spectrum) -> Fact[int]:
    """Count the bands of the neutral film, unless ``--fermi`` lies in another of its gaps."""
    filling, stack, fermi = films.run.filling, films.stack, context.settings.fermi
    assert filling
    if films.is_slab:
        return filling
    if fermi is not None and (count := _bands_below(film, fermi, 3 * _FILLING_MESH)):
        return Fact.known(FILLING, count, "--fermi")
    cells, rest = divmod(n_layers, stack.layers_per_cell)
    in_rest = (
        _occupations(films.spectrum, filling.value)[stack.members(rest)[0]].sum() if rest else 0
    )
    neutral = cells * filling.value + float(in_rest)
    if abs(neutral - round(neutral)) <= _NEARLY_WHOLE and round(neutral):
        return Fact.known(FILLING, round(neutral), "the electrons of its layers")
    # The cut shares out covalent bonds. The crystal's gap then says which states are filled.
    edges = energy_scale(context, films.run, films.spectrum).edges
    if edges is not None and (count := _bands_below(film, edges.mean(), _FILLING_MESH)):
        return Fact.known(FILLING, count, "the middle of the crystal's gap")
    raise InputError(
        f"{n_layers} layers of {films.run.name} hold {neutral:.2f} electrons in each cell, and "
        "the middle of the crystal's gap is in no gap of theirs; give whole cells with "
        "--cells N, or --fermi E in a gap of the film",
        FILLING.code,
    )


def film_provenance(context: Context, films: Films, *facts: Fact[Any]) -> Result:
    """Add what is obeyed of a film, and what is not, to the crystal's record."""
    origin = provenance(context, replace(films.run, stated_film=WtFilm()), *facts)
    return replace(
        origin,
        fields=tuple(dict.fromkeys([*origin.fields, *films.fields.words])),
        unused=(*origin.unused, *films.unused, *films.fields.unused),
    )


def bytes_of_a_film(context: Context, stack: Stack, n_layers: int) -> float:
    own = stack.crystal.rvectors @ integer_inverse(stack.basis)
    n_vectors = max(9, 2 * int(np.unique(own[:, 2], return_counts=True)[1].max()))
    threads = context.driver.n_threads
    matrices = _MATRICES_PER_VECTOR * n_vectors + _MATRICES_PER_THREAD * threads
    return 16.0 * matrices * stack.size(n_layers) ** 2


def require_room(context: Context, stack: Stack, n_layers: int) -> None:
    if (needed := bytes_of_a_film(context, stack, n_layers)) > allowed_memory():
        raise InputError(
            f"a film of {n_layers} layers has {stack.size(n_layers)} functions and needs "
            f"about {needed / 1e9:.0f} GB, but this machine allows "
            f"{allowed_memory() / 1e9:.0f} GB; give fewer --cells or --threads",
            "out-of-memory",
        )


def stated_miller(run: Run) -> Array | None:
    """Return the plane of ``wt.in`` in the present cell, upright unless its fields mind."""
    if run.stated_film.miller is None:
        return None
    miller = np.array(run.stated_film.miller)
    for matrix in run.changes.matrices if run.changes else ():
        miller = matrix @ miller
    return _in_lowest_terms(miller if run.stated_film.fields else _upright(miller))


def _occupations(spectrum: Spectrum, n_occupied: int) -> Array:
    """Return the number of electrons that each function holds in the crystal."""
    hamiltonians = spectrum.fields.hamiltonian_at(_sample(spectrum, _FILLING_MESH))
    states = np.linalg.eigh(hamiltonians)[1][..., :n_occupied]
    return (np.abs(states) ** 2).sum(axis=2).mean(axis=0)


def _bands_below(spectrum: Spectrum, energy: float, divisions: int) -> int:
    """Count the bands below this energy, or return zero if it lies in no gap."""
    below = (spectrum.energies(_sample(spectrum, divisions)) < energy).sum(axis=1)
    return int(below[0]) if below.min() == below.max() else 0


def _sample(spectrum: Spectrum, divisions: int) -> Array:
    counts = np.where(spectrum.dispersive, divisions, 1)
    return product_points([(np.arange(n) + 0.37) / n for n in counts])


def _thicknesses(settings: Settings, stack: Stack) -> list[int]:
    """List the numbers of layers that were asked for, from the thinnest up."""
    return sorted(
        {*(settings.layers or ()), *(stack.layers_per_cell * n for n in settings.cells or ())}
    )


def _upright(miller: Array) -> Array:
    """Choose, of the two normals of a plane, the one whose last nonzero index is positive."""
    return miller * np.sign(np.sign(miller) @ (1, 2, 4))


def _in_lowest_terms(miller: Array) -> Array:
    return miller // np.gcd.reduce(miller)


def cut_stack(model: Model, miller: Array | None, height: float | None) -> Stack:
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


@dataclass(frozen=True, eq=False)
class FilmFields:
    """The options' fields on the outer layers, and a ``wt.in``'s on the outer cells."""

    on_surfaces: tuple[tuple[Field, int], ...]  # each with the number of layers that it covers
    electric: tuple[ElectricField, ...]
    sigma: Sigma | None  # of the crystal, if it or a surface has an exchange field
    words: tuple[str, ...]
    unused: tuple[str, ...]

    @property
    def offsetting(self) -> list[str]:
        """Name the fields that can move the energies of one surface against those of the other."""
        potentials = [x for x, _ in self.on_surfaces if x.kind == "potential" and any(x.values)]
        return [f"the {x}" for x in self.electric] + [f"--potential {x}" for x in potentials]

    def on_functions(
        self, stack: Stack, n_layers: int, voltage_of: int | None = None
    ) -> tuple[Array, Array]:
        """Return V (N,) and M (N, 3) in a film. It can have the voltage of another thickness."""
        functions, level = stack.members(n_layers)
        crystal, levels = stack.crystal, stack.levels
        potentials, exchange = np.zeros(len(level)), np.zeros((len(level), 3))
        for field, depth in self.on_surfaces:
            low, high = stack.first_level(np.array([depth, n_layers - depth]))
            covered = {"bottom": level < low, "top": level >= high}.get(field.where.lower(), ...)
            if field.kind == "potential":
                potentials[covered] += field.values[0]
            else:
                exchange[covered] += field.vector(levels.normal)
        for electric in self.electric:
            places = places_of_atoms(crystal) if electric.keyword else crystal.centres
            lifts = level // len(levels.heights) + levels.cell[functions]
            heights = places[functions] @ levels.normal + lifts * levels.period
            middle = heights.mean() if electric.keyword else (heights.min() + heights.max()) / 2
            scale = stack.thickness(voltage_of or n_layers) / stack.thickness(n_layers)
            potentials += electric.energies(scale * (heights - middle))
        return potentials, exchange

    def terms(self, stack: Stack, n_layers: int, voltage_of: int | None = None) -> list[Terms]:
        """Return what these fields add to the Hamiltonian of a film."""
        potentials, exchange = self.on_functions(stack, n_layers, voltage_of)
        sigma = cut_sigma(self.sigma, stack, n_layers) if exchange.any() else None
        return field_terms(potentials, exchange, sigma)


def film_fields(settings: Settings, run: Run, stack: Stack, *, is_slab: bool) -> FilmFields:
    """Collect the fields of the options and of ``wt.in``, for the films of this crystal."""
    assert run.changes
    stated, normal = run.stated_film, stack.levels.normal
    on_surfaces = [(x, 1) for x in settings.fields if x.is_on_a_surface]
    words = [f"{x.describe(normal)} on the {x.where} layer" for x, _ in on_surfaces]
    if any(stated.surface_field):
        field = Field("exchange", _PLACES[stated.surface_place], _stated_vector(run, normal))
        on_surfaces.append((field, stack.layers_per_cell))
        place = "the film" if is_slab or field.where == "all" else f"the {field.where} cell"
        names = " and ".join(x for x in stated.fields if x.endswith("_surf"))
        words.append(f"{field.describe(normal)} on {place}, from wt.in's {names}")
    electric, unused, sigma = stated.electric, list[str](), run.changes.sigma
    if (given := settings.electric_field) is not None:
        unused = [f"{x.keyword}, since --electric-field is given" for x in electric]
        electric = (ElectricField(given),) if given else ()
    words += map(str, electric)
    if any(x.kind == "exchange" for x, _ in on_surfaces):
        sigma = run.changes.sigma_in_the_new_cell(settings.spin_order)
        words.append(f"σ from {sigma.source}")
    return FilmFields(tuple(on_surfaces), electric, sigma, tuple(words), tuple(unused))


def on_a_half_crystal(fields: FilmFields, settings: Settings) -> FilmFields:
    """Leave only what a half-infinite crystal can have. WannierTools does the same."""
    if settings.electric_field or any(x.where == "all" for x, _ in fields.on_surfaces):
        raise InputError(
            "a field through a whole film has no meaning for --surface; use --potential top=V "
            "for a gate, or --no-fields and --exchange all=M"
        )
    return replace(
        fields,
        electric=(),
        words=tuple(x for x in fields.words if x not in map(str, fields.electric)),
        unused=(
            *fields.unused,
            *(f"{x.keyword}, which needs two surfaces" for x in fields.electric),
        ),
    )


def _stated_vector(run: Run, normal: Array) -> tuple[float, ...]:
    """Rotate WannierTools' field from the axes of its surface into the crystal's."""
    stated, x_axis = run.stated_film, np.zeros(3)
    if any(stated.surface_field[:2]):
        x_axis = np.array(stated.x_axis or normal)
        if abs(x_axis @ normal) > 1e-4:
            raise InputError(
                f"{run.name}: wt.in's Bx_surf and By_surf need this film's plane in its "
                "SURFACE card; give --no-fields, and --exchange with Cartesian components"
            )
    axes: Array = np.array([x_axis, np.cross(normal, x_axis), normal])
    return tuple((stated.surface_field @ axes).tolist())


def _sigma_of_film(
    crystal: Changes[Model], stack: Stack, n_layers: int, order: str | None
) -> Sigma:
    return cut_sigma(crystal.sigma_in_the_new_cell(order), stack, n_layers)


def cut_sigma(sigma: Sigma | None, stack: Stack, n_layers: int) -> Sigma:
    """Cut the σ of a film from that of its crystal."""
    assert sigma
    rvectors, (terms,) = stack.cut_terms(n_layers, sigma.rvectors, sigma.terms)
    return Sigma(rvectors, terms, sigma.source)
