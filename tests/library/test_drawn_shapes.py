"""Cones, solids of revolution, prisms and bent tubes, against exact volumes and distances."""

import json

import gmsh
import numpy as np
import pint
import pytest
from numpy import pi, sqrt
from numpy.testing import assert_allclose

import cutfem_vp as vp
from cutfem_vp.arrays import norm
from cutfem_vp.cases.files import read_table, to_toml
from cutfem_vp.cases.reductions import find_meridian, find_section
from cutfem_vp.cases.storage import pack, unpack
from cutfem_vp.geometry.flats import box_extent, everywhere
from cutfem_vp.geometry.shape import as_shape

ELL = [(0, 0), (2, 0), (2, 1), (1, 1), (1, 2), (0, 2)]
CONE = vp.Cone(start=(0, 0, 0), end=(0, 0, 4), radii=(3, 0))
ELBOW = vp.Tube(path=[(2, -1, 0), (2, 2, 0), (-1, 2, 0)], radius=0.5, bend_radius=2)
WATER = vp.Newtonian(viscosity=1)

# The volumes of what is swept are by Pappus's theorem.
SOLIDS = {
    "cone": (CONE, 12 * pi),
    "funnel": (vp.Revolution(profile=[(0, 0), (1, 1), (1, 3), (0, 2)], axis="x"), 2 * pi),
    "frustum": (vp.Cone(start=(1, 0, 0), end=(2, 2, 2), radii=(1, 2), rotate=20), 7 * pi),
    "trapezium": (vp.Cone(start=(0, 0), end=(3, 4), radii=(1, 2)), 15),
    "step": (vp.Revolution(profile=ELL[::-1], axis=(1, 1, 0), origin=(0, 1, 0)), 5 * pi),
    "ring": (vp.Revolution(profile=[(1, 0), (2, 0), (1, 3), (1, 0)]), 4 * pi),
    "polygon": (vp.Prism(profile=ELL, rotate=30), 3),
    "prism": (vp.Prism(profile=ELL, axis="y", length=2).rotated(40, (1, 2, 3)), 6),
    "elbow": (ELBOW.rotated(50, (1, 2, 3)), (2 + pi) * pi / 4),
    "bare bends": (
        vp.Tube(path=[(0, 0, 0), (1, 0, 0), (1, 2, 0), (1, 2, 1)], radius=0.5, bend_radius=1),
        pi * pi / 4,
    ),
    "channel": (
        vp.Tube(path=[(0, 0), (1, 0), (3, 0), (3, 2), (0, 2)], radius=0.5, bend_radius=1),
        4 + pi,
    ),
}


@pytest.mark.parametrize("name", SOLIDS)
def test_distance_and_solid_describe_one_shape(name, check_against_gmsh):
    check_against_gmsh(*SOLIDS[name])


@pytest.mark.parametrize("name", SOLIDS)
def test_the_distance_is_true_and_the_bounds_are_tight(name):
    shape, volume = SOLIDS[name]
    lower, upper = shape.bounds()
    points = np.random.default_rng(0).uniform(lower - 0.5, upper + 0.5, (40_000, len(lower)))
    distance, gradient = shape.distance_in(everywhere).with_gradient(points)
    feet = points - distance[:, None] * gradient
    assert_allclose(norm(gradient), 1, atol=1e-9)
    assert_allclose(shape.distance(feet), 0, atol=1e-9)
    nearest = norm(points[:100, None] - feet).min(axis=1)
    assert_allclose(np.abs(distance[:100]), nearest, atol=1e-9)
    assert np.mean(distance < 0) * np.prod(upper - lower + 1) == pytest.approx(volume, rel=0.06)
    assert_allclose([feet.min(axis=0), feet.max(axis=0)], [lower, upper], atol=0.01)


def test_distances_on_axes_joints_and_ends():
    points = [(0, 0, 2), (0, 0, 0.5), (0, 0, 6), (0, 7, -3), (0, 0, 0)]
    assert_allclose(CONE.distance(points), [-1.2, -0.5, 2, 5, 0], atol=1e-12)
    points = [
        (2, 0, 0),
        (0, 2, 0.1),
        (sqrt(2), sqrt(2), 0),
        (0, 0, 0),
        (2, -1, 0),
        (2, -1.000001, 0),
    ]
    assert_allclose(ELBOW.distance(points), [-0.5, -0.4, -0.5, 1.5, 0, 1e-6], atol=1e-12)


def test_ends_in_the_box_and_between_parts_are_no_walls():
    def depths(shape, lower, upper, points):
        return -shape.distance_in(box_extent(np.array(lower), np.array(upper)))(np.array(points))

    assert_allclose(depths(ELBOW, (-1, -1, -1), (3, 3, 1), [(2, -1, 0), (-1, 2, 0)]), 0.5)
    assert_allclose(depths(CONE, (-3, -3, 0), (3, 3, 4), [(0, 0, 0)]), 2.4)
    assert_allclose(
        depths(vp.Prism(profile=ELL), (0, 0), (2, 2), [(0, 0), (2, 0.5)]), [2**0.5, 0.5]
    )
    nozzle = ELBOW | vp.Cone(start=(2, -1, 0), end=(2, -3, 0), radii=(0.5, 1))
    assert nozzle.distance([(2, -1, 0)]) == pytest.approx(-0.5)


def vessel(shape, **domain):
    box = vp.Domain(lower=(-3, -3, 0), upper=(3, 3, 4), **domain)
    return vp.Case(domain=box, fluid=WATER, bodies=[vp.Body(shape=shape, fluid_inside=True)])


@pytest.mark.parametrize(
    ("shape", "is_round", "is_duct"),
    [
        (CONE, True, None),
        (vp.Revolution(profile=ELL), True, None),
        (vp.Revolution(profile=[(1, 0), (2, 0), (2, 4), (1, 4)]), True, True),
        (vp.Revolution(profile=[(0, 0), (2, 0), (1, 2), (2, 4), (0, 4)]), True, False),
        (vp.Tube(path=[(1, 0, 0), (1, 0, 4)], radius=1), True, True),
        (vp.Prism(profile=ELL, axis="z"), False, True),
        (vp.Prism(profile=ELL, length=2, translate=(0, 0, 2)), False, False),
        (vp.Cone(start=(0, 0, 1), end=(0.01, 0, 3), radii=(1, 2)), False, None),
        (ELBOW.translated((0, 0, 2)), False, None),
    ],
)
def test_the_cheap_forms_are_found(shape, is_round, is_duct):
    assert (find_meridian(vessel(shape), False, False, "") is not None) == is_round
    if is_duct is not None:
        assert (find_section(vessel(shape, periodic="z")) is not None) == is_duct


def test_mirrors_are_checked():
    assert len(vessel(CONE, mirror=("x", "y")).mirrors) == 2
    assert len(vessel(ELBOW.translated((0, 0, 2)), mirror="z").mirrors) == 1
    with pytest.raises(vp.InputError, match="'z' is no symmetry"):
        _ = vessel(CONE, mirror="z").mirrors


@pytest.mark.parametrize("name", ["frustum", "step", "prism", "elbow"])
def test_case_files_and_stored_cases_keep_the_shape(name, tmp_path):
    case = vessel(SOLIDS[name][0])
    (tmp_path / "case.toml").write_text(to_toml(case))
    assert vp.Case(**read_table(tmp_path / "case.toml")).bodies == case.bodies
    text, arrays = pack(case)
    assert json.loads(text)["version"] == 4
    assert unpack(text, arrays).bodies == case.bodies


def test_lists_of_points_take_units():
    triangle = ((0, 0), (0.002, 0), (0, 0.0254))
    for profile in (
        [[0, 0], ["2 mm", 0], [0, "1 in"]],
        ["[0, 0] mm", "[2, 0] mm", "[0, 1] in"],
        pint.Quantity(np.array([[0, 0], [2, 0], [0, 25.4]]), "mm"),
        np.array(triangle),
    ):
        assert as_shape({"shape": "polygon", "profile": profile}).profile == triangle
    assert vp.Cone(start=(0, 0), end="[0, 1] m", radii="[1, 2] cm").radii == (0.01, 0.02)


BEND = {"shape": "tube", "path": [(0, 0), (2, 0), (2, 2)], "radius": 0.5, "bend_radius": 1}
TAPER = {"shape": "cone", "start": (0, 0), "end": (1, 0), "radii": (1, 2)}


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (TAPER | {"end": (0, 0)}, "end: is the same point"),
        (TAPER | {"end": (0, 0, 1)}, "end: needs 2 entries"),
        (TAPER | {"radii": (0, 0)}, "radii: needs one at start"),
        (TAPER | {"radii": (1, -1)}, "radii.1: should be greater"),
        ({"shape": "prism", "profile": []}, "profile: encloses no area"),
        ({"shape": "prism", "profile": [(0, 0, 0)] * 3}, "profile: needs 2 entries"),
        ({"shape": "prism", "profile": [(0, 0), (1, 1), (1, 0), (0, 2)]}, "profile: meets itself"),
        ({"shape": "prism", "profile": [(0, 0), (1, 0), (2, 0)]}, "profile: meets itself"),
        ({"shape": "prism", "profile": ELL, "axis": (1, 1, 0)}, "axis: .* with rotate"),
        ({"shape": "revolution", "profile": [(-1, 0), (1, 0), (0, 1)]}, "negative radius"),
        (BEND | {"bend_radius": None}, "bend_radius: is missing"),
        (BEND | {"bend_radius": 0.5}, "bend_radius: .* must exceed radius"),
        (BEND | {"bend_radius": 3}, "path: has no room"),
        (BEND | {"path": [(0, 0), (2, 0), (1, 0)]}, "path: has no room"),
        (BEND | {"path": [(0, 0), (0, 0)]}, "path: has the same point"),
        (BEND | {"path": [(0, 0)]}, "path: needs from 2"),
        (BEND | {"path": [(0, 0), (6, 0), (6, 3), (3, 3), (3, 0)]}, "path: ends within"),
    ],
)
def test_bad_drawings_are_refused(table, message):
    with pytest.raises(vp.InputError, match=message):
        as_shape(table)


@pytest.mark.parametrize("size", [0.2, 0.3, 0.45])
def test_gmsh_fills_a_sharp_tip(size):
    gmsh.initialize(["gmsh", "-v", "0"], interruptible=False)
    try:
        vp.Cone(start=(0, 0.3, -1), end=(0, 0, 1), radii=(0, 0.3)).solid(gmsh.model.occ, 10)
        gmsh.model.occ.synchronize()
        gmsh.option.setNumber("Mesh.MeshSizeMax", size)
        gmsh.model.mesh.generate(3)
        triangles = np.sort(gmsh.model.mesh.getElementsByType(2)[1].reshape(-1, 3))
        assert len(np.unique(triangles, axis=0)) == len(triangles)
        assert len(gmsh.model.mesh.getElementsByType(4)[0])
    finally:
        gmsh.finalize()


BLOCKS = [vp.Box(lower=(k, 0, 0), upper=(k + 1, 1 + k % 2, 1)) for k in range(4)]
CHAINS = {
    "coil": vp.Tube(
        path=[(0, 0, 0), (3, 0, 0), (3, 3, 0), (0, 3, 1), (0, 0, 2)], radius=0.5, bend_radius=1
    ),
    "nozzles": ELBOW
    | vp.Cone(start=(2, -1, 0), end=(2, -3, 0), radii=(0.5, 1))
    | vp.Cone(start=(-1, 2, 0), end=(-2, 2, 0), radii=(0.3, 0.5)),
    "battlement": vp.Union(parts=BLOCKS),
}


@pytest.mark.parametrize("name", [*SOLIDS, *CHAINS])
@pytest.mark.parametrize("is_boxed", [False, True])
def test_a_distance_does_not_depend_on_the_points_asked_with_it(name, is_boxed):
    """Far parts are skipped for runs of close points, as a grid's are, if there are many."""
    shape, rng = CHAINS.get(name) or SOLIDS[name][0], np.random.default_rng(0)
    field = shape.distance_in(box_extent(*shape.bounds()) if is_boxed else everywhere)
    middles = rng.uniform(*shape.bounds(), (2_000, 1, shape.dimension))
    runs = middles + rng.uniform(-0.03, 0.03, (1, 64, shape.dimension))
    assert_allclose(field(runs), np.transpose([field(runs[:, k]) for k in range(64)]), atol=1e-12)
