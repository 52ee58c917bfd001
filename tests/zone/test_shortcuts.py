"""The shortcuts of large models, taken by small ones, stay within the error bar."""

import models
import pytest
import stress
from support import EXAMPLES

from w90conn import arrays, compute_theta
from w90conn.formats import bloch


@pytest.mark.parametrize("part", ["positions", "overlaps"])
def test_what_is_stored_in_single_precision_shows_in_the_error(monkeypatch, part):
    subject = EXAMPLES / "gaas_val" if part == "overlaps" else models.random_model(1, 2, 1, 0.01)
    options = {"occupied": 4 if part == "overlaps" else 1, "tol": 1e-7, "model_error": False}
    plain = compute_theta(subject, **options)
    if part == "overlaps":
        monkeypatch.setattr(bloch, "thrifty_type", lambda size: arrays.thrifty_type(2**40))
    else:
        monkeypatch.setattr(arrays, "_MOST_IN_DOUBLE_PRECISION", 0)
        assert compute_theta(subject, **options).theta == plain.theta  # it needs all digits
        monkeypatch.setattr("w90conn.pipeline.bands.NEEDS_ALL_DIGITS", 0)
    thrifty = compute_theta(subject, **options)
    assert (plain.converged, thrifty.converged) == (True, False)
    assert 0 < abs(thrifty.theta - plain.theta) < thrifty.theta_error < 1e-5


@pytest.mark.parametrize("seed", [5, 7012])
def test_all_shortcuts_together(monkeypatch, seed):
    for shortcut in stress.SHORTCUTS:
        monkeypatch.setattr(*shortcut)
    assert stress.run_case(models.insulator(seed)).verdict == "solved"
