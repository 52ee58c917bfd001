"""The fields that only a film can have: those on its faces, and an electric field across it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from w90conn.arrays import Array
from w90conn.errors import InputError
from w90conn.films.stack import Stack
from w90conn.formats.wt import ElectricField
from w90conn.model.changes.atoms import places_of_atoms
from w90conn.model.changes.record import Changes, describe
from w90conn.model.changes.spelling import Field
from w90conn.model.changes.terms import Terms
from w90conn.model.model import Model
from w90conn.pipeline.problem import Problem
from w90conn.runs.changes import changes_of

_PLACES = {1: "bottom", 2: "top", 3: "all"}  # of WannierTools' Add_surf_zeeman_field


class FilmFields:
    """The options' fields on the outer layers, and a ``wt.in``'s on the outer cells."""

    def __init__(self, bulk: Problem, stack: Stack, *, is_slab: bool) -> None:
        self.bulk, self.stack = bulk, stack
        stated, normal = bulk.run.stated_film, stack.levels.normal
        # Each field, with the number of layers that it covers.
        self.on_faces = [(x, 1) for x in bulk.settings.fields if x.is_on_a_face]
        self.words = [f"{describe(x, normal)} on the {x.where} layer" for x, _ in self.on_faces]
        if any(stated.surface_field):
            field = Field("exchange", _PLACES[stated.surface_place], self._stated_vector())
            self.on_faces.append((field, stack.layers_per_cell))
            place = "the film" if is_slab or field.where == "all" else f"the {field.where} cell"
            names = " and ".join(x for x in stated.fields if x.endswith("_surf"))
            self.words.append(f"{describe(field, normal)} on {place}, from wt.in's {names}")
        self.electric, self.unused = stated.electric, list[str]()
        if (given := bulk.settings.electric_field) is not None:
            self.unused = [f"{x.keyword}, since --electric-field is given" for x in self.electric]
            self.electric = (ElectricField(given),) if given else ()
        self.words += map(str, self.electric)
        if any(x.kind == "exchange" for x, _ in self.on_faces):
            self.words.append(f"σ from {self._changes.sigma.source}")

    def keep_to_the_faces(self) -> None:
        """Leave only what a half-infinite crystal can have. WannierTools does the same."""
        if self.bulk.settings.electric_field or any(x.where == "all" for x, _ in self.on_faces):
            raise InputError(
                "a field through a whole film has no meaning for --surface; use --potential top=V "
                "for a gate, or --no-fields and --exchange all=M"
            )
        self.unused += [f"{x.keyword}, which needs two faces" for x in self.electric]
        self.words = [x for x in self.words if x not in map(str, self.electric)]
        self.electric = ()

    @property
    def offsetting(self) -> list[str]:
        """Name the fields that can move the energies of one face against those of the other."""
        potentials = [x for x, _ in self.on_faces if x.kind == "potential" and any(x.values)]
        return [f"the {x}" for x in self.electric] + [f"--potential {x}" for x in potentials]

    def terms(self, n_layers: int, voltage_of: int | None = None) -> Iterator[Terms]:
        """Yield what is added to a film. It can have the voltage of one of another thickness."""
        stack = self.stack
        functions, level = stack.members(n_layers)
        for field, depth in self.on_faces:
            low, high = stack.first_level(np.array([depth, n_layers - depth]))
            covered = {"bottom": level < low, "top": level >= high}.get(field.where.lower())
            shares = np.ones(len(level)) if covered is None else covered.astype(float)
            if field.kind == "potential":
                yield Terms.on_sites(field.values[0] * shares)
            else:
                yield self._on_every_layer(field, n_layers).shared_by(shares)
        for electric in self.electric:
            crystal, levels = stack.crystal, stack.levels
            places = places_of_atoms(crystal) if electric.keyword else crystal.centres
            lifts = level // len(levels.heights) + levels.cell[functions]
            heights = places[functions] @ levels.normal + lifts * levels.period
            middle = heights.mean() if electric.keyword else (heights.min() + heights.max()) / 2
            scale = stack.thickness(voltage_of or n_layers) / stack.thickness(n_layers)
            yield Terms.on_sites(electric.energies(scale * (heights - middle)))

    @cached_property
    def _changes(self) -> Changes:
        return changes_of(self.bulk.run, self.bulk.settings.spin_order)

    def _on_every_layer(self, field: Field, n_layers: int) -> Terms:
        sigma, crystal = self._changes.sigma, self.stack.crystal
        terms = np.tensordot(sigma.terms, field.vector(self.stack.levels.normal), (1, 0))
        alone = Model.from_arrays(crystal.lattice, sigma.rvectors, terms, centres=crystal.centres)
        rvectors, (values,) = replace(self.stack, crystal=alone).terms(n_layers)
        return Terms(rvectors, values)

    def _stated_vector(self) -> tuple[float, ...]:
        """Turn WannierTools' field from the axes of its surface into the crystal's."""
        run, normal = self.bulk.run, self.stack.levels.normal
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
