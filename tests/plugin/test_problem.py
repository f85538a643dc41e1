"""Our laws and our Newton method in a user's own forms."""

from mpi4py import MPI  # isort: skip (before DOLFINx)
import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem
from pytest import approx

import cutfem_vp as vp


def integral(form):
    return fem.assemble_scalar(fem.form(form))


def channel(cells=20):
    """Between walls at y = -1 and 1, with open ends that hold the flow along x."""
    strip = mesh.create_rectangle(MPI.COMM_SELF, [(0, -1), (0.2, 1)], (2, cells))
    V, Q = fem.functionspace(strip, ("P", 2, (2,))), fem.functionspace(strip, ("P", 1))
    walls = mesh.locate_entities_boundary(strip, 1, lambda x: abs(x[1]) > 1 - 1e-9)
    around = mesh.locate_entities_boundary(strip, 1, lambda x: x[0] > -1)
    bcs = [
        fem.dirichletbc(np.zeros(2), fem.locate_dofs_topological(V, 1, walls), V),
        fem.dirichletbc(0.0, fem.locate_dofs_topological(V.sub(1), 1, around), V.sub(1)),
    ]
    return fem.Function(V), fem.Function(Q), bcs


def slot_speed(gradient, yield_stress, consistency=1, index=1):
    """In the middle of a slot of half-width one."""
    power = 1 + 1 / index
    return (gradient / consistency) ** (1 / index) * (1 - yield_stress / gradient) ** power / power


@pytest.mark.parametrize(
    "fluid",
    [
        vp.Bingham(viscosity=2, yield_stress=3, regularization=0.5),
        vp.SouzaMendesDutra(
            consistency=2,
            flow_index=0.4,
            yield_stress=3,
            zero_shear_viscosity=9,
            regularized="whole-stress",
            rate_floor=0.1,
        ),
    ],
    ids=lambda fluid: fluid.model,
)
def test_the_stress_in_simple_shear_is_the_law(fluid):
    u, _, _ = channel(2)
    points, cells = np.array([[0.2, 0.3]]), np.zeros(1, dtype=np.int32)
    stress = fem.Expression(fluid.ufl_stress(u), points)
    for rate in 0.0, 1e-4, 0.7, 50.0:
        u.interpolate(lambda x, rate=rate: [rate * x[1], 0 * x[0]])
        if fluid.model == "bingham":
            shear = 2 * rate - 3 * np.expm1(-rate / 0.5)
        else:
            shear = -(3 + 2 * (rate**2 + 0.01) ** -0.3 * rate) * np.expm1(-3 * rate)
        found = stress.eval(u.function_space.mesh, cells).ravel()
        assert found == approx([0, shear, shear, 0], rel=1e-9, abs=1e-11)


def test_the_law_serves_the_newton_method_of_dolfinx_from_rest():
    line = mesh.create_interval(MPI.COMM_SELF, 40, (-1, 1))
    V = fem.functionspace(line, ("P", 2))
    w, v = fem.Function(V), ufl.TestFunction(V)
    ends = fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, lambda x: abs(x[0]) > 0.999), V)
    fluid = vp.Bingham(viscosity=1, yield_stress=1, regularization=0.01)
    F = (ufl.dot(fluid.ufl_stress(w), ufl.grad(v)) - 4 * v) * ufl.dx(degree=4)
    options = {"snes_error_if_not_converged": True, "pc_type": "lu"}
    NonlinearProblem(F, w, bcs=[ends], petsc_options_prefix="duct_", petsc_options=options).solve()
    assert w.x.array.max() == approx(slot_speed(4, 1), rel=5e-3)


def test_a_form_needs_its_regularization_given():
    with pytest.raises(vp.InputError, match="regularization: a form has no scales"):
        vp.Bingham(viscosity=1, yield_stress=1).ufl_viscosity(channel(2)[0])


@pytest.mark.parametrize(("gradient", "yield_stress", "index"), [(10, 9, 1), (4e3, 2e3, 0.3)])
def test_a_load_near_the_yield_stress_and_a_second_solve(gradient, yield_stress, index):
    u, p, bcs = channel(100)
    force = fem.Constant(u.function_space.mesh, float(gradient))
    fluid = vp.HerschelBulkley(consistency=3, flow_index=index, yield_stress=yield_stress)
    F = -force * ufl.TestFunction(u.function_space)[0] * ufl.dx
    problem = vp.ViscoplasticProblem(fluid, [u, p], F=F, bcs=bcs)
    for factor in 1, 1.1:
        force.value = factor * gradient
        problem.solve()
        exact = slot_speed(factor * gradient, yield_stress, 3, index)
        assert u.x.array.max() == approx(exact, rel=5e-3)
        assert len(problem.history) < 30
    force.value = yield_stress / 2
    problem.solve()
    assert u.x.array.max() < 1e-4 * exact  # it only creeps


def test_a_mixed_space_with_a_further_unknown_and_a_closed_domain():
    """Couette flow along a wall that is held cold: k T'' = -stress x rate."""
    square = mesh.create_unit_square(MPI.COMM_SELF, 3, 3)
    parts = [
        basix.ufl.element("P", "triangle", k, shape=s) for k, s in [(2, (2,)), (1, ()), (2, ())]
    ]
    W = fem.functionspace(square, basix.ufl.mixed_element(parts))
    w, (V, _), (S, _) = fem.Function(W), W.sub(0).collapse(), W.sub(2).collapse()
    (u, p, T), s = ufl.split(w), ufl.TestFunctions(W)[2]
    given = fem.Function(V)
    given.interpolate(lambda x: [2 * x[1], 0 * x[0]])
    around = mesh.locate_entities_boundary(square, 1, lambda x: x[0] > -1)
    plates = mesh.locate_entities_boundary(square, 1, lambda x: abs(x[1] - 0.5) > 0.499)
    bcs = [
        fem.dirichletbc(given, fem.locate_dofs_topological((W.sub(0), V), 1, around), W.sub(0)),
        fem.dirichletbc(
            fem.Function(S), fem.locate_dofs_topological((W.sub(2), S), 1, plates), W.sub(2)
        ),
    ]
    fluid = vp.Bingham(viscosity=1, yield_stress=4, regularization=1e-3, body_force=(0, -6))
    heat = ufl.inner(fluid.ufl_stress(u), ufl.grad(u))
    F = (ufl.dot(ufl.grad(T), ufl.grad(s)) - heat * s) * ufl.dx(degree=2)
    vp.ViscoplasticProblem(fluid, w, F=F, bcs=bcs).solve()
    y = ufl.SpatialCoordinate(square)[1]
    assert integral(((T - 6 * y * (1 - y)) ** 2 + (p - 3 + 6 * y) ** 2) * ufl.dx) < 1e-12


def test_what_cannot_be_solved_is_said():
    u, p, bcs = channel()
    fluid = vp.HerschelBulkley(consistency=1, flow_index=0.5, yield_stress=1)
    F = -fem.Constant(u.function_space.mesh, 3.0) * ufl.TestFunction(u.function_space)[0] * ufl.dx
    with pytest.raises(vp.NotConvergedError, match="no solution in 3 Newton steps"):
        vp.ViscoplasticProblem(fluid, [u, p], F=F, bcs=bcs, max_steps=3).solve()
    for unknowns, terms, words in [
        ([p, u], None, "give a velocity, and then a scalar pressure"),
        (u, None, "a Function of a mixed space"),
        ([u, p], p * ufl.dx, "F: is a residual"),
    ]:
        with pytest.raises(vp.InputError, match=words):
            vp.ViscoplasticProblem(fluid, unknowns, F=terms)
    u.x.array[:] = 0
    V, given = u.function_space, fem.Function(u.function_space)
    given.interpolate(lambda x: [x[0], 0 * x[0]])
    around = mesh.exterior_facet_indices(V.mesh.topology)
    closed = [fem.dirichletbc(given, fem.locate_dofs_topological(V, 1, around))]
    with pytest.raises(vp.InputError, match="bcs: carry a net flow"):
        vp.ViscoplasticProblem(fluid, [u, p], F=F, bcs=closed).solve()
