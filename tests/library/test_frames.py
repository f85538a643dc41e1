"""Finding the frame in which a flow is steady, and posing a case in it."""

import numpy as np
import pytest
from pytest import approx

import cutfem_vp as vp
from benchmarks.references import equipment
from cutfem_vp.cases.analysis.steadiness import find_frame, given_motions, keeps_place
from cutfem_vp.cases.frames import FramedCase

WATER = vp.Newtonian(viscosity=1, density=10)
BAFFLE = vp.Box(lower=(0.0985, -0.0005), upper=(0.101, 0.0005))


def framed(case, name="paddle", **changes):
    return case.replace(domain=case.domain.replace(frame=name), **changes)


def frame_of(case, name):
    return find_frame(case, name, given_motions(case))


def test_only_a_wall_that_slides_along_itself_keeps_its_place():
    def moving(case):
        motions = given_motions(case)
        return [w.body.name for w in case.walls if not keeps_place(case, w, motions[w.body.name])]

    assert moving(equipment.annulus(spin=3)) == moving(vp.cases.couette()) == []
    assert moving(equipment.vane()) == ["vane"]
    array = vp.cases.load("cylinder-array", {"domain.mirror": []})
    assert moving(array.replace(bodies=[array.bodies[0].replace(angular_velocity=1)])) == []
    hole, pipe = equipment.annulus().bodies
    for velocity, names in ((0, 0, 1), []), ((1, 0, 0), ["pipe"]):
        tripping = equipment.annulus().replace(bodies=[hole, pipe.replace(velocity=velocity)])
        assert moving(tripping) == names


def test_the_tank_and_its_lids_turn_backwards_in_the_paddles_frame():
    case = equipment.paddle()
    seen = FramedCase.of(case, frame_of(case, "paddle"))
    assert seen.frame_spin.tolist() == [0, 0, 10.5]
    assert [body.spin[2] for body in seen.bodies] == [-10.5, 0]
    assert seen.faces[-1].velocity(np.array([[0.02, 0.04, 0.1]]))[0] == approx([0.42, -0.21, 0])
    assert (seen.flow_scales, seen.mirrors) == (case.flow_scales, case.mirrors)


def test_a_rolling_disc_spins_in_a_frame_that_follows_its_centre():
    disc = vp.Body(
        shape=vp.Sphere(center=(3, 0.6), radius=0.5), velocity=(2, 0), angular_velocity=-4
    )
    case = vp.Case(domain={"lower": (0, 0), "upper": (6, 3)}, fluid=WATER, bodies=[disc])
    seen = FramedCase.of(case, frame_of(case, "body-1"))
    assert (seen.bodies[0].velocity, seen.bodies[0].spin[2]) == ((0, 0), -4)
    assert not seen.frame_spin.any()
    assert [f.condition.type for f in seen.faces] == ["velocity", "velocity", "wall", "wall"]
    assert seen.stream.tolist() == [-2, 0]


def test_a_disc_in_orbit_is_steady_about_the_middle_of_its_vessel():
    vessel = vp.Body(shape=vp.Sphere(center=(1, 1), radius=1), fluid_inside=True)
    disc = vp.Body(
        shape=vp.Sphere(center=(1.5, 1), radius=0.2), velocity=(0, 1), angular_velocity=2
    )
    case = vp.Case(domain={"lower": (0, 0), "upper": (2, 2)}, fluid=WATER, bodies=[vessel, disc])
    frame = frame_of(case, "body-2")
    assert (frame.origin, frame.velocity) == (approx([1, 1]), approx([0, 0]))


def test_a_faceted_cup_is_round_enough():
    cup = vp.Stl(file=equipment.MESHES / "cup.obj")
    blade = vp.Box(lower=(-0.2, -0.02, 0.1), upper=(0.2, 0.02, 0.3))
    tank = vp.Body(shape=vp.Cylinder(center=(0, 0, 0), radius=0.9), fluid_inside=True)
    vp.Case(
        domain={"lower": (-1, -1, -1), "upper": (1, 1, 1), "frame": "blade"},
        fluid=WATER.replace(gravity=(1, 0, -1)),
        bodies=[tank, cup, vp.Body(name="blade", shape=blade, angular_velocity=1)],
    )


def changed(dimension=2, tank=(), **changes):
    case = equipment.paddle(dimension)
    bodies = [case.bodies[0].replace(**dict(tank)), case.bodies[1]]
    return framed(case, **{"bodies": bodies} | changes)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: framed(equipment.paddle(2), "padle"), "is no body; did you mean 'paddle'"),
        (lambda: changed(time={"end": 1}), r"remove \[time\]"),
        (lambda: changed(tank={"shape": vp.Sphere(center=(0, 0), radius=0.1) - BAFFLE}), "'tank'"),
        (lambda: changed(tank={"shape": vp.Sphere(center=(0, 1e-3), radius=0.1)}), "not round"),
        (lambda: changed(bodies=equipment.paddle(2).bodies[1:]), "touches the face x_lower"),
        (lambda: changed(fluid=WATER.replace(body_force=("y", 0))), "the body force"),
        (lambda: changed(3, boundaries={"default": {"value": (1, 0, 0)}}), "velocity on z_lower"),
    ],
)
def test_a_frame_that_is_not_steady_is_refused(make, message):
    with pytest.raises(vp.InputError, match=f"domain.frame: .*{message}"):
        make()
