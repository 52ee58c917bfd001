"""Whatever the real Wannier90 accepts in a .win file, we accept, with the same meaning."""

import subprocess
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import needs
from wannier import wannier90

from w90conn.formats import read_nnkp, read_win, read_wout

SEPARATORS = [" = ", "=", ":", " : ", " ", "\t"]
TAILS = ["", "", " (from scf)", " 17.0", ", 3", " ;", " ! note", "# note", " eV", " /"]
TRUE, FALSE = ["T", ".true.", "true ;", "True", "t", "yes it is"], ["F", ".false.", "false", "off"]
MARKERS = ["{} {}", "{}_{}", "{}  {}", "{}{}", "{} : {}", "{} {} now"]


def spelled(rng):
    """A .win file for one run, in spellings of which Wannier90 takes most."""

    def pick(options):
        return options[rng.integers(len(options))]

    def case(text):
        return pick([str.lower, str.upper, str.title])(text)

    def real(x):
        return pick([f"{x}", f"{x:.6e}", f"{x:.6e}".replace("e", "d"), f"{x:+}", f"{10 * x}-1"])

    def row(values):
        return pick([" ", ", ", ",", "\t"]).join(map(real, values)) + pick(TAILS[:5])

    def keyword(name, value, tails=TAILS):
        return pick(["", "  "]) + case(name) + pick(SEPARATORS) + value + pick(tails)

    def block(name, lines):
        marks = [case(pick(MARKERS).format(word, name)) for word in ("begin", "end")]
        return "\n".join([marks[0], *lines, marks[1]])

    def unit():
        return pick([[], ["ang"], ["Bohr"], ["Angstrom"], ["units: bohr"], ["[ang]"], ["in bohrs"]])

    atoms = [f"{pick(['Si', 'si', 'Si1'])} {row([0.25, 0.5, 0.125])}"]
    parts = [
        keyword("num_wann", "2"),
        keyword("num_bands", pick(["4", "+4", "1*4"])),
        keyword("mp_grid", pick(["2 2 1", "2*2 1", "2,2,1", "2*2,1"])),
        keyword("fermi_energy", real(0.5)),
        keyword("dis_win_max", real(20.0)),
        keyword("spinors", pick(TRUE + FALSE), ["", " ;"]),
        keyword("guiding_centres", pick(TRUE + FALSE), ["", " (not used)"]),
        block(
            "unit_cell_cart",
            [*unit(), pick(["3 2*0", "3.0, 0, 0"]), row([0, 3.5, 0]), row([0, 0, 9.0])],
        ),
        block("atoms_frac", atoms) if rng.random() < 0.5 else block("atoms_cart", unit() + atoms),
        block("kpoints", [row([a, b, 0]) for a in (0, 0.5) for b in (0, 0.5)]),
        block("projections", ["random"]),
    ]
    return "\n".join(
        parts[i] + pick(["", "\n", "\n! comment"]) for i in rng.permutation(len(parts))
    )


@needs("wannier90.x")
def test_generated_spellings():
    accepted = 0
    for seed in range(60):
        Path("x.win").write_text(spelled(np.random.default_rng(seed)) + "\n")
        Path("x.werr").unlink(missing_ok=True)
        try:
            wannier90("x", "-pp")
        except (ChildProcessError, subprocess.CalledProcessError):
            continue
        accepted += 1
        win, nnkp, log = read_win("x.win"), read_nnkp("x.nnkp"), Path("x.wout").read_text()
        np.testing.assert_allclose(win.lattice, nnkp.lattice, atol=1e-6)
        np.testing.assert_allclose(win.kpoints, nnkp.kpoints, atol=1e-8)
        np.testing.assert_allclose(win.atoms_cart, read_wout("x.wout").atoms_cart, atol=1e-4)
        assert win.spinors == ("spinor_projections" in Path("x.nnkp").read_text())
        guided = log.split("Use guiding centre to control phases")[1].split()[1]
        assert win.guiding_centres == (guided == "T")
        assert (win.num_wann, win.num_bands, win.mp_grid) == (2, 4, (2, 2, 1))
        assert (win.fermi_energy, win.dis_win_max) == pytest.approx((0.5, 20))
    assert accepted > 30


@settings(max_examples=100)
@given(
    st.lists(
        st.sampled_from(
            [
                "begin slwf_centres",
                "end slwf_centres",
                "end nothing",
                "num_iter = many",
                "num_iter = 3",
                "1 2 3",
                "begin kpoint_path\nG 0 0 X\nend kpoint_path",
                "begin projections\n???\nend projections",
                "begin dis_spheres\nbohr\nend dis_spheres",
                "$%&",
            ]
        )
    )
)
def test_what_is_not_used_never_stops_a_run(lines):
    Path("x.win").write_text("\n".join([*lines, "num_wann = 3", *lines]))
    assert read_win("x.win").num_wann == 3
