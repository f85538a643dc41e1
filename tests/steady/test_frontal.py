"""The multifrontal factors and their order, against dense algebra."""

import numpy as np
import pytest
from scipy import sparse

from cutfem_vp.eb.steady.linear.dissection import dissect
from cutfem_vp.eb.steady.linear.frontal import FrontalFactors, Pattern


def lattice(columns, rows, kinds, is_ring=False):
    """[tile, its unknowns] with some kinds of unknown at each corner, and the tiles' boxes."""
    x, y = np.mgrid[:columns, :rows].reshape(2, -1)
    ends = (x[:, None] + [0, 1, 0, 1]) % (columns + 1 - is_ring)
    nodes = ends * (rows + 1) + y[:, None] + [0, 0, 1, 1]
    unknowns = (kinds * nodes[..., None] + np.arange(kinds)).reshape(len(x), -1)
    return unknowns, np.array([[x, y], [x + 1, y + 1]])


def picking(unknowns):
    """[row of a tile's matrix, unknown]."""
    return sparse.csr_array((np.ones(unknowns.size), (np.arange(unknowns.size), unknowns.ravel())))


def touching(unknowns):
    tiles = np.arange(len(unknowns)).repeat(unknowns.shape[1])
    return sparse.csr_array((np.ones(unknowns.size), (tiles, unknowns.ravel())))


@pytest.mark.parametrize("sides", [1, 2])
@pytest.mark.parametrize("shape", [(1, 1, False), (13, 9, False), (40, 2, False), (11, 11, True)])
def test_a_saddle_point_is_solved_as_a_dense_one_is(sides, shape):
    """Every third unknown is a pressure, with a zero diagonal. Two ranks share the tiles."""
    unknowns, boxes = lattice(*shape[:2], 3, shape[2])
    random, is_pressure = np.random.default_rng(5), np.arange(unknowns.max() + 1) % 3 == 2
    noise = random.normal(size=(len(unknowns), 12, 12))
    matrices = noise @ noise.mT + (sides - 1) * (noise - noise.mT)
    matrices[:, 2::3, 2::3] = 0
    picks = sparse.diags_array(random.uniform(0.5, 2, unknowns.size)) @ picking(unknowns)
    shifts = np.where(is_pressure, -1e-9, 1e-9)
    dense = (picks.T @ sparse.block_diag([*map(sparse.coo_array, matrices)]) @ picks).toarray()
    dense += np.diag(shifts)

    terms = []
    for tiles in np.array_split(np.arange(len(unknowns)), 2):
        own = picks[(12 * tiles[:, None] + np.arange(12)).ravel()]
        columns = np.arange(12 * len(tiles), dtype=np.int32).reshape(-1, 12).repeat(12, axis=0)
        terms.append(Pattern(own, np.full(12 * len(tiles), 12), columns.ravel(), own))
    factors = FrontalFactors(terms, *dissect(touching(unknowns), boxes, is_pressure), sides)
    entries = np.stack([matrices.ravel(), matrices.mT.ravel()][:sides])
    factors.factorize(random.normal(size=entries.shape), shifts)  # it leaves no trace
    pivots, load = factors.factorize(entries, shifts), random.normal(size=len(shifts))

    assert np.log(abs(pivots)).sum() == pytest.approx(np.linalg.slogdet(dense)[1])
    assert factors.solve(load, False) == pytest.approx(np.linalg.solve(dense, load), abs=1e-9)
    assert factors.solve(load, True) == pytest.approx(np.linalg.solve(dense.T, load), abs=1e-9)


def test_the_fill_is_near_georges():
    """On n by n nodes it is 31/4 n^2 log2(n), without dense leaves. A band would have n^3."""
    unknowns, boxes = lattice(127, 127, 1)
    order, fronts = dissect(touching(unknowns), boxes, np.zeros(128**2, bool))
    sizes, pivots = np.diff(fronts.starts), fronts.pivots
    assert np.array_equal(np.sort(order), np.arange(128**2))
    assert np.sum(pivots * (sizes - (pivots - 1) / 2)) < 1.2 * 31 / 4 * 128**2 * 7
    assert pivots[-1] == 128


def test_an_unknown_that_touches_no_tile_is_a_pivot_too():
    unknowns, boxes = lattice(15, 15, 1)
    touches = sparse.hstack([touching(unknowns), sparse.csr_array((len(unknowns), 1))], "csr")
    _, fronts = dissect(touches, boxes, np.zeros(257, bool))
    pivots = [
        fronts.unknowns[s : s + n] for s, n in zip(fronts.starts, fronts.pivots, strict=False)
    ]
    assert np.array_equal(np.concatenate(pivots), np.arange(257))
