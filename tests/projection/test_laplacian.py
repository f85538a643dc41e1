"""The lattice Laplacian against its formula, and the dealing out of cells."""

from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mpi4py import MPI

from cutfem_vp.eb.decomposition import Decomposition
from cutfem_vp.eb.projection.grid.lattice import Lattice
from cutfem_vp.eb.projection.linear.laplacian import Laplacian


@given(st.lists(st.integers(2, 40), min_size=2, max_size=3), st.sampled_from([0, 0.002, 1]))
def test_rows_share_coefficients_only_where_they_are_the_same(cells, share_changed):
    lattice = Lattice.padded(Decomposition.balanced(cells, [False] * 3, MPI.COMM_SELF), 2)
    random, shape = np.random.default_rng(0), (1 + len(cells), lattice.size)
    coefficients = 1 + random.random(shape) * (random.random(shape) < share_changed)
    diagonal, edges, x = coefficients[0], coefficients[1:], random.random(lattice.size)
    expected = diagonal * x
    for below, stride in zip(edges, lattice.strides, strict=True):
        expected += below * (x - np.roll(x, stride))
        expected += np.roll(below, -stride) * (x - np.roll(x, -stride))
    out = np.full(lattice.size, np.nan)
    Laplacian(lattice, edges, diagonal).refresh().apply(out, x, lattice.owned)
    assert np.abs(out - expected * lattice.owned).max() < 1e-13


@pytest.mark.parametrize(("cells", "cuts"), [(24, [0, 8, 16, 24]), (14, [0, 5, 9, 14])])
def test_ranks_get_even_blocks(cells, cuts):
    layout = Decomposition.balanced((4, cells), (False, False), SimpleNamespace(size=3, rank=0))
    assert layout.cuts[1].tolist() == cuts
