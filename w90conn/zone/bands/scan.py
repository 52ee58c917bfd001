"""Make sure that the gap is open, and find where the bands change fast."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from w90conn.arrays import Array
from w90conn.errors import UndefinedError
from w90conn.geometry.probes import Readings, probe_gap
from w90conn.zone.bands.boxes import Boxes, Refinement, starting_mesh
from w90conn.zone.bands.spectrum import Spectrum, at_points
from w90conn.zone.bands.wedge import WedgeRefinement, turns_that_keep_the_bands


@dataclass(frozen=True, eq=False)
class GapScan:
    """A gap scan holds boxes that resolve the occupied projector, and the direct gap's minima.

    With no empty bands there is no gap, and ``minima`` is empty.
    """

    n_occupied: int
    boxes: Boxes
    minima: Boxes
    turns: Array  # (g, 3, 3): the M with E(k M) = E(k), if only a wedge was probed


def scan_gap(
    spectrum: Spectrum,
    n_occupied: int,
    turns: Array | None = None,
    label: str = "scanning the gap",
) -> GapScan:
    """Resolve the direct gap over the whole zone, and raise UndefinedError if it closes.

    A wedge may do, if some of the ``turns`` of k keep the bands. A gauge has no symmetry, so the
    gap scan that it follows is given none.
    """
    alone = np.eye(3, dtype=int)[None]
    centres, halves = starting_mesh(spectrum.compact.ranges, spectrum.dispersive)
    if n_occupied == spectrum.n_wann:
        zeros = np.zeros(len(centres))
        flat = Boxes(centres, halves, Readings(zeros, 0 * centres, 0 * centres, zeros))
        return GapScan(n_occupied, flat, flat[:0], alone)

    def refuse(kpoint: Array, gap: float, exhausted: bool) -> UndefinedError:
        bands = f"the gap between bands {n_occupied} and {n_occupied + 1}"
        if exhausted:
            text = f"{bands} is too small to resolve ({gap:.1e} eV near {{k}}), and may close"
        else:
            text = f"{bands} closes at {{k}} ({gap:.0e} eV): a metal or semimetal has no θ or index"
        remedy = "; check the number of occupied bands, and the Wannier bands near that point"
        return spectrum.refusal(text + remedy, "gap-closes", kpoint, gap=float(gap))

    probe = partial(at_points, spectrum.fields, probe_gap, (n_occupied,))
    read = partial(spectrum.store.read_gaps, n_occupied, label=label)
    arguments = spectrum, probe, read, spectrum.closed_gap, refuse
    turns = alone if turns is None else turns_that_keep_the_bands(spectrum, n_occupied, turns)
    wedge = WedgeRefinement(*arguments)
    if len(turns) > 1 and wedge.run_in_wedge(turns, n_occupied, centres, halves):
        return GapScan(n_occupied, wedge.boxes, wedge.minima, turns)
    whole = Refinement(*arguments)
    whole.run(centres, halves)
    return GapScan(n_occupied, whole.boxes, whole.minima, alone)
