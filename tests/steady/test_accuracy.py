"""The steady solver against exact solutions and reference values."""

import numpy as np
import pytest
from scipy import ndimage

import cutfem_vp as vp
from benchmarks import reference_values as reference
from tests.steady.helpers import bingham, disc, force, in_box


@pytest.mark.parametrize(("number", "drag"), reference.CYLINDER_DRAG.items())
def test_cylinder_at_the_default_resolution(number, drag):
    assert vp.solve(vp.cases.cylinder(number)).drag_coefficient == pytest.approx(drag, rel=2e-3)


@pytest.mark.parametrize("number", [8.047, 544.6])
def test_sphere_at_the_default_accuracy(number):
    result = vp.solve(vp.cases.sphere(number))
    assert result.drag_coefficient == pytest.approx(reference.SPHERE_DRAG[number], rel=5e-3)


@pytest.mark.parametrize("number", [8.047, 544.6])
def test_sphere_on_a_fixed_grid(number):
    result = vp.solve(vp.cases.sphere(number), n=16)
    assert result.drag_coefficient == pytest.approx(reference.SPHERE_DRAG[number], rel=5e-3)
    assert result.statistics["newton_steps"] <= 15
    assert result.statistics["krylov_steps"] <= 120


@pytest.mark.parametrize(("number", "drag"), reference.SQUARE_DRAG.items())
def test_square(number, drag):
    assert vp.solve(vp.cases.square(number)).drag_coefficient == pytest.approx(drag, rel=3e-3)


def derivative(function, axis, step=2e-3):
    """Fourth-order differences."""
    shift = step * np.eye(2)[axis]
    weights = {-2: 1 / 12, -1: -2 / 3, 1: 2 / 3, 2: -1 / 12}
    return lambda x: sum(w * function(x + k * shift) for k, w in weights.items()) / step


def test_order_on_a_manufactured_flow_inside_a_circle():
    fluid = vp.Bingham(viscosity=1, yield_stress=2, regularization=3, density=2)

    def stream_function(x):
        return (1 - np.sum(x**2, axis=1)) ** 2 * np.sin(1 + x[:, 0] + 2 * x[:, 1]) / 4

    def velocity(x, _time=0):
        along_x, along_y = (derivative(stream_function, axis)(x) for axis in (0, 1))
        return np.stack([along_y, -along_x], axis=1)

    def gradient(x):
        return np.stack([derivative(velocity, axis)(x) for axis in (0, 1)], axis=2)

    def stress(x):
        rate = gradient(x)
        rate = rate + rate.mT
        size = np.sqrt(np.sum(rate**2, axis=(1, 2)) / 2)
        viscosity = 1 - 2 * np.expm1(-size / 3) / size
        return viscosity[:, None, None] * rate - np.cos(2 * x[:, :1, None]) * np.eye(2)

    def body_force(x, _time):
        divergence = sum(derivative(stress, axis)(x)[:, :, axis] for axis in (0, 1))
        return 2 * np.einsum("pij,pj->pi", gradient(x), velocity(x)) - divergence

    case = vp.Case(
        domain={"lower": (-1.13, -1.07), "upper": (1.11, 1.17)},
        fluid=fluid.replace(body_force=body_force),
        bodies=[disc((0, 0), 1, fluid_inside=True)],
        exact={"velocity": velocity},
        reference={"speed": 1},
    )
    errors = [vp.solve(case, n=n, tolerance=1e-7).errors["l2"] for n in (21, 42, 84)]
    assert np.log2(errors[0] / errors[2]) / 2 > 2.7
    assert errors[2] < 2e-5


def test_bingham_pipe_and_taylor_couette():
    pipe, couette = vp.cases.pipe(), vp.cases.couette()
    assert vp.solve(pipe).flow_rate == pytest.approx(pipe.exact.flow_rate(pipe), rel=2e-3)
    inner, outer = (body.torque[2] for body in vp.solve(couette, n=24).bodies.values())
    assert [inner, -outer] == pytest.approx([couette.exact.torque(couette)] * 2, rel=2e-3)


def test_periodic_arrays():
    result = vp.solve(vp.cases.cylinder_array(0.5), accuracy=5e-4)
    assert 1 / result.flow_rate == pytest.approx(reference.CYLINDER_ARRAY[0.5], rel=1e-3)
    result = vp.solve(case := vp.cases.sphere_array(0.216), accuracy=5e-4)
    stokes_drag = 3 * np.pi * case.scales.length * result.flow_rate
    assert 1 / stokes_drag == pytest.approx(reference.SPHERE_ARRAY[0.216], rel=1e-3)


def test_inertia_on_the_dfg_cylinder():
    result = vp.solve(case := vp.cases.dfg_2d_1(), n=24)
    lift = force(result)[1] / case.drag.reference_force
    assert result.drag_coefficient == pytest.approx(reference.DFG_2D_1["drag"], rel=2e-3)
    assert lift == pytest.approx(reference.DFG_2D_1["lift"], rel=3e-2)


def test_a_channel_between_two_pressures():
    ends = {"y_lower": 1e5 + 6, "y_upper": 1e5}
    boundaries = {face: {"type": "outflow", "pressure": p} for face, p in ends.items()}
    result = vp.solve(in_box(fluid=bingham(0.5), boundaries=boundaries), n=32)
    plug = 0.5 / 2  # over the half width, at a unit pressure gradient
    assert result.flow_rate == pytest.approx(16 / 3 * (1 - 1.5 * plug + plug**3 / 2), rel=2e-3)
    assert result.pressure_drop == pytest.approx(6, rel=1e-3)


def test_strong_gravity_adds_buoyancy_and_moves_nothing():
    light, heavy = (
        vp.solve(in_box(disc(), fluid=bingham(body_force=(0, -g))), n=16) for g in (0, 1e6)
    )
    assert force(heavy)[1] - force(light)[1] == pytest.approx(1e6 * np.pi / 4, rel=1e-3)
    points = np.array([[2.6, 3.1], [2.0, 3.55]])
    here, there = light.flow.sample(points), heavy.flow.sample(points)
    assert there.velocity == pytest.approx(here.velocity, abs=1e-6)
    assert there.pressure - here.pressure == pytest.approx(-1e6 * (points[:, 1] - 3))


@pytest.mark.parametrize("mirror", [(), ("x", "y")])
def test_a_free_cylinder_loaded_with_its_drag_falls_at_unit_speed(mirror):
    weight = reference.CYLINDER_DRAG[10]
    domain = {"lower": (0, 0), "upper": (4, 6), "mirror": mirror}
    result = vp.solve(in_box(disc(force=(0, -weight)), domain=domain, boundaries={}), n=24)
    (body,) = result.bodies.values()
    assert body.held is False
    assert body.velocity == pytest.approx([0, -1], abs=5e-3)
    assert body.angular_velocity == pytest.approx(np.zeros(3), abs=1e-4)
    assert body.force[1] == pytest.approx(weight, rel=1e-3)


@pytest.mark.parametrize(("load", "held"), [(0.95, True), (1.05, False)])
def test_the_yield_stress_holds_a_cylinder_under_the_plastic_limit(load, held):
    fluid = vp.Bingham(viscosity=1, yield_stress=100)
    domain = {"lower": (0, 0), "upper": (4, 6), "mirror": ("x", "y")}
    case = in_box(disc(force=(0, -load * 1194)), fluid=fluid, domain=domain, boundaries={})
    assert vp.solve(case, n=32).bodies["body-1"].held is held


def test_a_free_disc_spins_with_half_the_shear_rate():
    shear = {"default": {"value": ("y", 0)}}
    domain = {"lower": (-20, -20), "upper": (20, 20)}
    case = in_box(disc((0, 0), force=(0, 0)), domain=domain, boundaries=shear, fluid=bingham(0))
    spin = vp.solve(case, n=6).bodies["body-1"].angular_velocity
    assert spin[2] == pytest.approx(-0.5, rel=3e-3)


def test_plugs_at_the_defaults_have_the_areas_of_fine_dolfinx_solves():
    result, step = vp.solve(vp.cases.cylinder(10)), 0.008
    places = np.stack(np.meshgrid(*[np.arange(step / 2, 1.2, step)] * 2), axis=-1) + np.array(
        [2, 3]
    )
    is_rigid = result.sample(places.reshape(-1, 2)).stress.reshape(places.shape[:2]) <= 10
    plugs = ndimage.label(is_rigid)[0]
    side, cap = plugs[0, int(0.77 / step)], plugs[int(0.51 / step), 0]
    assert side and np.sum(plugs == side) * step**2 == pytest.approx(0.0989, rel=0.03)
    assert cap not in (0, side)
    cavity = vp.solve(vp.cases.cavity(reynolds=100, bingham=1).replace(time=None))
    assert 1 - cavity.yielded_volume == pytest.approx(0.0741, rel=0.1)
