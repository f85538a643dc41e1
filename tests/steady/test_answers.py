"""What is asked and reported: answers that vanish, flows near their onset, bends and plugs."""

import numpy as np
import pytest
from pytest import approx

import cutfem_vp as vp
from benchmarks.validation.random_jobs import exact_answers, random_job
from cutfem_vp.eb.steady.linear.krylov import LinearSolver
from tests.steady.helpers import disc, in_box

SQUARE = {"lower": (0, 0), "upper": (4, 4)}
STREAM = {"default": {"value": (1, 0)}}
WATER = vp.Newtonian(viscosity=1)


def holds(result, key, right, doubt=0.0):
    error, bar = abs(getattr(result, key) - right), result.error_bars[key]
    return error <= bar + doubt * right and bar <= result.accuracy * right * 1.01


def test_a_bend_keeps_its_outlet_at_the_given_pressure():
    """The value is half that of two such bends in a row."""
    ring = vp.Sphere(center=(0, 0), radius=0.04) - vp.Sphere(center=(0, 0), radius=0.02)
    legs = (
        vp.Box(lower=(0.02, -0.06), upper=(0.04, 0)),
        vp.Box(lower=(-0.06, 0.02), upper=(0, 0.04)),
    )
    bend = (ring & vp.Box(lower=(0, 0), upper=(1, 1))) | legs[0] | legs[1]
    case = vp.Case(
        domain={"lower": (-0.06, -0.06), "upper": (0.045, 0.045)},
        fluid=vp.HerschelBulkley(yield_stress=30, consistency=5, flow_index=0.45),
        bodies=[vp.Body(shape=bend, fluid_inside=True)],
        boundaries={"y_lower": {"type": "flow-rate", "value": 0.002}, "x_lower": "outflow"},
    )
    for solver in "steady", "dolfinx":
        result = vp.solve(case, solver)
        assert result.pressure_drop == approx(1084.1, rel=1e-3)
        assert result.faces["x_lower"].pressure == 0


def test_a_lift_far_smaller_than_the_drag_gets_its_own_accuracy():
    """Schaefer and Turek's DFG 2D-1."""
    case = vp.Case(
        domain={"lower": (0, 0), "upper": (2.2, 0.41)},
        fluid=vp.Newtonian(viscosity=1e-3, density=1),
        bodies=[disc((0.2, 0.2), 0.05, name="post")],
        boundaries={
            "x_lower": {"value": ("1.2 * y * (0.41 - y) / 0.41^2", 0)},
            "x_upper": "outflow",
        },
        outputs={"lift": {"of": "bodies.post.force.1", "accuracy": "2%"}},
    )
    result = vp.solve(case)
    assert abs(result.outputs["lift"] - 2.12378e-5) <= result.error_bars["outputs.lift"] < 4.3e-7


def test_a_stream_passes_a_disc_that_the_yield_stress_holds():
    fluid = vp.Bingham(viscosity=1, yield_stress=10)
    result = vp.solve(
        in_box(disc((2, 2), force=(0, -1)), domain=SQUARE, fluid=fluid, boundaries=STREAM)
    )
    assert result.at_rest and (result.flow_rate, result.faces["x_upper"].flow_rate) == approx(
        (4, 4)
    )


def test_an_answer_that_vanishes_is_not_refined_for():
    sinking = in_box(disc((2, 2), force=(0, -10)), domain=SQUARE, fluid=WATER, boundaries=STREAM)
    stirred = vp.Case(
        domain={"lower": (-1.13, -1.07), "upper": (1.1, 1.2)},
        fluid=WATER.replace(body_force=("36*x - 32*x^3 - 96*x*y^2", "-36*y + 96*x^2*y + 32*y^3")),
        bodies=[disc((0, 0), 1, fluid_inside=True)],
    )
    for result in vp.solve(sinking), vp.solve(stirred):
        assert not result.warnings and result.statistics["passes"] <= 4


def test_a_local_pump_gives_its_integral_as_the_pressure_drop():
    fluid = WATER.replace(body_force=("where(abs(x - 5) < 0.05, 10, 0)", 0))
    result = vp.solve(
        vp.Case(domain={"lower": (0, 0), "upper": (10, 1), "periodic": "x"}, fluid=fluid)
    )
    assert result.pressure_drop == approx(1, rel=1e-3) and holds(result, "flow_rate", 1 / 120)


def test_a_squeezing_face_bears_stefans_force():
    """Between discs of radius 20 and a gap of 1. The rim adds under 1%."""
    case = vp.Case(
        domain={"lower": (-20, -20, 0), "upper": (20, 20, 1)},
        fluid=WATER,
        boundaries={"default": "outflow", "z_lower": "wall", "z_upper": {"value": (0, 0, -1)}},
    )
    result = vp.solve(case, axisymmetric=True)
    assert result.faces["z_upper"].force == approx([0, 0, 1.5 * np.pi * 20**4], rel=0.01)
    assert result.summary()["outflow"] == approx(400 * np.pi, rel=1e-4)
    assert "force on z_upper" in result.table()


@pytest.mark.parametrize("excess", [0.1, 0.05])
def test_a_film_near_its_onset(excess):
    wall = 1 + excess
    case = vp.Case(
        domain={"lower": (0, 0), "upper": (1, 1), "periodic": "x"},
        fluid=vp.Bingham(viscosity=1, yield_stress=1, body_force=(wall, 0)),
        boundaries={"y_upper": "slip"},
    )
    assert holds(vp.solve(case), "flow_rate", wall / 3 * (1 - 1.5 / wall + 0.5 / wall**3))


def test_a_thinning_film_near_its_onset_is_not_misled_by_newtons_leftover():
    case = random_job(23130)
    result = vp.solve(case, accuracy="2%", needs_fields=False)
    assert holds(result, "flow_rate", exact_answers(case)["flow_rate"][0])
    assert result.statistics["passes"] <= 7


def test_a_flow_that_the_grid_holds_still_is_given_no_bar():
    """The pipe is 1% past its onset, and its wall's layer is thinner than a cell."""
    case = random_job(24095)
    result, exact = vp.solve(case, max_memory=0.3), exact_answers(case)
    assert result.status == "short" and result.flow_rate < exact["flow_rate"][0] / 2
    assert not {"flow_rate", "outputs.core"} & result.error_bars.keys()
    bar = result.error_bars["bodies.pipe.force.2"]
    assert result.bodies["pipe"].force[2] == approx(exact["loads"][2], abs=bar)


def test_a_load_just_under_the_onset_only_scales_the_factor():
    fluid = vp.Bingham(viscosity=1, yield_stress=1, body_force=(0.999, 0))
    case = vp.Case(domain={"lower": (0, -1), "upper": (1, 1), "periodic": "x"}, fluid=fluid)
    assert holds(vp.onset(case), "load_factor", 1 / 0.999)


def test_loads_that_do_no_work_move_nothing():
    fluid = vp.Bingham(viscosity=1, yield_stress=1, density=1, gravity=(0, -10))
    case = in_box(disc(), fluid=fluid, boundaries={})
    assert vp.onset(case).moves is False and vp.solve(case, n=16).at_rest


def test_a_law_with_a_viscosity_at_rest_flows_under_its_yield_stress():
    fluid = vp.SouzaMendesDutra(
        yield_stress=100, zero_shear_viscosity=2, consistency=2, flow_index=1, body_force=(2000, 0)
    )
    case = vp.Case(domain={"lower": (0, 0), "upper": (0.01, 0.01), "periodic": "x"}, fluid=fluid)
    result = vp.solve(case)
    assert result.at_rest is False and holds(result, "flow_rate", 4.206e-5, 2e-4)


@pytest.mark.parametrize("solver", ["steady", "dolfinx"])
def test_the_gradient_for_a_flow_rate_acts_on_bodies_and_they_carry_their_volume(solver):
    """Sangani and Acrivos' array; and a free disc, as it goes between open ends."""
    post = disc((0.013, 0.521), 0.4720349, name="post")
    domain = {"lower": (0, 0), "upper": (1, 1), "periodic": ("x", "y")}
    array = vp.solve(
        vp.Case(domain=domain, fluid=WATER.replace(flow_rate=(1, 0.5)), bodies=[post]), solver
    )
    assert array.bodies["post"].force == approx([13519, 13519 / 2], rel=1e-3)
    domain = {"lower": (0, -1), "upper": (8, 1), "periodic": "x"}
    free = disc((4, 0), force=(0, 0), name="disc")
    carried = vp.solve(
        vp.Case(domain=domain, fluid=WATER.replace(flow_rate=(2, 0)), bodies=[free]), solver
    )
    assert (carried.bodies["disc"].velocity[0], carried.pressure_drop) == approx(
        (1.332, 24.48), rel=1e-3
    )


def test_a_plug_has_its_true_stress_and_no_stripes():
    """At Bi 100 a grid's own strain rate holds the plug at plus or minus the yield stress."""
    fluid = vp.Bingham(viscosity=1, yield_stress=100, body_force=(115, 0))
    result = vp.solve(
        vp.Case(domain={"lower": (0, -1), "upper": (1, 1), "periodic": "x"}, fluid=fluid), n=24
    )
    across = result.line((0.3, -0.7), (0.3, 0.7))
    assert across.stress_tensor[:, 0, 1] == approx(-115 * across.points[:, 1], abs=4)


def test_a_dual_flow_that_fails_gives_no_bar(monkeypatch):
    monkeypatch.setattr(LinearSolver, "has_converged", False)
    result = vp.solve(in_box(disc(), fluid=WATER))
    assert result.status is vp.Status.SHORT and "dual flow" in result.shortfall
    assert result.error_estimate is None and not result.error_bars
