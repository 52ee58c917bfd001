"""Time WannierBerri beside the Kubo sum and the Hall integral, at equal accuracy.

Each program uses its own reduction by symmetry, on one core, with the same symmetrised model. Our
times include finding that symmetry, scanning the gap and estimating the error. WannierBerri is
told the group, and timed twice: for its first setting that proves good enough, which only hindsight
knows; and for all settings up to the next one, as a user would run them.
"""

from __future__ import annotations

import contextlib
import io
import time
from collections.abc import Callable
from functools import partial
from itertools import pairwise

import models
import numpy as np
import wannierberri as wb
from scipy.constants import e, h
from wannierberri.result import EnergyResult
from wannierberri.symmetry.point_symmetry import PointSymmetry, transform_odd

import w90conn
from w90conn.alpha import kubo_integral
from w90conn.arrays import LAST, NEXT, Array, format_mesh, polar
from w90conn.driver.core import Driver
from w90conn.films.parent import find_parent
from w90conn.options import Settings
from w90conn.pipeline.bands import fill_bands
from w90conn.pipeline.gap import find_gap, rotations_of
from w90conn.pipeline.job import Context
from w90conn.pipeline.load import load, read_run
from w90conn.pipeline.symmetry import fit_group
from w90conn.runs.run import Run
from w90conn.zone.integration.integrands import Integral


class Kubo(wb.calculators.Calculator):
    """WannierBerri has no magnetoelectric tensor, so this gives it one, in radians as 4π² α."""

    def __init__(self, n_occupied: int) -> None:
        super().__init__(save_mode="")
        self.j = n_occupied

    def __call__(self, data: wb.data_K.Data_K) -> EnergyResult:
        j, apart = self.j, (data.E_K[:, :, None] - data.E_K[:, None])[:, None]
        slopes, position = (np.moveaxis(x, 3, 1) for x in (data.Xbar("Ham", 1), data.Xbar("AA")))
        v, gaps = slopes + 1j * apart * position, -apart[..., j:, :j]
        x, empty, full = 1j * v[..., j:, :j] / gaps, v[..., j:, j:], v[..., :j, :j]
        moments = empty[:, LAST] @ x[:, NEXT] - empty[:, NEXT] @ x[:, LAST]
        moments += x[:, NEXT] @ full[:, LAST] - x[:, LAST] @ full[:, NEXT]
        traces = np.einsum("kicv,kjcv->ij", x / gaps, moments.conj()).real
        alpha = -4 * np.pi**2 * traces / (data.cell_volume * data.nk)
        return EnergyResult(
            np.zeros(1),
            alpha[None],
            transformTR=transform_odd,
            transformInv=transform_odd,
            save_mode="",
        )


def context_of(**options: object) -> Context:
    return Context(Driver(), Settings.from_options(options))


def timed(work: Callable[[], Array]) -> tuple[Array, float]:
    start = time.perf_counter()
    return work(), time.perf_counter() - start


def first_good_run(
    model: w90conn.Model,
    calculator: wb.calculators.Calculator,
    settings: list[tuple[tuple[int, ...], tuple[int, ...]]],
    is_good: Callable[[Array], bool],
) -> tuple[str, float, float]:
    """Try each setting in turn: divisions, and points of the FFT."""
    system, group = (
        w90conn.to_wannierberri(model),
        fit_group(Run.of_model(model), context_of().settings),
    )
    system.set_pointgroup(
        [
            PointSymmetry(polar(x.cartesian(model.lattice)), x.is_antiunitary)
            for x in group.operations.values()
        ]
    )

    def run(divisions: tuple[int, ...], fft: tuple[int, ...]) -> Array:
        with contextlib.redirect_stdout(io.StringIO()):
            grid = wb.Grid(system, NKdiv=divisions, NKFFT=fft)
            return wb.run(system, grid, {"x": calculator}, parallel=False).results["x"].data[0]

    run(*settings[0])  # which compiles its code
    walls = []
    for setting, next_one in pairwise(settings):
        value, wall = timed(partial(run, *setting))
        walls.append(wall)
        if is_good(value):
            mesh, whole = np.multiply(*setting), sum(walls) + timed(partial(run, *next_one))[1]
            return f"{format_mesh(mesh)} points", wall, whole
    raise SystemExit("WannierBerri did not reach that accuracy")


def report(name: str, ours: float, points: int, setting: str, best: float, whole: float) -> None:
    print(
        f"{name}: {ours:.1f} s for {points} k-points; WannierBerri {best:.1f} s with {setting} "
        f"({best / ours:.1f} ×), and {whole:.1f} s to show convergence ({whole / ours:.1f} ×)"
    )


def compare_kubo(seed: str, tol: float = 1e-4) -> None:
    crystal = fill_bands(context_of(), load(context_of(symmetrise=True), seed))
    model, j = crystal.run.model, crystal.n_occupied

    def kubo(tol: float) -> Integral:
        context = context_of(occupied=j, tol=tol)
        bands = fill_bands(context, load(context, model))
        group = fit_group(bands.run, context.settings)
        insulator = find_gap(context, bands, rotations_of(group, bands.compact.basis))
        return kubo_integral(context, insulator, group)

    found, ours = timed(partial(kubo, tol))
    truth = kubo(tol / 30).value.reshape(2, 9).sum(axis=0)
    settings = [((n,) * 3, (2,) * 3) for n in range(2, 20)]
    best = first_good_run(
        model, Kubo(j), settings, lambda x: np.abs(x.ravel() - truth).max() <= tol
    )
    report(f"Kubo sum to {tol:g} rad", ours, found.n_points, *best)


def compare_hall(tol: float = 1e-2) -> None:
    """The Chern number of eight cells of a topological insulator, with a weak exchange field."""
    crystal = models.dirac(-0.5, np.ones(3), np.ones(3))
    crystal = crystal.with_exchange("all", 0.05, spin_order="interleaved")
    context = context_of(occupied=2, cells=8, miller=(0, 0, 1))
    film = find_gap(context, find_parent(context, read_run(context, crystal)).film(8))
    model, edges = film.run.model, film.edges
    found, ours = timed(
        partial(w90conn.compute_film, model, occupied=film.n_occupied, tol=tol, threads=1)
    )
    assert found.chern_number, "symmetry alone would give a Hall conductivity of zero"
    to_chern = -1e-10 * np.linalg.norm(model.lattice[2]) * h / e**2
    calculator = wb.calculators.static.AHC(Efermi=[np.mean(edges)], save_mode="")
    # Uniform meshes get there sooner than its adaptive refinement does.
    settings = [((n, n, 1), (12, 12, 1)) for n in (3, 4, 6, 8, 10, 13, 16, 20)]
    best = first_good_run(
        model,
        calculator,
        settings,
        lambda x: 2 * np.pi * abs(to_chern * np.linalg.norm(x) + abs(found.chern_number)) <= tol,
    )
    report(f"Hall integral to {tol:g} rad", ours, found.n_kpoints, *best)
