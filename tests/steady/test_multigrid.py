"""The multigrid's parts: each way of applying an operator must agree with the others."""

from functools import reduce

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import cutfem_vp as vp
from cutfem_vp.eb.simd.kernels import thread_count
from cutfem_vp.eb.steady.bottom import DirectSolver
from cutfem_vp.eb.steady.coarsening import Coarsening, coarser_space
from cutfem_vp.eb.steady.equations import Equations
from cutfem_vp.eb.steady.kronecker import Kronecker
from cutfem_vp.eb.steady.operators import Cells, Operator
from cutfem_vp.eb.steady.planning import plan_space
from cutfem_vp.eb.steady.problem import Problem
from cutfem_vp.eb.steady.smoother import Smoother
from cutfem_vp.parallel import world
from tests.steady.helpers import bingham, disc, in_box

SINGLE = np.dtype(np.float32)
SOFT = {"bingham": 20, "regularization": 0.3}
CASES = {
    "2D": (in_box(disc()), 0.1),
    "2D, inertia": (in_box(disc(), fluid=bingham(density=30)), 0.1),
    "3D": (vp.cases.sphere(**SOFT), 0.07),
    "3D, inertia": (vp.cases.sphere(reynolds=30, **SOFT), 0.2),
}


def noise(space, seed, mask=True):
    field = space.zeros(SINGLE)
    field[space.owned] = np.random.default_rng(seed).normal(size=field[space.owned].shape)
    field *= mask
    return field


def product(operator, field):
    out = operator.space.zeros(SINGLE)
    operator.add_share(field, out)
    return out


def is_close(found, expected, tolerance=1e-5):
    return np.linalg.norm(found - expected) < tolerance * np.linalg.norm(expected)


def linearized(case, spacing):
    """At a random velocity, so that no two points have the same tangent."""
    problem = Problem(case, spacing)
    equations = Equations(problem, plan_space(problem, spacing, True, SINGLE, world()), SINGLE)
    state = equations.at_rest()
    state.field += noise(equations.space, 0, equations.free)
    residual = equations.residual(state, problem.law(0.0), problem.density)
    equations.momentum.update_matrices()
    return equations, residual


@pytest.fixture(scope="module", params=CASES)
def equations(request):
    return linearized(*CASES[request.param])[0]


@given(st.lists(st.tuples(st.integers(1, 40), st.integers(1, 40)), min_size=2, max_size=3))
def test_a_kronecker_product_is_scipys(shapes):
    random = np.random.default_rng(0)
    matrices = [sparse.coo_array(random.random(s) * (random.random(s) < 0.3)) for s in shapes]
    rows, columns = (tuple(reversed((*each, 1)[:3])) for each in zip(*shapes, strict=True))
    values, out = random.random(columns), np.ones(rows)
    Kronecker(matrices)(values, out)
    assert out.ravel() == pytest.approx(1 + reduce(sparse.kron, matrices[::-1]) @ values.ravel())


def test_averaging_on_to_the_same_grid_changes_nothing(equations):
    fine, field = equations.momentum.operator, noise(equations.space, 1)
    for _ in range(2):  # from the finest grid's form of tangent, and from a coarse grid's
        coarsening = Coarsening(fine, equations.space)
        coarsening.update()
        assert is_close(product(coarsening.operator, field), product(fine, field))
        fine = coarsening.operator


def test_cut_cells_are_handed_down_exactly(equations):
    whole = equations.momentum.operator
    fine = Operator(whole.space, Cells(whole.cells.blocks[:0], 0, whole.cells.cut), whole.tangent)
    fine.matrices[:] = whole.matrices
    space = coarser_space(fine.space, 5 * fine.space.finest)
    coarsening, field = Coarsening(fine, space), noise(space, 1)
    coarsening.update()
    image = product(fine, coarsening.prolong(field, fine.space.zeros(SINGLE)))
    galerkin = -coarsening.restrict_defect(image, space.zeros(SINGLE))
    assert is_close(product(coarsening.operator, field), galerkin)


def test_a_uniform_viscosity_is_handed_down_whole():
    """Both grids integrate a linear velocity's stress exactly."""
    equations, _ = linearized(in_box(fluid=vp.Newtonian(viscosity=1)), 0.03)
    fine = equations.momentum.operator
    space = coarser_space(fine.space, 5 * fine.space.finest)
    coarsening, field = Coarsening(fine, space), space.zeros(SINGLE)
    coarsening.update()
    field[0, 0, :, : space.extents[2]] = space.axes[1].greville[:, None]  # a shear rate of one
    dissipation = np.vdot(field, product(coarsening.operator, field).astype(float))
    assert dissipation == pytest.approx(equations.problem.upper.prod(), rel=1e-4)


@pytest.mark.parametrize(
    ("name", "spacing"), [("2D", 0.5), ("2D, inertia", 0.1), ("3D, inertia", 0.3)]
)
def test_the_direct_solver_inverts_the_operator(name, spacing):
    equations, _ = linearized(CASES[name][0], spacing)
    fine, field = equations.momentum.operator, noise(equations.space, 1, equations.free)
    coarsening = Coarsening(fine, equations.space)
    coarsening.update()
    solver = DirectSolver(coarsening.operator, equations.free)
    solver.update()
    solver.load[:] = load = equations.free * product(fine, field)
    assert is_close(equations.free * product(fine, solver.cycle()), load, 1e-4)


def test_smoothing_lowers_the_energy_of_any_error():
    equations, _ = linearized(*CASES["3D"])
    operator = equations.momentum.operator
    smoother = Smoother(operator, equations.free)
    smoother.update()
    smoother.load[:], smoother.field[:] = 0, noise(operator.space, 1, equations.free)
    energies = []
    for _ in range(12):  # enough for a mode beyond the estimated spectrum to take over
        energies.append(np.vdot(smoother.field, product(operator, smoother.field)))
        smoother.smooth()
    assert energies[1] < energies[0] / 10
    assert np.all(np.diff(energies) < 0)


@pytest.mark.parametrize("name", ["2D, inertia", "3D"])
def test_more_threads_than_cores_give_what_one_does(name):
    images = []
    for threads in 1, 7:
        token = thread_count.set(threads)
        try:
            equations, residual = linearized(*CASES[name])
            fine = equations.momentum.operator
            coarsening = Coarsening(fine, coarser_space(fine.space, 5 * fine.space.finest))
            coarsening.update()
            products = [product(each, noise(each.space, 1)) for each in (fine, coarsening.operator)]
            images.append([*products, fine.diagonal(), *vars(residual.vector).values()])
        finally:
            thread_count.reset(token)
    assert all(map(is_close, *images))
