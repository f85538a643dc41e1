"""The identities that the operators must keep across levels, on trees of any shape."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mpi4py import MPI

import cutfem_vp as vp
from cutfem_vp.eb.hierarchy.keys import children
from cutfem_vp.eb.projection.adapt.moving import Departure
from cutfem_vp.eb.projection.grid.bricks import Bricks, root_tree
from cutfem_vp.eb.projection.grid.cut_grid import CutGrid
from cutfem_vp.eb.projection.operators.discretization import Operators
from cutfem_vp.eb.projection.stepping.initial import state_at_rest

COUNTS = st.lists(st.integers(2, 19), min_size=2, max_size=2) | st.lists(
    st.integers(2, 9), min_size=3, max_size=3
)
SEEDS = st.integers(0, 1000)


def on_random_levels(counts, seed, periodic=(), **boundaries):
    case = vp.Case(
        domain=vp.Domain(
            lower=[0] * len(counts), upper=np.multiply(counts, 0.1), periodic=periodic
        ),
        fluid=vp.Newtonian(viscosity=1, density=1),
        initial=vp.Initial(density="1 + x"),
        boundaries=boundaries,
        time=vp.Time(end=1),
    )
    tree, random = (
        root_tree(np.array(counts), 8, case.region().periodic),
        np.random.default_rng(seed),
    )
    tree = tree.refined(random.choice(children(tree.leaves, len(counts)).ravel(), 1))
    bricks = Bricks(tree, 2, MPI.COMM_SELF)
    return Operators(CutGrid(case, case.region(), 0.025, MPI.COMM_SELF, bricks), 1e-10)


def noise(poisson, seed):
    return np.random.default_rng(seed).uniform(1, 2, poisson.lattice.size) * poisson.active


def product(poisson, x):
    poisson.apply(out := poisson.lattice.zeros(), x.copy())
    return out


@settings(max_examples=6)
@given(COUNTS, SEEDS)
def test_linear_fields_cross_levels_exactly(counts, seed):
    operators = on_random_levels(counts, seed)
    grid, slope = operators.grid, np.array([1.0, -2.0, 3.0])[: len(counts)]
    cells, entries = grid.cells, np.arange(grid.cells.size)
    assert grid.volume[grid.fluid].sum() == 4 ** len(counts) * np.prod(counts)

    exact = grid.centers(entries) @ slope
    cells.fill(values := np.where(cells.owned, exact, np.nan), 2)
    read = cells.beside(cells.owned, diagonally=True) & grid.inside() | cells.uncovered
    assert np.abs(values - exact)[read].max() < 1e-12

    pressure = np.where(operators.nodal.lattice.owned, grid.point_in(entries, 0.0) @ slope, 0)
    operators.projection.use_pressure(pressure)
    assert np.abs(operators.projection.pressure_gradient[:, grid.fluid].T - slope).max() < 1e-11


@settings(max_examples=6)
@given(COUNTS, SEEDS, st.sampled_from([(), ("x",), ("x", "y")]))
def test_fluxes_match_and_the_nodal_laplacian_is_symmetric(counts, seed, periodic):
    operators = on_random_levels(counts, seed, periodic)
    for poisson in operators.convection.poisson, operators.projection.poisson:
        assert poisson.null_space.count == 1
        image = product(poisson, noise(poisson, 0))
        assert abs(image.sum()) < 1e-13 * np.abs(image).sum()
        assert not image[~poisson.active].any()
    other = noise(poisson, 1)
    assert image @ other == pytest.approx(product(poisson, other) @ noise(poisson, 0), rel=1e-9)


@settings(max_examples=6)
@given(COUNTS, SEEDS, st.sampled_from(["x_lower", "y_upper", "default"]))
def test_multigrid_gains_a_digit_in_under_two_cycles(counts, seed, outlet):
    operators = on_random_levels(counts, seed, **{outlet: "outflow"})
    for poisson in operators.convection.poisson, operators.projection.poisson:
        assert poisson.null_space.count == 0
        sources = product(poisson, exact := noise(poisson, 0))
        poisson.solve(x := poisson.lattice.zeros(), sources, 1e-10 * np.linalg.norm(sources))
        assert np.abs(x - exact)[poisson.active].max() < 1e-6
        assert poisson.cycle.cycles < 20


@settings(max_examples=6)
@given(COUNTS, SEEDS)
def test_a_regrid_keeps_mass_momentum_and_the_range_of_density(counts, seed):
    def totals(operators, state):
        mass = operators.grid.volume * operators.grid.fluid * state.density
        return [mass.sum(), *state.velocity @ mass]

    before, after = (on_random_levels(counts, seed + k, ("x",)) for k in (0, 1))
    state, random = state_at_rest(before), np.random.default_rng(0)
    state.velocity[:] = random.random(state.velocity.shape)
    state.density[:] = random.choice([1, 1000], len(state.density))
    expected = totals(before, state)
    moved = Departure(before, state).arrive(after)
    assert totals(after, moved) == pytest.approx(expected, rel=1e-13)
    assert (
        1 <= moved.density[after.grid.fluid].min() < moved.density[after.grid.fluid].max() <= 1000
    )
