"""The scales of real equipment, beside the reference scales that `-n` and the drag keep."""

import numpy as np
import pytest
from pytest import approx

import cutfem_vp as vp
from cutfem_vp.cases.storage import pack, unpack

GEL = vp.HerschelBulkley(yield_stress=30, consistency=10, flow_index=0.4, density=1000)


def in_a_box(*bodies, dimension=3, fluid=GEL, **tables):
    domain = vp.Domain(lower=(-0.1,) * dimension, upper=(0.1,) * dimension)
    return vp.Case(domain=domain, fluid=fluid, bodies=bodies, **tables)


def vane(thickness, turn=0, **drive):
    blade = vp.Box(lower=(-0.011, -thickness / 2), upper=(0.011, thickness / 2))
    return in_a_box(vp.Body(shape=(blade | blade.rotated(90)).rotated(turn), **drive), dimension=2)


@pytest.mark.parametrize(("thickness", "turn"), [(8e-4, 0), (1e-5, 0), (1e-4, 33)])
def test_a_vane_has_its_diameter_and_tip_speed_whatever_its_blades(thickness, turn):
    case = vane(thickness, turn, angular_velocity=0.1)
    assert (case.flow_scales.length, case.flow_scales.speed) == approx((0.022, 0.0011), rel=2e-3)
    assert case.reported_scales == case.flow_scales
    assert case.resolved_fluid.regularization == approx(1e-3 * 0.05, rel=1e-3)
    assert case.scales.length == approx(thickness)  # -n still counts cells across a blade
    assert unpack(*pack(case)).flow_scales == case.flow_scales


def test_a_rotor_on_any_axis_or_arm():
    axis = np.array([1, 2, 2]) / 3
    shaft = vp.Body(shape=vp.Cylinder(center=(0, 0, 0), radius=0.02, axis=axis))
    scales = in_a_box(shaft.replace(angular_velocity=5 * axis)).flow_scales
    assert (scales.length, scales.speed) == approx((0.04, 0.1))
    ball = vp.Sphere(center=(0.05, 0, 0), radius=0.01)
    scales = in_a_box(vp.Body(shape=ball, pivot=(0, 0, 0), angular_velocity=2)).flow_scales
    assert (scales.length, scales.speed) == approx((0.02, 0.12))


def test_a_vane_under_a_torque_gets_a_rate_near_that_of_its_swept_cylinder():
    fluid, radius = vp.Bingham(viscosity=2, yield_stress=30), 0.011
    case = vane(1e-4, torque=2 * np.pi * radius**2 * 60).replace(fluid=fluid)
    spin = 30 / 2 * (1 - np.log(2)) / 2  # Couette flow at twice the yield stress
    assert 0.3 < case.flow_scales.speed / (spin * radius) < 3


def test_a_falling_coin_is_regularized_by_its_width():
    def coin(thickness):
        shape = vp.Cylinder(center=(0, 0, 0), radius=0.01, length=thickness)
        return in_a_box(vp.Body(shape=shape, force=(0, 0, -0.3))).resolved_fluid.regularization

    assert coin(1e-4) == approx(coin(1e-5), rel=0.02)


def test_a_plate_keeps_its_drag_coefficient_and_the_numbers_that_go_with_it():
    plate = vp.Body(shape=vp.Box(lower=(-0.02, -0.001), upper=(0.02, 0.001)))
    stream = {"default": {"value": (0, 3)}}
    case = in_a_box(plate, dimension=2, boundaries=stream, reference={"drag": "inertial"})
    assert case.drag.reference_force == approx(1000 * 3**2 * 0.002 / 2)
    assert (case.reported_scales.length, case.flow_scales.length) == approx((0.002, 0.04))


@pytest.mark.parametrize("index", [0.2, 0.5, 1])
@pytest.mark.parametrize("plug", [0.2, 0.85])
def test_a_channel_gets_a_speed_near_its_true_one_at_any_flow_index(index, plug):
    fluid = vp.HerschelBulkley(
        yield_stress=plug, consistency=1, flow_index=index, body_force=(1, 0)
    )
    case = vp.Case(domain=vp.Domain(lower=(0, -1), upper=(1, 1), periodic="x"), fluid=fluid)
    peak = (1 - plug) ** (1 + 1 / index) / (1 + 1 / index)
    assert 0.5 < case.flow_scales.speed / peak < 6


def test_a_periodic_drive_is_seen_whatever_its_period():
    """Every eighth of the run is a whole number of periods."""
    box = {"domain": {"lower": (0, 0), "upper": (1, 1)}, "time": {"end": 8}}
    box |= {"fluid": vp.Newtonian(viscosity=1, density=1)}
    case = vp.Case(**box, boundaries={"y_upper": {"value": ("5 * sin(2*pi*t)", 0)}})
    assert 2.5 < case.scales.speed <= 5
    with pytest.raises(vp.InputError, match="y_upper breaks it"):
        case.replace(domain=case.domain.replace(mirror="x"))
