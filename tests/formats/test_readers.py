"""Readers on real files, on the same files as people save them, and on damaged ones."""

import bz2
import dataclasses
import gzip
import io
import lzma
import re
import struct
import subprocess
import tarfile
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import CASES, EXAMPLES, edit, needs
from wannier import write_amn, write_eig, write_mmn

from w90conn import InputError, formats
from w90conn.formats.centres import read_structure
from w90conn.formats.columns import fixed_width_table
from w90conn.formats.fortran import fortran_floats
from w90conn.formats.lists import read_centre_list
from w90conn.formats.realspace import Tb, write_tb

TEXT_READERS = {
    ".win": formats.read_win,
    ".eig": formats.read_eig,
    ".amn": formats.read_amn,
    ".mmn": formats.read_mmn,
    ".nnkp": formats.read_nnkp,
    "_u.mat": formats.read_u,
    "_tb.dat": formats.read_tb,
    "_hr.dat": formats.read_hr,
    "_r.dat": formats.read_r,
    "_wsvec.dat": formats.read_wsvec,
    "_centres.xyz": formats.read_centres,
    ".wout": formats.read_wout,
    "wt.in": formats.read_wt_in,
    "centres.txt": read_centre_list,
    "POSCAR": lambda path: read_structure(Path(path).rename("sample.vasp")),
}
TYPED = {
    "centres.txt": b"# written by hand\n0.5 0.25 -1.0\n1.5 0.75 -2.0\n",
    "POSCAR": b"written\n1.0\n3.0 0.0 0.0\n0.0 3.0 0.0\n0.0 0.0 4.0\nH\n1\nDirect\n0.5 0.25 0.0\n",
}
READERS = TEXT_READERS | {".chk": formats.read_chk}


def original(suffix):
    if suffix in TYPED:
        return TYPED[suffix]
    if suffix == "wt.in":
        centres = b"WANNIER_CENTRES ! written here\nCartesian\n" + b"0.5 0.25 0.125\n" * 4
        return (CASES / "hr_with_wt_in/wt.in").read_bytes() + centres
    if suffix == ".wout":
        return lzma.decompress((CASES / "hr_and_wout/x.wout.xz").read_bytes())
    plain = EXAMPLES / f"gaas_val/gaas_val{suffix}"
    return (
        plain.read_bytes() if plain.exists() else lzma.decompress(Path(f"{plain}.xz").read_bytes())
    )


def parse(suffix, data):
    Path("sample").write_bytes(data)
    return READERS[suffix]("sample")


def content(parsed):
    if not dataclasses.is_dataclass(parsed):
        return parsed
    return {
        name: x
        for name, x in dataclasses.asdict(parsed).items()
        if name not in ("comment", "hr_file", "projections")
    }


def after_comment(change):
    def apply(data):
        comment, rest = data.split(b"\n", 1)
        return comment + b"\n" + change(rest)

    return apply


def tarred(files):
    stream = io.BytesIO()
    with tarfile.open(fileobj=stream, mode="w:gz") as archive:
        for name, data in files.items():
            member = tarfile.TarInfo(name)
            member.size = len(data)
            archive.addfile(member, io.BytesIO(data))
    return stream.getvalue()


SAVED_AS = {
    "CRLF": lambda data: data.replace(b"\n", b"\r\n"),
    "CR": lambda data: data.replace(b"\n", b"\r"),
    "byte-order mark": lambda data: b"\xef\xbb\xbf" + data,
    "UTF-16": lambda data: data.decode().encode("utf-16"),
    "UTF-16 without a mark": lambda data: data.decode().encode("utf-16-be"),
    "Latin-1 comment": lambda data: re.sub(
        rb"(written|Created|num_iter = 0)", b"\\1 ! \xc5ngstr\xf6m", data
    ),
    "upper case": bytes.upper,
    "tabs": lambda data: re.sub(rb" +", b"\t", data),
    "trailing blank lines": lambda data: data + b"\n  \n\n",
    "no final newline": bytes.rstrip,
    "D exponents": after_comment(
        lambda data: re.sub(
            rb"(\.\d+)(?:E([+-]\d+))?(?=\s)", lambda m: m[1] + b"D" + (m[2] or b"0"), data
        )
    ),
    "touching signs": after_comment(lambda data: re.sub(rb"(\.\d+) +-", rb"\1-", data)),
    "gzip": gzip.compress,
    "bzip2": bz2.compress,
    "xz": lambda data: lzma.compress(data, preset=0),
    "tar": lambda data: tarred({"folder/._x": b"macOS", "folder/x": data}),
}
# ASE's readers have a syntax of their own, and must get a format from the name.
NOT_FOR_ASE = ("D exponents", "touching signs", "gzip", "bzip2", "xz", "tar")


@pytest.mark.parametrize("suffix", TEXT_READERS)
def test_every_way_of_saving_gives_the_clean_result(suffix):
    clean = content(parse(suffix, original(suffix)))
    for name, change in SAVED_AS.items():
        if suffix == "POSCAR" and name in NOT_FOR_ASE:
            continue
        np.testing.assert_equal(
            content(parse(suffix, change(original(suffix)))), clean, err_msg=name
        )


@pytest.mark.parametrize(
    ("text", "numbers"),
    [
        ("1.2-105 3.d0", [1.2e-105, 3]),
        ("-10.123456-110.654321", [-10.123456, -110.654321]),
        ("1, 2.5E+01", [1, 25]),
    ],
)
def test_fortran_numbers(text, numbers):
    assert fortran_floats(text) == numbers


def as_bytes(lines):
    return np.frombuffer("".join(lines).encode(), np.uint8)[None]


@settings(max_examples=300)
@given(
    st.integers(0, 10_000),
    st.lists(st.sampled_from(["%5d", "%18.12f", "%12.6f", "%16.8E"]), min_size=1, max_size=4),
    st.sampled_from("0 -+.Ex7"),
)
def test_the_fixed_width_parser_agrees_with_python_or_declines(seed, layout, junk):
    rng = np.random.default_rng(seed)
    lines = [
        "".join(layout) % tuple(row) + "\n"
        for row in rng.normal(size=(5, len(layout))) * 10.0 ** rng.integers(-4, 3, (5, 1))
    ]
    np.testing.assert_array_equal(
        fixed_width_table(as_bytes(lines), 5, len(layout)), np.loadtxt(lines, ndmin=2)
    )
    row, place = rng.integers(5), rng.integers(len(lines[0]) - 1)
    lines[row] = lines[row][:place] + junk + lines[row][place + 1 :]
    if (values := fixed_width_table(as_bytes(lines), 5, len(layout))) is not None:
        np.testing.assert_allclose(values, [fortran_floats(line) for line in lines], rtol=1e-15)


def test_index_columns_touch_from_ten_thousand_kpoints():
    energies = np.arange(20_002.0).reshape(-1, 2) / 8
    write_eig("big.eig", energies)
    assert "    210001" in Path("big.eig").read_text()
    np.testing.assert_array_equal(formats.read_eig("big.eig"), energies)


sizes = st.integers(1, 4)


@given(st.integers(0, 1000), sizes, sizes, sizes)
def test_round_trips(seed, n_kpts, n_bands, n_other):
    rng = np.random.default_rng(seed)

    def noise(*shape):
        return rng.uniform(-0.7, 0.7, (*shape, 2)) @ (1, 1j)

    amn, overlaps = noise(n_kpts, n_bands, n_other), noise(n_kpts, n_other, n_bands, n_bands)
    write_amn("x.amn", amn)
    header, rows = np.split(Path("x.amn").read_text().splitlines(keepends=True), [2])
    Path("x.amn").write_text("".join([*header, *rng.permutation(rows)]))
    np.testing.assert_allclose(formats.read_amn("x.amn"), amn, atol=1e-11)

    neighbours = rng.integers(n_kpts, size=(n_kpts, n_other))
    shifts = np.broadcast_to(np.arange(n_other)[:, None] * (1, -1, 0), (n_kpts, n_other, 3))
    write_mmn("x.mmn", neighbours, shifts, overlaps)
    mmn = formats.read_mmn("x.mmn")
    np.testing.assert_allclose(mmn.overlaps, overlaps, atol=1e-11)
    np.testing.assert_equal((mmn.neighbours, mmn.shifts), (neighbours, shifts))
    rotated = amn.conj().swapaxes(1, 2)[:, None] @ overlaps @ amn[neighbours]
    np.testing.assert_allclose(formats.read_mmn("x.mmn", gauge=amn).overlaps, rotated, atol=1e-10)

    count = 9 * n_kpts
    rvectors = rng.permutation(count)[:, None] * (1, -2, 0)
    tb = Tb(
        "x",
        np.eye(3) + 0.1 * rng.random((3, 3)),
        rvectors,
        rng.integers(1, 9, count),
        noise(count, n_bands, n_bands) * 1e-120,
        noise(count, 3, n_bands, n_bands),
    )
    write_tb("x_tb.dat", tb)
    edit("x_tb.dat", r"E(-1\d\d)", r"\1", count=0)
    for name, value in content(formats.read_tb("x_tb.dat")).items():
        np.testing.assert_allclose(value, getattr(tb, name), rtol=1e-10)


@pytest.mark.parametrize("suffix", READERS)
@settings(max_examples=30)
@given(st.data())
def test_a_mutation_ends_in_a_read_or_in_our_error(suffix, data):
    sample = original(suffix)
    place = data.draw(st.integers(0, 400) | st.integers(0, len(sample))) % len(sample)
    junk = data.draw(
        st.sampled_from(
            [b"", b"\n", b" ", b"-", b"9" * 9, b"nan", b"1e999", b"*", b"\0", b"\xff" * 4, b"0"]
        )
    )
    removed = data.draw(st.sampled_from([0, 1, 4, 40, len(sample)]))
    try:
        parsed, message = parse(suffix, sample[:place] + junk + sample[place + removed :]), None
    except InputError as error:
        message = str(error)
    if message:
        assert message.startswith("sample")
    else:
        values = content(parsed).values() if dataclasses.is_dataclass(parsed) else [parsed]
        assert all(np.isfinite(x).all() for x in values if isinstance(x, np.ndarray))


@pytest.mark.parametrize(
    "suffix", [".amn", ".mmn", "_u.mat", "_tb.dat", "_hr.dat", "_r.dat", ".chk", "_centres.xyz"]
)
@pytest.mark.parametrize("kept", [0.0, 0.5, 0.9])
def test_a_truncated_file_is_refused_with_its_place(suffix, kept):
    sample = original(suffix)
    with pytest.raises(InputError, match=r"sample, (line|record) \d+: .*; "):
        parse(suffix, sample[: int(kept * len(sample))])


def test_a_file_cut_inside_its_last_number_is_refused():
    with pytest.raises(InputError, match="middle of a number"):
        parse("_tb.dat", original("_tb.dat").rstrip()[:-4])


def test_a_truncated_archive_is_refused():
    with pytest.raises(InputError, match="cannot be read"):
        parse(".mmn", gzip.compress(original(".mmn"))[:5000])


def test_an_archive_must_hold_one_file_of_a_sane_size():
    sample = original("_hr.dat")
    with pytest.raises(InputError, match="exactly one file"):
        parse("_hr.dat", tarred({"a": sample, "b": sample}))
    with pytest.raises(InputError, match="cannot be read"):
        parse("_hr.dat", tarred({"a": sample})[:2000])
    boast = tarfile.TarInfo("../x")
    boast.size = 2**40
    with pytest.raises(InputError, match="64 GiB"):
        parse("_hr.dat", gzip.compress(boast.tobuf(tarfile.GNU_FORMAT)))
    assert [path.name for path in Path().iterdir()] == ["sample"]


@given(st.integers(0, 1000), sizes, st.booleans(), st.booleans())
def test_wt_in_round_trips(seed, n_atoms, bohr, direct):
    rng, unit = np.random.default_rng(seed), 0.52917720859 if bohr else 1
    lattice, atoms = 4 * np.eye(3) + rng.random((3, 3)), rng.random((n_atoms, 3))

    def rows(values, label=""):
        return "".join(label + "{} {} {} ! a row\n".format(*row) for row in values)

    kind, listed = ("Direct", atoms) if direct else ("Cartesian", atoms @ lattice / unit)
    text = (
        f"&TB_FILE Hrfile='a b!.dat' /\n&system\n numoccupied= 3, E_FERMI=-1.5d0/\n"
        f"LATTICE\n{'Bohr' if bohr else 'Angstrom'}\n{rows(lattice / unit)}"
        f"ATOM_POSITIONS\n{n_atoms}\n{kind}\n{rows(listed, 'Bi ')}PROJECTORS\n{n_atoms}*3\n"
        f"WANNIER_CENTERS\n{kind}\n{rows(listed)}KPATH_BULK\n1\n"
    )
    wt = parse("wt.in", text.encode())
    assert (wt.hr_file, wt.num_occupied, wt.fermi_energy) == ("a b!.dat", 3, -1.5)
    assert wt.projectors == (3,) * n_atoms
    np.testing.assert_allclose([wt.atoms_cart, wt.centres], [atoms @ lattice] * 2)


@pytest.mark.parametrize("word", ["NaN", "Infinity", "************"])
def test_a_bad_number_is_refused_with_its_line(word):
    lines = original(".mmn").decode().splitlines()
    lines[40] = f" 0.1 {word}"
    with pytest.raises(InputError, match="line 41"):
        parse(".mmn", "\n".join(lines).encode())


@pytest.mark.parametrize("pack", [bytes, gzip.compress, lambda data: tarred({"x": data})])
@pytest.mark.parametrize(
    ("suffix", "header"),
    [
        (".mmn", "x\n9000 900000 12\n1 1 0 0 0\n"),
        (".amn", "x\n9000 900000 4000\n"),
        ("_hr.dat", "x\n4000\n2\n1 1\n"),
        ("_u.mat", "x\n900000 4000 4000\n0 0 0\n"),
        (".mmn", "x\n900000 1 1\n"),
    ],
)
def test_a_boastful_header_allocates_nothing(suffix, header, pack):
    tracemalloc.start()
    with pytest.raises(InputError, match="line"):
        parse(suffix, pack(header.encode()))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**22


def test_overlaps_are_streamed():
    """The work arrays have a fixed size, so a longer file takes no more memory."""
    peaks = []
    for n_kpts in (24, 72):
        overlaps = np.full((n_kpts, 6, 40, 40), 0.01 + 0j)
        shifts = np.broadcast_to(np.arange(6)[:, None] * (1, 0, 0), (n_kpts, 6, 3))
        write_mmn("x.mmn", np.zeros((n_kpts, 6), int), shifts, overlaps)
        tracemalloc.start()
        formats.read_mmn("x.mmn", gauge=np.ones((n_kpts, 40, 2), complex))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] - peaks[0] < overlaps.nbytes / 20
    assert peaks[1] < 2**24


def test_wrong_kinds_of_file_are_named():
    with pytest.raises(InputError, match=r"_hr\.dat"):
        parse("_tb.dat", original("_hr.dat"))
    with pytest.raises(InputError, match="binary"):
        parse(".mmn", original(".chk"))
    with pytest.raises(InputError, match="not a binary Wannier90 checkpoint"):
        parse(".chk", original(".mmn"))
    with pytest.raises(InputError, match="stopped before"):
        parse(".chk", original(".chk").replace(b"postwann", b"postdis "))


def test_checkpoint_records_may_be_split():
    data, split = original(".chk"), b""
    while data:
        (size,) = struct.unpack("<i", data[:4])
        body, data = data[4 : 4 + size], data[8 + size :]
        parts = [body[i : i + 1001] for i in range(0, max(1, size), 1001)]
        for i, part in enumerate(parts):
            signs = (1 if i == len(parts) - 1 else -1), (-1 if i else 1)
            split += (
                struct.pack("<i", signs[0] * len(part))
                + part
                + struct.pack("<i", signs[1] * len(part))
            )
    np.testing.assert_equal(content(parse(".chk", split)), content(parse(".chk", original(".chk"))))


@needs("w90chk2chk.x")
def test_the_text_checkpoint_equals_the_binary_one(example):
    subprocess.run(
        ["w90chk2chk.x", "-export", example("gaas", ".chk")], check=True, capture_output=True
    )
    binary = content(formats.read_chk("gaas.chk"))
    for name, value in content(formats.read_chk_fmt("gaas.chk.fmt")).items():
        np.testing.assert_allclose(value, binary[name], atol=1e-14)


def test_the_files_of_one_run_agree():
    tb, hr, r, chk, u = (
        parse(s, original(s)) for s in ("_tb.dat", "_hr.dat", "_r.dat", ".chk", "_u.mat")
    )
    np.testing.assert_allclose(hr.hamiltonian, tb.hamiltonian, atol=1e-6)
    np.testing.assert_allclose(r.position, tb.position, atol=1e-6)
    np.testing.assert_allclose(u.matrices, chk.u, atol=1e-9)
    np.testing.assert_allclose(
        parse("_centres.xyz", original("_centres.xyz")).centres, chk.centres, atol=1e-7
    )


def test_win_syntax():
    Path("x.win").write_text(
        "NUM_WANN : 4 # comment\nnum_bands\t6\nfermi_energy=1.d0 ! eV\nSpinors "
        "T\nuse_ws_distance .false.\n"
        "from_the_future = 3\nmp_grid = 1, 1, 2\nselect_projections 1 - 2, 4:5\n"
        "  Begin Unit_Cell_Cart\n Bohr\n2 0 0\n0,2,0\n0 0 4.d0\n END unit_cell_cart\n"
        "begin atoms_frac\nfe1 .5 0 0.25\nend atoms_frac\nbegin kpoints\n0 0 0 .5\n0 0 -.5 "
        ".5\nend kpoints\n"
    )
    win = formats.read_win("x.win")
    assert (win.num_wann, win.num_bands, win.fermi_energy, win.mp_grid) == (4, 6, 1.0, (1, 1, 2))
    assert (win.spinors, win.use_ws_distance, win.select_projections) == (True, False, (1, 2, 4, 5))
    np.testing.assert_allclose(win.atoms_cart, [[0.529177, 0, 0.529177]], atol=1e-6)
    np.testing.assert_array_equal(win.kpoints, [[0, 0, 0], [0, 0, -0.5]])


@pytest.mark.parametrize(
    ("text", "problem"),
    [
        ("num_wann = four", "line 1"),
        ("num_wann = 4\n\nnum_wann = 5", "line 3: num_wann is given twice"),
        ("begin kpoints\n0 0 0", "end kpoints"),
        ("! nothing", "no settings"),
        ("spinors = maybe", "true or false"),
        ("begin unit_cell_cart\n1 0 0\n0 1 0\nend unit_cell_cart", "three independent"),
    ],
)
def test_win_faults(text, problem):
    with pytest.raises(InputError, match=problem):
        parse(".win", text.encode())
