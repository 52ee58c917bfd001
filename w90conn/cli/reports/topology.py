"""The report on Z₂ indices and Chern numbers."""

from __future__ import annotations

from collections.abc import Iterator

from w90conn.api import TopologyResult
from w90conn.cli.reports.common import body
from w90conn.cli.reports.layout import entry, format_z2, note, table
from w90conn.cli.reports.symmetry import indicator_tables

_ROUNDING = 1e-6  # smaller differences are rounding, and not worth showing


@body.register
def _topology(result: TopologyResult) -> Iterator[str]:
    yield from entry(
        "loops",
        f"{len(result.loop_positions)} Wilson loops, {result.n_kpoints} k-points"
        + "; from the overlaps on the ab initio mesh" * (result.loops_from == "overlaps"),
    )
    if result.z2 is not None:
        yield from entry(
            "symmetry",
            f"time reversal {'is stated' if result.settings.get('time_reversal') else 'holds'}: "
            f"energies agree within {_bound(result.energy_mismatch)} eV, and "
            f"hybrid Wannier centres within {_bound(result.centre_mismatch)} of their period",
        )
    indices = ["–"] * len(result.plane_names) if result.plane_z2 is None else result.plane_z2
    rows = zip(result.plane_names, result.plane_chern_numbers, indices, strict=True)
    yield from table(
        f"{'plane':<28}{'Chern number':>12}{'Z₂':>6}",
        [f"{name:<28}{chern:12d}{index:>6}" for name, chern, index in rows],
    )
    yield from indicator_tables(result)
    yield ""
    if result.chern_numbers is not None:
        yield f"  Chern numbers = {tuple(result.chern_numbers.tolist())}"
    if result.z2 is None:
        yield from note(f"There is no Z₂ index: {result.z2_reason}.")
    else:
        yield f"  Z₂ = {format_z2(result.z2)}"
    if result.theta_by_symmetry is not None:
        yield f"  θ = {'π' if result.theta_by_symmetry else 0}, by {result.theta_fixed_by}"
    elif result.chern_numbers is not None and not result.chern_numbers.any():
        yield "  No symmetry is known to fix θ; 'w90conn theta' computes it."
    if result.phase:
        yield f"  This is {result.phase}."
    elif result.z2 is not None:
        yield "  This is Z₂-trivial, and no other index above is set."
    yield ""


def _bound(mismatch: float | None) -> str:
    return f"{max(mismatch or 0, _ROUNDING):.1e}"
