"""Bodies in awkward places, free bodies, and every kind of face."""

import numpy as np
import pytest
import trimesh
from pytest import approx

import cutfem_vp as vp
from benchmarks import reference_values as reference
from tests.fem.helpers import CHANNEL, PERIODIC, ball, in_box, solve


def test_mirrored_and_whole_domains_give_the_same_loads():
    pair = ball(1.3, 3), ball(2.7, 3)
    case = in_box(*pair, bingham=10, domain={"mirror": ["x", "y"]})
    quarter, whole = solve(case, 16), solve(case, 16, mirror=False)
    assert whole.unknowns > 3 * quarter.unknowns
    for name in "ab":
        assert quarter.bodies[name].force == approx(whole.bodies[name].force, abs=0.3)
        assert quarter.bodies[name].torque == approx(whole.bodies[name].torque, abs=0.1)


@pytest.mark.parametrize(("size", "speed", "viscosity"), [(2e-3, 1e-4, 7), (1e-6, 1e-6, 1e-3)])
def test_units_change_nothing(size, speed, viscosity):
    def twin(size, speed, viscosity):
        body = vp.Ellipsoid(center=(7.1 * size, 2 * size), semi_axes=(size / 2, size), rotate=30)
        case = vp.Case(
            domain={"lower": (5 * size, -size), "upper": (9 * size, 5 * size)},
            fluid=vp.Bingham(viscosity=viscosity, yield_stress=50 * viscosity * speed / size),
            bodies=[vp.Body(name="a", shape=body)],
            boundaries={"default": {"value": (0, speed)}},
        )
        result = solve(case, 8)
        torque = result.bodies["a"].torque[2] / (viscosity * speed * size)
        return result.drag_coefficient, torque, len(result.history)

    assert twin(size, speed, viscosity) == approx(twin(1, 1, 1), rel=1e-6)


def test_a_moving_body_feels_what_a_stream_gives():
    moving = in_box(vp.Body(shape=ball(2, 3), velocity=(0, -1)), bingham=10, boundaries={})
    assert solve(moving, 16).drag_coefficient == approx(reference.CYLINDER_DRAG[10], rel=3e-3)


def test_touching_bodies():
    forces = [
        solve(in_box(ball(1.5 - gap, 3), ball(2.5 + gap, 3)), 10).bodies[name].force[1]
        for gap in (1e-4, 1e-14, 0, -1e-4)
        for name in "ab"
    ]
    assert forces == approx([forces[0]] * 8, rel=3e-3)


def test_a_bump_on_a_wall_takes_only_its_own_share_of_the_pressure():
    outlet = {"y_upper": {"type": "outflow", "pressure": 1000}}
    low, high = (solve(in_box(ball(0, 3), boundaries=CHANNEL | o), 10) for o in ({}, outlet))
    assert high.bodies["a"].force - low.bodies["a"].force == approx([-1000, 0], abs=1e-4)
    assert high.faces["y_upper"].flow_rate == approx(8 / 3)
    assert high.faces["y_upper"].pressure == approx(1000, abs=0.01)


def test_a_sealed_pocket_changes_nothing():
    hollow, solid = (
        solve(in_box(shape, bingham=10), 10)
        for shape in (ball(2, 3) - ball(2, 3, radius=0.3), ball(2, 3))
    )
    assert hollow.drag_coefficient == approx(solid.drag_coefficient, rel=1e-3)
    assert hollow.flow.sample(np.array([[2.1, 3.0]])).velocity == approx(0, abs=1e-10)


@pytest.mark.parametrize("center", [(0.5, 0.5), (0, 0), (0.1, 0.95), (1, 0.3)])
def test_an_array_of_cylinders_wherever_the_cell_is_cut(center):
    disc = ball(*center, radius=(0.1 / np.pi) ** 0.5)
    case = in_box(
        disc, domain=PERIODIC | {"upper": (1, 1)}, boundaries={}, fluid={"body_force": (0, 1)}
    )
    result = solve(case, 12)
    assert 1 / result.faces["y_upper"].flow_rate == approx(reference.CYLINDER_ARRAY[0.1], rel=2e-3)
    assert result.bodies["a"].force == approx([0, 0.9], abs=1e-5)


def test_a_box_flush_with_a_periodic_side():
    def flow_rate(x):
        block = vp.Box(lower=(x, 2), upper=(x + 1, 3))
        case = in_box(block, domain=PERIODIC, boundaries={}, fluid={"body_force": (0, 1)})
        return solve(case, 8).faces["y_upper"].flow_rate

    assert [flow_rate(0), flow_rate(3.5)] == approx([flow_rate(1)] * 2, rel=3e-3)


def test_an_array_of_spheres_with_its_seams_on_the_sides():
    domain = {"upper": (2, 2, 2), "periodic": ["x", "y", "z"]}
    radius = (8 * 0.125 * 3 / (4 * np.pi)) ** (1 / 3)
    fluid = {"body_force": (0, 0, 1)}
    case = in_box(
        ball(0, 1, 1, radius=radius), dimension=3, domain=domain, boundaries={}, fluid=fluid
    )
    speed = solve(case, 8).faces["z_upper"].flow_rate / 4
    assert 8 / (6 * np.pi * radius * speed) == approx(reference.SPHERE_ARRAY[0.125], rel=1.5e-2)


def test_slip_faces_are_mirrors_of_a_periodic_row():
    ends = {"y_lower": {"value": (0, 1)}, "y_upper": "outflow"}
    slip = solve(in_box(ball(2, 3), boundaries=ends | {"default": "slip"}), 10)
    row = solve(in_box(ball(2, 3), boundaries=ends, domain={"periodic": ["x"]}), 10)
    assert slip.bodies["a"].force[1] == approx(row.bodies["a"].force[1], rel=1e-3)


def test_a_pipe_with_open_ends_carries_its_pressure_drop():
    pipe = vp.Body(
        shape=vp.Cylinder(center=(2, 2, 3), radius=2, length=6 - 1e-6), fluid_inside=True
    )
    ends = {"z_lower": {"value": (0, 0, "1 - ((x-2)^2 + (y-2)^2) / 4")}, "z_upper": "outflow"}
    case = in_box(pipe, dimension=3, boundaries=ends)
    for options, tolerance in ({}, 1e-4), ({"axisymmetric": False}, 1e-2):
        result = solve(case, 8, **options)
        assert result.faces["z_lower"].pressure == approx(6, rel=tolerance)
        assert result.faces["z_upper"].flow_rate == approx(2 * np.pi, rel=tolerance)
        assert result.bodies["a"].force[2] == approx(24 * np.pi, rel=tolerance)


def test_a_fluid_at_rest_stays_so_and_buoys_the_body():
    case = in_box(ball(2, 3), bingham=1, boundaries={}, fluid={"body_force": (3, -10)})
    result = solve(case, 8)
    assert result.bodies["a"].force == approx(np.pi / 4 * np.array([-3, 10]), rel=1e-4)
    assert np.abs(result.velocity.x.array).max() < 1e-12


def test_a_loaded_sphere_falls_or_is_held():
    def fall(drag_coefficient):
        weight = 3 * np.pi * drag_coefficient
        body = vp.Body(shape=ball(2, 2, 3), force=(0, 0, -weight))
        mirror = {"mirror": ["x", "y", "z"]}
        case = in_box(body, dimension=3, bingham=59.59, boundaries={}, domain=mirror)
        found = solve(case, 24, axisymmetric=True).bodies["a"]
        assert found.force == approx([0, 0, weight], rel=1e-5)
        return found.velocity[2], found.held

    assert fall(reference.SPHERE_DRAG[59.59]) == (approx(-1, rel=0.02), False)
    assert fall(0.9 * 59.59 / (6 * reference.SPHERE_CRITICAL_YIELD_NUMBER)) == (0, True)


def test_a_free_disc_turns_with_a_shear_flow():
    disc = vp.Body(shape=ball(2, 3.5, radius=0.05), force=(0, 0))
    found = solve(in_box(disc, boundaries={"default": {"value": ("y - 3", 0)}}), 8).bodies["a"]
    assert [*found.velocity, found.angular_velocity[2]] == approx([0.5, 0, -0.5], abs=2e-3)


def test_free_twins_move_alike_with_and_without_mirrors():
    twins = (vp.Body(shape=ball(x, 3), force=(0, -10)) for x in (1.3, 2.7))
    case = in_box(*twins, boundaries={}, domain={"mirror": ["x", "y"]})
    quarter, whole = solve(case, 12).bodies, solve(case, 12, mirror=False).bodies
    for name in "ab":
        assert quarter[name].velocity == approx(whole[name].velocity, abs=2e-4)
        assert quarter[name].angular_velocity == approx(whole[name].angular_velocity, abs=2e-4)


def test_a_surface_file_gives_the_drag_of_its_shape(tmp_path):
    trimesh.creation.box(extents=(1e3, 1e3, 1e3)).subdivide().export(tmp_path / "cube.stl")
    surface = vp.Stl(file=tmp_path / "cube.stl", scale=1e-3, translate=(2, 2, 3))
    cube = vp.Box(lower=(1.5, 1.5, 2.5), upper=(2.5, 2.5, 3.5))
    mirror = {"mirror": ["x", "y", "z"]}
    drags = [
        solve(in_box(s, dimension=3, domain=mirror), 6).drag_coefficient for s in (surface, cube)
    ]
    assert drags[0] == approx(drags[1], rel=5e-3)


def test_a_signed_distance_function():
    disc = vp.SignedDistance(
        function=lambda points: np.linalg.norm(points - (2, 3), axis=-1) - 0.5,
        lower=(1.5, 2.5),
        upper=(2.5, 3.5),
    )
    force = solve(in_box(disc), 10).bodies["a"].force[1]
    assert force == approx(reference.CYLINDER_DRAG[0], rel=3e-3)


def test_walls_that_rub_or_squeeze_are_warned_of():
    piston = vp.Body(shape=ball(1.6, 3), velocity=(1, 0))
    result = solve(in_box(piston, ball(2.4, 3), boundaries={}), 6, check=False)
    rubbing, squeezing = result.warnings
    assert result.balances.mass > 0.1 and not result.converged
    assert "'b' touches 'a'" in rubbing and "volume" in squeezing
    assert not solve(in_box(ball(0, 3), boundaries=CHANNEL), 6).warnings


@pytest.mark.parametrize("gap", [1e-2, 1e-3])
def test_a_sphere_that_nears_a_wall_meets_lubrication_theory(gap):
    """Cox and Brenner's expansion in gap / radius."""
    sphere = vp.Body(shape=ball(0, 0, 0.5 + gap), velocity=(0, 0, -1))
    wide = {"lower": (-6, -6, 0), "upper": (6, 6, 8)}
    result = solve(
        in_box(sphere, dimension=3, domain=wide, boundaries={}),
        32,
        axisymmetric=True,
    )
    ratio = 2 * gap
    assert result.drag_coefficient == approx(1 / ratio - np.log(ratio) / 5 + 0.971, rel=5e-3)
