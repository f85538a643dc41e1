"""Choosing the solver, its refusals, its callbacks and files, and going on from a checkpoint."""

import json
import signal

import numpy as np
import pytest
from pytest import approx

import cutfem_vp as vp
from benchmarks.references.lines import duct, flow_rates
from cutfem_vp.cli import main
from cutfem_vp.solving import default_solver
from tests.paths.mobility import column
from tests.transient.test_bodies import in_cup
from tests.transient.test_ducts import channel

START_UP = duct(3, 0.3, yield_stress=1)
WATER = vp.Newtonian(viscosity=1, density=1)
PULSED = channel({"type": "outflow", "pressure": "sin(t)"}, 1)


def test_a_case_that_ran_before_keeps_its_solver_and_any_other_is_transient():
    kept = [START_UP, in_cup(vp.Newtonian(viscosity=1), 1, force=(0, 1))]
    assert [default_solver(case) for case in kept] == ["projection", "steady"]
    others = [
        START_UP.replace(grid={"accuracy": 0.01}),
        duct(3, 1, density=0),
        duct(3, 1, yield_stress=1, regularization=0),
        PULSED,
        in_cup(WATER, 1, slip={"friction": 1}),
        in_cup(WATER, 1, density=2, torque=0),
        in_cup(WATER, 1, angular_velocity=9, force=(0, 1)),
    ]
    assert {default_solver(case) for case in others} == {"transient"}


def test_a_path_whose_first_flow_shows_inertia_is_handed_over():
    case = in_cup(WATER, 0.05, torque=1).replace(time={"end": 0.05, "step": 0.05})
    assert default_solver(case) == "steady" and vp.solve(case, n=8).solver == "transient"
    with pytest.raises(vp.InputError, match="'transient'"):
        vp.solve(case, "steady", n=8)


def test_a_drive_in_time_sets_the_scales_by_its_peak_and_survives_a_file(tmp_path):
    case = channel({"type": "flow-rate", "value": "6 * exp(-1e6 * (t - 0.3)^2)"}, 1)
    assert case.scales.speed == approx(3, rel=0.01)
    (tmp_path / "case.toml").write_text(vp.cases.to_toml(case))
    assert vp.cases.load(tmp_path / "case.toml") == case != channel(case.faces[1].condition, 1)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: PULSED.replace(time=None), r"^boundaries.x_lower.pressure: .*\[time\]"),
        (lambda: channel({"type": "outflow", "pressure": "y * t"}, 1), "only t"),
        (lambda: vp.solve(channel({"type": "outflow", "pressure": "1/t"}, 1)), "not finite"),
        (lambda: vp.solve(START_UP.replace(time=None), "transient"), r"^solver: .*\[time\]"),
        (lambda: vp.solve(START_UP.replace(initial={"density": 2}), "transient"), "projection"),
        (lambda: vp.solve(in_cup(WATER, 1, density=2, torque=1), "steady"), "^bodies.1.density"),
        (
            lambda: vp.Body(shape=vp.Sphere(center=(0, 0), radius=1), density=1, fluid_inside=True),
            "vessel",
        ),
        (
            lambda: vp.solve(in_cup(WATER, 1, "x", velocity=("sin(9*t)", 0)), "transient"),
            "^domain.mirror",
        ),
    ],
)
def test_refusals(attempt, message):
    with pytest.raises(vp.InputError, match=message):
        attempt()


def test_callbacks_see_only_the_last_pass_and_an_interrupted_run_goes_on(tmp_path):
    times = []

    def watch(result):
        times.append(result.time)
        if result.time == approx(0.2):
            signal.raise_signal(signal.SIGTERM)

    callbacks = [vp.Callback(watch, interval=0.1)]
    with pytest.raises(vp.Interrupted) as stop:
        vp.solve(START_UP, accuracy="2%", directory=tmp_path, callbacks=callbacks)
    assert times == approx([0, 0.1, 0.2]) and stop.value.result.time == approx(0.2)
    result = vp.solve(START_UP, accuracy="2%", restart=tmp_path)
    exact = flow_rates(lambda t: 3, 0.3, yield_stress=1, steps=300)[1][-1]
    assert result.flow_rate == approx(exact, abs=result.error_bars["flow_rate"])
    assert result.history[:5] == stop.value.result.history[:5]


def test_a_restart_may_go_further_with_another_drive_and_keeps_the_earlier_error(tmp_path):
    first = vp.solve(START_UP, accuracy="2%", directory=tmp_path)
    result = vp.solve(duct(0.5, 0.5, yield_stress=1), accuracy="5%", restart=tmp_path)
    rates = flow_rates(lambda t: 3 if t < 0.3001 else 0.5, 0.5, yield_stress=1, steps=1000)[1]
    assert result.flow_rate == approx(rates[-1], abs=result.error_bars["flow_rate"])
    assert result.error_estimate > first.error_estimate
    assert (np.diff(column(result, "time")) > 0).all()


def test_the_command_writes_a_series_a_history_and_the_case_as_given(tmp_path, capsys):
    case = in_cup(WATER, 0.2, "x", velocity=(0, "sin(5*t)")).replace(time={"end": 0.2, "step": 0.1})
    (path := tmp_path / "case.toml").write_text(vp.cases.to_toml(case))
    out = tmp_path / "out"
    assert main(["run", str(path), "-n", "8", "--out", str(out), "--every", "0.1", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["solver"] == "transient"
    assert vp.cases.load(out / "result.toml").bodies == case.bodies
    frame = vp.load_result(out / "series.vtkhdf", time=0.1)
    assert frame.bodies["bob"].position[1] == approx((1 - np.cos(0.5)) / 5)
    assert (out / "transient.checkpoint").exists()


def test_ranks_agree_and_share_a_checkpoint(mpiexec, tmp_path):
    code = """
import cutfem_vp as vp
from tests.transient.test_bodies import in_cup
fluid = vp.Bingham(viscosity=1, yield_stress=1, density=1)
case = in_cup(fluid, 0.1, "x", density=3, force=(0, -40))
case = case.replace(time=dict(end=0.1, step=0.025, max_steps=STEPS))
result = vp.solve(case, n=8, OPTIONS)
print(result.bodies["bob"].velocity[1]) if result.comm.rank == 0 else None
"""
    begun = mpiexec(2, code.replace("STEPS", "2").replace("OPTIONS", f"directory='{tmp_path}'"))
    assert begun.returncode == 0, begun.stderr
    fluid = vp.Bingham(viscosity=1, yield_stress=1, density=1)
    case = in_cup(fluid, 0.1, "x", density=3, force=(0, -40))
    case = case.replace(time={"end": 0.1, "step": 0.025})
    whole, resumed = vp.solve(case, n=8), vp.solve(case, n=8, restart=tmp_path)
    assert float(begun.stdout) == approx(whole.history[1]["bob.velocity_y"], rel=1e-3)
    assert resumed.bodies["bob"].velocity == approx(whole.bodies["bob"].velocity, rel=1e-3)
