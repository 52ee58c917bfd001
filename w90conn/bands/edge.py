"""The edge of a layer or a film, which is the surface of a crystal of uncoupled layers."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np

from w90conn.arrays import Array
from w90conn.bands.surface import principal_cells
from w90conn.errors import InputError
from w90conn.formats.wt import WtFilm
from w90conn.model.lattice import plane_basis
from w90conn.model.stack import Stack
from w90conn.pipeline.bands import spectrum_of
from w90conn.pipeline.films import (
    Films,
    cut_stack,
    film_fields,
    film_filling,
    on_a_half_crystal,
    stated_miller,
    unfilled_film,
)
from w90conn.pipeline.job import Context


class Ribbons(Stack):
    """The ribbons of a layer, whose third lattice vector is its normal."""

    @cached_property
    def basis(self) -> Array:
        """Put the edge first. With the top edge's normal and the layer's, it is right-handed."""
        h, k, _ = miller = self.levels.miller
        return np.array([(k, -h, 0), (0, 0, -1), plane_basis(self.crystal.lattice, miller)[2]])


def cut_edge(context: Context, layers: Films, plane: Sequence[int] | None) -> tuple[Films, Films]:
    """Return a layer and its ribbons, whose edges run where another plane of the run meets it.

    The options ``miller`` and ``cut`` are those of a film, or for a slab those of its edge.
    """
    settings, stated = context.settings, WtFilm()
    plane = plane or (settings.miller if layers.is_slab else None)
    in_plane, card = layers.stack.basis[:2], stated_miller(layers.run)
    if layers.is_slab and card is not None and (in_plane @ card).any():
        # To WannierTools the ribbon is then the film, so its fields belong to the edges.
        stated, bare = layers.run.stated_film, replace(layers.run, stated_film=WtFilm())
        fields = film_fields(settings, bare, layers.stack, is_slab=True)
        is_obeyed = plane is None or not np.cross(plane, card).any()
        unused = tuple(x for x in layers.unused if x != stated.plane_card or not is_obeyed)
        layers = replace(layers, fields=fields, unused=unused)
        plane = card.tolist() if plane is None else plane
    miller = np.append((0, 1) if plane is None else in_plane @ plane, 0)
    if not miller.any():
        raise InputError(
            f"the plane ({' '.join(map(str, plane or ()))}) is that of the layer, so it makes no "
            "edge; give one that crosses the layer, with --edge H K L"
        )
    run = unfilled_film(layers, layers.only_thickness)
    height = settings.cut if layers.is_slab else None
    stack = Ribbons(**vars(cut_stack(run.model, miller // np.gcd.reduce(miller), height)))
    principal_cells(stack, "give fewer --cells")  # it refuses before any slow step
    spectrum = spectrum_of(context, run)
    if layers.run.filling:
        with suppress(InputError):  # a metal has edges too
            filling = film_filling(context, layers, layers.only_thickness, spectrum)
            run = replace(run, filling=filling)
    plain = replace(settings, exchange=(), potential=(), electric_field=None)
    fields = film_fields(plain, replace(run, stated_film=stated), stack, is_slab=False)
    fields = on_a_half_crystal(fields, plain)
    return layers, Films(run, spectrum, stack, fields, layers.extent, (), (), (), is_edge=True)
