"""The fields that only a film can have: those on its surfaces, and an electric field across it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from w90conn.arrays import Array
from w90conn.errors import InputError
from w90conn.formats.wt import ElectricField
from w90conn.model.changes import field_terms
from w90conn.model.onsite import places_of_atoms
from w90conn.model.pairing import Sigma
from w90conn.model.stack import Stack
from w90conn.model.terms import Terms
from w90conn.options import Settings
from w90conn.runs.run import Run
from w90conn.spelling import Field

_PLACES = {1: "bottom", 2: "top", 3: "all"}  # of WannierTools' Add_surf_zeeman_field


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

    def sigma_in(self, stack: Stack, n_layers: int) -> Sigma:
        assert self.sigma
        rvectors, (terms,) = stack.cut_terms(n_layers, self.sigma.rvectors, self.sigma.terms)
        return Sigma(rvectors, terms, self.sigma.source)

    def terms(self, stack: Stack, n_layers: int, voltage_of: int | None = None) -> list[Terms]:
        """Return what these fields add to the Hamiltonian of a film."""
        potentials, exchange = self.on_functions(stack, n_layers, voltage_of)
        sigma = self.sigma_in(stack, n_layers) if exchange.any() else None
        return field_terms(potentials, exchange, sigma)


def film_fields(settings: Settings, run: Run, stack: Stack, *, is_slab: bool) -> FilmFields:
    """Collect the fields of the options and of ``wt.in``, for the films of this crystal."""
    assert run.changes
    stated, normal = run.stated_film, stack.levels.normal
    on_surfaces = [(x, 1) for x in settings.fields if x.is_on_a_face]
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
