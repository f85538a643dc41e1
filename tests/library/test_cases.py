from pathlib import Path

import numpy as np
import pytest
import trimesh
from numpy.testing import assert_allclose

import cutfem_vp as vp
from cutfem_vp import Body, Box, Cylinder, Sphere
from cutfem_vp.geometry import SignedDistance, Stl

MESHES = Path(__file__).parents[2] / "meshes"
WATER = vp.Newtonian(viscosity=1)
THROUGH_FLOW = {"z_lower": {"value": (0, 0, 1)}, "z_upper": "outflow"}


def case_of(*bodies, upper=(2, 2, 4), periodic=(), mirror=(), fluid=WATER, **tables):
    domain = vp.Domain(lower=(0,) * len(upper), upper=upper, periodic=periodic, mirror=mirror)
    return vp.Case(domain=domain, fluid=fluid, bodies=bodies, **tables)


def vessel(shape):
    return Body(shape=shape, fluid_inside=True)


def rod(radius, start, end):
    return Cylinder(center=(1, 1, (start + end) / 2), radius=radius, length=end - start)


ALONG_THE_AXIS = np.array([(1, 1, z) for z in (-0.1, 0, 1e-9, 0.1, 2, 3.9, 4, 4.1)])
PIPES = {
    "flush": rod(0.5, 0, 4),
    "longer": rod(0.5, -0.01, 5),
    "endless and turned": Cylinder(center=(1, 1, 9), radius=0.5, axis="x").rotated(90, "y"),
    "in two lengths": rod(0.5, 0, 2) | rod(0.5, 2, 4),
    "square": Box(lower=(0.5, 0.5, 0), upper=(1.5, 1.5, 4)),
}


@pytest.mark.parametrize("ends", [{"periodic": "z"}, {"boundaries": THROUGH_FLOW}], ids=str)
@pytest.mark.parametrize("name", PIPES)
def test_a_pipe_has_no_end_walls(name, ends):
    case = case_of(vessel(PIPES[name]), **ends)
    assert_allclose(case.distance(ALONG_THE_AXIS), 0.5)
    assert case.scales.length == 1
    as_hole = case_of(Box(lower=(0, 0, 0), upper=(2, 2, 4)) - PIPES[name], **ends)
    assert_allclose(as_hole.distance(ALONG_THE_AXIS), 0.5)


@pytest.mark.parametrize("is_capped", [True, False])
def test_a_pipe_from_a_file_has_no_end_walls(is_capped, tmp_path):
    mesh = trimesh.creation.cylinder(radius=500, height=4000.001, sections=64)
    mesh.update_faces(is_capped | (np.abs(mesh.face_normals[:, 2]) < 0.5))
    mesh.export(tmp_path / "pipe.stl")
    pipe = vessel(Stl(file=tmp_path / "pipe.stl", scale=1e-3, translate=(1, 1, 2)))
    for case in case_of(pipe, periodic="z"), case_of(pipe, boundaries=THROUGH_FLOW):
        assert_allclose(case.distance(ALONG_THE_AXIS), 0.5 * np.cos(np.pi / 64), rtol=1e-6)
        assert case.distance(np.array([(1.7, 1, 0.0)])) == pytest.approx(-0.2)


def test_a_periodic_step_keeps_its_wall_and_its_opening():
    case = case_of(vessel(rod(0.9, 0, 2) | rod(0.5, 2, 4)), periodic="z")
    assert_allclose(case.distance(ALONG_THE_AXIS), 0.5, atol=0.01)
    assert_allclose(case.distance(np.array([(1.7, 1, 0.05), (1.7, 1, 3.95)])), [0.05, -0.05])


def test_an_obstacle_in_a_periodic_pipe_is_seen_from_the_next_period():
    case = case_of(vessel(rod(0.9, -3, 9) - Sphere(center=(1, 1, 0.3), radius=0.2)), periodic="z")
    points = np.array([(1, 1, z) for z in (0.3, 0, 4, 3.99)])
    assert_allclose(case.distance(points), [-0.2, 0.1, 0.1, 0.11], atol=0.01)


def test_a_body_across_periodic_planes_is_repeated_and_spins_about_each_image():
    disc = Body(shape=Sphere(center=(0.1, 7.9), radius=0.5), angular_velocity=2)
    case = case_of(disc, upper=(2, 4), periodic=("x", "y"))
    points = np.random.default_rng(0).uniform(-3, 7, (500, 2))
    arms = (points - (0.1, 7.9) + (1, 2)) % (2, 4) - (1, 2)
    assert_allclose(case.distance(points), np.hypot(*arms.T) - 0.5, atol=1e-12)
    assert_allclose(case.walls[0].velocity(points), 2 * arms[:, ::-1] * (-1, 1), atol=1e-12)


def test_an_oblique_fibre_must_meet_itself():
    fibre = Cylinder(center=(1, 1, 2), radius=0.2, axis=(1, 0, 2))
    assert case_of(fibre, periodic=("x", "z")).distance(np.array([(2.0, 1, 0)])) == -0.2
    with pytest.raises(vp.InputError, match="does not meet itself across"):
        case_of(fibre.replace(axis=(1, 0, 20)), periodic="z")


def test_thin_fluid_is_found_and_no_fluid_is_refused():
    outer, inner = vessel(Sphere(center=(1, 1), radius=0.5)), Sphere(center=(1, 1), radius=0.499)
    assert case_of(outer, inner, upper=(200, 200)).distance(np.array([(1.4995, 1)])) > 0
    with pytest.raises(vp.InputError, match="no room for fluid"):
        case_of(outer, inner.replace(radius=0.5), upper=(2, 2))
    with pytest.raises(vp.InputError, match="nothing is left of 'body-1'"):
        case_of(inner - inner.replace(radius=0.6), upper=(2, 2))


def test_mass_balance_counts_the_fluid_only():
    nozzle = vessel(rod(0.1, 0, 2) | rod(0.05, 2, 4))
    ends = {"z_lower": {"value": (0, 0, 1)}, "z_upper": {"value": (0, 0, 4)}}
    assert case_of(nozzle, boundaries=ends).scales.speed == 4
    with pytest.raises(vp.InputError, match="inflow has no way out"):
        case_of(nozzle, boundaries=ends | {"z_upper": {"value": (0, 0, 3.9)}})
    with pytest.raises(vp.InputError, match=r"inflow has no way out.*block"):
        case_of(vessel(rod(0.5, 0, 3)), boundaries=THROUGH_FLOW)


def test_a_narrow_jet_balances_a_wide_outlet():
    jet = {"value": (0, 0, "hypot(x - 1, y - 1) < 0.11")}
    outlet = {"value": (0, 0, np.pi * 0.11**2 / 4)}
    assert case_of(boundaries={"z_lower": jet, "z_upper": outlet}).scales.speed == 1


def test_only_a_body_that_crosses_a_face_carries_volume_through_it():
    def ball(height, **motion):
        body = Body(shape=Sphere(center=(6.1, 5.9, height), radius=0.5), **motion)
        return case_of(body, upper=(12, 12, 8))

    assert ball(0.51, velocity=(0, 0, -1)).scales.speed == 1
    assert ball(0.2, angular_velocity=(2, 0, 0)).scales.speed == 1
    with pytest.raises(vp.InputError, match="outflow has no way in"):
        ball(0.2, velocity=(0, 0, -1))


def test_a_periodic_level_set_has_no_seams():
    def gyroid(points):
        return np.sum(np.sin(np.pi * points) * np.cos(np.pi * np.roll(points, 1, axis=1)), axis=1)

    shape = SignedDistance(function=gyroid, lower=(0, 0, 0), upper=(2, 2, 2))
    case = case_of(shape, upper=(2, 2, 2), periodic=("x", "y", "z"))
    points = case.samples()[:200] * (1, 1, 0)
    near = np.abs(gyroid(points)) < 0.5
    assert np.array_equal(case.distance(points) > 0, gyroid(points) > 0)
    assert_allclose(case.distance(points), case.distance(points + np.array([0, 0, 2])), atol=0.02)
    assert np.all(np.abs(case.distance(points)[~near]) > 0.08)


def test_faces_in_the_solid_do_not_change_the_outlet():
    case = case_of(vessel(rod(0.5, 0, 4)), boundaries={"default": "outflow"} | THROUGH_FLOW)
    assert case.faces[-1].held == (True, True, False)


def test_mirrors_along_and_across_the_flow():
    pair = [Sphere(center=(x, 1, 2), radius=0.2) for x in (0.6, 1.4)]
    case = case_of(*pair, mirror=("z", "x"), boundaries={"default": {"value": (0, 0, 1)}})
    assert [(m.axis, m.parity, m.images) for m in case.mirrors] == [(0, 1, (1, 0)), (2, -1, (0, 1))]
    region = case.region()
    assert_allclose(region.lower, (1, 0, 2))
    held = {face.name: face.held for face in region.faces if face.is_mirror}
    assert held == {"x_lower": (True, False, False), "z_lower": (True, True, False)}


def test_a_sample_has_only_its_own_mirrors():
    dimpled = Stl(file=MESHES / "dimpled.stl", translate=(1, 1, 2))
    assert len(case_of(dimpled, mirror=("x", "y")).mirrors) == 2
    with pytest.raises(vp.InputError, match="'z' is no symmetry"):
        case_of(dimpled, mirror="z")


def falling_bead(metre, second, pascal, flow_index, **motion):
    gel = vp.HerschelBulkley(
        consistency=pascal * second**flow_index, flow_index=flow_index, yield_stress=59.59 * pascal
    )
    bead = Body(shape=Sphere(center=np.multiply((2, 2, 3), metre), radius=metre / 2), **motion)
    return case_of(bead, upper=np.multiply((4, 4, 6), metre), mirror=("x", "y", "z"), fluid=gel)


def test_scales_follow_the_units():
    case = falling_bead(2e-3, 20, 7, 0.5, velocity=(0, 0, -1e-4))
    assert (case.scales.length, case.scales.speed) == (2e-3, 1e-4)
    assert case.scales.stress == pytest.approx(7)
    assert case.resolved_fluid.regularization == pytest.approx(1e-3 / 20)
    assert case.drag.coefficient((0, 0, 3 * np.pi * 7 * 4e-6)) == pytest.approx(1)


@pytest.mark.parametrize(("metre", "second", "pascal"), [(1, 1, 1), (2e-3, 20, 7)])
def test_a_free_body_gets_a_speed_near_its_true_one(metre, second, pascal):
    weight = 82.802 * 3 * np.pi * pascal * metre**2  # the drag at Bi 59.59 and unit speed
    for flow_index, least in (1, 0.5), (0.2, 0.01):
        scales = falling_bead(metre, second, pascal, flow_index, force=(0, 0, -weight)).scales
        assert least < scales.speed * second / metre < 2


def test_ducts_take_their_length_from_the_gap():
    ends = {"x_lower": {"type": "outflow", "pressure": 2}, "x_upper": "outflow"}
    short_channel = case_of(upper=(0.25, 1), boundaries=ends)  # its peak speed is 1
    assert short_channel.scales.length == 1
    assert 1 <= short_channel.scales.speed < 10
    assert case_of(vessel(rod(0.5, 0, 0.1)), upper=(2, 2, 0.1), periodic="z").scales.length == 1
    assert case_of(Sphere(center=(10, -4.5), radius=5), upper=(20, 1)).scales.length == 1


def test_weight_in_a_closed_box_sets_no_scale_and_doubtful_weight_is_flagged():
    heavy = WATER.replace(density=1e3, gravity=(0, 0, -10))
    bead = Body(shape=Sphere(center=(1, 1, 2), radius=0.5), force=(0, 0, -3 * np.pi))
    case = case_of(bead, fluid=heavy)
    assert case.scales.speed == pytest.approx(1)
    assert "whole weight" in case.warnings[0]
    assert "not hydrostatic" in case_of(fluid=heavy, boundaries={"x_upper": "outflow"}).warnings[0]
    assert not case_of(fluid=heavy, boundaries={"z_upper": "outflow"}).warnings


def test_a_free_body_is_loaded_at_its_centroid():
    dome = Sphere(center=(1, 1, 2), radius=0.8) & Box(lower=(0, 0, 2), upper=(2, 2, 4))
    assert_allclose(Body(shape=dome, force=(1, 0, 0)).center, (1, 1, 2 + 0.8 * 3 / 8), atol=1e-3)


def test_the_centroid_of_a_surface(tmp_path):
    trimesh.creation.cone(1, 2).export(tmp_path / "cone.stl")
    cone = Stl(file=tmp_path / "cone.stl", scale=2).rotated(90, "y", about=(0, 0, 0))
    assert_allclose(cone.centroid, (1, 0, 0), atol=1e-12)


def test_the_geometry_fingerprint_sees_geometry_only():
    case = vp.cases.cylinder()
    same = {"fluid.yield_stress": 1, "bodies.0.name": "rod", "bodies.0.velocity": [0, 2]}
    assert vp.cases.load(case, same).geometry_fingerprint == case.geometry_fingerprint
    for change in {"bodies.0.radius": 0.51}, {"bodies.0.fluid_inside": True, "reference": {}}:
        assert vp.cases.load(case, change).geometry_fingerprint != case.geometry_fingerprint
