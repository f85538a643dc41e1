"""The steady solver's building blocks, each against an independent answer."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import BSpline

import cutfem_vp as vp
from cutfem_vp.arrays import lattice
from cutfem_vp.eb.hierarchy.partition import partition
from cutfem_vp.eb.hierarchy.tree import Tree
from cutfem_vp.eb.steady.basis.grid import Grid
from cutfem_vp.eb.steady.basis.spaces import Space
from cutfem_vp.eb.steady.forms.term import Stage
from cutfem_vp.eb.steady.multigrid.coarsening import coarser_tree
from cutfem_vp.geometry.quadrature import cut_rule
from cutfem_vp.parallel import world
from tests.steady.helpers import bingham, disc, discretized, in_box

EDGES = np.array([0, 0.3, 0.5, 1.2, 1.3, 2.0, 2.4, 2.5, 2.8])


def space_on(tree, degree=2):
    return Space(Grid(tree, tree.leaves, world()), degree)


def random_tree(seed, periodic, levels=3):
    tree, random = Tree((EDGES, EDGES[:5]), periodic), np.random.default_rng(seed)
    for _ in range(levels):
        tree = tree.refined(random.choice(tree.leaves, 3))
    return tree


@pytest.mark.parametrize("ranks", [1, 2, 5])
def test_each_rank_has_its_share_of_each_group_of_leaves(ranks):
    tree = random_tree(0, (False, False))
    in_corner = tree.boxes(tree.leaves)[0].sum(axis=1) < 1
    owners = partition(tree, 1.0 + 9 * in_corner, ranks, in_corner)
    for members in in_corner, ~in_corner:
        assert np.ptp(np.bincount(owners[members], minlength=ranks)) <= 1


def by_scipy(space, field, points):
    """Values and slopes along x and y of the spline on each point's own tile."""
    grid, rows = space.grid, []
    for point, tile in zip(
        points, np.searchsorted(grid.keys, grid.tree.locate(points)), strict=True
    ):
        knots = grid.knots[grid.lines[tile]]
        if space.degree == 1:
            knots = knots[:, [2, 2, 4, 4]]
        x, y = (BSpline(each, np.eye(2 * space.degree), space.degree) for each in knots)
        square = field[0, space.tile_slots[tile]].reshape(2 * space.degree, -1)
        rows.append([y(point[1], j) @ square @ x(point[0], i) for i, j in [(0, 0), (1, 0), (0, 1)]])
    return np.array(rows)


def random_field(space):
    return space.constrain(np.random.default_rng(0).normal(size=(1, space.size)))


PERIODIC = st.tuples(st.booleans(), st.booleans())


@pytest.mark.parametrize("periodic", [False, True])
def test_splines_are_scipys(periodic):
    grid = space_on(Tree((EDGES, EDGES), (periodic,) * 2)).grid
    knots = np.pad(EDGES, 2, mode="edge")
    if periodic:
        knots = np.concatenate([EDGES[-3:-1] - 2.8, EDGES, EDGES[1:3] + 2.8])
    for tile in range(4):
        x = EDGES[2 * tile] + (EDGES[2 * tile + 2] - EDGES[2 * tile]) * grid.gauss_places[tile]
        expected = [
            BSpline(knots, np.eye(10), 2)(x, order)[:, 2 * tile :][:, :4] for order in (0, 1)
        ]
        assert grid.collocation[tile] == pytest.approx(np.array(expected), abs=1e-12)


@given(st.integers(0, 99), PERIODIC)
def test_hierarchical_splines_are_smooth_across_levels_and_seams(seed, periodic):
    space = space_on(tree := random_tree(seed, periodic))
    field, grid, box = random_field(space), space.grid, np.array([2.8, 1.3])
    for axis in 0, 1:
        edges = grid.lower + grid.widths * np.where(np.arange(2) == axis, 0, 0.3)
        edges, step = edges[(edges[:, axis] > 0) | periodic[axis]][::3], 1e-9 * np.eye(2)[axis]
        here, there = (by_scipy(space, field, (edges + each) % box) for each in (step, -step))
        assert here == pytest.approx(there, abs=1e-4)
    assert space.constrain(1.0 * space.is_unknown[None]) == pytest.approx(1)
    assert tree.boxes(tree.leaves)[1].prod(axis=1).sum() == pytest.approx(box.prod())


@given(st.integers(0, 99), PERIODIC, st.integers(0, 3), st.sampled_from([1, 2]))
def test_prolongation_keeps_the_function(seed, periodic, levels, degree):
    fine = space_on(random_tree(seed, periodic, levels), degree)
    coarse = space_on(coarser_tree(fine.grid.tree), degree)
    field, points = random_field(coarse), np.random.default_rng(seed).random((20, 2)) * [2.8, 1.3]
    expected = by_scipy(coarse, field, points)
    assert by_scipy(fine, fine.prolonged(coarse, field), points) == pytest.approx(expected)
    by_matrix = fine.constrain((fine.prolongation(coarse).even @ field[0])[None])
    assert by_scipy(fine, by_matrix, points) == pytest.approx(expected)


@given(st.integers(0, 99), PERIODIC)
def test_neighbours_differ_by_a_level_at_most(seed, periodic):
    grid = space_on(tree := random_tree(seed, periodic, 6)).grid
    for corner in lattice(*[np.array([-1e-6, 0.5, 1 + 1e-6])] * 2):
        beside = grid.lower + corner * grid.widths
        beside = np.where(periodic, beside % [2.8, 1.3], beside)
        levels = grid.levels[np.searchsorted(grid.keys, tree.locate(beside))]
        assert abs(levels - grid.levels).max() <= 1


def solid_moments(shape, cells, subdivisions):
    """The volume and the polar moment about the origin, by quadrature over (-1, 1)^d."""
    lower = lattice(*[np.linspace(-1, 1, cells + 1)[:-1]] * shape.dimension)
    widths = np.full_like(lower, 2 / cells)
    rule = cut_rule(lambda points: -shape.distance(points), lower, widths, subdivisions)
    assert (rule.weights > 0).all()
    return rule.weights.sum(), rule.weights @ np.sum(rule.points**2, axis=1)


@given(st.tuples(*[st.sampled_from([0, 1e-14, -1e-9, 0.0625]) | st.floats(-0.2, 0.2)] * 3))
def test_quadrature_of_a_ball(center):
    volume, moment = solid_moments(vp.Sphere(center=center, radius=0.5), 16, 1)
    assert volume == pytest.approx(np.pi / 6, rel=2e-5)
    assert moment == pytest.approx(np.pi / 6 * (0.15 + np.dot(center, center)), rel=5e-5)


@given(st.sampled_from([0, 45, 90, 1e-9]) | st.floats(0, 90), st.sampled_from([0, 1e-14, 0.04]))
def test_quadrature_of_a_square(angle, shift):
    square = vp.Box(lower=(-0.5, -0.5), upper=(0.5, 0.5), rotate=angle, translate=(shift, 0))
    smallest_box = (2 / 16 / 2**3) ** 2  # only those at the corners are not exact
    assert solid_moments(square, 16, 3) == pytest.approx(
        (1, 1 / 6 + shift**2), abs=smallest_box / 2
    )


@pytest.mark.parametrize("gap", [-0.2, 0, 0.01, 0.7])
def test_a_rigid_flow_meets_the_constraint_exactly(gap):
    """However coarse the grid, and whatever the quadrature makes of corners and contacts."""
    motion = {"velocity": (0.3, 1), "angular_velocity": 2, "pivot": (0, 0)}
    square = {"shape": "box", "lower": (2 + gap, 2.6), "upper": (2.9 + gap, 3.3)}
    faces = {"default": {"value": ("0.3 - 2*y", "1 + 2*x")}}
    case = in_box(disc((1.5, 3), **motion), square | motion, fluid=bingham(0), boundaries=faces)
    equations = discretized(case, 0.3, levels=2)
    problem, state = equations.problem, equations.at_rest()
    state.field[:] = case.walls[0].velocity(problem.physical(equations.space.points())).T
    state.field /= problem.scales.speed
    residual = equations.linearize(state, Stage())
    assert abs(residual.vector.pressure).max() < 1e-12


@pytest.mark.parametrize("gap", [0.004, 0.03])
def test_a_closed_body_has_no_net_flux_however_near_another(gap):
    square = {"shape": "box", "lower": (2 + gap, 2.6), "upper": (2.9 + gap, 3.3)}
    equations = discretized(in_box(disc((1.5, 3)), square), 0.3, levels=1)
    loads = equations.pressure_loads(np.ones((1, equations.nodes.size)))
    assert abs(loads).max() < 1e-9
