"""The derivatives of θ by the fields on each atom, the pattern that matters, and their density."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Unpack

import numpy as np

from w90conn.arrays import Array, pieces
from w90conn.errors import InputError
from w90conn.model.fields import points_in_memory
from w90conn.model.group.decide import Group
from w90conn.model.group.names import names_of
from w90conn.model.model import Model
from w90conn.model.terms import Terms
from w90conn.options import Options, shows_options
from w90conn.pipeline.asymmetry import judge_group
from w90conn.pipeline.bands import fill_bands, no_empty_bands, require_positions, require_smooth
from w90conn.pipeline.evidence import (
    BandsOnPath,
    band_path,
    bands_on_path,
    gap_evidence,
    provenance,
)
from w90conn.pipeline.gap import Insulator, find_gap, gap_is_in_doubt, rotations_of
from w90conn.pipeline.job import Context, run_task
from w90conn.pipeline.load import load
from w90conn.pipeline.symmetry import fit_group
from w90conn.response.atoms import allowed_responses, find_atoms
from w90conn.response.integral import (
    Derivative,
    Perturbations,
    ResponseDensity,
    as_perturbation,
    integrate_response,
    response_to_change,
)
from w90conn.results.base import ScannedResult, assemble, quantity, record
from w90conn.runs.load import Subject
from w90conn.zone.planes import require_no_chern_number

Change = Model | Mapping[Any, Any] | tuple[Any, Any]


@record
class Pattern:
    """The moments of one size that move θ most: each lies along the response of its atom."""

    pattern: Array | None = quantity()  # (atoms, 3): unit vectors, or 0 where nothing responds
    dtheta_dpattern: float | None = quantity("rad/eV")
    dtheta_dpattern_error: float | None = quantity("rad/eV")
    pattern_group: str | None = None  # the magnetic space group of the crystal with that order


@record
class ResponseResult(Pattern, BandsOnPath, ScannedResult):
    """The derivatives of θ. Row i is for the atom, or else the site, that ``exchange`` calls i + 1.

    The errors are those of the integral, and are 0 where symmetry forbids a response.
    ``path_density`` is the integrand along the path of the bands, whose mean over the zone is the
    derivative: by the ``pattern``, by the ``change``, or without spin by the atoms' potentials of
    either sign. ``path_atoms`` (k, atoms, 1 or 4) has it for each potential, and each field.
    """

    command = "response"
    _headline = "dtheta_dpattern", "dtheta_dchange"

    symbols: tuple[str, ...] = ()
    atoms_cart: Array | None = quantity("Å")
    dtheta_dexchange: Array | None = quantity("rad/eV")  # (atoms, 3); None without spin
    dtheta_dexchange_error: Array | None = quantity("rad/eV")
    dtheta_dpotential: Array | None = quantity("rad/eV")
    dtheta_dpotential_error: Array | None = quantity("rad/eV")
    dtheta_dchange: float | None = quantity("rad")
    dtheta_dchange_error: float | None = quantity("rad")
    sigma_from: str | None = None
    has_time_reversal: bool = False
    dimensions: int = 3
    layer_height: float | None = quantity("Å")  # c; only c times a layer's response is physical
    path_density: Array = quantity("rad/eV", in_json=False)
    path_atoms: Array | None = quantity("rad/eV", in_json=False)


@shows_options
def compute_response(
    subject: Subject, *, change: Change | None = None, **options: Unpack[Options]
) -> ResponseResult:
    """Compute how θ changes with an exchange field or a potential on each atom.

    A change δH(R) moves θ by Re Σ_R Tr[G(R) δH(R)], where G is a mean over the zone that needs no
    gauge. So one integral gives every derivative. ``tol`` is in rad/eV here, and by default is 1 %
    of the largest derivative.

    Parameters
    ----------
    change
        Give dθ/dx for H + x δH, in place of the atoms. δH(R) is in eV, between the functions of the
        model after any supercell or cut: a mapping from R to its matrix, a pair ``(rvectors,
        terms)``, or a :class:`Model` whose Hamiltonian it is. It must hold −R with every R.

    Returns
    -------
    ResponseResult
        ``dtheta_dexchange`` (atoms, 3) and ``dtheta_dpotential`` in rad/eV, with the signs of
        ``exchange`` and ``potential``; or ``dtheta_dchange`` in radians.

    Raises
    ------
    UndefinedError
        The crystal has no θ, as in :func:`compute_theta`.
    """

    def work(context: Context) -> ResponseResult:
        bands = fill_bands(context, require_positions(load(context, subject)))
        terms = None if change is None else _terms_of(change, bands.run.model.n_wann)
        require_smooth(bands)
        if not bands.has_empty_bands:
            raise no_empty_bands(bands.run)
        fitted = fit_group(bands.run, context.settings)
        insulator = find_gap(context, bands, rotations_of(fitted, bands.compact.basis))
        require_no_chern_number(insulator.spectrum, insulator.scan)
        group, minima = judge_group(context, bands.run, fitted, insulator), insulator.scan.minima
        gap_is_in_doubt(insulator, group)  # it warns
        # The path passes through the sharpest feature, where most of the response comes from.
        sharpest = minima.centres[minima.rates.sum(axis=1).argmax()]
        path = band_path(bands.run, bands.compact.user_kpoint(sharpest))
        kpoints = path.kpoints @ bands.compact.basis.T
        if terms is None:
            found, own = _of_atoms(context, insulator, group, kpoints)
        else:
            found, own = _of_change(context, insulator, terms, kpoints)
        origin = provenance(context, bands.run, insulator.extent.dimensions)
        origin.settings["tol"] = found.tol
        return assemble(
            ResponseResult,
            [
                origin,
                gap_evidence(insulator),
                bands_on_path(path, bands.spectrum.energies(kpoints)),
            ],
            converged=found.converged,
            n_kpoints=found.n_points,
            has_time_reversal=bool(group and group.has_time_reversal),
            dimensions=insulator.dimensions,
            layer_height=insulator.extent.height,
            **own,
        )

    return run_task(work, options, [subject], change is None)


def _of_atoms(
    context: Context, insulator: Insulator, group: Group | None, kpoints: Array
) -> tuple[Derivative, dict[str, Any]]:
    atoms = find_atoms(context, insulator, group)
    basis, used = allowed_responses(atoms, group)
    found = Derivative(np.zeros(0), 0.0, context.settings.tol, 0)
    if basis.size:  # only what symmetry allows is integrated, so that no other part needs points
        rotations = group.rotations(insulator.compact.basis, among=used) if group else None
        # The error of a response is at most the sum of those that it is made of.
        scale = np.abs(basis).sum(axis=1).max()
        found = integrate_response(context, insulator, atoms.fields(scale * basis), rotations)
        basis = basis / scale
    values = (basis @ found.values + 0.0).reshape(atoms.shape)
    errors = found.error * np.abs(basis).sum(axis=1).reshape(atoms.shape)
    along = _on_path(context, insulator, atoms.fields(np.eye(atoms.size)), kpoints).reshape(
        -1, *atoms.shape
    )
    own = {
        "symbols": insulator.run.model.symbols,
        "atoms_cart": atoms.places,
        "dtheta_dpotential": values[:, 0],
        "dtheta_dpotential_error": errors[:, 0],
        "path_atoms": along,
    }
    if atoms.sigma is None:
        return found, own | {"path_density": along[..., 0] @ np.sign(values[:, 0])}
    best = _best_pattern(values[:, 1:], errors[:, 1:], group)
    return found, own | vars(best) | {
        "dtheta_dexchange": values[:, 1:],
        "dtheta_dexchange_error": errors[:, 1:],
        "sigma_from": atoms.sigma.source,
        "path_density": (along[..., 1:] * best.pattern).sum(axis=(1, 2)),
    }


def _best_pattern(values: Array, errors: Array, group: Group | None) -> Pattern:
    """Point each moment along its atom's response, unless that is within its error."""
    sizes, bars = np.linalg.norm(values, axis=1), np.linalg.norm(errors, axis=1)
    responds = sizes > bars
    pattern = np.divide(values, sizes[:, None], out=0 * values, where=responds[:, None]) + 0.0
    # The response is odd under just those operations that reverse θ.
    ordered = group.without(group.reversing(group.possible)) if group and responds.any() else None
    return Pattern(
        pattern=pattern,
        dtheta_dpattern=float(sizes @ responds),
        dtheta_dpattern_error=float((np.abs(pattern) * errors).sum()),
        pattern_group=names_of(ordered).magnetic_group if ordered else None,
    )


def _of_change(
    context: Context, insulator: Insulator, change: Terms, kpoints: Array
) -> tuple[Derivative, dict[str, Any]]:
    found = response_to_change(context, insulator, change)
    return found, {
        "dtheta_dchange": float(found.values[0]),
        "dtheta_dchange_error": found.error,
        "path_density": _on_path(context, insulator, as_perturbation(change), kpoints)[:, 0],
    }


def _on_path(context: Context, insulator: Insulator, of: Perturbations, kpoints: Array) -> Array:
    integrand = ResponseDensity(insulator, insulator.compact, np.float32, of)
    tasks = pieces(kpoints, points_in_memory(integrand.n_wann))
    return np.concatenate(list(context.driver.each(integrand.at, tasks, "making the figures")))


def _terms_of(change: Change, n_wann: int) -> Terms:
    try:
        if isinstance(change, Model):
            change = change.rvectors, change.hamiltonian
        elif isinstance(change, Mapping):
            change = list(change), list(change.values())
        rvectors, terms = change
        rvectors, terms = np.array(rvectors, float), np.array(terms, complex)
    except (TypeError, ValueError):
        rvectors = terms = np.zeros(0)
    if terms.shape != (len(rvectors), n_wann, n_wann) or not np.isfinite(terms).all():
        raise InputError(
            f"change must give a finite matrix of {n_wann} × {n_wann} for each lattice vector: as "
            "a mapping, as a pair (rvectors, terms), or as a Model"
        )
    # It is checked at unit size, since a tiny change would pass for Hermitian.
    size, nowhere = np.abs(terms).max(initial=0) or 1.0, np.zeros((n_wann, 3))
    checked = Model.from_arrays(np.eye(3), rvectors, terms / size, centres=nowhere)
    return Terms(checked.rvectors, size * checked.hamiltonian)
