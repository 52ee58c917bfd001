"""The spectral function and the bound states at the two surfaces of a half-infinite crystal."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypedDict

import numpy as np

from w90conn.arrays import INVARIANT_POINTS_IN_PLANE, Array, dagger, pieces
from w90conn.bands.chain import NEGLIGIBLE, Chain
from w90conn.driver.core import Driver
from w90conn.driver.launch import allowed_memory
from w90conn.errors import InputError
from w90conn.films.result import Sheet, bands_along_normal
from w90conn.model.paths import KPath
from w90conn.model.stack import Stack
from w90conn.pipeline.films import Films
from w90conn.spelling import SURFACES

_REFINEMENTS = 4  # each adds a quarter to the first points of the path
_BATCH_NUMBERS = 2**23  # at most, in the matrices of the energies that are solved together
_DEPTH_POINTS = 240  # across the zone along the normal, for the edges of the projected bands
_PEAKS, _HALVINGS = 3, 12  # of each edge that are refined; and of the step between those points
_FINEST = 1e-5  # eV: the last broadening in the search for states
_NARROWEST_GAP = 1e-3  # eV
_NEAR = 3  # broadenings, within which an estimate is trusted
_LEAST_WEIGHT = 1e-4  # of a state on the outermost principal layer
_MOST_PROBES = 48  # of the states of that layer, with which G is probed at one energy
# The search starts from these places in a gap from −1 to 1. They crowd towards its edges.
_STARTS = np.tanh(np.linspace(-3.75, 3.75, 21))

SpectrumAt = Callable[[Array], Array]  # from one k-point to (2 faces, energies, operators)


class HalfCrystal(NamedTuple):
    """The hoppings from one cell to itself and to those above it, and the surfaces' fields."""

    hoppings: Sheet
    fields: list[Sheet]  # the terms that they add to a film of two principal layers
    n_cells: int  # in one principal layer
    n_outer: int  # the functions of one cell

    @classmethod
    def of(cls, films: Films) -> HalfCrystal:
        stack, n_cells = films.stack, principal_cells(films.stack, "draw a film with --cells N")
        n_outer, reach = stack.crystal.n_wann, (n_cells + 1) * stack.layers_per_cell
        rvectors, terms = stack.hoppings(reach)
        hoppings = Sheet(rvectors, terms[:, :n_outer].copy(), stack.places(reach))
        n_layers = 2 * n_cells * stack.layers_per_cell
        fields = [Sheet(*x, stack.places(n_layers)) for x in films.fields.terms(stack, n_layers)]
        return cls(hoppings, fields, n_cells, n_outer)

    def at(self, kpoint: Array, window: Array, broadening: float) -> Chain:
        """Make the principal layer only as thick as the hoppings reach that matter here."""
        row, n = self.hoppings.at(kpoint), self.n_outer
        widths = 2 * np.linalg.norm(row.reshape(n, -1, n), 2, axis=(0, 2))  # that each step adds
        size = n * max(1, int((np.cumsum(widths[:0:-1]) > NEGLIGIBLE * broadening).sum()))
        upper = np.zeros((size, 2 * size), complex)
        row[:, :n] /= 2  # the other half comes with the conjugate
        for start in range(0, size, n):
            part = row[:, : 2 * size - start]
            upper[start : start + n, start : start + part.shape[1]] = part
        added = np.sum([x.at(kpoint) for x in self.fields] or [np.zeros((size, size))], axis=0)
        layer, coupling = upper[:, :size] + dagger(upper[:, :size]), upper[:, size:]
        return Chain(layer, coupling, [added[:size, :size], added[-size:, -size:]], window)


def principal_cells(stack: Stack, remedy: str) -> int:
    """Count the cells over which the hoppings reach, and refuse if they do not fit in memory."""
    crystal = stack.crystal
    r, m, n = np.nonzero(crystal.hamiltonian)
    steps = crystal.rvectors @ stack.levels.miller
    n_cells = int(np.abs(steps[r] + stack.levels.cell[m] - stack.levels.cell[n]).max(initial=1))
    # There are two copies of H, and the three components of the position.
    n_vectors = len(stack.hoppings(stack.layers_per_cell).rvectors)
    if (needed := 16 * 5 * n_vectors * (2 * n_cells * crystal.n_wann) ** 2) > allowed_memory():
        raise InputError(
            f"the hoppings reach over {n_cells} cells, for which the surface needs about "
            f"{needed / 1e9:.0f} GB; {remedy}, or choose a plainer --miller",
            "out-of-memory",
        )
    return n_cells


class SurfaceStates(TypedDict):
    """The states of each surface in one gap of the projected bands, in eV, with repeats."""

    kpoint: list[float]
    gap: list[float]
    bottom: list[float]
    top: list[float]


def spectral_function(driver: Driver, job: SpectrumAt, path: KPath) -> tuple[KPath, Array]:
    """Return a path with twice the points, and the spectrum at each. A list gets no more points.

    The new points go where neighbours differ most, so that a steep band is drawn as a line.
    """

    def solve(kpoints: Array) -> Array:
        return np.array(list(driver.each(job, list(kpoints), "surface spectrum")))

    kpoints, distances, values = path.kpoints, path.distances, solve(path.kpoints)
    for _ in range(_REFINEMENTS if path.labels else 0):
        change = (np.diff(np.log(values[..., 0]), axis=0) ** 4).sum(axis=(1, 2)) ** 0.25
        steps = np.flatnonzero(np.diff(distances) > 1e-12)  # the others are jumps
        order = np.argsort(-change[steps].round(6), kind="stable")
        after = steps[order[: max(1, len(path.kpoints) // _REFINEMENTS)]] + 1
        middles = (kpoints[after - 1] + kpoints[after]) / 2
        distances = np.insert(distances, after, (distances[after - 1] + distances[after]) / 2)
        kpoints = np.insert(kpoints, after, middles, axis=0)
        values = np.insert(values, after, solve(middles), axis=0)
    return replace(path, kpoints=kpoints, distances=distances), values


def spectrum_at(crystal: HalfCrystal, spin: Sheet | None, energies: Array, kpoint: Array) -> Array:
    """Return −Im Tr OG/π of the two outermost cells, with shape (2, energies, operators).

    The operators O are 1 and then, with ``spin``, the three Pauli matrices within one cell.
    """
    chain = crystal.at(kpoint, energies.real[[0, -1]], energies[0].imag)
    operators = unit_and_spin(crystal.n_outer, spin, kpoint)
    cells = slice(crystal.n_outer), slice(-crystal.n_outer, None)
    traces = [
        [end.traces(operators, cell) for end, cell in zip(chain.ends(batch), cells, strict=True)]
        for batch in pieces(energies, max(1, _BATCH_NUMBERS // len(chain.up) ** 2))
    ]
    values = -np.concatenate(traces, axis=1, dtype=complex).imag / np.pi
    values[..., 0] = np.maximum(values[..., 0], 1e-300)
    return values


def unit_and_spin(size: int, spin: Sheet | None, kpoint: Array) -> Array:
    """Stack the unit matrix and, if there is a spin, the three components of σ(k)."""
    return np.array([np.eye(size), *(spin.at(kpoint) if spin else ())])


def surface_states(
    driver: Driver, films: Films, crystal: HalfCrystal, n_occupied: int | None, window: Array
) -> list[SurfaceStates]:
    """Search the gap above the occupied bands, or with no filling each gap in the window."""
    tasks = []
    for kpoint in INVARIANT_POINTS_IN_PLANE[:: 2 if films.is_edge else 1]:
        bands = bands_along_normal(films, kpoint, _DEPTH_POINTS)
        for n, gap in enumerate(zip(bands.max(axis=0), bands.min(axis=0)[1:], strict=False), 1):
            is_wanted = n == n_occupied if n_occupied else gap[0] < window[1] and gap[1] > window[0]
            if is_wanted and gap[1] - gap[0] > _NARROWEST_GAP:
                low, high = _projected_gap(films, kpoint, bands, n)
                tasks += [np.array([*kpoint, low, high])] * (high - low > _NARROWEST_GAP)
    return list(driver.each(partial(_states_in_gap, crystal), tasks, "surface states"))


def _projected_gap(films: Films, kpoint: Array, bands: Array, n_below: int) -> tuple[float, float]:
    """Refine the edges of a gap between the samples ``bands``, where the bands may even touch."""
    signs = np.repeat([1, -1], _PEAKS)
    band = n_below - (signs > 0)
    samples = signs[::_PEAKS] * bands[:, band[::_PEAKS]]
    sides = np.array([np.roll(samples, step, axis=0) for step in (-1, 1)])
    # The tip of a cone may lie as far above a sample as that lies above its lower neighbour.
    tips = np.where(samples >= sides.max(axis=0), 2 * samples - sides.min(axis=0), -np.inf)
    depths = np.argsort(-tips, axis=0, kind="stable")[:_PEAKS].T.ravel() / _DEPTH_POINTS
    each, step = np.arange(len(band)), 1 / _DEPTH_POINTS
    for _ in range(_HALVINGS):
        step /= 2
        tried = depths + step * np.array([[0], [-1], [1]])
        energies = bands_along_normal(films, kpoint + np.outer(tried, (0, 0, 1)), 1)
        values = signs * energies.reshape(*tried.shape, -1)[:, each, band]
        depths = tried[values.argmax(axis=0), each]
    return float(values[:, :_PEAKS].max()), -float(values[:, _PEAKS:].max())


def _states_in_gap(crystal: HalfCrystal, task: Array) -> SurfaceStates:
    """Find the poles of G in a gap, by looking at each with ever less broadening."""
    chain, (low, high) = crystal.at(task[:3], task[3:], _FINEST), task[3:]
    half, found = (high - low) / 2, {}
    starts = low + half * (1 + _STARTS) + 0.2j * half * (1 - _STARTS**2)
    first = [chain.ends(np.array([z])) for z in starts]
    for surface, name in enumerate(SURFACES):
        levels: list[float] = []
        seen = [(z, ends[surface]) for z, ends in zip(starts, first, strict=True)]
        while seen:
            closer: list[complex] = []
            for z, end in seen:
                energies, spreads = _levels_near(z, end.green()[0])
                room = np.minimum(energies - low, high - energies)
                # A state whose spread in energy stays inside the gap proves a level there.
                is_sure, apart = spreads < room, np.abs(energies - z.real) / z.imag
                if z.imag <= _FINEST:
                    sure = energies[is_sure & (apart < _NEAR)].tolist()
                    levels += [e for e in sure if all(abs(e - x) > _FINEST for x in levels)]
                    continue
                is_followed = (room > 0) & (apart < np.where(is_sure, _NEAR**2, _NEAR))
                for energy, step in zip(energies[is_followed], apart[is_followed], strict=True):
                    # An estimate that has just moved far is less certain.
                    width = max(_FINEST, z.imag * np.clip(step, 1 / 6, 1 / 2))
                    if all(abs(energy - x.real) > min(width, x.imag) for x in closer):
                        closer.append(energy + 1j * width)
            seen = [(z, chain.ends(np.array([z]))[surface]) for z in closer]
        found[name] = sorted(round(x, 6) for x in levels)
    gap = [float(low), float(high)]
    return SurfaceStates(
        kpoint=task[:2].tolist(), gap=gap, bottom=found["bottom"], top=found["top"]
    )


def _levels_near(z: complex, green: Array) -> tuple[Array, Array]:
    """Estimate the levels near z = E + iη, and return their spreads in energy too.

    This is the Rayleigh–Ritz method for the states G(z)|v⟩, with v among the states of the
    outermost layer that weigh most at z. Their overlaps are −Im G/η, and their matrix of H − E
    is −Re G.
    """
    brightest = np.argsort(green.diagonal().imag, kind="stable")[:_MOST_PROBES]
    green = green[np.ix_(brightest, brightest)]
    weights, vectors = np.linalg.eigh(z.imag * (dagger(green) - green) / 2j)
    is_kept = weights > _LEAST_WEIGHT
    basis = vectors[:, is_kept] * z.imag / np.sqrt(weights[is_kept])
    matrix = -dagger(basis) @ (green + dagger(green)) @ basis / 2
    shifts, mixing = np.linalg.eigh(matrix)
    states = basis @ mixing
    if z.imag > _FINEST:  # faint states of the bands can push an estimate far off, so keep both
        shifts, states = np.append(matrix.diagonal().real, shifts), np.hstack([basis, states])
    squares = (np.abs(states) ** 2).sum(axis=0)  # the mean of |H − z|² in each state
    spreads = np.sqrt(np.abs(squares - shifts**2 - z.imag**2))
    return z.real + shifts, spreads
