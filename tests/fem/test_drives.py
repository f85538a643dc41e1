"""Given flow rates, the exact law, and a turning frame."""

import numpy as np
import pytest
from pytest import approx

import cutfem_vp as vp
from benchmarks import reference_values as reference
from benchmarks.references import equipment
from benchmarks.references.ducts import square_duct
from tests.fem.helpers import (
    ball,
    couette,
    holds,
    in_box,
    pipe,
    pipe_flow_rate,
    solve,
)


@pytest.mark.parametrize(("plug", "index"), [(0.01, 0.2), (0.99, 0.2), (0.99, 1.5)])
def test_the_gradient_for_a_flow_rate_in_a_pipe(plug, index):
    rate = (0, 0, pipe_flow_rate(2 / plug, index))
    fluid = vp.HerschelBulkley(yield_stress=1, consistency=1, flow_index=index, flow_rate=rate)
    result = solve(pipe(fluid), None, accuracy=2e-3)
    holds(-result.pressure_gradient[2], 2 / plug, result)
    assert result.flow_rate == approx(rate[2], rel=1e-9)
    assert result.bodies["pipe"].force[2] == approx(np.pi / plug, rel=2e-3)


def test_the_gradient_in_an_annulus_adds_to_a_body_force():
    case = equipment.annulus(gradient=500)
    fluid = case.fluid.replace(flow_rate=(0, 0, reference.ANNULUS_FLOW_RATE))
    result = solve(case.replace(fluid=fluid), 12, section=True)
    assert result.pressure_gradient == approx([0, 0, 500 - 736.2], abs=1)


@pytest.mark.parametrize("mirror", [[], ["x", "y"]])
def test_a_flow_rate_through_an_array(mirror):
    case = vp.Case(
        domain={"lower": (0, 0), "upper": (2, 2), "periodic": ["x", "y"], "mirror": mirror},
        fluid=vp.Newtonian(viscosity=3, flow_rate=(0, -2)),
        bodies=[ball(1, 1, radius=2 * (0.3 / np.pi) ** 0.5)],
    )
    gradient = solve(case, 20).pressure_gradient
    assert gradient == approx([0, 3 * reference.CYLINDER_ARRAY[0.3] / 4], abs=0.1)


def test_a_suspension_settles_with_no_net_flow():
    """Only the flow rate anchors it. Relative to the discs, the flow is that through an array."""
    disc = vp.Body(name="disc", shape=ball(1, 1, radius=2 * (0.3 / np.pi) ** 0.5), force=(0, -7))
    case = vp.Case(
        domain={"lower": (0, 0), "upper": (2, 2), "periodic": ["x", "y"]},
        fluid=vp.Newtonian(viscosity=1, flow_rate=(0, 0)),
        bodies=[disc],
    )
    result = solve(case, 20)
    assert result.pressure_gradient == approx([0, -7 / 4], abs=1e-3)
    speed = 7 / reference.CYLINDER_ARRAY[0.3]
    assert result.bodies["disc"].velocity == approx([0, -speed], abs=2e-3 * speed)


def test_an_oblique_slot_passes_a_flow_rate_along_it_only():
    wall = vp.Box(lower=(-2, 1.5), upper=(6, 2.5)).rotated(45)
    square = {"upper": (4, 4), "periodic": ["x", "y"]}

    def slot(rate):
        body = vp.Body(shape=wall, slip={"friction": 2})
        return in_box(body, domain=square, boundaries={}, fluid={"flow_rate": rate})

    width = 8**0.5 - 1
    gradient = 1 / (width**3 / 12 + width**2 / 4)
    assert solve(slot((1, 1)), 4).pressure_gradient == approx([-gradient / 2**0.5] * 2, rel=1e-5)
    with pytest.raises(vp.InputError, match="passage"):
        solve(slot((1, 2)), 4)


def test_the_pressure_for_a_flow_rate_through_a_face():
    ends = {
        "z_lower": {"type": "outflow", "pressure": 7},
        "z_upper": {"type": "flow-rate", "value": pipe_flow_rate(4)},
    }
    fluid, quarter = vp.Bingham(viscosity=1, yield_stress=1), {"periodic": [], "mirror": ["x", "y"]}
    for n, axisymmetric in (16, True), (20, False):
        result = solve(pipe(fluid, domain=quarter, boundaries=ends), n, axisymmetric=axisymmetric)
        assert result.faces["z_upper"].pressure - 7 == approx(2, rel=3e-3)
        assert result.faces["z_lower"].flow_rate == approx(-pipe_flow_rate(4), rel=1e-5)


def test_the_exact_law():
    fluid = vp.Bingham(viscosity=1, yield_stress=1, regularization=0, body_force=(0, 0, 2.2))
    result = solve(pipe(fluid), None, accuracy=5e-4)
    assert result.flow_rate == approx(pipe_flow_rate(2.2), rel=5e-4)
    fixed = solve(pipe(fluid), 160)
    assert fixed.flow_rate == approx(pipe_flow_rate(2.2), rel=1e-3)
    duct = square_duct(fluid.replace(yield_stress=0.5, body_force=(0, 0, 2)))
    speed = solve(duct, None, accuracy=5e-4).sample([[0, 0, 0]]).velocity[0, 2]
    assert speed == approx(reference.SQUARE_DUCT_SPEED, rel=5e-4)


def test_the_bob_s_frame_gives_the_pressure_of_circular_flow():
    """The speed is (4 / r - r) / 3, and dp/dr is density x speed^2 / r."""
    fluid = vp.Newtonian(viscosity=1, density=5)
    result = solve(couette(fluid, domain={"frame": "bob"}, angular_velocity=1), 16)
    assert result.settings["frame"] == "bob"
    found = result.sample([[0, 1.001], [0, 1.5], [0, 1.999]])
    rise = 5 * (6 - 8 * np.log(2) + 1.5) / 9
    assert found.pressure[2] - found.pressure[0] == approx(rise, rel=0.02)
    assert found.velocity[1] == approx([-(4 / 1.5 - 1.5) / 3, 0], abs=1e-3)
