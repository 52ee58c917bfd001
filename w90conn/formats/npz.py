"""Read a system that WannierBerri saved as a folder of ``.npz`` files, never unpickling any."""

from __future__ import annotations

import io
import zipfile
import zlib
from pathlib import Path

import numpy as np

from w90conn.arrays import Array, dagger
from w90conn.errors import InputError
from w90conn.formats.files import ALWAYS_ALLOWED, LARGEST_CELL, LARGEST_NUMBER, LIMITS, PathName
from w90conn.formats.realspace import Tb

HAMILTONIAN_FILE = "_XX_R_Ham.npz"
_POSITION_FILE = "_XX_R_AA.npz"
_OTHER_FILES = ("real_lattice.npz", "iRvec.npz", "wannier_centers_cart.npz")
_PHONON_FILE = "is_phonon.npz"
_LARGEST_ARRAY = 2**33  # bytes
_MOST_PACKING = 500  # an array of nothing but zeros shrinks 1000 times
_HEADER_BYTES = 2**14
_DAMAGED = (OSError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error)
_REMEDY = "save the system again with System_R.to_npz"


def is_system(folder: Path) -> bool:
    return any((folder / name).is_file() for name in (HAMILTONIAN_FILE, _OTHER_FILES[0]))


def system_files(folder: Path) -> list[Path]:
    """List the files of a saved system that exist and are read."""
    paths = (folder / name for name in (HAMILTONIAN_FILE, _POSITION_FILE, *_OTHER_FILES))
    return [path for path in paths if path.is_file()]


def read_npz_system(path: PathName) -> Tb:
    """Read a system, given its folder or any file in it. Its position matrix has the centres.

    Without WannierBerri's ``AA`` matrix it holds the centres alone.
    """
    folder = Path(path) if Path(path).is_dir() else Path(path).parent
    if (folder / "system_up").is_dir() or (
        (folder / _PHONON_FILE).is_file() and _array(folder / _PHONON_FILE, "b").any()
    ):
        raise InputError(
            f"{folder}: holds force constants, or keeps its spin-orbit coupling apart; save a "
            "System_R whose 'Ham' matrix is the whole Hamiltonian",
            "unsupported-run",
        )
    lattice, rvectors, centres = (_array(folder / name) for name in _OTHER_FILES)
    n_r, n_wann = len(rvectors), len(centres)

    def require(good: object, name: str, problem: str) -> None:
        if not good:
            raise InputError(f"{folder / name}: {problem}; {_REMEDY}", "bad-file")

    real = not any(map(np.iscomplexobj, (lattice, rvectors, centres)))
    is_cell = real and lattice.shape == (3, 3) and np.linalg.det(lattice)
    require(is_cell, _OTHER_FILES[0], "holds no cell")
    whole = np.isin(rvectors, range(-LARGEST_CELL, LARGEST_CELL)).all()
    has_home = rvectors.shape[1:] == (3,) and not rvectors.any(axis=1).all()
    require(whole and has_home, _OTHER_FILES[1], "holds no list of R with 0 in it")
    fits = centres.shape[1:] == (3,) and 0 < n_wann <= LIMITS["Wannier functions"]
    require(fits, _OTHER_FILES[2], "holds no list of centres")

    def matrices(name: str, *components: int) -> Array:
        values = _array(folder / name).astype(complex)
        values = np.moveaxis(values, 2, 0) if is_older and values.ndim > 2 else values
        fits = values.shape == (n_r, n_wann, n_wann, *components)
        require(fits, name, f"does not hold {n_r} matrices of {n_wann} functions")
        return values

    # Older releases put R third. If the shape cannot tell, H(0) must be Hermitian.
    stored, home = _array(folder / HAMILTONIAN_FILE), rvectors.any(axis=1).argmin()
    is_older = stored.shape != (n_r, n_wann, n_wann) or (
        n_r == n_wann and not np.allclose(stored[home], dagger(stored[home]), atol=1e-4)
    )
    del stored
    hamiltonian = matrices(HAMILTONIAN_FILE)
    if (folder / _POSITION_FILE).is_file():
        position = np.moveaxis(matrices(_POSITION_FILE, 3), 3, 1).copy()
    else:
        position = np.zeros((n_r, 3, n_wann, n_wann), complex)
    np.einsum("cnn->nc", position[home])[:] += centres
    comment, ones = "saved by wannier-berri", np.ones(n_r, int)
    return Tb(comment, lattice * 1.0, rvectors.astype(int), ones, hamiltonian, position)


def _array(path: Path, also: str = "") -> Array:
    """Read a file's first array after a look at its size. ``also`` = "b" allows a boolean."""
    if not path.is_file():
        raise InputError(f"{path}: is missing; {_REMEDY}", "missing-file")
    try:
        with zipfile.ZipFile(path) as archive:
            names = [name for name in ("arr_0.npy", "iRvec.npy") if name in archive.namelist()]
            entry = archive.getinfo(names[0])
            if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise ValueError("it is not packed as NumPy does it")
            with archive.open(entry) as stream:
                start = io.BytesIO(stream.read(_HEADER_BYTES))
            if np.lib.format.read_magic(start)[0] == 1:
                shape, _, dtype = np.lib.format.read_array_header_1_0(start)
            else:
                shape, _, dtype = np.lib.format.read_array_header_2_0(start)
            size = np.prod(shape, dtype=float) * dtype.itemsize
            if dtype.kind not in f"iufc{also}" or not (shape or also):
                raise ValueError("it holds no array of numbers, and pickles are not read")
            if size > min(_LARGEST_ARRAY, entry.file_size):
                raise ValueError("it announces more than it holds, or more than 8 GiB")
            in_memory = size / dtype.itemsize * np.dtype(complex).itemsize
            if in_memory > max(ALWAYS_ALLOWED, _MOST_PACKING * path.stat().st_size):
                raise InputError(
                    f"{path}: unpacks to {in_memory / 1e6:.0f} MB, too much for its packed size; "
                    "if it is the right file, save its array again with numpy.savez",
                    "bad-file",
                )
            with archive.open(entry) as stream:
                values = np.lib.format.read_array(stream, allow_pickle=False)
        if not (np.abs(values) < LARGEST_NUMBER).all():
            raise ValueError("a number is not finite")
    except (*_DAMAGED, ValueError, IndexError) as error:
        raise InputError(f"{path}: cannot be read ({error}); {_REMEDY}", "bad-file") from None
    return values
