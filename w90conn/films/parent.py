"""The crystal from which films are cut, and what its own gap says of them."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from w90conn.arrays import Array
from w90conn.errors import UndefinedError
from w90conn.geometry.probes import probe_gap
from w90conn.model.compact import make_compact
from w90conn.model.fields import Fields
from w90conn.model.group.decide import Group
from w90conn.model.stack import Stack
from w90conn.model.vacuum import Extent
from w90conn.pipeline.bands import (
    FilledBands,
    fill_bands,
    require_more_than_centres,
    require_smooth,
)
from w90conn.pipeline.films import Films, cut_films, film_filling, require_cut_to_suit
from w90conn.pipeline.gap import Insulator, find_gap, gap_is_in_doubt, rotations_of
from w90conn.pipeline.job import Context
from w90conn.pipeline.symmetry import fit_group
from w90conn.runs.run import Run
from w90conn.zone.planes import user_chern_numbers
from w90conn.zone.spectrum import Spectrum

_FASTEST_BOXES = 32


@dataclass(frozen=True, eq=False)
class Parent:
    """A crystal with its cut. A slab in vacuum has no ``bulk``, since it is its own film."""

    context: Context  # for the films
    films: Films
    bulk: Insulator | None
    group: Group | None
    is_in_doubt: bool  # whether the order of the crystal's bands is

    @property
    def stack(self) -> Stack:
        return self.films.stack

    def film(self, n_layers: int) -> FilledBands:
        """Build a film with its filling. It needs no gauge, so its model is not copied."""
        films, crystal = self.films, self.films.run
        name = crystal.name if films.is_slab else f"a film of {n_layers} layers of {crystal.name}"
        model = films.model(n_layers, is_thrifty=True)
        spectrum = Spectrum.of(make_compact(model, gathers=False), self.context.driver)
        filling = film_filling(self.context, films, n_layers, spectrum)
        run = replace(Run.of_model(model), name=name, kind=crystal.kind, spin=crystal.spin)
        run = replace(run, filling=filling, dimensions=2, is_film=True)
        return FilledBands(run, spectrum, filling.value)

    def rotations(self, film: FilledBands) -> Array:
        """List the rotations of the crystal's group, of which a film may keep some."""
        return rotations_of(self.group, film.compact.basis @ self.stack.basis)


def find_parent(context: Context, given: Run, extent: Extent | None = None) -> Parent:
    """Scan the gap of the crystal, and raise UndefinedError if it closes, unless it is a slab."""
    films = cut_films(context, given, extent)
    bands = fill_bands(context, films.run, films.spectrum)
    require_smooth(bands)
    require_more_than_centres(context, bands.run, bands.n_occupied)
    group, bulk = fit_group(bands.run, context.settings), None
    try:
        bulk = find_gap(context, bands, rotations_of(group, bands.compact.basis))
    except UndefinedError:  # a slab without a gap goes on, so that its surfaces can say why
        if not films.is_slab:
            raise
    if bulk and not extent and bulk.extent.dimensions.value != films.extent.dimensions.value:
        # Against the true gap, the coupling across the vacuum counts otherwise.
        return find_parent(context, given, bulk.extent)
    films = replace(films, run=bands.run, extent=bulk.extent if bulk else films.extent)
    require_cut_to_suit(context, films)
    mesh = context.settings.mesh and (*context.settings.mesh[:2], 1)
    is_in_doubt = bulk is not None and gap_is_in_doubt(bulk, group)
    return Parent(
        context.with_settings(mesh=mesh), films, None if films.is_slab else bulk, group, is_in_doubt
    )


def decay_length(parent: Parent) -> float:
    """Find how far, in periods, a state in the crystal's gap can reach along the normal."""
    if not (bulk := parent.bulk) or not bulk.has_empty_bands:
        return 0.0
    direction = bulk.compact.basis @ parent.stack.levels.miller
    boxes = bulk.scan.boxes
    fastest = np.argsort(-(boxes.rates @ np.abs(direction)).round(4), kind="stable")
    boxes = bulk.scan.minima + boxes[fastest[:_FASTEST_BOXES]]
    h, velocity, _ = bulk.spectrum.fields.at(boxes.centres)
    along = np.einsum("ca,kamn->kcmn", np.outer((1, 0, 0), direction), velocity)
    return round(
        float(probe_gap(Fields(h, along), bulk.n_occupied, 0 * boxes.halves).rates.max()), 3
    )


def crystal_chern_numbers(parent: Parent) -> Array:
    """Return the crystal's Chern numbers, or raise if the plane cuts through its Chern layers."""
    if not parent.bulk:
        return np.zeros(3, int)
    chern = user_chern_numbers(parent.bulk.spectrum, parent.bulk.scan)
    if np.cross(chern, miller := parent.stack.levels.miller).any():
        along = " ".join(map(str, chern // np.gcd.reduce(chern) * np.sign(chern[chern != 0][-1])))
        raise UndefinedError(
            f"the crystal has the Chern numbers {tuple(chern.tolist())}, so its "
            f"({' '.join(map(str, miller))}) surfaces carry chiral states, which nothing at the "
            f"surface can remove. Only the films of --miller {along} can be insulators",
            "chern-number",
            {"chern_numbers": chern.tolist()},
        )
    return chern
