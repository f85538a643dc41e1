"""The search for a grid that fits in memory."""

import re

import pytest

import cutfem_vp as vp
from cutfem_vp.memory import HEADROOM, check_memory, finest_that_fits


def cube(spacing):
    return 1000 / spacing**3


def test_the_finest_grid_that_fits_is_found():
    assert 0.01 <= finest_that_fits(cube, 1e-7, 1e9) <= 0.0102
    assert finest_that_fits(cube, 0.5, 1e9) == 0.5


@pytest.mark.parametrize("length", [1e-3, 1, 70])
def test_the_advised_n_fits_and_wastes_little(length):
    with pytest.raises(vp.InputError, match="would fit") as refusal:
        check_memory(cube, 1e-5, length, 1e9)
    n = float(re.search(r"n = (\S+)", str(refusal.value))[1])
    assert 0.5e9 < cube(length / n) <= HEADROOM * 1e9


def test_no_grid_is_advised_if_none_fits():
    with pytest.raises(vp.InputError, match="more machines"):
        check_memory(lambda spacing: 2e9 + cube(spacing), 0.1, 1, 1e9)
