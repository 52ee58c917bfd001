"""This module refuses ``.win`` keywords that make a route unsound, and finds the b-vectors.

``docs/inputs.md`` lists every keyword that bears on the meaning of a file.
"""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from w90conn.arrays import Array, Mesh
from w90conn.errors import InputError
from w90conn.formats.bloch import read_nnkp
from w90conn.formats.seed import wt_ins
from w90conn.formats.win import Win
from w90conn.model.positions.stencil import (
    Stencil,
    choose_stencil,
    higher_order,
    listed_shells,
    weigh_steps,
)
from w90conn.runs.files.inputs import Inputs, UnusableRun


def moves_functions(win: Win) -> str | None:
    """Name the setting, if any, with which Wannier90 moves functions in H(R) but not in r(R)."""
    if win.bands_plot and "cut" in (win.bands_plot_mode or ""):
        return "bands_plot_mode = cut"
    return "transport = true" if win.transport else None


def check_keywords(inputs: Inputs, source: str) -> None:
    """Refuse, by the keyword's name, a route whose files do not mean what we take them for."""
    win = inputs.win
    if source == "hr" and inputs.wt and inputs.wt.other_kind:
        raise UnusableRun(
            f"{inputs.name('wt')}: with {inputs.wt.other_kind} the file is no plain Hamiltonian of "
            "orthonormal orbitals in Wannier90's layout, and only those can be read",
            "unsupported-run",
        )
    if source in ("tb", "hr", "npz"):
        if setting := moves_functions(win):
            raise inputs.unsupported(
                f"with '{setting}', H(R) and r(R) are written for different cells; remove that "
                "keyword and run Wannier90 again, or use --source mmn"
            )
        return
    if win.cp_pp:
        raise inputs.unsupported(
            "with 'cp_pp = true' the overlaps are not in the basis of the energies; set "
            "'write_tb = true' and use --source tb"
        )
    if win.higher_order_nearest_shells:
        raise inputs.unsupported(
            "the weights of 'higher_order_nearest_shells = true' are not supported; set "
            "'write_tb = true' and use --source tb"
        )
    for keyword in ("use_bloch_phases", "site_symmetry"):
        if source == "amn" and getattr(win, keyword):
            raise inputs.unsupported(
                f"with '{keyword} = true' the gauge is not that of the projections; run "
                "wannier90.x and keep its .chk file"
            )


def unused_keywords(inputs: Inputs, *, has_spinors: bool) -> Iterator[str]:
    """Name all that the files say of the Hamiltonian, and that no command obeys."""
    if inputs.win.scissors_shift:
        yield f"scissors_shift = {inputs.win.scissors_shift:g}"
    own = inputs.seed.files.get("wt")
    if others := [x.name for x in wt_ins(Path(inputs.seed.name).parent) if x != own]:
        yield f"{', '.join(others)} (a wt.in is read if you give its name)"
    if (wt := inputs.wt) is None:
        return
    yield from wt.unread
    if wt.soc is not None and wt.soc != has_spinors:
        yield f"SOC = {wt.soc:d}"
    try:
        inputs.turn("wt", wt.lattice, inputs.crystal.lattice_kind, inputs.crystal.lattice)
    except InputError:
        yield "LATTICE, which is another cell than the run's"


def run_stencil(inputs: Inputs, lattice: Array, mesh: Mesh) -> Stencil:
    """Find the b-vectors that Wannier90 used for its centres, from ``.win`` or by its own rule."""
    win, stencil = inputs.win, None
    if win.shell_list:
        stencil = listed_shells(lattice, mesh, win.shell_list, win.kmesh_tol)
        if stencil is None and win.skip_b1_tests:
            raise inputs.unsupported(
                "with 'skip_b1_tests = true' and this shell_list the neighbours give no gradient, "
                "so the centres miss whole directions; remove both and run Wannier90 again"
            )
    elif inputs.has("nnkp") and (win.kmesh_shell_from_file or win.higher_order_nearest_shells):
        nnkp = inputs.read("nnkp", read_nnkp)
        links = nnkp.kpoints[nnkp.neighbours[0]] + nnkp.shifts[0] - nnkp.kpoints[0]
        if stencil := weigh_steps(lattice, mesh, np.rint(links * mesh).astype(int), win.kmesh_tol):
            return stencil
    return higher_order(stencil or choose_stencil(lattice, mesh, win.kmesh_tol), win.higher_order_n)
