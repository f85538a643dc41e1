"""Given flow rates, and a turning frame."""

import numpy as np
import pytest

import cutfem_vp as vp
from benchmarks import reference_values as reference
from benchmarks.references import ducts, equipment
from tests.steady.helpers import bingham, disc, force, in_box


@pytest.mark.parametrize(("index", "plug"), [(0.2, 0.01), (0.5, 0.9), (1.5, 0.5)])
@pytest.mark.parametrize("form", ["section", "axisymmetric"])
def test_the_gradient_for_a_flow_rate_along_a_pipe(index, plug, form):
    rate = ducts.pipe_flow_rate(2, plug, index)
    fluid = vp.HerschelBulkley(
        consistency=1, flow_index=index, yield_stress=plug, flow_rate=(0, 0, rate)
    )
    result = vp.solve(ducts.pipe(fluid), section=form == "section")
    assert result.settings["form"] == form
    assert result.pressure_gradient == pytest.approx([0, 0, -2], rel=2e-3)
    assert result.flow_rate == pytest.approx(rate, rel=1e-5)


def test_the_gradient_for_a_flow_rate_along_a_drill_pipe():
    case, rate = equipment.annulus(), (0, 0, reference.ANNULUS_FLOW_RATE)
    result = vp.solve(case.replace(fluid=case.fluid.replace(body_force=None, flow_rate=rate)))
    assert -result.pressure_gradient == pytest.approx(case.fluid.body_force, rel=1e-3)


@pytest.mark.parametrize("mirror", [(), "y"])
def test_the_pressure_for_a_flow_rate_through_a_face(mirror):
    """Buckingham's slot, at a gradient of 8 and with a plug an eighth of its width."""
    rate = 2 * 8 / 3 * (1 - 1.5 / 8 + 0.5 / 8**3)
    case = vp.Case(
        domain={"lower": (0, -1), "upper": (5, 1), "mirror": mirror},
        fluid=vp.Bingham(viscosity=1, yield_stress=1),
        boundaries={
            "x_lower": {"type": "flow-rate", "value": rate},
            "x_upper": {"type": "outflow", "pressure": 7},
        },
    )
    result = vp.solve(case)
    assert result.faces["x_lower"].pressure == pytest.approx(47, rel=2e-4)
    assert result.faces["x_upper"].flow_rate == pytest.approx(rate, rel=1e-5)


def test_a_flow_rate_across_both_periods_of_an_array():
    """Sangani and Acrivos' square array at a solid fraction of 0.3, which is isotropic."""
    fluid, torus = vp.Newtonian(viscosity=1, flow_rate=(3, -4)), {"periodic": ("x", "y")}
    box = {"lower": (0, 0), "upper": (1, 1)} | torus
    case = in_box(disc((0.4, 0.3), (0.3 / np.pi) ** 0.5), domain=box, fluid=fluid, boundaries={})
    assert vp.solve(case).pressure_gradient == pytest.approx(-102.90 * np.array([3, -4]), rel=2e-3)


def test_a_paddle_is_solved_in_its_own_frame():
    """In a plane the frame's forces are gradients, so the tank may turn in the paddle's place."""
    case = equipment.paddle(2)
    (tank, paddle), points = case.bodies, case.wet_points
    bodies = [tank.replace(angular_velocity=-10.5), paddle.replace(angular_velocity=None)]
    turning, held = (vp.solve(each, accuracy=0.01) for each in (case, case.replace(bodies=bodies)))
    right = held.sample(points).velocity + 10.5 * points[:, ::-1] * (-1, 1)
    assert np.linalg.norm(turning.sample(points).velocity - right) < 0.01 * np.linalg.norm(right)
    assert turning.bodies["paddle"].torque[2] == pytest.approx(-0.52318, rel=0.005)  # by dolfinx


def bob_in_cup(margin, fluid, bob=0, cup=0, frame=None):
    """Of radii 1/4 and 1, in a box that is a margin wider."""
    return vp.Case(
        domain={"lower": (-1 - margin,) * 2, "upper": (1 + margin,) * 2, "frame": frame},
        fluid=fluid,
        bodies=[
            disc((0, 0), 0.25, name="bob", angular_velocity=bob),
            disc((0, 0), 1, name="cup", angular_velocity=cup, fluid_inside=True),
        ],
    )


@pytest.mark.parametrize("margin", [0, 0.02])
def test_a_dry_face_close_to_a_vessel_leaves_its_shear_alone(margin):
    result = vp.solve(bob_in_cup(margin, vp.Newtonian(viscosity=1), cup=1), n=12)
    assert result.bodies["cup"].torque[2] == pytest.approx(-4 * np.pi / 15, rel=2e-3)


@pytest.mark.parametrize("method", ["direct", "multigrid"])
def test_so_does_one_behind_a_thin_belt(method):
    belt = {"shape": "box", "lower": (-1, 1), "upper": (3, 2), "velocity": (1, 0)}
    case = vp.Case(
        domain={"lower": (0, 0), "upper": (2, 1.01), "periodic": "x"},
        fluid=vp.Newtonian(viscosity=1),
        bodies=[belt],
    )
    assert force(vp.solve(case, n=32, linear_solver=method))[0] == pytest.approx(-2, rel=1e-3)


def test_a_still_plug_stays_still_in_a_rotors_frame():
    """Couette's flow has yielded out to half the cup's radius, whatever the inertia."""
    spin, fluid = 5 * (3 - np.log(4)), bingham(10, density=200)
    result = vp.solve(bob_in_cup(0.02, fluid, bob=spin, frame="bob"), n=32)
    assert result.bodies["bob"].torque[2] == pytest.approx(-5 * np.pi, rel=1e-3)
    assert result.yielded_volume == pytest.approx(3 * np.pi / 16, rel=0.1)


def test_a_body_that_turns_with_its_tank_feels_only_the_centrifugal_pressure():
    spin = {"angular_velocity": 3, "pivot": (2, 3)}
    tank, body = disc(radius=1.9, fluid_inside=True, **spin), disc((3, 3), 0.4, **spin)
    case = in_box(body, tank, fluid=vp.Newtonian(viscosity=1, density=2), boundaries={})
    result = vp.solve(case.replace(domain=case.domain.replace(frame="body-1")), n=16)
    assert force(result) == pytest.approx([-2 * 9 * np.pi * 0.4**2, 0], rel=1e-3, abs=1e-3)
