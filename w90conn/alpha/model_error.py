"""How far the Kubo part of a Wannier model may be from that of the crystal.

Its sum stops at the model's last band, and the upper bands are not the crystal's. So the sum is
followed as the empty bands are let in, and its drift stands for what is still missing. Dropping
the longest terms of the model shows what its ab initio mesh is worth.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from w90conn.arrays import Array, product_points
from w90conn.cores import on_rows
from w90conn.driver.core import Label
from w90conn.geometry.response import kubo_below
from w90conn.model.lattice import reduce_cell
from w90conn.model.model import Model
from w90conn.model.places import shell_sites
from w90conn.pipeline.gap import Insulator
from w90conn.pipeline.integrals import small_mesh
from w90conn.pipeline.job import Context
from w90conn.runs.run import LEFT_OUT, NOT_IN_THE_FILES, Run
from w90conn.zone.integration.integrands import Invariant
from w90conn.zone.integration.trapezoid import sum_on_mesh

# What each indicator is multiplied by, for about 85 % of the true errors of generated crystals to
# lie within the estimate. tools/calibrate.py --kind kubo measures that.
_DRIFT, _MESH, _CENTRES_ALONE = 2.3, 1.0, 0.5
_CUTOFFS = 8
# The terms fade out between these parts of the supercell's half-width, as on a coarser mesh.
_FADING = 0.6, 1.0


class KuboDrift(NamedTuple):
    """The Kubo sum against its cutoff, and its errors, all in radians as 4π² α."""

    cutoffs: Array  # eV
    sums: Array  # (cutoffs, 3, 3); the last holds all bands
    error_parts: dict[str, float]


def measure_drift(context: Context, insulator: Insulator, kubo: Array) -> KuboDrift:
    """Follow the converged sum ``kubo`` as bands are left out, which needs only a small mesh."""
    run, model, j = insulator.run, insulator.compact.model, insulator.n_occupied
    counts = np.where(insulator.spectrum.dispersive, 4, 1)
    samples = insulator.spectrum.energies(product_points([np.arange(n) / n for n in counts]))
    bottom = float(insulator.scan.boxes.readings.band_edges[:, 1].min())
    # Rounded, so that the cutoffs are the same on every processor.
    cutoffs = np.linspace(bottom, samples.max() + 0.01, _CUTOFFS + 1).round(2)
    width, cutoffs = max(0.01, float(cutoffs[1] - cutoffs[0])) / 2, cutoffs[1:]
    beyond_all = cutoffs[-1] + 100 * width
    stretch, mesh = small_mesh(insulator)

    def mean(of: Model, below: Array) -> Array:
        density = Invariant([of], partial(kubo_below, of.lattice, j, below, width), 9 * len(below))
        inputs = density, stretch, mesh, Label("following the Kubo sum")
        return context.driver.stage(sum_on_mesh, context.driver, *inputs).value.reshape(-1, 3, 3)

    rough = mean(model, np.append(cutoffs[:-1], beyond_all))
    sums, frozen = kubo + rough - rough[-1], run.filling_clues.frozen_max
    trusted = min(cutoffs[_CUTOFFS // 2 - 1], np.inf if frozen is None else frozen)
    coarser = mean(_shortened(run, model), np.array([beyond_all]))[0]
    parts = {
        "empty bands": _DRIFT * np.abs(sums[cutoffs >= trusted] - kubo).max(),
        "ab initio mesh": _MESH * np.abs(coarser - rough[-1]).max(),
    }
    if run.position_defect in (LEFT_OUT, NOT_IN_THE_FILES):
        parts["position scheme"] = _CENTRES_ALONE * np.abs(kubo).max()
    return KuboDrift(cutoffs, sums, {name: float(x) for name, x in parts.items()})


def _shortened(run: Run, model: Model) -> Model:
    """Fade out the longest terms, by the distance between atoms so that the symmetry is kept."""
    own = run.model
    sites = shell_sites(own.lattice, own.centres, own.atoms_cart) - own.centres + model.centres
    first = run.bare
    mesh = first.mesh or 2 * np.abs(first.model.rvectors).max(axis=0) + 1
    supercell = reduce_cell(np.diag(mesh) @ first.model.lattice)
    reach = np.linalg.norm(supercell, axis=1).min() / 2

    def faded(cells: Array) -> Array:
        lengths = np.linalg.norm(cells[:, None, None] + sites - sites[:, None], axis=3)
        return np.interp(lengths / reach, _FADING, (1, 0)).astype(np.float32)

    kept = on_rows(faded, model.rvectors @ model.lattice)
    used = kept.any(axis=(1, 2))
    return Model(
        model.lattice,
        model.rvectors[used],
        model.hamiltonian[used] * kept[used],
        model.position[used] * kept[used, None],
    )
