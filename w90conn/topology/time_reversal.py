"""The Z₂ index of a plane, and how far its Wilson loops are from having time reversal."""

from __future__ import annotations

from w90conn.geometry.links import kramers_pairs, largest_move
from w90conn.topology.loops import Sheet

# Centres that differ by x move θ by about 4x. So whatever their cause, differences below the first
# leave θ within a hundredth of a radian of πν₀. No noise makes them larger than the second.
HARMLESS_MISMATCH, MOST_CENTRE_NOISE = 2.5e-3, 0.03
_CLEAR_PAIRS = 3  # the other way to pair the centres must be this many times worse


def centre_mismatch(sheet: Sheet) -> float:
    """Return the most that a plane's centres differ in a Kramers pair, or at s and −s."""
    splittings = [kramers_pairs(sheet.centres[sheet.row(s)]).splitting for s in (0, 0.5)]
    opposite = [(row, sheet.row(-s)) for row, s in enumerate(sheet.positions) if s > 0]
    moves = [
        largest_move(sheet.centres[row], sheet.centres[other])
        for row, other in opposite
        if abs(sheet.positions[row] + sheet.positions[other]) < 1e-12
    ]
    return max(splittings + moves)


def plane_z2(sheet: Sheet) -> int | None:
    """Return the Z₂ index of an invariant plane, or None if its Kramers pairs are unclear.

    At s = 0 and ½ the pairs fix the sum of the centres modulo 2. The index says whether the sum,
    followed continuously from one to the other, arrives at an odd distance from that value (Fu and
    Kane, Phys. Rev. B 74, 195312, 2006).
    """
    first, last = sheet.row(0), sheet.row(0.5)
    start, end = (kramers_pairs(sheet.centres[row]) for row in (first, last))
    if any(pairs.separation < _CLEAR_PAIRS * pairs.splitting for pairs in (start, end)):
        return None
    return round(end.total - start.total - sheet.totals[last] + sheet.totals[first]) % 2
