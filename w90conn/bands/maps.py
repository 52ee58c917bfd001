"""The spectrum of a surface or a film at one energy, on points that crowd where it is bright."""

from __future__ import annotations

import numpy as np
from scipy.spatial import Delaunay

from w90conn.arrays import Array, dagger, product_points, unique_rows
from w90conn.bands.surface import SpectrumAt, unit_and_spin
from w90conn.driver.core import Driver
from w90conn.films.result import Sheet
from w90conn.model.lattice import reciprocal
from w90conn.notes import warn

_FIRST_SHARE = 0.16  # of the points, which lie on an even grid
_SEARCH_SHARE = 0.4  # of the points, after which the dark parts of the zone get no more
_GROWTH = 0.1  # of the number of points, in each round
# The spacing of the points goes as the spectral function to minus this power. From ½ on, one part
# of a line would draw all the points, and a ring would look like arcs.
_CROWDING = 0.4
_SQUARE = np.array([-1, 1, -1, 1])
_VISIBLE = 0.1  # of the way from the darkest point to the brightest
_ROUGH = 0.3  # the share of the intensity by which interpolation may miss the last points


def plane_axes(normal: Array) -> Array:
    """Return x and y (2, 3) of a map that is seen from above; x is as near to the run's as can be.

    If the normal is close to the run's x, the run's y takes its place.
    """
    axis = np.eye(3)[int(abs(normal[0]) > 0.9)]
    along = axis - (axis @ normal) * normal
    return np.array([along, np.cross(normal, along)]) / np.linalg.norm(along)


def sample_map(
    driver: Driver, job: SpectrumAt, lattice: Array, region: Array | None, n_points: int
) -> tuple[Array, Array, Array]:
    """Return the ranges of kx and ky to show, the points (n, 2) in 1/Å, and the spectrum at each.

    Each round halves some sides of the triangles between the points. At a distance ΔE from a level
    the spectral function falls as 1/ΔE², so its tails lead to a line that no point has met yet.
    With no ``region`` the whole zone is searched, and the square about Γ is shown that is bright.
    """

    def solve(places: Array) -> Array:
        return np.array(list(driver.each(job, list(reduced_places(lattice, places)), "map")))

    reach = widest = 1.15 * _radius_of_zone(lattice)
    ranges = widest * _SQUARE if region is None else region
    side = int((_FIRST_SHARE * n_points) ** 0.5) // 2 * 2 + 1  # odd, so as to hold the centre
    places = product_points([np.linspace(a, b, side) for a, b in ranges.reshape(2, 2)])
    values, misses = solve(places), list[float]()
    while (left := n_points - len(places)) > 0:
        brightness, corners = values[:, :, 0, 0].max(axis=1), Delaunay(places).simplices
        sides = unique_rows(np.sort(corners[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2)))[0]
        if region is None and len(places) > _SEARCH_SHARE * n_points:
            is_visible = brightness >= brightness.min() + _VISIBLE * np.ptp(brightness)
            reach = np.clip(1.3 * np.abs(places[is_visible]).max(), widest / 50, widest)
            sides = sides[(np.abs(places).max(axis=1) <= reach)[sides].any(axis=1)]
        ends, expected = places[sides], brightness[sides].mean(axis=1)
        need = np.linalg.norm(ends[:, 0] - ends[:, 1], axis=1) * expected**_CROWDING
        count = min(left, int(_GROWTH * len(places)) + 1)
        halved = np.argsort(-np.log(need).round(6), kind="stable")[:count]
        middles = ends[halved].mean(axis=1)
        places, values = np.vstack([places, middles]), np.concatenate([values, solve(middles)])
        misses += (np.abs(values[-len(halved) :, :, 0, 0].max(axis=1) - expected[halved])).tolist()
    last = values[-n_points // 5 :, :, 0, 0].max(axis=1)
    if sum(misses[-len(last) :]) > _ROUGH * last.sum():
        warn(
            "the lines of the map are narrower than its points can show, so they may look broken; "
            "give more --map-points, a larger --broadening or a smaller --region"
        )
    return reach * _SQUARE if region is None else region, places, values


def _radius_of_zone(lattice: Array) -> float:
    """Return the distance of the zone's corners, which is as great from Γ as from two images."""
    first, second = reciprocal(lattice)[:2]
    sides = np.linalg.norm([first, second, first - np.copysign(1, first @ second) * second], axis=1)
    return float(sides.prod() / (2 * np.linalg.norm(np.cross(first, second))))


def reduced_places(lattice: Array, places: Array) -> Array:
    """Turn points (n, 2) of a map into k-points that are reduced in the vectors of its plane."""
    return places @ plane_axes(lattice[2]) @ lattice.T * (1, 1, 0) / (2 * np.pi)  # type: ignore[no-any-return]


def halves_at(film: Sheet, spin: Sheet | None, energy: complex, kpoint: Array) -> Array:
    """Return the spectrum of the lower and the upper half of a film, as for two surfaces."""
    heights = film.places[:, 2]
    side = np.sign((heights - (heights.min() + heights.max()) / 2).round(3))
    green = np.linalg.inv(energy * np.eye(len(side)) - film.at(kpoint))
    density = (dagger(green) - green) / (2j * np.pi)
    local = np.einsum("cmn,nm->mc", unit_and_spin(len(side), spin, kpoint), density).real
    return (np.array([1 - side, 1 + side]) / 2 @ local)[:, None]  # type: ignore[no-any-return]
