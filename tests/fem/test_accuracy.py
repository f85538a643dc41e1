"""The solver against converged, published and exact values."""

import numpy as np
import pytest
from pytest import approx

import cutfem_vp as vp
from benchmarks import reference_values as reference
from tests.fem.helpers import ball, in_box, solve


@pytest.mark.parametrize("bingham", [0, 10, 340.7])
def test_cylinder_drag(bingham):
    result = solve(vp.cases.cylinder(bingham), 32)
    assert result.drag_coefficient == approx(reference.CYLINDER_DRAG[bingham], rel=5e-4)
    assert result.settings["form"] == "planar"
    assert result.statistics["newton_steps"] == len(result.history) <= 22


def test_default_resolution_meets_the_hardest_tabulated_sphere():
    result = solve(vp.cases.sphere(544.6), None, axisymmetric=True)
    assert result.drag_coefficient == approx(reference.SPHERE_DRAG[544.6], rel=5e-4)
    assert result.settings["form"] == "axisymmetric"


def test_sphere_in_three_dimensions():
    result = solve(vp.cases.sphere(340.7), 16)
    assert result.drag_coefficient == approx(reference.SPHERE_DRAG[340.7], rel=5e-3)
    assert (result.settings["form"], result.settings["linear_solver"]) == ("3D", "multigrid")
    assert result.statistics["krylov_steps"] < 20 * result.statistics["newton_steps"]


def test_square_with_its_singular_corners():
    result = solve(vp.cases.square(50), 20)
    assert result.drag_coefficient == approx(reference.SQUARE_DRAG[50], rel=2e-3)


def test_third_order_on_a_manufactured_flow_in_a_disc():
    """The stream function is x (1 - r^2)^2, and the pressure is x y."""
    velocity = ("-4*x*y*(1 - x^2 - y^2)", "-(1 - x^2 - y^2) * (1 - 5*x^2 - y^2)")
    force = ("-48*x*y + y", "72*x^2 + 24*y^2 - 16 + x")
    case = vp.Case(
        domain={"lower": (-1, -1), "upper": (1, 1)},
        fluid=vp.Bingham(viscosity=1, yield_stress=0, body_force=force),
        bodies=[vp.Body(shape=ball(0, 0, radius=1), fluid_inside=True)],
        exact={"velocity": velocity},
    )
    points = case.samples()[case.distance(case.samples()) > 0]
    errors = []
    for n in 24, 48:
        sample = solve(case, n).flow.sample(points)
        misses = sample.velocity - case.exact.velocity_at(case, points, 0.0)
        errors.append([np.sqrt(np.mean(misses**2)), np.std(sample.pressure - points.prod(axis=1))])
    velocity_order, pressure_order = np.log2(np.divide(*errors))
    assert velocity_order > 2.7 and pressure_order > 1.8
    assert errors[1][0] < 1e-4


@pytest.mark.parametrize(
    ("options", "form"), [({}, "axisymmetric"), ({"axisymmetric": False}, "3D")]
)
def test_bingham_pipe(options, form):
    case = vp.cases.pipe()
    result = solve(case, 12, **options)
    assert result.settings["form"] == form
    assert result.faces["z_lower"].flow_rate == approx(case.exact.flow_rate(case), rel=2e-3)
    weight = case.fluid.body_force[2] * np.pi / 4 * (case.upper - case.lower)[2]
    assert result.bodies["pipe"].force == approx([0, 0, weight], rel=1e-4)


def test_bingham_taylor_couette():
    case = vp.cases.couette()
    bodies = solve(case, 24).bodies
    assert bodies["inner"].torque[2] == approx(case.exact.torque(case), rel=1e-3)
    assert bodies["outer"].torque[2] == approx(-case.exact.torque(case), rel=1e-3)


def test_sphere_that_spins_in_a_shell():
    inner = vp.Body(shape=ball(2, 2, 3), angular_velocity=(0, 0.6, 0.8))
    shell = vp.Body(shape=ball(2, 2, 3, radius=1), fluid_inside=True)
    torque = solve(in_box(inner, shell, dimension=3, boundaries={}), 8).bodies["a"].torque
    exact = 8 * np.pi * 0.5**3 / (1 - 0.5**3)
    assert torque == approx(-exact * inner.spin, abs=0.01 * exact)


def test_dfg_cylinder_with_inertia():
    case = vp.cases.dfg_2d_1()
    result = solve(case, 20)
    lift = result.bodies[case.drag.body].force[1] / case.drag.reference_force
    front, back = result.flow.sample(np.array([[0.15, 0.2], [0.25, 0.2]])).pressure
    assert result.drag_coefficient == approx(reference.DFG_2D_1["drag"], rel=1e-3)
    assert lift == approx(reference.DFG_2D_1["lift"], rel=5e-2)
    assert front - back == approx(reference.DFG_2D_1["pressure_drop"], rel=5e-3)


def test_cavity_at_reynolds_1000_from_rest():
    line = np.column_stack([np.full(200, 0.5), np.linspace(0, 1, 200)])
    result = solve(vp.cases.cavity(1000).replace(time=None), 32)
    least = result.flow.sample(line).velocity[:, 0].min()
    assert least == approx(reference.CAVITY_LEAST_VELOCITY, rel=1e-2)
