"""The steps along a path, and its error estimate, against paths that are known exactly."""

import numpy as np
import pytest
from pytest import approx
from scipy.spatial.transform import Rotation

import cutfem_vp as vp
from tests.paths.mobility import column, disc, in_box, jeffery, run

STILL = 0, 0, 0


def ellipse(ratio):
    shape = vp.Ellipsoid(center=(0, 0), semi_axes=(0.5, 0.5 / ratio))
    return vp.Body(name="a", shape=shape, force=(0, 0))


def jeffery_angle(ratio, time):
    phase = time / (ratio + 1 / ratio)
    return -(np.arctan(np.tan(phase) / ratio) + np.pi * np.round(phase / np.pi))


@pytest.mark.parametrize(("ratio", "end", "error"), [(2, 9, 0), (5, 8.2, 0.002)])
def test_the_error_of_an_orbit_is_within_its_estimate(ratio, end, error):
    """At time 8.2 the ellipse is in mid-flip, where being late matters most."""
    result = run(in_box(ellipse(ratio), end=end), jeffery(ratio), error=error)
    missed = abs(result.bodies["a"].rotation[2] - jeffery_angle(ratio, end)) / 2
    assert missed < result.path_error < 0.02
    assert result.error_estimate < 0.005 and not result.warnings
    assert result.statistics["solves"] < 1.15 * result.statistics["steps"] < 100


def test_given_steps_converge_at_second_order_or_better():
    def missed(step):
        result = run(in_box(ellipse(2), end={"end": 3, "step": step}), jeffery(2))
        assert np.diff(column(result, "time")) == approx(step)
        return abs(result.bodies["a"].rotation[2] - jeffery_angle(2, 3))

    assert missed(0.25) > 3.8 * missed(0.125)


def test_a_spheroid_tumbles_out_of_the_plane_of_shear():
    shape = vp.Ellipsoid(
        center=STILL, semi_axes=(0.5, 0.25, 0.25), rotate={"angle": -40, "axis": "y"}
    )
    first = np.array([np.cos(np.radians(40)), 0, np.sin(np.radians(40))])
    body = vp.Body(name="a", shape=vp.Union(parts=[shape]), force=STILL)
    result = run(in_box(body, end=6), jeffery(2, first))
    # Jeffery's axis lies along a vector that obeys a linear equation.
    phase = 6 / 2.5
    exact = first * [np.cos(phase), 0, 1] - [0, first[0] * np.sin(phase) / 2, 0]
    axis = Rotation.from_rotvec(result.bodies["a"].rotation).apply(first)
    assert np.linalg.norm(axis - exact / np.linalg.norm(exact)) / 2 < result.path_error < 3e-3


def test_given_motions_are_followed_exactly_and_whole_turns_count():
    bar = vp.Box(lower=(-0.5, -0.1), upper=(0.5, 0.1))
    body = vp.Body(name="a", shape=bar, velocity=("cos(t)", 0.5), angular_velocity="t")
    result = run(in_box(body, end=4))
    time = column(result, "time")
    assert column(result, "a.position_x") == approx(np.sin(time), abs=1e-8)
    assert column(result, "a.rotation_z") == approx(time**2 / 2, abs=1e-8)
    assert np.diff(column(result, "a.rotation_z")).max() < 0.31
    corner = np.array([np.sin(4), 2]) + Rotation.from_rotvec([0, 0, 8]).apply([0.5, 0.1, 0])[:2]
    assert result.case.distance(corner[None]) == approx(0, abs=1e-7)


def pushed(body):
    return np.array(body.force), STILL


def test_steps_land_on_a_jump_and_find_a_short_pulse():
    force = "where(t < 1, 1, -1)", "exp(-((t - 2.3) / 0.02)^2)"
    times = []
    watch = vp.Callback(lambda result: times.append(result.time), interval=1)
    result = run(in_box(disc(0, 0, name="a", force=force), end=3), pushed, callbacks=[watch])
    assert result.bodies["a"].position == approx([-1, 0.02 * np.pi**0.5], abs=3e-4)
    assert column(result, "a.position_x").max() == approx(1, abs=1e-9)
    assert times == approx([0, 1, 2, 3])


def test_a_drive_that_starts_from_nothing_is_not_rest():
    result = run(in_box(disc(0, 0, name="a", force=("max(t - 1, 0)^2", 0)), end=2), pushed)
    assert result.stopped is None
    assert abs(result.bodies["a"].position[0] - 1 / 3) < result.path_error < 1e-3


def test_a_closing_gap_ends_in_contact_at_the_right_time():
    """Lubrication: the speed goes as the gap, which then decays as exp(-t)."""

    def sinking(body):
        return [0, -(body.center[1] + 19.5)], STILL

    case = in_box(disc(0, -17.5, name="a", force=(0, -1)), end=1000)
    result = run(case, sinking)
    assert (result.stopped, result.contact) == ("contact", ["a", "y_lower"])
    assert result.history[-1]["gap"] == approx(0.01, rel=2e-3)
    exact = np.log(2 / result.history[-1]["gap"])
    assert abs(result.time / exact - 1) < result.error_estimate < 0.005
    assert "'a' reached 'y_lower'" in result.table()


def test_a_body_that_stops_ends_the_run():
    def slowing(body):
        return [0, -(max(body.center[1] + 1, 0) ** 0.5)], STILL

    result = run(in_box(disc(0, 0, name="a", force=(0, -1)), end=100), slowing)
    assert result.stopped == "rest" and result.time == approx(2, rel=0.05)
    assert abs(result.bodies["a"].position[1] + 1) < result.path_error < 0.005


PLATE = vp.Body(name="b", shape=vp.Box(lower=(3, -1), upper=(3.002, 1)))
BLADE = vp.Box(lower=(-0.001, -0.5), upper=(0.001, 0.5))
BAR = vp.Box(lower=(-0.6, -0.6), upper=(0.6, 0.6))
BALL = disc(2, 0.6, 0, name="b")
VESSEL = disc(0, 0, radius=3, name="b", fluid_inside=True)


@pytest.mark.parametrize(
    ("case", "other", "time"),
    [
        (in_box(vp.Body(shape=BLADE, velocity=(1, 0)), PLATE, end=50), "b", 2.989),
        (in_box(disc(0, 0, 0, velocity=(1, 0, 0)), BALL, end=50), "b", 2 - (1.01**2 - 0.36) ** 0.5),
        (in_box(disc(0, 0, velocity=(0.6, 0.8)), VESSEL, end=50), "b", 2.49),
        (
            in_box(
                disc(1, 0, velocity=(1, 0)), disc(-0.5, 0, name="b"), end=9, half=2, periodic="x"
            ),
            "b",
            1.49,
        ),
        (
            in_box(vp.Body(shape=BAR, angular_velocity=1), end=9, half=0.8),
            "_",
            np.arcsin(0.79 / (0.6 * 2**0.5)) - np.pi / 4,
        ),
    ],
    ids=["thin plates", "spheres", "vessel", "across a period", "corner"],
)
def test_driven_bodies_stop_at_the_gap_of_contact(case, other, time):
    result = run(case, contact_gap=0.01)
    assert other in result.contact[1]
    assert result.time == approx(time, abs=3e-4)


def test_a_rod_may_enter_through_a_face():
    rod = vp.Body(shape=vp.Box(lower=(-0.5, 1), upper=(0.5, 9)), velocity=(0, -1))
    result = run(in_box(rod, end=9, half=2, boundaries={"y_upper": "outflow"}))
    assert result.contact[1] == "y_lower" and result.time == approx(2.99, abs=1e-3)


def test_mirrors_are_kept_only_while_they_hold():
    jobs = []
    run(in_box(disc(0, 0, velocity=(0, 1)), end=1, mirror=("x", "y")), seen=jobs)
    assert [job.case.domain.mirror for job in jobs[:2]] == [("x", "y"), ("x",)]
    assert {job.case.domain.mirror for job in jobs[1:]} == {("x",)}
    assert jobs[0].start is None and all(job.start for job in jobs[1:])


def test_a_wall_that_slides_along_itself_stays_and_needs_one_solve():
    belt = vp.Body(name="a", shape=vp.Box(lower=(-2, -2), upper=(2, -1)), velocity=(1, 0))
    result = run(in_box(belt, end=9, half=2, boundaries={"default": "outflow"}))
    assert result.case.bodies[0].shape == belt.shape and result.statistics["solves"] == 1


def test_flows_that_are_too_coarse_fail_the_accuracy():
    case = in_box(disc(0, 0, force=(0, -1)), end=1)
    assert run(case, pushed, error=0.02).warnings[0].startswith("short of the accuracy")
    assert not run(case, pushed, error=0.02, accuracy=0.01).converged
