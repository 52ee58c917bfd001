"""A small compressed file cannot unpack to more than the memory holds."""

import bz2
import gzip
import io
import lzma
import tarfile
import zipfile
from functools import cache, partial
from pathlib import Path

import numpy as np
import pytest
from support import save_model

from w90conn import InputError, Model, formats
from w90conn.formats import files, npz, text
from w90conn.formats.centres import read_structure, read_wout
from w90conn.formats.lists import read_kpoints
from w90conn.formats.wt import read_wt_in

REFUSAL = r"x\S*: unpacks to .*; if it is the right file"


def zipped(data, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(stream := io.BytesIO(), "w", method) as file:
        file.writestr("x", data)
    return stream.getvalue()


def tarred(data, kind=tarfile.REGTYPE):
    entry = tarfile.TarInfo("x")
    entry.size, entry.type = len(data), kind
    return gzip.compress(entry.tobuf() + data + bytes(-len(data) % 512 + 1024))


PACKINGS = {
    "gz": gzip.compress,
    "bz2": bz2.compress,
    "xz": partial(lzma.compress, preset=0),
    "zip": zipped,
    "zip of bzip2": partial(zipped, method=zipfile.ZIP_BZIP2),
    "zip in gz": lambda data: gzip.compress(zipped(data)),
    "tar.gz": tarred,
}


@cache
def repeated(line, mebibytes):
    """Streams of gzip may follow each other, so gigabytes are made in no time."""
    return gzip.compress(line * (2**20 // len(line))) * mebibytes


@pytest.mark.parametrize("packing", PACKINGS)
@pytest.mark.parametrize("content", [b"1", b"\n", b"\r"], ids=["endless", "short", "old Mac"])
def test_every_packing_is_limited(packing, content):
    Path("x").write_bytes(PACKINGS[packing](content * 3 * 2**20))
    with pytest.raises(InputError, match=REFUSAL), text.open_text("x", "") as file:
        sum(1 for _ in file)


@pytest.mark.parametrize("packing", PACKINGS)
def test_a_file_within_the_limits_is_read_whole_after_the_look_ahead(packing):
    data = b"first\n" + b"0 0 0\n" * 60_000 + b"last\n"
    Path("x").write_bytes(PACKINGS[packing](data))
    with text.open_text("x", "") as file:
        assert "".join(file).encode() == data


READERS = {
    "win": (formats.read_win, b"begin kpoints\n", b"0 0 0\n"),
    "wt.in": (read_wt_in, b"", b"LATTICE\n"),
    "xyz": (formats.read_centres, b"4\n\n", b"X" + b"      0.00000000" * 3 + b"\n"),
    "wout": (read_wout, b"", b" Cycle: 1\n"),
    "eig": (formats.read_eig, b"", b"    1    1    0.000000000000\n"),
    "wsvec": (formats.read_wsvec, b"#\n", b"    0    0    0\n"),
    "k-points": (read_kpoints, b"", b"0 0 0\n"),
    "amn": (formats.read_amn, b"#\n20000 2000000 20000\n", b"1 1 1 0.0 0.0\n"),
    "hr": (formats.read_hr, b"#\n5000\n1\n1\n", b" \n"),
    "structure": (read_structure, b"Si\n", b"0 0 0\n"),
}


@pytest.mark.parametrize("kind", READERS)
@pytest.mark.parametrize("endless", [False, True])
def test_gigabytes_are_refused_by_every_reader(kind, endless):
    read, start, line = READERS[kind]
    Path("x.gz").write_bytes(gzip.compress(start) + repeated(b"1" if endless else line, 4096))
    with pytest.raises(InputError, match=REFUSAL):
        read("x.gz")


def test_a_checkpoint_with_an_endless_record_is_refused():
    def number(value):
        return value.to_bytes(4, "little")

    one, cell = number(1), np.eye(3).tobytes()
    records = bytes(33), one, number(0), b"", cell, cell, one, 3 * one, bytes(24), one, one
    start = b"".join(number(len(x)) + x + number(len(x)) for x in records) + number(2**30)
    Path("x.chk.gz").write_bytes(gzip.compress(start) + repeated(b"\0", 1024))
    with pytest.raises(InputError, match=REFUSAL):
        formats.read_chk("x.chk.gz")


def test_an_endless_name_in_an_archive_is_refused():
    Path("x.tar.gz").write_bytes(tarred(b"x" * 2**21, tarfile.GNUTYPE_LONGNAME))
    assert files.first_name("x.tar.gz") is None
    with pytest.raises(InputError, match=REFUSAL):
        formats.read_hr("x.tar.gz")


def test_an_array_of_zeros_is_refused_before_it_is_read():
    np.savez_compressed("x.npz", np.zeros(2**23 + 1, np.int8))
    with pytest.raises(InputError, match=REFUSAL):
        npz._array(Path("x.npz"))


def test_real_files_pass_at_any_size(monkeypatch, example):
    """Here no size is small enough to be allowed whatever its packing, but for the first pieces."""
    monkeypatch.setattr(files, "ALWAYS_ALLOWED", 2**18)
    rvectors = np.array([(i, 0, 0) for i in range(-10, 11)])
    typed = Model.from_arrays(
        np.eye(3), rvectors, np.tile(np.eye(24), (21, 1, 1)), centres=np.zeros((24, 3))
    )
    save_model(typed, "typed"), example("gaas", ".mmn", "_wsvec.dat")
    for read, name, field in (
        (formats.read_tb, "typed_tb.dat", "hamiltonian"),
        (formats.read_mmn, "gaas.mmn", "overlaps"),
        (formats.read_wsvec, "gaas_wsvec.dat", "shifts"),
    ):
        Path("x").write_bytes(lzma.compress(Path(name).read_bytes(), preset=1))
        np.testing.assert_array_equal(getattr(read("x"), field), getattr(read(name), field))


def test_the_refusal_comes_before_a_reader_has_kept_much():
    Path("x.gz").write_bytes(repeated(b"0 0 0\n", 4096))
    lines = []
    with pytest.raises(InputError, match=REFUSAL), text.open_text("x.gz", "") as file:
        lines += file
    assert 0 < len(lines) < 500_000


@pytest.mark.parametrize(
    ("read", "head", "row"),
    [
        (formats.read_hr, "5000\n1\n1\n", "0 0 0 {} {} 0.5 0.0\n"),
        (formats.read_r, "5000\n1\n", "0 0 0 {} {} 0.5 0 0 0 0 0\n"),
        (formats.read_tb, "1 0 0\n0 1 0\n0 0 1\n5000\n1\n1\n\n0 0 0\n", "{} {} 0.5 0.0\n"),
    ],
    ids=["hr", "r", "tb"],
)
@pytest.mark.parametrize(
    ("n_good", "bad", "problem"),
    [(0, 1, "listed twice"), (0, 5001, "not 1 to 5000"), (text._BLOCK_LINES, 1, "listed twice")],
)
def test_a_bad_index_is_refused_before_the_rest_is_read(
    tmp_path, read, head, row, n_good, bad, problem
):
    """The file is cut short too, which a reader would say if it first read all the rows."""
    good = "".join(row.format(i % 5000 + 1, i // 5000 + 1) for i in range(n_good))
    content = f"comment\n{head}{good}{row.format(bad, 1) * text._BLOCK_LINES}"
    (path := tmp_path / "x.dat.gz").write_bytes(gzip.compress(content.encode(), 1))
    line = head.count("\n") + n_good + 2
    with pytest.raises(InputError, match=f"line {line}: .*{problem}"):
        read(path)
