"""The fields that results share: their origin, the gap, the gauge, and the bands along a path."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from w90conn.arrays import Array
from w90conn.errors import InputError
from w90conn.facts import Fact
from w90conn.formats.win import PathSegment
from w90conn.model.paths import KPath, Zone, across_the_zone, sample_path, special_segments
from w90conn.notes import warn
from w90conn.pipeline.bands import FilledBands
from w90conn.pipeline.gap import Insulator, extent_of
from w90conn.pipeline.gauge import ChosenGauge
from w90conn.pipeline.job import Context
from w90conn.results.base import (
    UNKNOWN_CELL,
    CertifiedResult,
    GapEvidence,
    Result,
    assemble,
    quantity,
    record,
)
from w90conn.runs.inferred import AB_INITIO, UNKNOWN
from w90conn.runs.run import Run
from w90conn.zone.scan import BandRanges, band_edges
from w90conn.zone.spectrum import Spectrum

# Wannier interpolation is rarely better than this (eV), so a smaller gap may be an artefact.
_DOUBTFUL_GAP = 5e-3
_PATH_POINTS = 240
_SEGMENTS = 5  # of ASE's path; more do not fit a figure
_MARGIN = 0.5  # eV that a figure shows on each side of a gap


def provenance(context: Context, run: Run, *facts: Fact[Any] | None) -> Result:
    """Record the files, the settings and the inferred facts that a result comes from."""
    filling = run.filling
    unused = [f"{name}, which acts only on films" for name in run.stated_film.fields]
    for count in run.filling_clues.counts:
        unused += [f"{count.source} = {count.value}"] * bool(
            filling and count.value != filling.value
        )
    added = list(run.changes.words) if run.changes else []
    if run.changes and run.changes.sigma:
        added.append(f"σ from {run.changes.sigma.source}")
    return Result(
        fields=tuple(added),
        symmetrised=run.averaging.report if run.averaging else None,
        downfolded=run.downfolding.words if run.downfolding else None,
        unused=(*run.unused, *unused),
        seedname=run.name,
        source=run.source,
        positions=run.positions,
        spin=run.spin.value,
        spin_from=None if run.spin.value == UNKNOWN else run.spin.source,
        cell_from=run.cell_from or UNKNOWN_CELL,
        centres_from=run.centres.source,
        n_wann=run.model.n_wann,
        n_occupied=filling.value if filling else None,
        occupied_from=filling.source if filling else None,
        facts={
            fact.question.key: fact.plain()
            for fact in (run.kind, run.spin, run.centres, filling, *facts)
            if fact
        },
        lattice=run.model.lattice,
        files=dict(run.files),
        settings=context.settings.describe(),
    )


def gap_evidence(bands: FilledBands) -> GapEvidence:
    """Record the gap; or, if there is none to scan, whether the Wannier gauge is smooth."""
    if not (isinstance(bands, Insulator) and bands.edges):
        if found := bands.smoothness:
            verdict = "smooth" if found.is_smooth else "singular"
            return GapEvidence(wannier_gauge=f"{verdict}: {found.evidence}")
        return GapEvidence()
    minima = bands.scan.minima
    direct, indirect = float(minima.values[0]), bands.edges[1] - bands.edges[0]
    _check_gap(bands, direct, indirect)
    return GapEvidence(
        min_direct_gap=direct,
        indirect_gap=indirect,
        gap_minima=np.array(minima.values),
        gap_minima_kpoints=bands.compact.user_kpoint(minima.centres),
    )


def gauge_evidence(context: Context, insulator: Insulator, chosen: ChosenGauge) -> CertifiedResult:
    """Record the provenance, the gap, and the evidence that the gauge is smooth."""
    gauge = chosen.gauge
    return assemble(
        CertifiedResult,
        [provenance(context, insulator.run, insulator.extent.dimensions), gap_evidence(insulator)],
        trial=chosen.trial,
        trial_from=chosen.name,
        min_singular_value=float(gauge.minima.values[0]),
        min_singular_value_kpoint=insulator.compact.user_kpoint(gauge.minima.centres[0]),
        certificate_cells=len(gauge.boxes),
        max_link_phase=gauge.max_link_phase,
    )


def _check_gap(bands: FilledBands, direct: float, indirect: float) -> None:
    count = bands.n_occupied
    if indirect < 0:
        warn(
            f"bands {count} and {count + 1} overlap in energy by {-indirect:.3f} eV but keep a "
            "direct gap: the result is that of the lower bands as if filled, not the response of "
            "this metal"
        )
    if direct < _DOUBTFUL_GAP and bands.run.kind.value == AB_INITIO:
        warn(
            f"the gap of {1e3 * direct:.2g} meV is within the error of Wannier interpolation; "
            "check it ab initio"
        )


@record
class BandsOnPath:
    """The bands that are stored with a result, so that it can be plotted later."""

    path_distances: Array = quantity("1/Å", in_json=False)
    path_labels: tuple[str, ...] = quantity(in_json=False)
    path_ticks: Array = quantity("1/Å", in_json=False)
    path_energies: Array = quantity("eV", in_json=False)


def bands_on_path(path: KPath, energies: Array) -> BandsOnPath:
    return BandsOnPath(
        path_distances=path.distances,
        path_labels=path.labels,
        path_ticks=path.ticks,
        path_energies=energies,
    )


def chosen_segments(run: Run, spectrum: Spectrum, path: Any) -> list[PathSegment]:
    """Return the path that ``--path`` gives; or else the run's own, a chain's axis, or ASE's."""
    lattice = run.model.lattice
    if is_spelled(path):
        return Zone(lattice).segments(path)
    if run.kpoint_path:
        return list(run.kpoint_path)
    if path == "win":
        raise InputError(f"{run.name}.win: has no kpoint_path block; add one, or spell the --path")
    if len(normals := extent_of(run, spectrum).normals) == 2:
        period = np.cross(*normals) @ lattice
        end = lattice @ period / (2 * period @ period)
        return across_the_zone(end * np.sign(end[np.abs(end).round(6).argmax()]))
    return special_segments(lattice)


def is_spelled(path: Any) -> bool:
    """Tell a path that the user spells out from one that is left to the run or to ASE."""
    return path is not None and not (isinstance(path, str) and path in ("auto", "win"))


def band_path(run: Run, through: Array | None = None) -> KPath:
    """Sample the run's own path or ASE's, after a line to Γ ``through`` a point that is off it."""
    lattice = run.model.lattice
    segments = list(run.kpoint_path or special_segments(lattice)[:_SEGMENTS])
    corners = [np.zeros(3), *(s[i] for s in segments for i in (1, 3))]
    if through is not None and not any(np.allclose(through, k, atol=1e-3) for k in corners):
        segments.insert(0, ("k*", through, "G", np.zeros(3)))
        if (size := np.abs(through).max()) < 0.25:
            segments.insert(0, ("", through * 0.3 / size, "k*", through))
    return sample_path(lattice, segments, _PATH_POINTS)


class EnergyScale(NamedTuple):
    """The energies in eV at which a figure should look. What is unknown is None."""

    edges: Array | None  # the top of the occupied bands and the bottom of the empty ones
    fermi: float | None
    whole: Array  # a window that holds all bands
    near: Array  # one about the gap, or else the Fermi level


def energy_scale(context: Context, run: Run, spectrum: Spectrum) -> EnergyScale:
    """Find the gap or the Fermi level, as far as the options and the files give them."""
    bands, settings = BandRanges(spectrum), context.settings
    count = run.filling.value if run.filling else None
    stated = [level.energy for level in run.filling_clues.levels]
    fermi = next(iter(stated), None) if settings.fermi is None else settings.fermi
    low, high = bands.lowest[0], bands.highest[-1]
    near = whole = np.array([low, high]) + np.array([-1, 1]) * max(0.04 * (high - low), 0.01)
    edges = None
    if count and count < len(bands.lowest):
        steps = np.broadcast_to(bands.step, bands.kpoints.shape)
        samples = bands.energies[:, count - 1 : count + 1]
        edges = np.array(band_edges(spectrum, count, bands.kpoints, samples, steps))
        near = np.sort(edges) + np.array([-1, 1]) * max(_MARGIN, (edges[1] - edges[0]) / 2)
    elif fermi is not None and low < fermi < high:
        near = fermi + np.array([-2, 2]) * _MARGIN
    return EnergyScale(edges, fermi, whole, near.clip(*whole))
