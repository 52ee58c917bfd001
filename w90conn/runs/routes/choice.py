"""This module chooses the best route that the files of a run allow."""

from __future__ import annotations

import numpy as np

from w90conn.errors import InputError
from w90conn.formats.realspace import read_hr
from w90conn.model.images import ImageRule
from w90conn.model.model import Model
from w90conn.notes import hold_warnings, warn
from w90conn.runs.inputs import Inputs, UnusableRun
from w90conn.runs.routes.ab_initio import BAND_TOLERANCE, gauge_file
from w90conn.runs.routes.base import Route
from w90conn.runs.routes.from_overlaps import OverlapRoute
from w90conn.runs.routes.real_space import RealSpaceRoute
from w90conn.runs.run import Run


def open_run(
    inputs: Inputs, source: str, positions: str | None, rule: ImageRule
) -> tuple[Run, Route]:
    """Build the run by the route ``source``, or for ``auto`` by the best one that is sound.

    A route that is unsupported, or has a damaged file or no sound centres, gives way to the next
    with a warning. Files that contradict each other do not: there is no telling which is right.
    """
    inputs.win  # noqa: B018  (if it cannot be read, no route knows what its files mean)
    if inputs.has("given centres") and (
        source in ("mmn", "amn") or positions not in (None, "centres")
    ):
        raise InputError(
            "--centres replaces the position matrix; leave out --source and --positions"
        )
    # The Hamiltonian that the user names is the one that is read, unless the options rule that out.
    if source == "auto" and positions in (None, "wannier90", "centres"):
        source = inputs.seed.named or source
    failures: list[tuple[str, InputError]] = []
    found: list[tuple[Run, Route, list[str]]] = []
    for name, left_out in _routes(inputs, positions) if source == "auto" else [(source, ())]:
        try:
            with hold_warnings() as warnings:
                route = open_route(inputs.without(*left_out), name)
                run = route.build(positions, rule)
                if name != "hr" and not _is_wt_ins_model(route.inputs, run.model):
                    if inputs.seed.by_wt_in and source == "auto":
                        raise UnusableRun(
                            f"{inputs.name('wt')} is for another Hamiltonian than "
                            f"{inputs.name(name)}; give the name of the one that you mean",
                            "mismatch",
                        )
                    warnings.clear()
                    route = open_route(inputs.without("wt", "hr", *left_out), name)
                    run = route.build(positions, rule)
        except InputError as error:
            if isinstance(error, UnusableRun) or error.code == "mismatch":
                raise
            failures.append((name, error))
            continue
        taken = [f"--source {name} is taken, because --source {x} failed: {y}" for x, y in failures]
        found.append((run, route, taken + warnings))
        if run.has_listed_centres:
            break
        failures.append((name, InputError(f"it has only the centres from {run.centres.source}")))
    if not found:
        raise failures[0][1]
    run, route, warnings = found[-1 if found[-1][0].has_listed_centres else 0]
    for message in warnings:
        warn(message)
    return run, route


def _is_wt_ins_model(inputs: Inputs, model: Model) -> bool:
    """Tell whether ``wt.in`` is for this model, by the energies at Γ, which no image changes."""
    if not inputs.has("wt", "hr"):
        return True  # nothing speaks against it
    try:
        hr = inputs.read("hr", read_hr, keep=False)
    except InputError:
        return False
    theirs = np.linalg.eigvalsh(np.tensordot(1 / hr.degeneracies, hr.hamiltonian, 1))
    ours = np.linalg.eigvalsh(model.hamiltonian.sum(axis=0))
    return len(ours) == len(theirs) and np.allclose(ours, theirs, atol=BAND_TOLERANCE)


def open_route(inputs: Inputs, source: str) -> Route:
    return (OverlapRoute if source in ("mmn", "amn") else RealSpaceRoute)(inputs, source)


def _routes(inputs: Inputs, positions: str | None) -> list[tuple[str, tuple[str, ...]]]:
    """List the routes that have all their files, best first, each with the files to pass over."""
    overlaps = inputs.has("eig", "mmn") and not inputs.has("given centres")
    gauges = ("chk", "chk.fmt", "u", "v")
    mmn = [
        ("mmn", gauges[:i])
        for i, kind in enumerate(gauges)
        if overlaps and gauge_file(inputs.without(*gauges[:i])) == kind
    ]
    amn = [("amn", ())] * (overlaps and inputs.has("win", "amn"))
    printed = [(kind, ()) for kind in ("tb", "npz") if inputs.has(kind)]
    hr = [("hr", ())] * inputs.has("hr")
    # A position matrix from the projections' gauge is better than none.
    hr_is_good = inputs.has("r") or (inputs.has("centres") and positions != "wannier90")
    routes: list[tuple[str, tuple[str, ...]]]
    if positions in (None, "wannier90", "centres"):
        routes = [*mmn, *printed, *hr, *amn] if hr_is_good else [*mmn, *printed, *amn, *hr]
    else:
        routes = [*mmn, *amn, *printed, *hr]
    if routes:
        return routes
    # No route is complete. The one that was begun will name the file that it lacks.
    if inputs.has("given centres"):
        return [("hr", ())]
    if any(map(inputs.has, gauges)):
        return [("mmn", ())]
    return [("amn" if inputs.has("amn") else "mmn" if inputs.has("mmn") else "tb", ())]
