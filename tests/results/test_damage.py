"""Nothing that is read back may be damaged, or larger than its file."""

import resource
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
from support import ROOT, save_model

import w90conn
from w90conn import InputError, fu_kane_mele
from w90conn.driver.checkpoint import Checkpoint


def flipped(content, bit):
    damaged = bytearray(content)
    damaged[bit // 8] ^= 1 << bit % 8
    return damaged


def test_no_flipped_bit_is_loaded_or_resumed(cli):
    seed = save_model(fu_kane_mele(1.0), "x")
    right = cli(seed, "--tol", 1e-12, "--max-points", 2000, "--json").json
    del right["written"]
    rng = np.random.default_rng(0)
    for name in ("x.w90conn.h5", "x.w90conn.h5.checkpoint"):
        content = Path(name).read_bytes()
        with h5py.File(name) as file:
            keys = list(file["stages"])
        # In the first 512 bytes a flip may be harmless, and after them each one must be found.
        for bit in [*range(0, 8 * 110, 5), *rng.integers(8 * 512, 8 * len(content), 300)]:
            Path("damaged").write_bytes(flipped(content, bit))
            (checkpoint := Checkpoint(Path("new"), others=[Path("damaged")])).open("another job")
            is_used = bool(checkpoint.older_trials) or any(map(checkpoint.get, keys))
            assert bit < 8 * 512 or not is_used
            if is_used and name.endswith(".h5"):
                assert w90conn.load_result("damaged").to_dict() == right
            elif not is_used:
                with pytest.raises(InputError):
                    w90conn.load_result("damaged")


def test_a_damaged_result_is_computed_again_and_kept(cli):
    line = [save_model(fu_kane_mele(1.0), "x"), "--mesh", 6, "--json"]
    right, content = cli(*line).json, Path("x.w90conn.h5").read_bytes()
    with h5py.File("x.w90conn.h5") as file:
        key = next(key for key in file["stages"] if key.startswith("sum_on_mesh"))
        damaged = flipped(content, 8 * file["stages"][key]["value"].id.get_offset() + 50)
    Path("x.w90conn.h5").write_bytes(damaged)
    outcome = cli(*line)
    assert (outcome.json, "is damaged" in outcome.err) == (right, True)
    assert Path("x.w90conn.earlier1.h5").read_bytes() == damaged


def compressed(file):
    data = file.create_dataset("lattice", (2**29,), float, chunks=(2**16,), compression="gzip")
    data[: 2**16] = 0
    packed = data.id.read_direct_chunk((0,))[1]
    for start in range(0, 2**29, 2**16):
        data.id.write_direct_chunk((start,), packed)


def linked_to_itself(file):
    file["channels/0"] = file["channels/1"] = file


HUGE = {
    "numbers": lambda file: file.create_dataset("lattice", (25000, 20000), float, chunks=True),
    "compressed": compressed,
    "text": lambda file: file.create_dataset("lattice", (), "S2000000000"),
    "texts": lambda file: file.create_dataset("lattice", (10**9,), h5py.string_dtype()),
    "elsewhere": lambda file: file.create_dataset("lattice", (3,), float, external=[("a", 0, 24)]),
    "stage": lambda file: file.create_dataset("stages/a/trial.cells", (10**9, 3), int),
    "links": linked_to_itself,
}


@pytest.mark.parametrize("kind", [*HUGE, "length of an attribute", "length of a text"])
def test_a_small_file_that_declares_much_is_refused_unread(cli, kind):
    shutil.copy(ROOT / "tests/data/result_v1.h5", name := "x.w90conn.h5")
    if kind in HUGE:
        with h5py.File(name, "r+") as file:
            del file["lattice"]
            file.pop("channels", None)
            HUGE[kind](file)
    else:
        content = Path(name).read_bytes()
        with h5py.File(name) as file:
            start = 880 if "attribute" in kind else file["seedname"].id.get_offset()
        Path(name).write_bytes(flipped(content, 8 * start + 30))
    seed, peak = save_model(fu_kane_mele(1.0), "x"), resource.getrusage(0).ru_maxrss
    for words in (["plot", name], [seed, "--trial", name, "--fresh"]):
        assert "[bad-file]" in cli(*words).err
    assert cli(seed, "--mesh", 2).status == 0
    assert resource.getrusage(0).ru_maxrss < peak + 500_000  # kB
