"""Find the links between neighbouring boxes, and their phases, for the test for vortices."""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_array

from w90conn.arrays import Array, join, unique_rows
from w90conn.driver.core import task_points
from w90conn.zone.bands.boxes import OFFSET, Boxes
from w90conn.zone.bands.spectrum import Spectrum
from w90conn.zone.gauge.frame import Frame, Links

# Faces are rounded to this many parts of the zone, so that neighbouring boxes share them.
_FACE_GRID = 2**36
_OFF_THE_TIE = 0.137  # keeps a face away from the place where rounding could go either way
_LINKS_PER_TASK_POINT = 6  # a task repeats the boxes on its surface, so it should not be small


def links_between(boxes: Boxes) -> Links:
    """Link the centres of all boxes that share a part of a face."""
    centres, halves, found = boxes.centres - OFFSET, boxes.halves, []
    # Every box lies within one cell of the coarsest mesh, so only few pairs need to be compared.
    cells = np.floor(centres / (2 * halves.max(axis=0))).astype(np.int64)
    for mu in range(3):
        across, faces = np.arange(3) != mu, np.vstack([cells, cells])
        heights = np.append(centres[:, mu] + halves[:, mu], centres[:, mu] - halves[:, mu])
        faces[:, mu] = np.rint(heights * _FACE_GRID + _OFF_THE_TIE) % _FACE_GRID
        rows = np.arange(len(faces)), unique_rows(faces)[1]
        on_face = csr_array((np.ones(len(faces), bool), rows))
        a, b = (on_face[: len(cells)] @ on_face[len(cells) :].T).nonzero()
        steps, reach = centres[b] - centres[a], halves[a] + halves[b]
        touch = (np.abs(steps) < 0.999 * reach)[:, across].all(axis=1) & (a != b)
        found.append(Links(a, b, np.where(across, steps, reach))[touch])
    return join(found)  # type: ignore[no-any-return]


def axes_to_shorten(boxes: Boxes, links: Links) -> Array:
    """Mark the longer of each link's two boxes, along every axis on which the link moves."""
    axes = np.zeros((len(boxes), 3), bool)
    for own, other in ((links.starts, links.ends), (links.ends, links.starts)):
        halves = boxes.halves[own]
        marks = (np.abs(links.steps) > halves / 4) & (halves > 0.9 * boxes.halves[other])
        np.logical_or.at(axes, own, marks)
    return axes


def phases_of_links(spectrum: Spectrum, frame: Frame, centres: Array, links: Links) -> Array:
    """Compute the phases in compact groups of links, so that they share their ends."""
    if not len(links):
        return np.zeros(0)
    groups, tasks = [np.arange(len(links))], []
    while len(groups[0]) > _LINKS_PER_TASK_POINT * task_points(spectrum.n_wann):
        groups = [half for x in groups for half in _halve(x, centres[links.starts[x]])]
    for own in (links[group] for group in groups):
        used, places = np.unique(np.append(own.starts, own.ends), return_inverse=True)
        tasks.append((centres[used], Links(places[: len(own)], places[len(own) :], own.steps)))
    results = spectrum.store.apply(frame.phases_of, frame.n_occupied, tasks, "looking for vortices")
    return np.concatenate(list(results))[np.argsort(np.concatenate(groups))]


def _halve(indices: Array, centres: Array) -> list[Array]:
    order = np.argsort(centres[:, centres.std(axis=0).round(9).argmax()], kind="stable")
    return np.array_split(indices[order], 2)
