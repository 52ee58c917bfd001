"""Playing the DFT code for a tight-binding model, and running the real Wannier90 on it."""

import os
import subprocess
from pathlib import Path

import numpy as np

from w90conn.arrays import dagger, mesh_axes, product_points
from w90conn.formats import read_nnkp
from w90conn.model.overlaps import choose_stencil
from w90conn.model.series import Series


def set_keywords(seed, **keywords):
    """Set keywords in the .win file; None removes one."""
    path = Path(f"{seed}.win")
    kept = [x for x in path.read_text().splitlines() if x.split("=")[0].strip() not in keywords]
    added = [f"{key} = {value}" for key, value in keywords.items() if value is not None]
    path.write_text("\n".join(added + kept) + "\n")


def write_rows(file, layout, *columns):
    table = np.column_stack([np.ravel(c) for c in columns])
    text = (("".join(layout) + "\n") * len(table)) % tuple(table.ravel().tolist())
    file.write(text) if hasattr(file, "write") else Path(file).write_text(text)


def write_eig(path, energies):
    k, band = np.indices(energies.shape) + 1
    write_rows(path, ["%5d", "%5d", "%18.12f"], band, k, energies)


def write_amn(path, amn):
    k, n, m = np.indices(amn.swapaxes(1, 2).shape) + 1
    values = amn.swapaxes(1, 2)
    with open(path, "w") as file:
        file.write(f"comment\n{amn.shape[1]} {amn.shape[0]} {amn.shape[2]}\n")
        write_rows(file, ["%5d"] * 3 + ["%18.12f"] * 2, m, n, k, values.real, values.imag)


def write_mmn(path, neighbours, shifts, overlaps):
    with open(path, "w") as file:
        file.write(f"comment\n{overlaps.shape[2]} {overlaps.shape[0]} {overlaps.shape[1]}\n")
        for k, b in np.ndindex(neighbours.shape):
            file.write(("%5d" * 5 + "\n") % (k + 1, neighbours[k, b] + 1, *shifts[k, b]))
            write_rows(file, ["%18.12f"] * 2, overlaps[k, b].T.real, overlaps[k, b].T.imag)


def wannier90(seed, *flags):
    """Run the program that the environment variable WANNIER90 names, or else wannier90.x."""
    # In its own folder, since Wannier90 cuts a seedname at 50 characters.
    command = [os.environ.get("WANNIER90", "wannier90.x"), *flags, Path(seed).name]
    subprocess.run(command, check=True, capture_output=True, cwd=Path(seed).parent)
    log = "".join(path.read_text() for path in Path(seed).parent.glob(f"{Path(seed).name}.w[eo]*"))
    if "Exiting...." in log or "NaN" in log:
        raise ChildProcessError(f"Wannier90 stopped on {seed}: {log[-300:]}")


def run_from_model(seed, model, mesh, trial, n_bands, *, projections=False, **keywords):
    """Write a model of point-like orbitals as a DFT code would, and run Wannier90.

    With ``projections``, the .win file lists an s orbital at each centre; else 'random'.
    """
    _write_win(seed, model, mesh, trial, n_bands, projections, keywords)
    wannier90(seed, "-pp")
    links = read_nnkp(f"{seed}.nnkp")
    _write_overlaps(seed, model, mesh, trial, n_bands, links.neighbours, links.shifts)
    wannier90(seed)
    return seed


def _write_win(seed, model, mesh, trial, n_bands, projections, keywords):
    def block(name, rows, label=""):
        lines = (label + "".join(f"{x:18.12f}" for x in row) + "\n" for row in rows)
        return f"begin {name}\n{''.join(lines)}end {name}\n"

    kpoints = product_points(mesh_axes(mesh))
    atoms = model.atoms_cart if len(model.atoms_cart) else model.centres.mean(axis=0)[None]
    # With spinors, Wannier90 makes two functions of each projection.
    centres = model.centres[: trial.shape[1] : 2 if keywords.get("spinors") is True else 1]
    sites = ["c={:.10f},{:.10f},{:.10f}:s".format(*x) for x in centres]
    Path(f"{seed}.win").write_text(
        block("unit_cell_cart", model.lattice)
        + block("atoms_cart", atoms, "H")
        + block("kpoints", kpoints)
        + "\n".join(
            ["begin projections", *(sites if projections else ["random"]), "end projections\n"]
        )
    )
    sizes = {"num_wann": trial.shape[1], "num_bands": n_bands, "mp_grid": "{} {} {}".format(*mesh)}
    set_keywords(seed, **sizes | {"num_iter": 0, "write_tb": "true"} | keywords)


def _write_overlaps(seed, model, mesh, trial, n_bands, neighbours, shifts):
    kpoints = product_points(mesh_axes(mesh))
    energies, states = np.linalg.eigh(Series(model.rvectors, model.hamiltonian).at(kpoints))
    states = states[..., :n_bands]
    steps = kpoints[neighbours] + shifts - kpoints[:, None]
    phases = np.exp(-2j * np.pi * steps @ (model.centres @ np.linalg.inv(model.lattice)).T)
    overlaps = dagger(states)[:, None] @ (phases[..., None] * states[neighbours])
    write_eig(f"{seed}.eig", energies[:, :n_bands])
    write_amn(f"{seed}.amn", dagger(states) @ trial)
    write_mmn(f"{seed}.mmn", neighbours, shifts, overlaps)


def write_overlap_run(seed, model, mesh, trial, n_bands, **keywords):
    """The files of a DFT code for the amn route, with Wannier90's neighbours but without it."""
    _write_win(seed, model, mesh, trial, n_bands, False, keywords)
    indices, steps = np.argwhere(np.ones(mesh)), choose_stencil(model.lattice, mesh).steps
    shifts, ends = np.divmod(indices[:, None] + steps, mesh)
    neighbours = np.ravel_multi_index(tuple(np.moveaxis(ends, 2, 0)), mesh)
    _write_overlaps(seed, model, mesh, trial, n_bands, neighbours, shifts)
    return seed


def write_hr(path, model, comment="a model"):
    """All degeneracies are 1, as programs other than Wannier90 write them."""
    r, n, m = np.indices(model.hamiltonian.shape)
    values = model.hamiltonian[r, m, n]
    with open(path, "w") as file:
        file.write(f"{comment}\n{model.n_wann}\n{len(model.rvectors)}\n")
        file.write("    1\n" * len(model.rvectors))
        columns = (*model.rvectors[r].transpose(3, 0, 1, 2), m + 1, n + 1, values.real, values.imag)
        write_rows(file, ["%5d"] * 5 + ["%16.10f"] * 2, *columns)


def write_centres(path, centres):
    rows = "".join(f"X {x:.8f} {y:.8f} {z:.8f}\n" for x, y, z in centres)
    Path(path).write_text(f"{len(centres)}\ncentres\n{rows}")


def write_wt_in(path, model, n_occupied, *, spinors, centres=None):
    """For x_hr.dat, with the Fermi level at zero and equally many functions on each atom."""

    def rows(values, label=""):
        return "".join(label + "{:.8f} {:.8f} {:.8f}\n".format(*row) for row in values)

    n_atoms = len(model.atoms_cart)
    orbitals = model.n_wann // n_atoms // (1 + spinors)
    text = (
        f"&TB_FILE\nHrfile = 'x_hr.dat'\nPackage = 'QE'\n/\n"
        f"&SYSTEM\nSOC = {spinors:d}\nNumOccupied = {n_occupied}\nE_FERMI = 0.0\n/\n"
        f"LATTICE\nAngstrom\n{rows(model.lattice)}"
        f"ATOM_POSITIONS\n{n_atoms}\nCartesian\n{rows(model.atoms_cart, 'H ')}"
        f"PROJECTORS\n{f'{orbitals} ' * n_atoms}\n" + f"H{' s' * orbitals}\n" * n_atoms
    )
    listed = "" if centres is None else f"WANNIER_CENTRES\nCartesian\n{rows(centres)}"
    Path(path).write_text(text + listed)
