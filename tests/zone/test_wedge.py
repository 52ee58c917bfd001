"""The gap scan of a wedge of the zone, against that of the whole."""

import magnetic_crystals
import models
import numpy as np
import pytest

from w90conn import UndefinedError
from w90conn.driver.core import Driver
from w90conn.model.compact import make_compact
from w90conn.model.group.decide import find_group
from w90conn.model.group.misfits import Evidence
from w90conn.zone import scan as scanning
from w90conn.zone.integration.maps import HotSpots, fit_stretch
from w90conn.zone.scan import scan_gap
from w90conn.zone.spectrum import Spectrum


def scan(model, count, *, everywhere):
    """Offer the wedge every rotation of the sites, whether or not the hoppings have it."""
    compact = make_compact(model)
    rotations = find_group(model, Evidence(tolerance=1e3)).rotations(compact.basis)
    return scan_gap(Spectrum.of(compact, Driver()), count, None if everywhere else rotations)


def cones(first_mass, second_mass):
    """A layer with cones at X and Y, whose bands elsewhere hardly tell the two apart."""

    def hamiltonian(k):
        x, y = np.cos(k[:2])
        mass = 1 + x * y + (first_mass * (1 - x) + second_mass * (1 - y)) / 2
        down = np.sin(k[0]) + 1j * np.sin(k[1])
        return np.array([[mass, down.conjugate()], [down, -mass]])

    return models.from_function(hamiltonian, 1)


@pytest.mark.parametrize("seed", range(6))
def test_a_wedge_finds_the_same_gap_and_hard_places_with_fewer_states(monkeypatch, seed):
    model, real, counts = models.axial_insulator(seed).model, scanning.probe_gap, []

    def counted(fields, count, halves):
        counts[-1] += len(fields.hamiltonian) * (halves is not None)
        return real(fields, count, halves)

    monkeypatch.setattr(scanning, "probe_gap", counted)
    found = []
    for everywhere in (False, True):
        counts.append(0)
        found.append(scan(model, 2, everywhere=everywhere))
    part, whole = found
    assert len(part.rotations) >= 8
    assert counts[0] < 0.5 * counts[1]
    assert part.minima.values[0] == pytest.approx(whole.minima.values[0], rel=1e-3)
    assert (2 * part.boxes.halves).prod(axis=1).sum() == pytest.approx(1)
    ours, theirs = (fit_stretch(HotSpots(x.boxes.centres, x.boxes.rates)).rates for x in found)
    assert (ours > 0.75 * theirs).all()
    assert ours.prod() < 2 * theirs.prod()


@pytest.mark.parametrize("masses", [(0.004, 0), (0, 0.004)])
def test_a_gap_that_closes_only_outside_the_wedge_is_found(masses):
    with pytest.raises(UndefinedError, match="closes"):
        scan(cones(*masses), 1, everywhere=False)


@pytest.mark.parametrize("masses", [(0.02, 0.0195), (0.0195, 0.02)])
def test_the_least_of_nearly_equal_minima_is_reported(masses):
    found = scan(cones(*masses), 1, everywhere=False)
    assert len(found.rotations) == 8
    assert found.minima.values[0] == pytest.approx(0.039, rel=1e-3)


@pytest.mark.parametrize(("seed", "least"), [(35002, 1.401887), (35004, 0.508852)])
def test_the_least_gap_is_found_in_a_valley_beside_a_higher_one(seed, least):
    """The values are from Nelder and Mead's method, started at the best of 20,000 points."""
    case = magnetic_crystals.gapped_crystal(seed)
    found = scan(case.model, case.n_occupied, everywhere=False)
    assert len(found.rotations) > 1
    assert found.minima.values[0] == pytest.approx(least, rel=1e-3)
