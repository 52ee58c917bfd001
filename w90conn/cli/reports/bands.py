"""The report on bands along a path."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import groupby

from w90conn.api import BandsResult
from w90conn.arrays import format_vector
from w90conn.bands.surface import NEGLIGIBLE
from w90conn.cli.reports.common import body
from w90conn.cli.reports.layout import entry, table


@body.register
def _bands(result: BandsResult) -> Iterator[str]:
    assert result.energy_window is not None
    if result.band_edges is not None:
        low, high = result.band_edges
        yield from entry(
            "gap",
            f"{low:.4f} to {high:.4f} eV" if high - low > 1e-4 else "none above the occupied bands",
        )
    elif result.n_occupied is None:
        yield from entry("occupied", "a metal, or unknown; --fermi E or --occupied N sets the view")
    if result.miller is not None and result.plane_lattice is not None:
        first, second = (format_vector(x, 3) for x in result.plane_lattice)
        cut = f", cut between {result.cut_between}" if result.cut_between else ""
        plane = " ".join(map(str, result.miller))
        yield from entry("plane", f"({plane}){cut}; lattice vectors {first} and {second} Å")
    if result.n_layers:
        layers = f"{result.n_layers} layer{'s' * (result.n_layers != 1)}"
        vacuum = " with its vacuum" * (result.cut_between is None)
        yield from entry("film", f"{layers}, {result.thickness:.2f} Å thick{vacuum}")
    along = " ".join(result.path_labels)
    yield from entry("k-points", f"{len(result.path_distances)} along {along}")
    yield from entry("window", "{:.3f} to {:.3f} eV".format(*result.energy_window))
    if result.ab_initio_distances is not None:
        yield from entry("ab initio", f"at {len(result.ab_initio_distances)} points of the path")
    if result.broadening and result.surface_states is not None:
        yield from entry(
            "surface",
            f"principal layers of {result.principal_cells} "
            f"cell{'s' * (result.principal_cells != 1)} hold all hoppings; the figure has a "
            f"broadening of {1e3 * result.broadening:.3g} meV, and leaves out couplings below "
            f"{1e3 * NEGLIGIBLE * result.broadening:.2g} meV",
        )
        rows = [
            f"{format_vector(x['kpoint'], 1):<12}{x['gap'][0]:9.4f}{x['gap'][1]:9.4f}  {face:<8}"
            + _levels(levels)
            for x in result.surface_states
            for face, levels in (("top", x["top"]), ("bottom", x["bottom"]))
        ]
        title = (
            "surface states at the invariant momenta (eV)\n  k            gap from       to  face"
        )
        yield from table(title, rows or ["the projected bands leave no gap there"], 24)
    yield ""


def _levels(levels: list[float]) -> str:
    texts = (f"{round(x, 4) + 0.0:.4f}" for x in levels)
    counted = [(text, len(list(alike))) for text, alike in groupby(texts)]
    return ", ".join(text + f" (×{n})" * (n > 1) for text, n in counted) or "none"
