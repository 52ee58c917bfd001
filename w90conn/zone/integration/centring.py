"""Refine a mesh by a second copy at the centres of its cells, which wastes no point.

A mesh errs by the Fourier coefficients of order (m_1 n_1, m_2 n_2, m_3 n_3). In the copy, those
with an odd m_1 + m_2 + m_3 have the other sign. So the mean of the two is rid of all three axes,
and errs only by the diagonals such as (1, 1, 0), which lie √2 times further out.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from w90conn.arrays import as_mesh
from w90conn.zone.integration.decay import DIRECTIONS
from w90conn.zone.integration.integrands import ROUND_OFF, Integrand
from w90conn.zone.integration.maps import Stretch
from w90conn.zone.integration.trapezoid import NO_CLAIM, MeshSum, weak_errors

# These two put the true error within the estimate as often as for one mesh. The decay along an
# axis is trusted for a part of the further way, since a diagonal can vanish by accident.
_EACH_DIAGONAL, _FURTHER_ORDERS = 0.3, 0.29
_EVEN = DIRECTIONS.sum(axis=1) % 2 == 0


def centred_error(copies: Sequence[MeshSum], integrand: Integrand, stretch: Stretch) -> float:
    """Estimate the error of the mean of both copies, which the first alone can predict."""
    alone, mesh = max(x.error for x in copies), copies[0].decay.mesh
    if alone >= NO_CLAIM:
        return NO_CLAIM

    def expected(copy: MeshSum) -> float:
        decay, further = copy.decay, _FURTHER_ORDERS * mesh
        strong = _EACH_DIAGONAL * decay.in_directions[_EVEN].sum()
        strong += (decay.along_axes * np.exp(-decay.slopes * further)).max()
        return float(max(strong, weak_errors(decay, stretch, mesh + further) @ integrand.varies))

    # Half the difference of the copies is what each missed. It may be more than was expected.
    surprise = np.abs(copies[-1].value - copies[0].value).max() / (2 * alone)
    error = max(map(expected, copies)) * max(1, surprise)
    hidden = integrand.hidden_error(as_mesh(mesh), stretch.widest_steps)
    return min(NO_CLAIM, float(max(error, hidden)) + ROUND_OFF)
