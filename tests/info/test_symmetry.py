"""How far interpolation breaks the symmetry that the bands have on the ab initio mesh."""

from support import EXAMPLES

from w90conn import describe


def test_averaging_removes_the_breaking_between_the_points_of_the_mesh():
    before, after = (describe(EXAMPLES / "afm_plus", symmetrise=x) for x in (False, True))
    assert before.n_symmetries == after.n_symmetries == 6
    assert before.symmetry_breaking > 1e-3
    assert after.symmetry_breaking < 1e-6
