"""Callbacks, files, restarts, interruptions, blow-ups and refusals."""

import csv
import os
import signal

import numpy as np
import pytest

import cutfem_vp as vp
from benchmarks.validation.problems import centers, column, solve

CHECKPOINT = "projection.checkpoint"


def starting_cylinder(**time):
    return vp.cases.cylinder(0, reynolds=20).replace(
        time=vp.Time(**{"end": 1, "step": 0.025} | time)
    )


def test_callbacks_keep_their_schedules_and_get_lasting_snapshots():
    by_time, by_steps, reports = [], [], []
    callbacks = [
        vp.Callback(by_time.append, interval=0.11),
        {"function": by_steps.append, "steps": 4},
    ]
    result = solve(starting_cylinder(end=0.25), 4, callbacks=callbacks, progress=reports.append)
    assert [each.time for each in by_time] == pytest.approx([0, 0.11, 0.22, 0.25])
    assert [len(each.history) for each in by_steps] == [0, 4, 8, 12]
    point = np.array([[2.0, 3.8]])
    assert len({each.flow.sample(point).velocity[0, 1] for each in by_time}) == 4
    assert reports[-1].drag_coefficient == result.drag_coefficient
    assert reports[-2].seconds_left > reports[-1].seconds_left == 0


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_leaves_a_checkpoint_that_continues_the_history(number, tmp_path):
    case = starting_cylinder(step=None, max_steps=12)

    def interrupt(progress):
        if progress.step == 5:
            os.kill(os.getpid(), number)

    with pytest.raises(vp.Interrupted) as stop:
        solve(case, 4, directory=tmp_path, progress=interrupt)
    assert len(stop.value.result.history) == 5
    assert not stop.value.result.converged

    continued, straight = solve(case, 4, directory=tmp_path, restart=tmp_path), solve(case, 4)
    for key in straight.history[0]:
        assert column(continued, key) == pytest.approx(column(straight, key), rel=1e-6)
    with (tmp_path / "forces.csv").open() as file:
        forces = [float(row["cylinder.force_y"]) for row in csv.DictReader(file)]
    assert forces == column(continued, "cylinder.force_y").tolist()
    assert sorted(path.name for path in tmp_path.iterdir()) == ["forces.csv", CHECKPOINT]


def test_a_march_to_a_steady_state_restarts_too(tmp_path):
    case = vp.cases.cylinder(1)
    solve(case, 8, directory=tmp_path, max_iterations=10, check=False)
    continued = solve(case, 8, restart=tmp_path / CHECKPOINT)
    assert column(continued, "step").tolist() == list(range(1, len(continued.history) + 1))
    assert continued.drag_coefficient == pytest.approx(solve(case, 8).drag_coefficient, rel=1e-4)


def test_a_fresh_run_sets_an_earlier_runs_files_aside(tmp_path):
    solve(starting_cylinder(max_steps=2), 4, directory=tmp_path, checkpoint_seconds=1e-9)
    earlier = (tmp_path / CHECKPOINT).read_bytes()
    result = solve(starting_cylinder(max_steps=1), 4, directory=tmp_path)
    assert (tmp_path / "projection-previous.checkpoint").read_bytes() == earlier
    assert "projection-previous.checkpoint" in result.warnings[0]


def test_a_restart_refuses_what_it_cannot_continue(tmp_path):
    case, path = starting_cylinder(max_steps=1), tmp_path / CHECKPOINT
    solve(case, 4, directory=tmp_path)
    content = path.read_bytes()
    moved = case.replace(bodies=[vp.Body(shape=vp.Sphere(center=(2, 3.1), radius=0.5))])
    for other, n, data, reason in [
        (case, 5, content, "another grid"),
        (moved, 4, content, "another geometry"),
        (case, 4, content[:-8], "damaged"),
        (case, 4, content.replace(b'"version": 3', b'"version": 4'), "version 4"),
        (case, 4, b"\xff\x00", "no checkpoint"),
    ]:
        path.write_bytes(data)
        with pytest.raises(vp.InputError, match=f"restart: .*{reason}"):
            solve(other, n, restart=path)
    with pytest.raises(vp.InputError, match="cannot be read"):
        solve(case, 4, restart=tmp_path / "missing")


def test_a_blow_up_stops_with_its_place_its_cause_and_a_good_state(tmp_path):
    case = vp.cases.cylinder(0, reynolds=1000).replace(time=vp.Time(end=100, step=0.5))
    result = solve(case, 8, check=False, directory=tmp_path)
    assert not result.converged
    assert len(result.history) < 10
    assert "near (2." in result.message
    assert "time.step is beyond the convective limit" in result.message
    assert np.nanmax(np.abs(result.flow.sample(centers(result)).velocity)) < 100
    assert (tmp_path / "last-good.checkpoint").exists()


def test_a_formula_that_fails_midway_stops_the_run():
    case = vp.cases.taylor_green().replace(
        fluid=vp.Newtonian(density=1, viscosity=1, body_force=("sqrt(abs(t - 0.3) - 0.002)", 0)),
        time=vp.Time(end=1, step=0.1),
    )
    result = solve(case, 8, check=False)
    assert "no longer finite at time 0.3" in result.message
    assert np.isfinite(result.flow.sample(centers(result)).velocity).all()


def _with_body(**keys):
    case = vp.cases.cylinder(0)
    body = case.bodies[0].replace(**keys)
    return case.replace(
        bodies=[body], domain=case.domain.replace(mirror=()), reference={"length": 1}
    )


def _blocked_channel():
    return vp.cases.dfg_2d_1().replace(
        bodies=[vp.Body(shape=vp.Box(lower=(1, -1), upper=(1.2, 0.4099)))]
    )


@pytest.mark.parametrize(
    ("case", "n", "message"),
    [
        (lambda: _with_body(force=(0, 1)), 8, "bodies.0.force: .*free body"),
        (lambda: _with_body(shape=vp.Box(lower=(1, 3.01), upper=(3, 3.02))), 8, "would leak"),
        (lambda: vp.cases.cylinder().replace(time=vp.Time(end=1)), 8, "fluid.density: .*inertia"),
        (lambda: vp.cases.cavity().replace(initial={"density": "1 + y"}), 8, "add \\[time\\]"),
        (lambda: starting_cylinder().replace(initial={"density": "y - 1"}), 4, "initial.density"),
        (vp.cases.sphere, 1e5, "n: .* would fit"),
    ],
)
def test_refusals(case, n, message):
    with pytest.raises(vp.InputError, match=message):
        solve(case(), n)


def test_a_gap_that_the_grid_barely_sees_is_reported():
    result = solve(_blocked_channel(), 2, max_iterations=1, check=False)
    assert any("gap" in warning for warning in result.warnings)


def test_an_unknown_option_is_refused_by_name():
    with pytest.raises(vp.InputError, match=r"solvers\.projection\.clf.*cfl"):
        solve(vp.cases.taylor_green(), 8, clf=0.3)
