"""Using a checkpoint of format 1.

Its keys cannot be computed again, and they did not include the choice of axes. So everything in it
is checked first: a survey is compared with the model, and trial orbitals are certified again. Its
integrals cannot be checked without repeating them, so they are not used.
"""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from w90conn.arrays import Array
from w90conn.geometry.probes import Readings
from w90conn.model.model import Trial
from w90conn.notes import log
from w90conn.zone.bands.boxes import Boxes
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
            boxes, minima = _boxes(entry["cells"]), _boxes(entry["minima"])
            if _agree(spectrum, n_occupied, minima + boxes[:: 1 + len(boxes) // _SPOT_CHECKS]):
                _tell("its survey agrees with the model, and is used; any integral is redone")
                # A survey was stored only if its Chern numbers were zero.
                return Survey(n_occupied, boxes, minima, np.zeros(3, int))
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


def _boxes(table: Array) -> Boxes:
    centres, halves, gaps, gradients, rates, midgap = np.split(table, _COLUMNS, axis=1)
    reaches = (2 * np.pi * halves * rates).sum(axis=1)
    return Boxes(centres, halves, Readings(gaps[:, 0], gradients, rates, reaches, midgap[:, 0]))


def _agree(spectrum: Spectrum, n_occupied: int, boxes: Boxes) -> bool:
    if n_occupied == spectrum.n_wann:
        return False
    energies = np.linalg.eigvalsh(spectrum.fields.hamiltonian.at(boxes.centres))  # all digits
    edges = energies[:, n_occupied - 1 : n_occupied + 1]
    return bool(np.abs(edges - boxes.readings.band_edges).max() < _SAME_ENERGY)
