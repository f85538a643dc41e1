"""The multigrid's parts: each way of applying an operator must agree with the others."""

import numpy as np
import pytest

import cutfem_vp as vp
from cutfem_vp.eb.simd.kernels import thread_count
from cutfem_vp.eb.steady.forms.momentum import Momentum
from cutfem_vp.eb.steady.forms.term import Stage
from cutfem_vp.eb.steady.multigrid.bottom import DirectSolver
from cutfem_vp.eb.steady.multigrid.coarsening import Coarsening, coarser_tree
from cutfem_vp.eb.steady.multigrid.cycle import multigrid
from cutfem_vp.eb.steady.multigrid.smoother import Smoother
from cutfem_vp.eb.steady.operator.stiffness import Operator
from cutfem_vp.eb.steady.operator.tangent import has_inertia
from tests.steady.helpers import bingham, disc, discretized, in_box, tube

SOFT = {"bingham": 20, "regularization": 0.3}
SWIRL = vp.Case(
    domain={"lower": (-1, -1, -1), "upper": (1, 1, 1)},
    fluid=bingham(density=30),
    bodies=[tube(), disc((0, 0, 0), 0.4, angular_velocity=1)],
)
CASES = {
    "2D": (in_box(disc()), 0.1, 0),
    "2D, inertia": (in_box(disc(), fluid=bingham(density=30)), 0.1, 2),
    "axisymmetric, inertia": (SWIRL, 0.1, 2),
    "3D": (vp.cases.sphere(**SOFT), 0.12, 1),
    "3D, inertia": (vp.cases.sphere(reynolds=30, **SOFT), 0.2, 0),
}


def noise(operator, seed, mask=True):
    field = operator.zeros()
    field[:] = (
        np.random.default_rng(seed).normal(size=field.shape) * mask * operator.space.is_unknown
    )
    return field


def product(operator, field):
    out = operator.zeros()
    operator.add_condensed(field.copy(), out)
    return out


def is_close(found, expected, tolerance=1e-5):
    return np.linalg.norm(found - expected) < tolerance * np.linalg.norm(expected)


def coarsened(fine, cells, tree=None):
    """With the coarse cells' matrices."""
    coarsening = Coarsening(fine, tree or coarser_tree(fine.space.grid.tree))
    return coarsening, list(coarsening.operator.cut_matrix.summing(coarsening.update(cells)))


def linearized(*grid):
    """At a random velocity, so that no two points have the same tangent."""
    equations = discretized(*grid)
    problem, state = equations.problem, equations.at_rest()
    state.field += noise(equations.momentum.operator, 0, equations.jacobian.free)
    equations.complete(state)
    for predicts in False, True:
        residual = equations.linearize(state, Stage(0.0, problem.reynolds, predicts))
    equations.momentum.operator.cut_matrix.fill(equations.momentum.cell_matrices())
    return equations, residual


@pytest.fixture(scope="module", params=CASES)
def momentum(request):
    return linearized(*CASES[request.param])[0].momentum


def test_the_diagonal_that_is_integrated_alone_is_that_of_the_matrices(momentum):
    """The smoother's is raised where convection outweighs it."""
    own, smoothers = momentum.local_diagonal(), momentum.operator.local_diagonal()
    is_raised = smoothers > own + 1e-4 * abs(own)
    assert is_close(own[~is_raised], smoothers[~is_raised])
    assert is_raised.mean() <= 0.1 * has_inertia(momentum.tangent)


def test_averaging_on_to_the_same_grid_changes_nothing(momentum):
    operator, cells = momentum.operator, momentum.cell_matrices()
    field = noise(operator, 1)
    for _ in range(2):  # from the finest grid's form of tangent, and from a coarse grid's
        same, cells = coarsened(operator, cells, operator.space.grid.tree)
        assert is_close(product(same.operator, field), product(operator, field))
        operator = same.operator


def test_cut_cells_are_restricted_exactly(momentum):
    operator = momentum.operator
    none = operator.tangent._replace(
        viscous=operator.tangent.viscous[:0], walls=operator.tangent.walls[:0]
    )
    fine = Operator(operator.space, operator.components, operator.whole[:0], operator.cut, none)
    coarsening, _ = coarsened(fine, fine.cut_matrix.summing(momentum.cell_matrices()))
    field, prolonged, galerkin = (
        noise(coarsening.operator, 1),
        fine.zeros(),
        coarsening.operator.zeros(),
    )
    coarsening.prolongation.multiply(field, prolonged)
    coarsening.restriction.multiply(product(fine, prolonged), galerkin)
    assert is_close(product(coarsening.operator, field), galerkin)


@pytest.mark.parametrize("levels", [0, 3])
def test_a_uniform_viscosity_is_restricted_whole(levels):
    """Both grids integrate a linear velocity's stress exactly."""
    equations, _ = linearized(in_box(fluid=vp.Newtonian(viscosity=1)), 0.1, levels)
    coarse = coarsened(equations.momentum.operator, [])[0].operator
    field = coarse.zeros()
    field[0] = coarse.space.points()[:, 1]  # a shear rate of one
    dissipation = np.vdot(field, product(coarse, field).astype(float))
    assert dissipation == pytest.approx(equations.problem.upper.prod(), rel=1e-4)


@pytest.mark.parametrize(
    ("name", "spacing", "levels"),
    [
        ("2D", 0.5, 0),
        ("2D, inertia", 0.1, 2),
        ("axisymmetric, inertia", 0.3, 1),
        ("3D, inertia", 0.4, 0),
    ],
)
def test_the_direct_solver_inverts_the_operator(name, spacing, levels):
    equations, _ = linearized(CASES[name][0], spacing, levels)
    fine, free = equations.momentum.operator, equations.jacobian.free
    solver = DirectSolver(fine, free)
    solver.update(equations.momentum.cell_matrices())
    solver.load[:] = load = free * product(fine, noise(fine, 1, free))
    assert is_close(free * product(fine, solver.cycle()), load, 1e-4)


def test_smoothing_lowers_the_energy_of_any_error():
    equations, _ = linearized(*CASES["3D"])
    operator, free = equations.momentum.operator, equations.jacobian.free
    smoother = Smoother(operator, free, equations.cutting.stiff_cells())
    smoother.update()
    smoother.load[:], smoother.field[:] = 0, noise(operator, 1, free)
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
            coarse = coarsened(fine, equations.momentum.cell_matrices())[0].operator
            products = [product(each, noise(each, 1)) for each in (fine, coarse)]
            images.append(
                [*products, fine.local_diagonal(), *list(vars(residual.vector).values())[:3]]
            )
        finally:
            thread_count.reset(token)
    assert all(map(is_close, *images))


def test_fluid_with_inertia_is_fed_through_an_opening_in_few_iterations():
    """The pressure drop is from dolfinx, at n = 12."""
    case = vp.Case(
        domain={"lower": (-0.55, -0.55, 0), "upper": (0.55, 0.55, 16), "mirror": ("x", "y")},
        fluid=vp.Newtonian(viscosity=1, density=400),
        bodies=[tube(0.5)],
        boundaries={"z_lower": {"type": "flow-rate", "value": "t"}, "z_upper": "outflow"},
        time={"end": 1, "step": 0.5},
    )
    result = vp.solve(case, "transient", n=3, axisymmetric=False)
    assert result.pressure_drop == pytest.approx(10153, rel=5e-3)
    assert result.statistics["krylov_steps"] < 250


def test_a_fast_mud_starts_up_a_pipe_in_few_iterations():
    """The first step's load is mostly the mud's weight."""
    mud = vp.Bingham(viscosity=1, yield_stress=20, regularization=0.04, density=300)
    case = vp.Case(
        domain={"lower": (-0.55, -0.55, 0), "upper": (0.55, 0.55, 5), "mirror": ("x", "y")},
        fluid=mud.replace(gravity=(0, 0, -24)),
        bodies=[tube(0.5)],
        boundaries={"z_lower": {"type": "flow-rate", "value": 0.8}, "z_upper": "outflow"},
        time={"end": 0.08, "step": 0.08},
    )
    cycled, direct = (vp.solve(case, "transient", n=6, axisymmetric=way) for way in (False, True))
    assert cycled.pressure_drop == pytest.approx(direct.pressure_drop, rel=5e-3)
    assert cycled.statistics["krylov_steps"] < 10 * cycled.statistics["newton_steps"]


def test_a_cycle_is_transposed_with_its_tangent():
    equations, _ = linearized(*CASES["axisymmetric, inertia"], np.float64)
    momentum, free = equations.momentum, equations.jacobian.free
    marks = free, equations.dirichlet.held, equations.cutting.stiff_cells()
    cycle = multigrid(momentum.operator, *marks, 200)
    roots = np.sqrt(abs(cycle.update(momentum.cell_matrices())))
    first, second = (roots * noise(momentum.operator, seed, free) for seed in (1, 2))

    def work(load, on, transposed):
        cycle.load[:] = load
        with momentum.turned(transposed):
            return np.vdot(cycle.cycle(), on)

    assert work(second, first, True) == pytest.approx(work(first, second, False), rel=1e-8)
    assert work(second, first, False) != pytest.approx(work(first, second, False), rel=1e-3)


def test_weak_convection_does_not_raise_the_diagonal_of_a_sliver():
    momentum = linearized(vp.cases.sphere(bingham=0, reynolds=1), 0.2)[0].momentum
    assert np.all(momentum.operator.local_diagonal() <= 2 * momentum.local_diagonal() + 1e-30)


def test_a_bend_with_strong_inertia_takes_few_iterations():
    path = (0, 0), (4, 0), (4, 4)
    case = vp.Case(
        fluid=vp.Newtonian(viscosity=1, density=200),
        bodies=[vp.Body(shape=vp.Tube(path=path, radius=0.5, bend_radius=1.5), fluid_inside=True)],
        ports=[
            {"at": path[0], "type": "flow-rate", "value": 1},
            {"at": path[2], "type": "outflow"},
        ],
    )
    cycled, direct = (vp.solve(case, n=16, linear_solver=way) for way in ("multigrid", "direct"))
    assert cycled.pressure_drop == pytest.approx(direct.pressure_drop, rel=1e-3)
    assert cycled.statistics["krylov_steps"] < 30 * cycled.statistics["newton_steps"]


def test_the_linear_model_foretells_a_held_bodys_loads():
    case = in_box(disc(), fluid=vp.Newtonian(viscosity=1))
    equations = discretized(case, 0.2, dtype=np.float64)
    state, change = equations.at_rest(), equations.jacobian.no_change()
    before = equations.linearize(state, Stage())
    change.field += noise(equations.momentum.operator, 0, equations.jacobian.free)
    equations.momentum.operator.cut_matrix.fill(equations.momentum.cell_matrices())
    foretold = equations.foretold(before, equations.jacobian.complete(change))["loads"]
    state += change
    after = equations.linearize(equations.complete(state), Stage())
    assert is_close(foretold - before.loads, after.loads - before.loads)


@pytest.mark.parametrize("bingham_number", [0, 5])
def test_cut_cells_are_integrated_again_only_for_a_new_tangent(monkeypatch, bingham_number):
    calls, original = [], Momentum.cell_matrices
    monkeypatch.setattr(Momentum, "cell_matrices", lambda self: calls.append(1) or original(self))
    result = vp.solve(vp.cases.sphere(bingham=bingham_number), n=8, tolerance=1e-8)
    steps = result.statistics["newton_steps"]
    assert steps > 3
    assert len(calls) == steps if bingham_number else len(calls) <= 2


ISLANDS = """
import numpy as np
from mpi4py import MPI
from scipy import sparse
from cutfem_vp.eb.steady.multigrid.shared_factors import SharedFactors

# Springs join rows 0 to 4 across three ranks. Rows 5 and 6 are the first's. The last has none.
comm, random = MPI.COMM_WORLD, np.random.default_rng(0)
springs = [[(0, 1), (1, 2), (5, 6)], [(2, 3)], [(3, 4)], []]
matrices, loads = np.zeros((4, 7, 7)), np.zeros((4, 7))
for rank, pairs in enumerate(springs):
    for pair in pairs:
        matrices[rank][np.ix_(pair, pair)] += [[1.1, -1], [-1, 1.2]]
        loads[rank, list(pair)] = random.normal(size=2)
rows = np.flatnonzero(loads[comm.rank])
part = sparse.csr_array(matrices[comm.rank][np.ix_(rows, rows)])
found = SharedFactors(comm, part, 10 * rows, np.isin(rows, [2, 3])).solve(loads[comm.rank, rows])
np.testing.assert_allclose(found, np.linalg.solve(matrices.sum(0), loads.sum(0))[rows])
"""


def test_a_cluster_across_ranks_is_solved_as_one(mpiexec):
    run = mpiexec(4, ISLANDS)
    assert run.returncode == 0, run.stderr
