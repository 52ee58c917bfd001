from pathlib import Path

import models
import numpy as np
import pytest
from support import TB_FILES, edit
from wannier import set_keywords

from w90conn import InputError, UndefinedError, compute_theta, describe


@pytest.fixture
def gaas(example):
    return example("gaas", *TB_FILES)


def test_options_decide_and_the_files_must_agree(gaas):
    def chosen(**options):
        result = describe(gaas, **options)
        return result.n_occupied, result.occupied_from, bool(result.warnings)

    assert chosen() == (4, "the electron count of the atoms and projections", False)
    set_keywords(gaas, fermi_energy=5.4)
    assert chosen() == (4, "fermi_energy = 5.4 eV", False)
    set_keywords(gaas, fermi_energy=-3)
    with pytest.raises(InputError, match=r"1 band \(from fermi_energy = -3 eV\); or 4 bands"):
        compute_theta(gaas)
    assert chosen(fermi=5.5) == (4, "--fermi = 5.5 eV", False)
    assert chosen(fermi=5.5, occupied=8) == (8, "--occupied", False)


def test_without_a_frozen_window_the_electrons_decide_and_never_the_largest_gap(gaas):
    set_keywords(gaas, dis_froz_max=None)
    result = describe(gaas)
    assert (result.n_occupied, "electron count" in result.occupied_from) == (4, True)
    Path("gaas.win").unlink()
    with pytest.raises(InputError, match=r"above band 1 .* above band 4 .*--occupied"):
        compute_theta(gaas)


def test_num_valence_bands(gaas):
    set_keywords(gaas, num_valence_bands=4, scissors_shift=0.5)
    result = describe(gaas)
    assert (result.n_occupied, result.occupied_from, result.warnings) == (
        4,
        "num_valence_bands",
        (),
    )
    set_keywords(gaas, num_valence_bands=1)
    with pytest.raises(InputError, match=r"1 band \(from num_valence_bands\); or 4 bands"):
        compute_theta(gaas)


def test_a_valence_only_run_is_full(example):
    seed = example("gaas_val", *TB_FILES)
    assert describe(seed).n_occupied == 4
    edit("gaas_val.win", r"(?s)begin projections.*end projections", "")
    assert describe(seed).n_occupied == 4
    Path("gaas_val.win").unlink()
    with pytest.raises(InputError, match="cannot tell which of the 4 bands"):
        compute_theta(seed)


def test_a_metal_with_a_deep_gap_gets_no_number(case):
    with pytest.raises(InputError, match="cannot tell"):
        compute_theta(case("metal_deep_gap"))


@pytest.mark.parametrize("frozen", [None, 0.5])
def test_the_electrons_overrule_a_deep_gap_at_zero_energy(example, frozen):
    """As in lead: one s band lies apart, and the p bands are partly filled."""
    seed = example("gaas_val", *TB_FILES)
    edit("gaas_val.win", r"(?s)(begin projections).*(end projections)", r"\1\nPb:sp3\n\2")
    edit("gaas_val.win", r"^Ga .*\nAs", "Pb")
    set_keywords(seed, dis_froz_max=frozen)
    with pytest.raises(InputError, match="fill 2 bands, and no gap lies there"):
        compute_theta(seed)


def test_a_fermi_level_above_all_bands(gaas, example):
    with pytest.raises(InputError, match=r"above all 8 bands.*disentangled"):
        compute_theta(gaas, fermi=50)
    valence = example("gaas_val", *TB_FILES)
    assert describe(valence, fermi=5.5).warnings == ()
    edit("gaas_val.win", r"(?s)begin atoms.*end atoms\w*", "")  # so that no electrons are counted
    assert "all are taken as occupied" in describe(valence, fermi=50).warnings[0]


def test_a_fermi_level_on_a_band_edge_is_accepted(gaas):
    result = describe(gaas, fermi=5.05)
    assert (result.n_occupied, result.warnings) == (4, ())


def test_a_fermi_level_in_the_bands_is_refused(gaas):
    with pytest.raises(UndefinedError, match=r"lies in no gap .*above band 4"):
        compute_theta(gaas, fermi=1.0)
    with pytest.raises(InputError, match="as in a metal"):
        compute_theta(gaas, fermi=4.0)
    with pytest.raises(InputError, match="below all bands"):
        compute_theta(gaas, fermi=-50)
    with pytest.raises(InputError, match="only 8"):
        compute_theta(gaas, occupied=9)


def test_a_semimetal_is_not_mistaken_for_the_gap_below_it():
    node = models.boost(models.dirac(0, np.ones(3), np.ones(3)), np.array([0.21, 0.66, 0.9]))
    with pytest.raises(UndefinedError, match="closes"):
        compute_theta(node)
    deep = models.direct_sum(node, models.from_terms([(np.zeros(3, int), -20 * np.eye(1))]))
    with pytest.raises(InputError, match="bands touch above band 3"):
        compute_theta(deep)
    with pytest.raises(UndefinedError, match="closes"):
        compute_theta(deep, fermi=0.0)
