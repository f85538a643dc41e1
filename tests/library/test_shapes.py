import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy import pi
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

from cutfem_vp.arrays import norm
from cutfem_vp.errors import InputError
from cutfem_vp.geometry import Box, Cylinder, Ellipsoid, SignedDistance, Sphere
from cutfem_vp.geometry.shape import as_shape

BALL = Sphere(center=(0, 0, 0), radius=1)
CUBE = Box(lower=(0, 0, 0), upper=(1, 1, 1))
ROD = Cylinder(center=(0, 0, 0), radius=0.5, axis=(1, 2, 2), length=3)
EGG = Ellipsoid(center=(1, 2, 3), semi_axes=(0.5, 1, 2))
POINTS = np.random.default_rng(1).uniform(-2, 4, (500, 3))

SOLIDS = {
    "sphere": (BALL, 4 * pi / 3),
    "box": (CUBE.rotated(30, (1, 1, 0)).translated((1, 2, 3)), 1),
    "cylinder": (ROD.rotated(70, "y", about=(1, 0, 0)), 0.75 * pi),
    "ellipsoid": (EGG.rotated(40, (1, 2, 3)), 4 * pi / 3),
    "union": ((BALL | CUBE).rotated(25, "x"), 1 + 7 * pi / 6),
    "intersection": (BALL & CUBE, pi / 6),
    "difference": ((CUBE - BALL).translated((1, 0, 0)).rotated(10), 1 - pi / 6),
    "disc": (Cylinder(center=(1, 2), radius=2), 4 * pi),
    "ellipse": (Ellipsoid(center=(1, 2), semi_axes=(1, 3), rotate=20), 3 * pi),
    "frame": (Box(lower=(-2, -2), upper=(2, 2)) - Sphere(center=(0, 0), radius=1), 16 - pi),
}


@pytest.mark.parametrize("name", SOLIDS)
def test_distance_and_solid_describe_one_shape(name, check_against_gmsh):
    check_against_gmsh(*SOLIDS[name], tolerance=1e-3 if name == "ellipsoid" else 1e-6)


def test_solids_are_built_in_any_unit(check_against_gmsh):
    tiny = Sphere(center=(0, 0, 0), radius=1e-8) & Box(lower=(0, 0, 0), upper=(1e-8,) * 3)
    check_against_gmsh(tiny.rotated(30).translated((1e-8, 0, 0)), pi / 6 * 1e-24, unit=1e-8)


@pytest.mark.parametrize("shape", [BALL, CUBE, ROD, EGG], ids=lambda shape: shape.kind)
def test_stepping_back_along_the_gradient_reaches_the_wall(shape):
    steps = 1e-6 * np.eye(3)
    gradient = np.stack([shape.distance(POINTS + s) - shape.distance(POINTS - s) for s in steps], 1)
    assert_allclose(norm(gradient / 2e-6), 1, atol=1e-6)
    feet = POINTS - shape.distance(POINTS)[:, None] * gradient / 2e-6
    assert_allclose(shape.distance(feet), 0, atol=1e-6)


def test_ellipsoid_on_its_planes_of_symmetry():
    ellipse = Ellipsoid(center=(0, 0), semi_axes=(2, 1))
    inside_the_evolute = -np.sqrt(1 - 1 / 3)
    points = [(0, 0), (1, 0), (2, 0), (5, 0), (0, -3)]
    assert_allclose(ellipse.distance(points), [-1, inside_the_evolute, 0, 3, 2], atol=1e-12)


vectors = st.tuples(*[st.floats(-2, 2)] * 3)


@given(st.floats(-360, 360), vectors.filter(lambda v: norm(np.array(v)) > 0.1), vectors, vectors)
def test_rigid_motions_carry_the_distance_along(angle, axis, about, shift):
    shape = (CUBE | ROD) - BALL.translated((1, 1, 1))
    turn = Rotation.from_rotvec(angle * np.array(axis) / norm(np.array(axis)), degrees=True)
    moved = shape.rotated(angle, axis, about).translated(shift)
    carried = turn.apply(POINTS - about) + about + shift
    assert_allclose(moved.distance(carried), shape.distance(POINTS), atol=1e-12)
    lower, upper = moved.bounds()
    inside = carried[moved.distance(carried) < 0]
    assert np.all((inside >= lower) & (inside <= upper))


def test_a_turned_endless_cylinder_is_bounded_across_its_axis_only():
    turned = Cylinder(center=(1, 2, 3), radius=0.5).rotated(90, "y")
    assert_allclose(turned.bounds(), [(-np.inf, 1.5, 2.5), (np.inf, 2.5, 3.5)])
    assert turned.distance([(100, 2, 4)]) == pytest.approx(0.5)
    assert turned.size == 1


@pytest.mark.parametrize("name", ["sphere", "Circle", "disc", "disk", "cylinder"])
def test_every_name_for_a_disc(name):
    disc = as_shape({"shape": name, "center": [1, 1], "radius": 2})
    assert_allclose(disc.distance([(4, 5), (1, 1)]), [3, -2])


def rod(radius, start, end):
    return Cylinder(center=(0, 0, (start + end) / 2), radius=radius, length=end - start)


STEP = Box(lower=(-2, -2, -1), upper=(2, 2, 0)) | Box(lower=(1, -2, -1), upper=(2, 2, 5))
FLUSH_FACES = {
    "the mouth of a tube": (rod(2, 0, 3) - rod(1, 0, 3), (0, 0, 3), 1),
    "a hole that just breaks through": (rod(2, 0, 3) - rod(1, 0, 3.001), (0, 0, 3), 1),
    "the corner that a notch removes": (CUBE - CUBE.replace(lower=(0.5,) * 3), (1, 1, 1), 0.5),
    "a pocket in a lower step": (STEP - rod(0.4, -0.8, 0), (0, 0, 0), 0.4),
    "a stepped bore": (rod(3, 0, 4) - rod(2, 0, 2) - rod(1, 2, 4), (0, 0, 2), 1),
    "a contraction": (rod(2, -5, 0) | rod(1, 0, 5), (0, 0, 0), -1),
    "boxes that abut": (CUBE | CUBE.translated((1, 0, 0)), (1, 0.5, 0.5), -0.5),
    "boxes that barely overlap": (CUBE | CUBE.translated((0.99, 0, 0)), (1, 0.5, 0.5), -0.5),
}


@pytest.mark.parametrize("name", FLUSH_FACES)
def test_flush_faces_leave_no_membrane(name):
    shape, point, distance = FLUSH_FACES[name]
    assert shape.distance([point]) == pytest.approx(distance)
    turned = shape.rotated(35, (1, 2, 3), about=point)
    assert turned.distance([point]) == pytest.approx(distance)


@given(
    st.lists(st.tuples(st.sampled_from("|-&"), *[st.integers(0, 3)] * 4), min_size=2, max_size=5)
)
def test_opening_flush_faces_never_changes_the_solid(steps):
    points = np.random.default_rng(2).uniform(-1, 7, (2000, 2))
    shape, inside = Box(lower=(0, 0), upper=(4, 4)), np.all((points > 0) & (points < 4), axis=1)
    for operator, x, y, width, height in steps:
        box = Box(lower=(x, y), upper=(x + width + 1, y + height + 1))
        in_box = np.all((points > box.lower) & (points < box.upper), axis=1)
        if operator == "&" and (inside & in_box).any():
            shape, inside = shape & box, inside & in_box
        elif operator == "|":
            shape, inside = shape | box, inside | in_box
        else:
            shape, inside = shape - box, inside & ~in_box
    distance = shape.distance(points)
    assert np.array_equal(distance < 0, inside)
    assert np.all(np.abs(np.diff(distance)) <= norm(np.diff(points, axis=0)) + 1e-12)


def test_long_chains_stay_flat_and_deep_ones_are_refused():
    chain = BALL
    for i in range(40):
        chain |= BALL.translated((i, 0, 0))
    assert len(chain.parts) == 41
    with pytest.raises(InputError, match="nested 12 deep"):
        for _ in range(10):
            chain = (chain - CUBE) | BALL


def test_used_shapes_still_compare_hash_and_pickle():
    shape = SOLIDS["union"][0]
    distances = shape.distance(POINTS)
    copy = pickle.loads(pickle.dumps(shape))
    assert_allclose(copy.distance(POINTS), distances)
    assert len({copy, shape, as_shape(shape.to_table())}) == 1
    assert copy.fingerprint == shape.fingerprint != shape.translated((1e-9, 0, 0)).fingerprint


BOX = {"lower": (-1.5,) * 3, "upper": (1.5,) * 3}


@pytest.mark.parametrize("function", [lambda p: 1e3 * (norm(p) - 1), "sqrt(x^2 + y^2 + z^2) - 1"])
def test_a_multiple_of_a_distance_is_exact(function):
    shape = SignedDistance(function=function, **BOX)
    assert_allclose(shape.distance(POINTS), BALL.distance(POINTS), atol=1e-6)
    assert shape.size == pytest.approx(2)


def test_any_level_set_becomes_a_distance():
    shape = SignedDistance(function="(x/1.2)^2 + y^2 + (z/0.6)^2 - 1", **BOX)
    exact = Ellipsoid(center=(0, 0, 0), semi_axes=(1.2, 1, 0.6))
    points = np.random.default_rng(3).uniform(-1.5, 1.5, (4000, 3))
    assert_allclose(shape.distance(points), exact.distance(points), rtol=0.1)
    on_wall = points / norm(points / exact.semi_axes)[:, None]
    assert_allclose(shape.distance(1.0001 * on_wall), exact.distance(1.0001 * on_wall), rtol=1e-3)
    assert shape.fingerprint != shape.replace(function="x^2 + y^2 + z^2 - 1").fingerprint


def test_level_sets_are_meshed(check_against_gmsh):
    ring = SignedDistance(function="abs(hypot(x, y) - 1) - 0.5", lower=(-2, -2), upper=(2, 2))
    check_against_gmsh(ring, 2 * pi, tolerance=3e-4)
    check_against_gmsh(ring.replace(lower=(0, 0)), pi / 2, tolerance=3e-4)
    check_against_gmsh(SignedDistance(function=BALL.distance, **BOX), 4 * pi / 3, tolerance=3e-3)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        ("x^2 + 1", "never changes sign"),
        ("sqrt(x)", "finite"),
        (np.abs, "one finite"),
        ("w", "'w'"),
    ],
)
def test_unusable_level_sets_are_refused(function, message):
    with pytest.raises(InputError, match=f"^function: .*{message}"):
        SignedDistance(function=function, lower=(-1, -1), upper=(1, 1))
