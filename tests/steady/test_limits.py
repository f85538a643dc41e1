"""Plastic limits, rest, and the exact yield law."""

import numpy as np
import pytest

import cutfem_vp as vp
from benchmarks import reference_values as reference
from benchmarks.references import ducts
from tests.steady.helpers import disc, force, in_box

PASTE = vp.Bingham(viscosity=1, yield_stress=1)
PRESSED = PASTE.replace(body_force=(0, 0, 1))


@pytest.mark.parametrize("duct", [ducts.pipe, ducts.square_duct, ducts.eccentric_annulus])
def test_the_gradient_that_starts_a_duct(duct):
    result = vp.onset(case := duct(PRESSED))
    error = abs(result.load_factor / reference.DUCT_ONSET[case.name] - 1)
    assert error < min(3e-3, result.error_estimate)
    assert not result.moves


def test_the_limit_force_on_a_cylinder():
    result = vp.onset(vp.cases.cylinder(1))
    assert force(result)[1] == pytest.approx(reference.CYLINDER_PLASTIC_LIMIT, rel=3e-3)


def test_the_limit_force_on_a_smooth_cylinder():
    case, (low, high) = vp.cases.cylinder(1), reference.SMOOTH_CYLINDER_LIMIT
    result = vp.onset(case.replace(bodies=[case.bodies[0].replace(slip=vp.Slip())]))
    assert 0.995 * low < force(result)[1] < 1.005 * high


def test_the_weight_that_a_sphere_needs_counts_its_buoyancy():
    box = {"lower": (-2, -2, -3), "upper": (2, 2, 3)}
    fluid = PASTE.replace(density=6 / np.pi, gravity=(0, 0, -1))
    case = in_box(disc((0, 0, 0), force=(0, 0, -3)), domain=box, fluid=fluid, boundaries={})
    result = vp.onset(case, axisymmetric=True)
    assert 2 * result.load_factor == pytest.approx(reference.SPHERE_PLASTIC_LIMIT, rel=5e-3)


def test_any_load_moves_a_paste_on_walls_with_no_threshold():
    result = vp.onset(ducts.pipe(PRESSED, vp.Slip(friction=1)))
    assert result.load_factor == 0
    assert result.moves


@pytest.mark.parametrize("n", [None, 16])
def test_a_pipe_under_its_threshold_is_at_rest(n):
    result = vp.solve(ducts.pipe(PASTE.replace(body_force=(0, 0, 0.97 * 2))), n=n)
    fields = result.sample([(0.2, 0.1, 0.1), (0.8, 0, 0.3)])
    assert result.at_rest
    assert result.flow_rate == 0
    assert not fields.velocity.any()
    assert fields.stress[1] == pytest.approx(0.8 * 0.97, rel=0.1)


def test_a_pipe_just_over_its_threshold_flows():
    case = ducts.pipe(PASTE.replace(yield_stress=0.97, body_force=(0, 0, 2)))
    result = vp.solve(case, axisymmetric=True, accuracy=0.02)
    assert result.at_rest is False
    assert result.flow_rate == pytest.approx(ducts.pipe_flow_rate(2, 0.97), rel=0.02)


@pytest.mark.parametrize("yield_stress", [0.3, 0.9])
@pytest.mark.parametrize("gradient", [1, 300])
def test_a_thinning_channel_far_from_its_guessed_speed(yield_stress, gradient):
    fluid = vp.HerschelBulkley(
        consistency=1,
        flow_index=0.2,
        yield_stress=yield_stress * gradient,
        body_force=(gradient, 0),
    )
    case = vp.Case(domain={"lower": (0, -1), "upper": (0.25, 1), "periodic": "x"}, fluid=fluid)
    sheared = 1 - yield_stress
    right = 2 * gradient**5 * sheared**6 * (sheared / 7 + yield_stress / 6)
    assert vp.solve(case).flow_rate == pytest.approx(right, rel=5e-3)


def test_the_exact_law_in_a_square_duct():
    fluid = vp.Bingham(viscosity=1, yield_stress=0.5, regularization=0, body_force=(0, 0, 2))
    plug = vp.solve(ducts.square_duct(fluid), accuracy=5e-4).sample((0.1, 0, 0.2))
    assert plug.velocity[2] == pytest.approx(reference.SQUARE_DUCT_SPEED, rel=5e-4)
    assert plug.strain_rate == 0
    assert 0 < plug.stress < 0.5
