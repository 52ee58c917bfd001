"""Taking up a checkpoint of format 1.

Its keys cannot be made again, and they did not hold the axes. So nothing in it is believed: a
survey is used if it agrees with the model, and trial orbitals are certified anew. Its sums cannot
be checked without doing them again.
"""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from w90conn.arrays import Array
from w90conn.geometry.probes import Readings
from w90conn.model.model import Trial
from w90conn.notes import log
from w90conn.zone.bands.cells import Cells
from w90conn.zone.bands.spectrum import Spectrum
from w90conn.zone.bands.survey import Survey
from w90conn.zone.gauge.certificate import BadGauge, Gauge, certify

_SPOT_CHECKS = 64
_SAME_ENERGY = 1e-9  # eV
_COLUMNS = (3, 6, 7, 10, 13)  # where centre, half-widths, gap, gradient and rates end


def survey_of_format_1(spectrum: Spectrum, n_occupied: int) -> Survey | None:
    entries = spectrum.driver.checkpoint.format_1
    for entry in entries:
        if set(entry) == {"cells", "minima"} and len(entry["minima"]):
            cells, minima = _cells(entry["cells"]), _cells(entry["minima"])
            if _agree(spectrum, n_occupied, minima + cells[:: 1 + len(cells) // _SPOT_CHECKS]):
                _tell("its survey agrees with the model, and is used; any integral is redone")
                # A survey was stored only if its Chern numbers were zero.
                return Survey(n_occupied, cells, minima, np.zeros(3, int))
    if entries:
        _tell("it holds no survey of this model in these axes, so that and any integral are redone")
    return None


def gauge_of_format_1(spectrum: Spectrum, survey: Survey) -> Gauge | None:
    entries = spectrum.driver.checkpoint.format_1
    for entry in entries:
        if "trial" in entry and entry["trial"].shape[1:] == (spectrum.n_wann, survey.n_occupied):
            with suppress(BadGauge):
                gauge = certify(spectrum, survey, Trial(entry["trial_cells"], entry["trial"]))
                _tell("its trial orbitals were certified again, and are used")
                return gauge
    if entries:
        _tell("it holds no trial orbitals that suit this model, so their search is redone")
    return None


def _tell(outcome: str) -> None:
    log.info("resuming from a checkpoint of format 1: %s", outcome)


def _cells(table: Array) -> Cells:
    centres, halves, gaps, gradients, rates, midgap = np.split(table, _COLUMNS, axis=1)
    reaches = (2 * np.pi * halves * rates).sum(axis=1)
    return Cells(centres, halves, Readings(gaps[:, 0], gradients, rates, reaches, midgap[:, 0]))


def _agree(spectrum: Spectrum, n_occupied: int, cells: Cells) -> bool:
    if n_occupied == spectrum.n_wann:
        return False
    edges = spectrum.energies(cells.centres)[:, n_occupied - 1 : n_occupied + 1]
    return bool(np.abs(edges - cells.readings.band_edges).max() < _SAME_ENERGY)
