"""Solving to an accuracy: the estimate must hold, and stopping short must show."""

import os
import signal

import numpy as np
import pytest
from pytest import approx

import cutfem_vp as vp
from benchmarks import reference_values as reference
from benchmarks.references import ducts, equipment
from tests.fem.helpers import ball, holds, in_box, pipe, solve


def test_each_pass_is_reported_and_the_estimate_holds():
    reports = []
    result = solve(vp.cases.cylinder(340.7), None, accuracy=1e-3, progress=reports.append)
    holds(result.drag_coefficient, reference.CYLINDER_DRAG[340.7], result, slack=2e-5)
    passes = [report for report in reports if report.cells]
    assert len(passes) == result.statistics["passes"] >= 3
    assert passes[-1].answer == ("drag_coefficient", result.drag_coefficient)
    assert passes[-1].error_estimate == result.error_estimate
    assert result.case.fluid.regularization == 1e-3
    assert "regularization_chosen" not in result.settings


def test_a_throat_and_a_turning_annulus():
    result = solve(equipment.throat(), None, accuracy=2e-3)
    holds(result.pressure_drop, reference.THROAT_PRESSURE_DROP, result)
    result = solve(equipment.annulus(900, spin=12.566), None, accuracy=5e-3)
    assert result.settings["form"] == "section"
    holds(result.flow_rate, reference.TURNING_ANNULUS["flow_rate"], result, slack=2e-3)
    torque = result.bodies["pipe"].torque[2] / 0.02
    assert torque == approx(-reference.TURNING_ANNULUS["torque"], rel=0.01)
    supplied = result.bodies["pipe"].power + result.flow_rate * result.pressure_drop
    assert result.dissipation == approx(supplied, rel=1e-3)


def barely(excess):
    """A pipe whose wall stress is 1 + excess times the yield stress."""
    return pipe(vp.Bingham(viscosity=1, yield_stress=1, body_force=(0, 0, 2 + 2 * excess)))


def test_a_chosen_regularization_is_lowered_until_the_exact_law_is_met():
    case, plug = barely(0.02), 1 / 1.02
    result = solve(case, None, accuracy=5e-3)
    buckingham = np.pi * 2.04 / 8 * (1 - 4 / 3 * plug + plug**4 / 3)
    holds(result.flow_rate, buckingham, result)
    assert result.at_rest is False and result.settings["regularization_chosen"]
    assert result.case.fluid.regularization < case.resolved_fluid.regularization / 10


def test_a_fluid_that_only_creeps_is_at_rest():
    for n, accuracy in (None, 1e-2), (8, None):
        result = solve(barely(-0.02), n, accuracy=accuracy)
        assert result.at_rest is True and result.flow_rate == 0
        assert not result.sample([[0.3, 0, 0.2]]).velocity.any()
        assert not result.velocity.x.array.any()
    flowing = barely(0.1)
    soft = flowing.replace(fluid=flowing.fluid.replace(regularization=1))
    assert not solve(soft, 8).at_rest


def test_a_load_that_a_plug_leaves_open_does_not_hold_up_the_answer():
    """The tube and its lids share the sphere's drag in no set way."""
    tube = vp.Body(shape=vp.Cylinder(center=(2, 2, 3), radius=2), fluid_inside=True)
    sphere = vp.Body(shape=ball(2, 2, 3), velocity=(0, 0, 1))
    mirror = {"mirror": ["z"]}
    case = in_box(tube, sphere, dimension=3, bingham=14.91, boundaries={}, domain=mirror)
    result = solve(case, None, accuracy=2e-3)
    holds(result.drag_coefficient, reference.SPHERE_DRAG[14.91], result, slack=3e-4)
    assert result.statistics["passes"] <= 4


def test_a_run_that_stops_short_keeps_its_best_result(monkeypatch):
    case, right = vp.cases.cylinder(0), reference.CYLINDER_DRAG[0]

    def interrupt(report):
        if report.stage == "pass 2":
            os.kill(os.getpid(), signal.SIGINT)

    with pytest.raises(vp.Interrupted) as interrupted:
        solve(case, None, accuracy=1e-8, progress=interrupt)
    monkeypatch.setattr("cutfem_vp.fem.solving.adaptation.available_memory", lambda _comm: 2e7)
    with pytest.raises(vp.NotConvergedError, match="GB") as starved:
        solve(case, None, accuracy=1e-8)
    for result in interrupted.value.result, starved.value.result:
        assert not result.converged and result.message.startswith("short of the accuracy")
        assert result.drag_coefficient == approx(right, rel=result.error_estimate)
        assert result.error_estimate < 0.01


def test_a_case_with_no_answer_is_judged_by_its_velocity():
    velocity = ("sin(pi * x) * cos(pi * y)", "-cos(pi * x) * sin(pi * y)")
    case = vp.Case(
        domain={"lower": (0, 0), "upper": (1, 1)},
        fluid=vp.Newtonian(viscosity=1, body_force=[f"2 * pi^2 * {each}" for each in velocity]),
        boundaries={"default": "slip"},
        exact={"velocity": velocity},
    )
    result = solve(case, None, accuracy=1e-3)
    error = result.errors["l2"] * case.scales.speed / 0.5
    assert error < result.error_estimate < 1e-3


def test_the_first_mesh_follows_passages_and_girths():
    """A bore of a fiftieth of the barrel has cells of its own; a blade's thickness sets none."""
    die = equipment.nozzle(bore=0.02)
    fluid = vp.Bingham(viscosity=1, yield_stress=10)
    result = solve(die.replace(fluid=fluid), 24)
    # Half way along the bore the flow is developed, and obeys Buckingham's equation.
    ahead, behind = result.sample([[0, 0, 0.003], [0, 0, 0.007]]).pressure
    radius, gradient = 0.02 * 0.0042, (ahead - behind) / 0.004
    plug = 2 * 10 / (gradient * radius)
    flow_rate = np.pi * radius**4 * gradient / 8 * (1 - 4 / 3 * plug + plug**4 / 3)
    assert flow_rate == approx(result.flow_rate, rel=1e-3)

    blade = vp.Box(lower=(1.5, 2.9995), upper=(2.5, 3.0005))
    result = solve(in_box(blade, domain={"mirror": ["x", "y"]}), None)
    assert result.statistics["cells"] < 10_000


def test_the_bars_hold_in_a_slanting_pipe_that_is_fed_at_a_flow_rate():
    way, plug, index = np.array([1, 2, 2]) / 3, 0.6, 0.45
    rate = ducts.pipe_flow_rate(2, plug, index)
    case = vp.Case(
        fluid=vp.HerschelBulkley(yield_stress=plug, consistency=1, flow_index=index),
        bodies=[
            vp.Body(shape=vp.Cone(start=0 * way, end=4 * way, radii=(1, 1)), fluid_inside=True)
        ],
        ports=[
            {"name": "in", "at": 0 * way, "type": "flow-rate", "value": rate},
            {"name": "out", "at": 4 * way, "type": "outflow"},
        ],
    )
    result = solve(case, None, accuracy=0.04)
    assert abs(result.pressure_drop - 8) < min(result.error_bars["pressure_drop"], 0.06)
    yielded = 4 * np.pi * (1 - plug**2)
    assert abs(result.yielded_volume - yielded) < result.error_bars["yielded_volume"]


def test_the_dual_flow_of_a_fed_face_s_pressure_runs_down_the_whole_slit(monkeypatch):
    """It is the flow over its power, so the stress does a work of one on it."""
    from cutfem_vp.drivers.estimate import Trend

    indicate, works = Trend.indicate, {}

    def spy(trend, indication, total):
        works[trend.answer.name] = indication.condition
        indicate(trend, indication, total)

    monkeypatch.setattr(Trend, "indicate", spy)
    ends = {"x_lower": {"type": "flow-rate", "value": 1}, "x_upper": {"type": "outflow"}}
    box = {"lower": (0, 0), "upper": (8, 1)}
    solve(vp.Case(domain=box, fluid=vp.Newtonian(viscosity=1), boundaries=ends), None)
    assert works["pressure_drop"] == approx(1, rel=0.01)
