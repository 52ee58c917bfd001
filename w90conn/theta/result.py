"""The result for θ, and the groups of its fields."""

from __future__ import annotations

from w90conn.arrays import Array
from w90conn.pipeline.paths import BandsOnPath
from w90conn.results.base import CertifiedResult, quantity, record


@record
class Angle:
    """θ with the error of its integral. For a bulk crystal it lies in [−π/2, 3π/2)."""

    theta: float = quantity("rad")
    theta_error: float = quantity("rad")
    theta_over_pi: float = quantity()
    theta_quantised: str | None = None  # "0" or "pi", if θ is that within its errors
    theta_by_symmetry: float | None = quantity("rad")  # 0 or π, if a symmetry forces that
    theta_fixed_by: str | None = None
    alpha: float = quantity("ps/m")
    alpha_error: float = quantity("ps/m")
    dimensions: int = 3  # 2 for a layer or a slab in vacuum, 1 for a chain, 0 for a molecule
    layer_height: float | None = quantity("Å")  # c, the height of a layer's cell
    theta_times_height: float | None = quantity("rad Å")
    theta_times_height_error: float | None = quantity("rad Å")


@record
class ModelError:
    """An estimate of how far θ is from the limit of a fine ab initio mesh."""

    theta_model_error: float | None = quantity("rad")  # None for a typed or exported model
    model_error_parts: dict[str, float] | None = quantity("rad")
    model_error_advice: str | None = None


@record
class Verification:
    """The outcome of repeating the calculation in another gauge."""

    verify_verdict: str | None = None  # "verified" or "inconclusive"
    verify_theta: float | None = quantity("rad")
    verify_error: float | None = quantity("rad")
    verify_difference: float | None = quantity("rad")
    verify_z2: Array | None = quantity()  # the indices that θ was held against, if there are any


@record
class Curves(BandsOnPath):
    """σ_min along the path of the bands, and the density of θ on one plane."""

    path_singular_values: Array | None = quantity(in_json=False)
    slice_centre: Array | None = quantity("reduced", in_json=False)
    slice_vectors: Array | None = quantity("1/Å", in_json=False)
    slice_offsets: Array | None = quantity("reduced", in_json=False)
    slice_density: Array | None = quantity("rad", in_json=False)


@record
class ThetaResult(Curves, Verification, ModelError, Angle, CertifiedResult):
    """θ, in [−π/2, 3π/2) for a bulk crystal. ``theta_error`` is the error of the integral over k.

    ``theta_model_error`` estimates the distance from the limit of a fine ab initio mesh.
    """

    command = "theta"
    _headline = "theta", "theta_error", "theta_model_error"

    method: str = "exact"
    mesh: Array | None = quantity()
    theta_exact: float | None = quantity("rad")  # beside a finite-difference θ
    channels: tuple[ThetaResult, ...] | None = None  # the terms of a sum over spin channels
    convergence: Array | None = quantity("k-points, rad, rad", in_json=False)
