"""From the folder of an ABACUS run to its matrices in atomic orbitals, which must agree."""

from __future__ import annotations

import re
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from ase.units import Bohr, Rydberg

from w90conn.arrays import (
    GENERIC_POINTS,
    INVARIANT_POINTS,
    Array,
    dagger,
    format_vector,
    unique_rows,
)
from w90conn.cores import each
from w90conn.errors import InputError
from w90conn.formats import abacus
from w90conn.formats.csr import Matrices, read_csr
from w90conn.formats.seed import fingerprint
from w90conn.model.atomic import AtomicModel, Shell
from w90conn.model.lattice import element_of
from w90conn.model.terms import HERMITICITY_TOLERANCE, home_index
from w90conn.notes import warn

# Bohr: ABACUS obeys r(R) − r(−R)ᵀ = R S(R) to 1e-6, and a move of the atoms by this much breaks it.
_ONE_STEP = 3e-4
_PRINTED_CELL = 1e-10  # the weight of the log's cell, against the sum of S² that measures it
_PRINTED_OVERLAP = 1e-8
_SOME_MOMENT = 0.02  # μB
_HAS_TRUE_SIGMA_Y = re.compile(r"3\.11\.0$|3\.11\.[1-9]|3\.1[2-9]|[4-9]")  # from 3.11.0 on
_AGAIN = "run ABACUS again, so that all files are from one run and one step"


@dataclass(frozen=True, eq=False)
class AbacusRun:
    model: AtomicModel
    electrons: float
    nspin: int
    fixed_moment: float  # nupdown, or 0
    version: str
    files: dict[str, str]  # those that were read, with their SHA-256


def read_abacus(output: Path) -> AbacusRun:
    """Read the folder ``OUT.suffix``."""
    typed, paths = abacus.find_keywords(output), abacus.find_matrices(output)
    keywords = abacus.read_keywords(typed) if typed else {}

    def number(keyword: str) -> float:
        if not re.fullmatch(abacus.NUMBER, value := keywords.get(keyword, "0")):
            raise InputError(f"{typed}: {keyword} is {value[:20]!r}; give a number", "bad-file")
        return float(value)

    has_two = number("nspin") == 2 if typed else "H down" in paths
    paths = _needed(output, keywords, paths, has_two)
    log = abacus.read_log(log_path := abacus.find_log(output, keywords.get("calculation", "scf")))
    if not (electrons := number("nelec") or log.electrons):
        raise InputError(f"{log_path}: does not count the electrons; keep it whole", "bad-file")
    if not log.is_converged:
        warn(f"{log_path}: the self-consistent cycle did not converge, so H may be far off")
    matrices = dict(zip(paths, each(read_csr, paths.values()), strict=True))
    _require_one_step(paths, matrices)
    files = {str(x): fingerprint(x) for x in (typed, log_path, *paths.values()) if x}
    model = _assemble(paths, matrices, log, log_path, "".join(files.values()))
    nspin = 2 if has_two else model.n_spins**2
    moment = number("nupdown") * has_two
    return AbacusRun(model, electrons + number("nelec_delta"), nspin, moment, log.version, files)


def check_spins(name: str, run: AbacusRun, spins: Array) -> None:
    """Hold the spins (n, 3) that the occupied bands give each orbital against the run's own."""
    model, moments = run.model, np.zeros_like(run.model.atoms_cart)
    for shell in model.shells:
        moments[shell.atoms] += spins[shell.orbitals].sum(axis=(1, 2))
    if run.fixed_moment and abs(moments[:, 2].sum() - run.fixed_moment) > 0.5:
        raise InputError(
            f"{name}: nupdown = {run.fixed_moment:g} fills other bands than the lowest, which have "
            f"{moments[:, 2].sum():.0f}; run ABACUS without it",
            "occupation",
        )
    atom = int(np.abs(moments[:, 1]).argmax())
    if abs(moments[atom, 1]) > _SOME_MOMENT and not _HAS_TRUE_SIGMA_Y.match(run.version):
        warn(
            f"ABACUS {run.version} writes the exchange term with the opposite σ_y, so its log has "
            "m_y reversed. All results are for the moments that H really has, such as "
            f"{format_vector(moments[atom], 1)} μB on atom {atom + 1} ({model.symbols[atom]})"
        )


def _needed(
    output: Path, keywords: dict[str, str], found: dict[str, Path], has_two: bool
) -> dict[str, Path]:
    """Select the files of H, S and r, or say why the run has not written them."""

    def refusal(problem: str, remedy: str, code: str = "unsupported-run") -> InputError:
        return InputError(f"{output}: {problem}; {remedy}, and run ABACUS again", code)

    both = "'out_mat_hs2 1' and 'out_mat_r 1' in INPUT"
    if keywords and keywords.get("basis_type", "pw").lower() != "lcao":
        raise refusal(
            "is a run with plane waves, which has no H(R)", f"set 'basis_type lcao', {both}"
        )
    if keywords.get("gamma_only", "0").lower().strip(".")[:1] in ("1", "t", "y"):
        raise refusal("gamma_only folds all of H(R) into one cell", "set 'gamma_only 0'")
    if not output.is_dir():
        raise InputError(f"{output}: no such folder; run ABACUS first", "missing-file")
    positions = ["r"] if "r" in found else ["x", "y", "z"]
    has_positions, kinds = set(positions) <= set(found), ["H", *["H down"] * has_two, "S"]
    if missing := [x for x in kinds if x not in found]:
        remedy = "'out_mat_hs2 1' in INPUT" if has_positions else both
        remedy += ", with no out_hsr that asks for another format" * ("out_hsr" in keywords)
        name = missing[0].replace(" down", "(R) of spin down") + "(R)" * (len(missing[0]) == 1)
        raise refusal(f"has no file of {name}", f"set {remedy}", "missing-file")
    if not has_positions:
        raise refusal("has no file of r(R)", "set 'out_mat_r 1' in INPUT", "missing-file")
    return {kind: found[kind] for kind in kinds + positions}


def _require_one_step(paths: dict[str, Path], matrices: dict[str, Matrices]) -> None:
    first = matrices["H"]
    for kind, own in matrices.items():
        if own.step and first.step and own.step[0] == first.step[0] and own.step != first.step:
            raise InputError(
                f"{paths[kind]} is of step {own.step[1]}, but {paths['H'].name} of step "
                f"{first.step[1]}; {_AGAIN}",
                "mismatch",
            )
        if own.size != first.size or own.n_components != (3 if kind == "r" else 1):
            raise InputError(
                f"{paths[kind]}: has {own.n_components} × {own.size} orbitals, which does not fit "
                f"its name or the {first.size} of {paths['H'].name}; {_AGAIN}",
                "mismatch",
            )
    if first.n_steps > 1:
        warn(f"{paths['H']}: holds {first.n_steps} steps, of which the last is taken")


def _assemble(
    paths: dict[str, Path], matrices: dict[str, Matrices], log: abacus.Log, log_path: Path, key: str
) -> AtomicModel:
    size, count = matrices["H"].size, sum(x.n_atoms * x.n_orbitals for x in log.species)
    if size not in (count, 2 * count * ("H down" not in paths)):
        raise InputError(
            f"{log_path}: lists {count} orbitals, but {paths['H'].name} has {size}; {_AGAIN}",
            "mismatch",
        )
    # A file leaves out each R at which it has nothing. Sorted, the list reversed is −R.
    cells = np.array([(0, 0, 0), *(cell for x in matrices.values() for cell in x.terms)])
    rvectors, every = unique_rows(np.vstack([cells, -cells]))[0], size // count
    overlap = matrices["S"].on(rvectors, every)[:, 0].real.copy()
    position = np.concatenate(
        [matrices[x].on(rvectors, every).real for x in paths if x in "rxyz"], axis=1
    )
    hamiltonian = matrices["H"].on(rvectors)[:, 0]
    if "H down" in matrices:
        down = matrices["H down"].on(rvectors)[:, 0]
        hamiltonian = np.kron(hamiltonian, np.diag([1, 0])) + np.kron(down, np.diag([0, 1]))
    hamiltonian *= Rydberg
    pairs = zip(hamiltonian, hamiltonian[::-1], strict=True)
    if (worst := max(np.abs(x - dagger(y)).max() for x, y in pairs)) > HERMITICITY_TOLERANCE:
        raise InputError(
            f"{paths['H']}: H(R) differs from H(−R)† by {worst:.2g} eV; {_AGAIN}", "bad-file"
        )

    # With dependent orbitals, or the overlap of another crystal, there are no bands at all.
    phases = np.exp(2j * np.pi * np.vstack([INVARIANT_POINTS, GENERIC_POINTS]) @ rvectors.T)
    if np.linalg.eigvalsh(np.tensordot(phases, overlap, 1)).min() < _PRINTED_OVERLAP:
        raise InputError(
            f"{paths['S']}: the overlap is not positive definite within its digits; run ABACUS "
            "with fewer or shorter orbitals",
            "bad-file",
        )
    opposite = position[::-1].swapaxes(2, 3)
    lattice, misfit = _cell_of(rvectors, overlap, position - opposite, log.lattice)
    home, shells = home_index(rvectors), _shells(log.species)
    places = np.einsum("cnn->nc", position[home]) / np.diag(overlap[home]).clip(1e-9)[:, None]
    atoms = np.zeros((sum(x.n_atoms for x in log.species), 3))
    for shell in shells[::-1]:
        atoms[shell.atoms] = places[shell.orbitals[:, 0, 0]]
    if misfit > _ONE_STEP:
        raise InputError(
            f"{paths.get('r') or paths['x']}: is for other places of the atoms than "
            f"{paths['S'].name}, as at a different step; {_AGAIN}",
            "mismatch",
        )
    if max(np.abs(places[x.orbitals] - atoms[x.atoms, None, None]).max() for x in shells) > 0.01:
        raise InputError(
            f"{log_path}: its atoms do not have the orbitals of {paths['H'].name}; {_AGAIN}",
            "mismatch",
        )
    # This is r − R S, written so that it obeys ∂S = i(a† − a) to the last digit.
    position = np.einsum("rcmn,ca->ramn", position + opposite, np.linalg.inv(lattice) / 2)
    position -= rvectors[:, :, None, None] * overlap[:, None] / 2
    symbols = tuple(x.label for x in log.species for _ in range(x.n_atoms))
    arrays = hamiltonian, overlap, np.ascontiguousarray(position)
    return AtomicModel(Bohr * lattice, rvectors, *arrays, symbols, Bohr * atoms, shells, key)


def _cell_of(rvectors: Array, overlap: Array, odd: Array, printed: Array) -> tuple[Array, float]:
    """Fit the cell to r(R) − r(−R)ᵀ = R S(R), and return it with the largest misfit.

    The ``printed`` cell serves only across a vacuum, where no orbitals overlap.
    """
    weighted = rvectors.T * (overlap**2).sum(axis=(1, 2))
    lattice = np.linalg.solve(
        weighted @ rvectors + _PRINTED_CELL * np.eye(3),
        rvectors.T @ np.einsum("rcmn,rmn->rc", odd, overlap) + _PRINTED_CELL * printed,
    )
    fitted = (rvectors @ lattice)[:, :, None, None] * overlap[:, None]
    return lattice, float(np.abs(odd - fitted).max())


def _shells(species: tuple[abacus.Species, ...]) -> tuple[Shell, ...]:
    """Sort out the orbitals, which ABACUS lists by species, atom, l, radial function and m.

    Species of one element go together, since symmetry may relate them, as in an antiferromagnet.
    """
    places: dict[tuple[str, int, int], dict[int, Array]] = defaultdict(dict)
    start = 0
    for atom, own in enumerate(x for x in species for _ in range(x.n_atoms)):
        for ell, n in enumerate(own.n_zeta):
            block = start + np.arange(n * (2 * ell + 1)).reshape(n, 2 * ell + 1).T
            places[element_of(own.label), ell, n][atom], start = block, start + block.size
    return tuple(
        Shell(label, ell, np.array(list(x)), np.array(list(x.values())))
        for (label, ell, n), x in places.items()
        if n
    )
