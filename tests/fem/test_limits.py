"""The plastic limit: the load at which flow starts."""

import numpy as np
import pytest
from pytest import approx

import cutfem_vp as vp
from benchmarks import reference_values as reference
from benchmarks.references.ducts import square_duct
from tests.fem.helpers import ball, holds, in_box, pipe

PUSHED = vp.HerschelBulkley(yield_stress=3, consistency=5, flow_index=0.2, body_force=(0, 0, 3))
QUARTER = {"mirror": ["x", "y"]}


def onset(case, accuracy=3e-3, **options):
    return vp.onset(case, "dolfinx", accuracy=accuracy, **options)


@pytest.mark.parametrize("name", ["pipe", "square duct"])
def test_the_gradient_that_starts_a_duct(name):
    result = onset({"pipe": pipe, "square duct": square_duct}[name](PUSHED))
    holds(result.load_factor, reference.DUCT_ONSET[name], result)


def test_the_force_that_moves_a_disc():
    disc = vp.Body(shape=ball(2, 3), force=(0, -1e-4))
    result = onset(in_box(disc, bingham=2, boundaries={}, domain=QUARTER))
    holds(result.load_factor, (2 * np.pi + 4 * 2**0.5) * 2e4, result)
    assert result.bodies["a"].velocity[1] < 0


def test_the_limit_force_on_a_smooth_disc_in_a_stream():
    result = onset(in_box(vp.Body(shape=ball(2, 3), slip={}), bingham=2, domain=QUARTER))
    least, most = reference.SMOOTH_CYLINDER_LIMIT
    assert least < result.bodies["a"].force[1] / 2 < most * (1 + result.error_estimate)
    assert result.load_factor is None


def test_the_pressure_that_restarts_a_pipe_in_three_dimensions():
    ends = {
        "z_lower": {"type": "outflow", "pressure": 107},
        "z_upper": {"type": "outflow", "pressure": 105},
    }
    case = pipe(PUSHED.replace(body_force=None), domain=QUARTER | {"periodic": []}, boundaries=ends)
    result = onset(case, None, n=6, axisymmetric=False)
    assert result.load_factor == approx(1.5, rel=2e-3)
    assert result.settings["linear_solver"] == "multigrid"


def test_the_limit_gradient_of_a_flow_rate():
    case = pipe(PUSHED.replace(body_force=None, flow_rate=(0, 0, 7)))
    assert onset(case).pressure_gradient == approx([0, 0, -6], rel=1e-4)


@pytest.mark.parametrize("linear_solver", ["direct", "multigrid"])
def test_loads_that_a_pressure_balances_never_move_the_fluid(linear_solver):
    weight = {"density": 2, "gravity": (1, -3)}
    lid = {"y_upper": {"type": "outflow", "pressure": 5}}
    cases = (
        in_box(ball(2, 3), bingham=1, boundaries={}, fluid=weight),
        in_box(ball(2, 3), bingham=1, boundaries=lid),
    )
    for case in cases:
        assert onset(case, linear_solver=linear_solver).load_factor == np.inf
