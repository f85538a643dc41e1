"""The cut geometry, and the identities that the stencils on it must keep."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mpi4py import MPI

import cutfem_vp as vp
from benchmarks.validation.problems import disc_past_a_node
from cutfem_vp.eb.projection.grid.cut_grid import CutGrid
from cutfem_vp.eb.projection.grid.stencils import cell_derivative
from cutfem_vp.eb.projection.operators.discretization import Operators
from cutfem_vp.eb.projection.operators.redistribution import Redistribution
from cutfem_vp.eb.projection.operators.wall_gradient import WallGradient

# Walls through nodes, a rounding error beside them, slivers, and anywhere at all.
SHIFTS = st.sampled_from([0.0, 1e-14, -1e-14, 1e-9, -1e-7, 1e-4]) | st.floats(-0.1, 0.1)


def grid_around(shape, n, stream=0.0, **body):
    dimension = shape.dimension
    velocity = (stream * np.array([1.0, -2.0, 0.5])[:dimension]).tolist()
    case = vp.Case(
        domain=vp.Domain(lower=[-1] * dimension, upper=[1] * dimension),
        fluid=vp.Newtonian(viscosity=1, density=1),
        bodies=[vp.Body(shape=shape, velocity=velocity, **body)],
        boundaries={"default": {"type": "velocity", "value": velocity}},
    )
    return CutGrid(case, case.region(), 1 / n, MPI.COMM_SELF)


@st.composite
def shapes(draw):
    dimension = draw(st.sampled_from([2, 3]))
    center = [draw(SHIFTS) for _ in range(dimension)]
    if draw(st.booleans()):
        return vp.Sphere(center=center, radius=0.5)
    box = vp.Box(lower=np.subtract(center, 0.5), upper=np.add(center, 0.5))
    return box.rotated(draw(st.sampled_from([0, 45]) | st.floats(0, 90)))


@pytest.mark.parametrize(
    ("dimension", "volume", "area"), [(2, np.pi / 4, np.pi), (3, np.pi / 6, np.pi)]
)
def test_volume_and_area_are_second_order(dimension, volume, area):
    center = [0.03, -0.02, 0.01][:dimension]
    errors = []
    for n in 8, 16:
        grid = grid_around(vp.Sphere(center=center, radius=0.5), n)
        solid = 2**dimension - grid.volume[grid.fluid].sum() / n**dimension
        errors.append([solid / volume - 1, grid.walls.area.sum() / n**dimension / area - 1])
    assert np.divide(*errors) == pytest.approx(4, rel=0.25)
    assert np.abs(errors[1]).max() < 0.01


def test_a_slanted_plane_is_cut_exactly():
    normal = np.array([np.cos(0.4), np.sin(0.4), 0.0])
    grid = grid_around(
        vp.Box(lower=(-9, -9, -9), upper=(0, 9, 9)).rotated(np.degrees(0.4), about=(0, 0, 0)), 4
    )
    cells = np.flatnonzero(grid.fluid)
    volumes = grid.volume[cells] / 4**3
    assert volumes.sum() == pytest.approx(4, abs=1e-6)
    assert volumes @ grid.fluid_centroids(cells)[:, 1] == pytest.approx(
        4 * np.tan(0.4) / 3, abs=1e-6
    )
    large = grid.walls.area > 1e-3
    assert grid.walls.normal[large] == pytest.approx(np.tile(normal, (large.sum(), 1)), abs=1e-5)
    assert grid.walls.points @ normal == pytest.approx(0, abs=1e-6)


@settings(max_examples=12)
@given(shapes())
def test_uniform_flow_has_no_divergence_and_convects_nothing(shape):
    grid = grid_around(shape, 6, stream=1.0)
    operators = Operators(grid, 1e-10)
    velocity = grid.cells.zeros(grid.dimension) + grid.case.bodies[0].translation[:, None]
    divergence, convection = grid.cells.zeros(), grid.cells.zeros(grid.dimension)
    operators.nodal.divergence(divergence, velocity)
    operators.convection(convection, velocity)
    assert np.abs(divergence).max() < 1e-12
    assert np.abs(convection).max() < 1e-11
    assert operators.cycles["mac_cycles"] == 0


@settings(max_examples=12)
@given(shapes())
def test_redistribution_conserves_and_is_bounded(shape):
    grid = grid_around(shape, 6)
    fluxes = np.random.default_rng(0).uniform(-1, 1, grid.cells.size) * grid.fluid
    divergence = fluxes.copy()
    Redistribution(grid)(divergence)
    assert (grid.volume * grid.fluid) @ divergence == pytest.approx(fluxes.sum(), abs=1e-12)
    assert np.abs(divergence).max() < 4


def test_the_sliver_problem_has_its_sliver():
    case = disc_past_a_node(1e-4)
    grid = CutGrid(case, case.region(), 1 / 16, MPI.COMM_SELF)
    assert grid.volume[grid.fluid].min() == pytest.approx(1e-8, rel=0.05)


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize("fluid_inside", [False, True])
def test_gradients_beside_the_wall_are_exact_for_quadratics(dimension, fluid_inside):
    center = np.array([0.03, -0.02, 0.01][:dimension])
    grid = grid_around(vp.Sphere(center=center, radius=0.6), 10, fluid_inside=fluid_inside)
    walls, gradient = grid.walls, WallGradient(grid)

    def quadratic(points):
        return np.sum((points - center) ** 2, axis=1)

    values = quadratic(grid.centers(np.arange(grid.cells.size)))
    values[grid.volume == 0] = np.nan
    slope = gradient.normal @ values - gradient.normal.sum(axis=1) * quadratic(walls.points)
    assert slope == pytest.approx(2 * np.sum((walls.points - center) * walls.normal, axis=1))

    derivative = cell_derivative(grid, 0, walls.cells)
    has_three_cells = np.abs(derivative).sum(axis=1).round(6) % 30 == 10
    assert has_three_cells.mean() > 0.9
    expected = 2 * (grid.centers(walls.cells) - center)[:, 0]
    assert (derivative @ values)[has_three_cells] == pytest.approx(expected[has_three_cells])
