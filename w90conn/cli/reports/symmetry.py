"""The report on a crystal's symmetry."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator

from w90conn.api import SymmetryResult
from w90conn.arrays import format_vector
from w90conn.cli.reports.common import body
from w90conn.cli.reports.layout import note, table
from w90conn.symmetry.compute import Indicators, ListedOperation


@body.register
def _symmetry(result: SymmetryResult) -> Iterator[str]:
    yield ""
    number = f" (BNS {result.bns_number})" * bool(result.bns_number)
    yield f"  magnetic group {result.magnetic_group or f'unnamed: {result.no_name}'}{number}"
    yield f"  space group {result.space_group or 'unnamed'}"
    yield f"  operations in this cell: {result.n_operations}"
    yield from _operations("operations that hold", result.operations)
    if result.doubtful_operations:
        yield from _operations("operations in doubt", result.doubtful_operations)
        yield from note(f"Nothing is claimed from these. Give {result.doubt}.")
    if result.alpha_form and set(result.alpha_form) != {"0"}:
        width = 2 + max(map(len, result.alpha_form))
        rows = ["".join(f"{x:>{width}}" for x in result.alpha_form[i : i + 3]) for i in (0, 3, 6)]
        yield from table("the form of α", rows)
    yield from indicator_tables(result)
    yield ""
    if result.theta_moved_by:
        yield from note(
            f"Symmetry does not fix θ: what breaks it moves θ by about {result.theta_moved_by:.1g} "
            "rad, which is more than the model's own error."
        )
    elif not result.reverses_theta:
        yield "  Symmetry does not fix θ."
    elif result.theta_by_symmetry is None:
        yield "  Symmetry allows only θ = 0 or π, and no other part of α."
    else:
        yield f"  θ = {'π' if result.theta_by_symmetry else 0}, by {result.theta_fixed_by}"
        yield "  Symmetry allows no other part of α."
    if result.no_indicators:
        yield from note(f"No more can be said of the bands: {result.no_indicators}.")
    yield ""


def indicator_tables(result: Indicators) -> Iterator[str]:
    if result.parities is not None:
        assert result.parity_kpoints is not None
        names = ["".join("½" if x else "0" for x in k) for k in result.parity_kpoints]
        yield from table(
            f"odd occupied states, for inversion about {format_vector(result.inversion_centre, 3)}",
            ["".join(f"{x:>6}" for x in row) for row in (names, result.parities)],
        )
    if result.weak_indices is not None:
        yield f"  Z₄ = {result.z4}; weak indices {''.join(map(str, result.weak_indices))}"
    if result.mirror_chern:
        rows = [
            f"{'(' + ' '.join(map(str, x['plane'])) + ')':<12}{format_vector(x['normal'], 3):<27}"
            f"{'boundary' if x['height'] else 'through Γ':<12}"
            f"{'–' if x['chern'] is None else '±' * bool(x['chern']) + str(x['chern']):>6}"
            for x in result.mirror_chern
        ]
        yield from table(f"{'mirror':<12}{'normal':<27}{'plane':<12} mirror Chern number", rows, 24)


def _operations(title: str, operations: list[ListedOperation]) -> Iterator[str]:
    kinds = defaultdict(list)
    for operation in operations:
        kinds[operation["name"]].append(operation)
    rows = [
        f"{name:<50}{len(alike):5d}{max(x['misfit_mev'] for x in alike):14.3f}"
        f"{max(x['energy_change_mev'] for x in alike):14.3f}"
        for name, alike in kinds.items()
    ]
    yield from table(f"{title:<50}count  misfit (meV)   bands (meV)", rows, len(rows))
