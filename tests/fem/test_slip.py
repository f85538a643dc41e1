"""Wall slip with a threshold, on bodies and on faces."""

import numpy as np
import pytest
import trimesh
from pytest import approx

import cutfem_vp as vp
from benchmarks import reference_values as reference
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

PASTE = vp.Bingham(viscosity=1, yield_stress=1)
SLIP = {"yield_stress": 0.5, "friction": 2, "index": 0.7}


@pytest.mark.parametrize("form", [{}, {"section": True}, {"axisymmetric": False}])
def test_a_pipe(form):
    result = solve(pipe(PASTE.replace(body_force=(0, 0, 4)), SLIP), 12, **form)
    slipping = np.pi * ((2 - 0.5) / 2) ** (1 / 0.7)
    assert result.flow_rate == approx(pipe_flow_rate(4) + slipping, rel=2e-3)
    assert result.bodies["pipe"].force == approx([0, 0, 2 * np.pi], abs=1e-3)
    assert result.dissipation == approx(2 * result.flow_rate, rel=1e-3)


def test_a_plug_slides_between_the_two_thresholds_and_rests_under_both():
    sliding, resting = (
        solve(pipe(PASTE.replace(body_force=(0, 0, gradient)), SLIP), None, accuracy=1e-3)
        for gradient in (1.03, 0.97)
    )
    holds(sliding.flow_rate, np.pi * (0.015 / 2) ** (1 / 0.7), sliding)
    assert sliding.at_rest is False and resting.at_rest is True


def test_a_bob_that_slips_under_a_torque():
    """The stress falls from 2 at the bob, and the fluid yields out to a radius of sqrt(2)."""
    slip = {"yield_stress": 0.5, "friction": 3}
    result = solve(couette(PASTE, torque=4 * np.pi, slip=slip), 16)
    spin = (1 - np.log(2)) / 2 + 1.5 / 3
    assert result.bodies["bob"].angular_velocity[2] == approx(spin, rel=2e-3)


def test_a_sliding_face_drags_by_its_friction():
    slip = {"yield_stress": 1, "friction": 2}
    lid = {"y_upper": {"type": "wall", "value": (5, 0), "slip": slip}}
    result = solve(in_box(domain={"upper": (1, 1), "periodic": "x"}, boundaries=lid), 2)
    assert result.sample([[0.5, 1]]).velocity[0] == approx([11 / 3, 0], abs=1e-6)


def test_the_thresholds_of_a_square_duct():
    def slip_speeds(threshold):
        """At a corner, and in the middle of a side."""
        fluid = vp.Newtonian(viscosity=1, body_force=(0, 0, 1))
        case = square_duct(fluid, {"yield_stress": threshold, "friction": 1})
        return solve(case, 64, section=True).sample([[1, 1, 0], [1, 0, 0]]).velocity[:, 2]

    for place, threshold in enumerate(reference.SQUARE_DUCT_SLIP):
        assert slip_speeds(0.99 * threshold)[place] > 3e-4
        assert slip_speeds(1.01 * threshold)[place] < 1e-4


def in_shell(shape, **body):
    """In a sphere of twice its radius, a sphere with free slip has 3.7222 times its drag alone."""
    return vp.Case(
        domain={"lower": (-1.1,) * 3, "upper": (1.1,) * 3, "mirror": ("x", "y", "z")},
        fluid=vp.Newtonian(viscosity=1),
        bodies=[
            vp.Body(name="ball", shape=shape, slip={}, **body),
            vp.Body(shape=ball(0, 0, 0, radius=1), fluid_inside=True),
        ],
    )


BUBBLE_DRAG = 2 * np.pi * (1 + 1.5 / 32) / (1 - 0.75 + 1.5 / 32 - 1 / 64)


def test_a_falling_ball_that_bears_no_shear():
    case = in_shell(ball(0, 0, 0), force=(0, 0, BUBBLE_DRAG))
    found = solve(case, 8, axisymmetric=False).bodies["ball"]
    assert found.velocity == approx([0, 0, 1], abs=5e-3)


def test_the_fluid_slips_over_the_facets_of_a_surface_file(tmp_path):
    trimesh.creation.icosphere(subdivisions=3, radius=0.5).export(tmp_path / "ball.stl")
    result = solve(in_shell(vp.Stl(file=tmp_path / "ball.stl"), velocity=(0, 0, 1)), 8)
    assert -result.bodies["ball"].force[2] == approx(BUBBLE_DRAG, rel=0.01)


def test_a_load_that_nothing_resists_is_refused():
    with pytest.raises(vp.InputError, match="nothing holds"):
        solve(pipe(PASTE.replace(body_force=(0, 0, 4)), slip={}), 8)
    with pytest.raises(vp.InputError, match="bears no shear"):
        solve(couette(PASTE, torque=1, slip={}), 4)
