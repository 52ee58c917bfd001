import models
import numpy as np
import pytest
from support import TB_FILES, set_keywords

from w90conn import InputError, UndefinedError, compute_theta, describe


@pytest.fixture
def gaas(example):
    return example("gaas", *TB_FILES)


def test_the_order_of_evidence(gaas):
    def chosen(**options):
        result = describe(gaas, **options)
        return result.n_occupied, result.occupied_from, bool(result.warnings)

    assert chosen() == (4, "the highest gap below dis_froz_max = 7.5 eV", True)
    set_keywords(gaas, fermi_energy=-3)
    assert chosen() == (1, "fermi_energy = -3 eV", False)
    assert chosen(fermi=5.5) == (4, "--fermi = 5.5 eV", False)
    assert chosen(fermi=5.5, occupied=8) == (8, "--occupied", False)


def test_the_largest_gap_is_never_taken(gaas):
    set_keywords(gaas, dis_froz_max=None)
    with pytest.raises(InputError, match=r"above band 1 .* above band 4 .*--occupied"):
        compute_theta(gaas)


def test_a_fermi_level_on_a_band_edge_is_accepted_with_a_warning(gaas):
    result = describe(gaas, fermi=5.05)
    assert result.n_occupied == 4
    assert "inside a band" in result.warnings[0]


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
