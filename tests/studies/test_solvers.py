"""Results and studies on the real solvers."""

import json
import signal

import numpy as np
import pytest
from pytest import approx

import cutfem_vp as vp
from benchmarks import reference_values as reference
from cutfem_vp.cli import main
from cutfem_vp.cli.console import Console


@pytest.fixture(scope="module")
def cylinder():
    return vp.solve(vp.cases.cylinder(), n=32)


def test_the_cylinder_has_dips_caps_and_rotating_plugs_also_from_its_file(cylinder, tmp_path):
    cylinder.save(tmp_path / "a.vtkhdf")
    for result in cylinder, vp.load_result(tmp_path / "a.vtkhdf"):
        envelope, *inner = result.yield_surface().pieces()
        x, y = (envelope.points - (2, 3)).T
        assert x.max() == approx(1.65, abs=0.06)
        assert y[np.abs(x) < 0.03].max() < y.max() - 0.1  # the dip
        centers = np.array([piece.points.mean(axis=0) - (2, 3) for piece in inner[:4]])
        assert sorted(np.round(centers / 0.65).tolist()) == [[-1, 0], [0, -1], [0, 1], [1, 0]]
        assert np.nanmax(np.abs(result.line((2.5, 3), (2.6, 3)).velocity)) < 2
        assert result.sample([[1.3, 3], [2.7, 3]]).topology == approx(-1, abs=0.01)


def test_a_file_is_a_better_start_than_rest(cylinder, tmp_path):
    cylinder.save(tmp_path / "a.vtkhdf")
    again = vp.solve(cylinder.case, n=32, start=vp.load_result(tmp_path / "a.vtkhdf"))
    assert again.drag_coefficient == approx(cylinder.drag_coefficient, rel=1e-4)
    assert again.statistics["newton_steps"] < cylinder.statistics["newton_steps"]


@pytest.mark.parametrize("bingham", [0, 10, 340.7])
def test_the_error_bar_covers_the_reference_drag(bingham):
    estimate = vp.converge(vp.cases.cylinder(bingham=bingham)).estimate
    true = reference.CYLINDER_DRAG[bingham]
    assert abs(estimate.value - true) <= estimate.error < 0.02 * true


def test_compare_runs_both_back_ends(capfd):
    assert main(["compare", "cylinder", "--set", "bingham=10", "-n", "16", "--json"]) == 0
    answer = json.loads(capfd.readouterr().out)
    drags = [run["drag_coefficient"] for run in answer["runs"]]
    assert drags == approx([reference.CYLINDER_DRAG[10]] * 2, rel=5e-3)
    assert answer["relative_difference"] == approx(abs(drags[0] / drags[1] - 1), abs=1e-6)
    assert answer["field_differences"]["steady"]["velocity_rms"] < 0.02


def test_a_side_force_is_judged_beside_the_force_at_the_rim():
    assert vp.compare(vp.cases.couette(), n=16).agrees


def test_ctrl_c_keeps_a_steady_solve_to_go_on_from(tmp_path, monkeypatch):
    def press(console, report):
        if report.step == 3:
            signal.raise_signal(signal.SIGINT)

    run = ["run", "cylinder", "-n", "8", "--out", str(tmp_path)]
    with monkeypatch.context() as patch:
        patch.setattr(Console, "progress", press)
        assert main(run) == 130
    assert not vp.load_result(tmp_path / "interrupted.vtkhdf").converged
    assert main([*run, "--start", str(tmp_path / "interrupted.vtkhdf")]) == 0


def test_ctrl_c_in_the_last_step_of_a_point_keeps_it_and_ends_the_sweep(tmp_path):
    last = vp.solve(vp.cases.cylinder(bingham=1), n=8).history[-1]["step"]

    def press(report):
        if report.step == last:
            signal.raise_signal(signal.SIGINT)

    with pytest.raises(KeyboardInterrupt):
        vp.sweep("cylinder", "bingham", [1, 2], n=8, directory=tmp_path, progress=press)
    (record,) = tmp_path.glob("runs/*.json")
    assert json.loads(record.read_text())["bingham"] == 1


def test_a_run_in_time_writes_its_series(tmp_path):
    assert main(["run", "taylor-green", "-n", "16", "--every", "0.5", "--out", str(tmp_path)]) == 0
    for time in 0, 0.5, 1:
        frame = vp.load_result(tmp_path / "series.vtkhdf", time=time)
        assert frame.time == approx(time)
        decay = np.exp(-8 * np.pi**2 * time / 100)
        assert frame.sample([0.25, 0]).velocity == approx([decay, 0], abs=0.05)
