"""Choosing paths, their refusals, and going on from a checkpoint."""

import signal
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

import cutfem_vp as vp
from cutfem_vp.solving import default_solver, follows_paths
from tests.paths.mobility import column, disc, in_box, run

FREE = in_box(disc(0, 0, name="a", force=(0, -1)), end=2)
TOWED = in_box(disc(0, 0, velocity=(1, 0)), end=2)


def swirling(body):
    """Circles about (1, 0), so that the disc is at (1 - cos t, -sin t)."""
    x, y = body.center
    return [-y, x - 1], (0, 0, 0)


def test_only_what_no_solver_took_before_goes_along_paths():
    dense = TOWED.replace(fluid=TOWED.fluid.replace(density=1))
    solvers = [default_solver(case) for case in (FREE, dense, TOWED)]
    assert solvers == ["steady", "projection", "transient"]
    assert follows_paths(FREE, "dolfinx") and follows_paths(TOWED, "steady")
    assert not follows_paths(TOWED, "dolfinx") and not follows_paths(FREE, "projection")
    assert follows_paths(TOWED, "dolfinx", {"paths": True})


def test_formulas_of_a_body_survive_a_case_file(tmp_path):
    case = in_box(disc(0, 0, velocity=("2 mm/s", "sin(t)"), torque="2*t"), end=1)
    (tmp_path / "case.toml").write_text(vp.cases.to_toml(case))
    body = vp.cases.load(tmp_path / "case.toml").bodies[0]
    assert body == case.bodies[0]
    assert (body.at(1).velocity, body.at(1).torque) == (approx((0.002, np.sin(1))), (0, 0, 2))
    assert body.replace(velocity=(1, 0)).at(1).velocity == (1, 0)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: disc(0, 0, velocity=("y", 0)), "^velocity: .*only t"),
        (
            lambda: in_box(disc(0, 0, force=("t", 0)), end=1).replace(time=None),
            r"force: .*\[time\]",
        ),
        (lambda: vp.solve(in_box(disc(0, 0, velocity=("t", 0)), end=1), "projection"), "formula"),
        (lambda: vp.solve(in_box(disc(0, 0, force=("1/t", 0)), end=1)), "force: is not finite"),
        (lambda: vp.solve(vp.cases.dfg_2d_3(), "steady"), "^fluid.density: .*creeping.*projection"),
        (lambda: vp.solve(FREE.replace(initial={"density": "30 + y"})), "^initial.density"),
        (lambda: vp.solve(in_box(disc(0, -19.5, force=(0, 1)), end=1)), "contact with 'y_lower'"),
        (lambda: vp.solve(FREE, step_tolerance=2), r"^solvers\.steady\.step_tolerance"),
        (lambda: vp.compare(TOWED, ["projection", "steady"]), "^solvers: .*in their place"),
    ],
)
def test_refusals(attempt, message):
    with pytest.raises(vp.InputError, match=message):
        attempt()


def test_an_interrupted_run_goes_on_as_if_it_had_not_been(tmp_path):
    def interrupt(result):
        if result.time > 1:
            signal.raise_signal(signal.SIGTERM)

    with pytest.raises(vp.Interrupted) as stop:
        run(FREE, swirling, directory=tmp_path, callbacks=[vp.Callback(interrupt, steps=1)])
    assert not stop.value.result.converged and 1 < stop.value.result.time < 1.3
    resumed, whole = run(FREE, swirling, directory=tmp_path, restart=tmp_path), run(FREE, swirling)
    assert resumed.history == whole.history
    assert resumed.statistics["solves"] < 0.6 * whole.statistics["solves"]


def test_a_checkpoint_of_version_1_goes_on():
    result = run(FREE, swirling, restart=Path(__file__).with_name("version-1.checkpoint"))
    assert result.bodies["a"].position == approx([1 - np.cos(2), -np.sin(2)], abs=result.path_error)
    assert (
        result.history[0]["time"] == 0 and result.statistics["solves"] < result.statistics["steps"]
    )


def test_a_restart_may_change_the_drive_and_back_away_from_contact(tmp_path):
    case = in_box(disc(0, 0, name="a", velocity=(1, 0)), end=3, half=2)
    assert run(case, directory=tmp_path).time == approx(1.49, abs=1e-3)
    assert run(case, restart=tmp_path).stopped == "contact"
    back = run(case.replace(bodies=[case.bodies[0].replace(velocity=(-1, 0))]), restart=tmp_path)
    assert back.stopped is None and column(back, "a.position_x")[-1] == approx(-0.02, abs=1e-3)


def test_a_restart_refuses_what_it_cannot_continue(tmp_path):
    run(FREE, swirling, directory=tmp_path)
    path = tmp_path / "paths.checkpoint"
    text = path.read_text()
    for case, content, reason in [
        (FREE.replace(bodies=[disc(0, 1, name="a", force=(0, -1))]), text, "geometry"),
        (FREE.replace(time={"end": 1}), text, "^time.end: .*already reached 2"),
        (FREE, text.replace('"time": 2', '"time": 1'), "damaged"),
        (FREE, text[:200], "damaged"),
        (FREE, text.replace('"version": 1', '"version": 9'), "version 9"),
        (FREE, "hello", "no checkpoint"),
    ]:
        path.write_text(content)
        with pytest.raises(vp.InputError, match=reason):
            run(case, swirling, restart=tmp_path)
    assert "kept as paths-previous" in run(FREE, swirling, directory=tmp_path).warnings[0]
    assert path.with_stem("paths-previous").read_text() == "hello"


def test_a_flow_that_fails_leaves_the_path_so_far(tmp_path):
    def failing(body):
        if body.center[1] < -0.5:
            raise vp.InputError("bodies", "need too much memory")
        return swirling(body)

    result = run(FREE, failing, directory=tmp_path)
    assert not result.converged and "too much memory" in result.message
    assert result.bodies["a"].position[1] == approx(-np.sin(result.time), abs=2e-3)
    assert run(FREE, swirling, restart=tmp_path).time == 2
