"""The states that a gauge keeps, and the links between boxes that the vortex test takes."""

import models
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from w90conn import compute_theta
from w90conn.geometry.probes import Readings
from w90conn.zone import spectrum
from w90conn.zone.boxes import Boxes, bisect, starting_mesh
from w90conn.zone.smoothness import links_between


def test_the_gauge_needs_few_states_besides_those_of_the_scans_boxes(monkeypatch):
    case, real, solved = models.insulator(3), spectrum.solve_states, []

    def counted(fields, count):
        solved.append(len(fields.hamiltonian))
        return real(fields, count)

    monkeypatch.setattr(spectrum, "solve_states", counted)
    kept = compute_theta(case.model, occupied=case.n_occupied, tol=1e-2)
    when_kept = sum(solved)
    monkeypatch.setattr(spectrum, "_MOST_BYTES", 0)
    anew = compute_theta(case.model, occupied=case.n_occupied, tol=1e-2)
    assert when_kept - kept.certificate_cells < 0.3 * (sum(solved) - when_kept)
    assert kept.theta == pytest.approx(anew.theta, abs=kept.theta_error + anew.theta_error)
    assert kept.min_singular_value == pytest.approx(anew.min_singular_value, abs=0.02)


@given(st.integers(0, 1000))
def test_links_cross_every_face_of_every_box(seed):
    rng = np.random.default_rng(seed)
    centres, halves = starting_mesh(rng.uniform(0.3, 0.8, 3), np.ones(3, bool))
    for _ in range(4):
        centres, halves = bisect(centres, halves, rng.random(centres.shape) < 0.1)
    links = links_between(Boxes(centres, halves, Readings(*[centres] * 4)))
    ends = centres[links.starts] + links.steps - centres[links.ends]
    np.testing.assert_allclose(ends, ends.round(), atol=1e-12)
    a, b = halves[links.starts], halves[links.ends]
    shared = np.minimum(a + b - np.abs(links.steps), 2 * np.minimum(a, b))
    for mu in range(3):
        areas = np.delete(shared, mu, 1).prod(axis=1) * (shared[:, mu] < 1e-12)
        for side in (links.starts, links.ends):
            np.testing.assert_allclose(
                np.bincount(side, areas), np.delete(2 * halves, mu, 1).prod(axis=1)
            )
