"""A wall's own velocity, in both back ends, against exact flows."""

import numpy as np
import pytest

import cutfem_vp as vp

both = pytest.mark.parametrize("solver", ["steady", "dolfinx"])
WATER = vp.Newtonian(viscosity=1)


def in_a_round_vessel(dimension, radius, fluid=WATER, own=None, turn=None, **keys):
    center = np.full(dimension, 0.7)
    vessel = vp.Sphere(center=center, radius=radius)
    inner = vp.Body(name="inner", shape=vp.Sphere(center=center, radius=1, rotate=turn), **keys)
    bodies = [vp.Body(shape=vessel, fluid_inside=True, wall_velocity=own), inner]
    return vp.Case(fluid=fluid, bodies=bodies)


@both
def test_a_squirmer_swims_the_way_that_it_is_turned(solver):
    stroke, turn = ("x*z", "y*z", "-(x^2 + y^2)"), {"angle": 90, "axis": "y"}
    case = in_a_round_vessel(3, 2.5, turn=turn, force=(0, 0, 0), wall_velocity=stroke)
    result, ratio = vp.solve(case, solver), 1 / 2.5
    speed = 2 / 3 - 5 / 3 * ratio**3 * (1 - ratio**2) / (1 - ratio**5)
    assert result.settings["form"] == "axisymmetric"
    assert result.bodies["inner"].velocity == pytest.approx([speed, 0, 0], abs=5e-3 * speed)


@both
def test_suction_thins_the_layer_on_a_turning_cylinder(solver):
    """With u_r = -3 / r and a unit kinematic viscosity, u_theta = A / r + B / r^2."""
    case = in_a_round_vessel(
        2,
        2,
        WATER.replace(density=1),
        own=("-0.75*x", "-0.75*y"),
        wall_velocity=("-3*x - y", "-3*y + x"),
    )
    result = vp.solve(case, solver)
    assert result.bodies["inner"].torque[2] == pytest.approx(-8 * np.pi, rel=5e-3)
    assert result.sample((2.2, 0.7)).velocity == pytest.approx([-2, 2 / 9], abs=5e-3)
    assert not result.warnings


@both
def test_a_belt_drags_fluid_through_ports(solver):
    duct = vp.Box(lower=(0, -1), upper=(4, 1))
    case = vp.Case(
        fluid=WATER,
        bodies=[vp.Body(shape=duct, fluid_inside=True, wall_velocity=("(1 + y) / 2", 0))],
        ports=[{"at": (0, 0), "type": "flow-rate", "value": 2}, {"at": (4, 0), "type": "outflow"}],
    )
    result = vp.solve(case, solver)
    assert result.pressure_drop == pytest.approx(6, rel=5e-3)
    assert result.flow_rate == pytest.approx(2, rel=1e-4)


def test_a_wall_may_not_pump_into_a_sealed_space():
    with pytest.raises(vp.InputError, match=r"bodies.1.wall_velocity: .* no way out \(6.28"):
        in_a_round_vessel(2, 2, wall_velocity=("x", "y"))
