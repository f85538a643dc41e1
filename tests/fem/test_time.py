"""Runs in time."""

import numpy as np
import pytest
from pytest import approx

import cutfem_vp as vp
from tests.fem.helpers import ball, in_box, solve


def channel(time, bingham=0, force="1"):
    return in_box(
        bingham=bingham,
        domain={"upper": (0.5, 1), "periodic": ["x"]},
        boundaries={},
        fluid={"density": 2, "body_force": (force, 0)},
        time=time,
    )


def test_second_order_in_time():
    """The velocity y (1 - y) sin(3 t) is quadratic, so the mesh adds no error."""
    force = "6 * y * (1 - y) * cos(3 * t) + 2 * sin(3 * t)"
    errors = []
    for step in 0.05, 0.025:
        result = solve(channel({"end": 1, "step": step}, force=force), 4, tolerance=1e-9)
        errors.append(result.faces["x_upper"].flow_rate - np.sin(3) / 6)
        assert (result.time, result.statistics["steps"]) == (1, round(1 / step))
    assert np.log2(errors[0] / errors[1]) == approx(2, abs=0.2)
    assert abs(errors[1]) < 2e-4


def test_taylor_green_with_steps_of_its_own_choosing():
    case = vp.cases.taylor_green()
    points = case.samples()
    misses = solve(case, 24).flow.sample(points).velocity - case.exact.velocity_at(
        case, points, 1.0
    )
    assert np.abs(misses).max() < 2e-3


def test_a_bingham_fluid_starts_up_to_its_steady_flow():
    result = solve(channel({"end": 3, "step": 0.1}, bingham=0.25), 24)
    # Buckingham's flow rate, where the plug fills half of the channel.
    last = result.history[-1]
    assert last["flow_rate"] == approx((1 - 0.75 + 0.0625) / 12, rel=5e-3)
    assert last["flow_rate"] == approx(result.faces["x_upper"].flow_rate)
    # The plug's speed is 1 / 32, and a parabola's mean square is 8 / 15 of its peak's.
    assert last["kinetic_energy"] == approx(0.5 * (1 + 8 / 15) / 2 / 32**2, rel=0.01)
    assert last["yielded_fraction"] == approx(0.5, abs=2 / 24)  # a cell at each yield surface


def test_force_history_under_a_growing_body_force():
    """The box is closed, so the fluid stays at rest and the force is the buoyancy."""
    case = in_box(
        ball(2, 3),
        boundaries={},
        fluid={"density": 3, "body_force": (0, "5 * t")},
        time={"end": 1, "step": 0.25},
    )
    history = solve(case, 8).history
    assert [row["time"] for row in history] == [0.25, 0.5, 0.75, 1]
    for row in history:
        assert row["a.force_y"] == approx(-5 * row["time"] * np.pi / 4, rel=1e-3)
        assert row["a.force_x"] == approx(0, abs=1e-3) and "a.torque_z" in row


def test_callbacks_land_on_their_times():
    snapshots, counted = [], []
    callbacks = [
        {"function": snapshots.append, "interval": 0.3},
        {"function": counted.append, "steps": 5},
    ]
    result = solve(channel({"end": 1}), 4, callbacks=callbacks)
    assert [snapshot.time for snapshot in snapshots] == approx([0, 0.3, 0.6, 0.9, 1])
    assert len(counted) == 1 + np.ceil(result.statistics["steps"] / 5)
    speeds = [each.flow.sample(np.array([[0.2, 0.5]])).velocity[0, 0] for each in snapshots]
    assert speeds[0] == 0 and np.all(np.diff(speeds) > 0)


def test_a_run_that_is_cut_short_says_so():
    result = solve(channel({"end": 1, "step": 0.1, "max_steps": 3}), 4)
    assert result.time == approx(0.3)
    assert "max_steps" in result.warnings[0]


def test_a_flow_that_stops_being_finite_has_not_converged():
    with pytest.raises(vp.NotConvergedError, match=r"from time 0\.3"):
        solve(channel({"end": 1, "step": 0.1}, force="1 + 0 * log(abs(t - 0.4) - 0.001)"), 4)


def test_an_impulsive_start_leaves_no_echo_in_the_force():
    case = vp.cases.cylinder(0, reynolds=10).replace(time={"end": 0.2, "step": 0.04})
    drags = [row["drag_coefficient"] for row in solve(case, 8).history]
    assert np.all(np.diff(drags) < 0) and drags[-1] > 0
