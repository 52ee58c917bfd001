"""Only what spglib says of the atoms is passed over, and no other error."""

from dataclasses import replace

import numpy as np
import pytest
import spglib

from w90conn import fu_kane_mele
from w90conn.info.symmetry import _candidates


def with_atoms(*positions):
    atoms = np.array(positions, float)
    return replace(fu_kane_mele(0.0), symbols=("C",) * len(atoms), atoms_cart=atoms)


@pytest.mark.parametrize("old_handling", ["true", "false"])
def test_overlapping_atoms_leave_only_inversion(monkeypatch, old_handling):
    monkeypatch.setenv("SPGLIB_OLD_ERROR_HANDLING", old_handling)
    assert len(_candidates(with_atoms((0, 0, 0)), (4, 4, 4))) == 48
    assert len(_candidates(with_atoms((0, 0, 0), (0, 0, 0)), (4, 4, 4))) == 2


def test_another_error_is_not_hidden(monkeypatch):
    monkeypatch.setattr(spglib, "get_symmetry", lambda: None)
    with pytest.raises(TypeError):
        _candidates(with_atoms((0, 0, 0)), (4, 4, 4))
