"""Distances with their gradients: of every shape, through every combination, at one query."""

from pathlib import Path

import igl
import numpy as np
import pytest
import trimesh
from numpy.testing import assert_allclose

import cutfem_vp as vp
from cutfem_vp import Box, Cylinder, Ellipsoid, SignedDistance, Sphere, Stl
from cutfem_vp.arrays import lattice, norm
from cutfem_vp.cases.walls import Wall
from cutfem_vp.geometry.surfaces.closest import closest

MESHES = Path(__file__).parents[2] / "meshes"
CUBE = Box(lower=(-0.5, -0.4, -0.3), upper=(0.5, 0.4, 0.3))
BALL = Sphere(center=(0.3, 0.2, 0.1), radius=0.5)
ROD = Cylinder(center=(0.1, 0, 0), radius=0.3, axis=(1, 2, 2), length=1)


class Ring(vp.Shape):
    """A user's shape, which gives no gradient."""

    kind = "test-ring"

    def _distance(self, points):
        return np.hypot(np.hypot(points[..., 0], points[..., 1]) - 0.6, points[..., 2]) - 0.2

    def _bounds(self):
        return np.array([-0.8, -0.8, -0.2]), np.array([0.8, 0.8, 0.2])


class Swollen(Sphere):
    def _distance(self, points):
        return super()._distance(points) - 0.1


def wall_of(shape, periodic="", **body):
    ones = np.ones(shape.dimension)
    wraps = tuple(axis in periodic for axis in "xyz"[: shape.dimension])
    return Wall(vp.Body(shape=shape, **body), -ones, ones, wraps)


def pipe(radius, start, end):
    return Cylinder(center=(0, 0, (start + end) / 2), radius=radius, length=end - start)


def saved(mesh, folder, **keys):
    mesh.export(folder / "part.obj", digits=17)
    return Stl(file=folder / "part.obj", **keys)


WALLS = {
    "sphere": wall_of(BALL),
    "box": wall_of(CUBE.rotated(30, (1, 1, 0)).translated((0.1, 0.2, 0))),
    "cylinder": wall_of(ROD),
    "endless cylinder": wall_of(ROD.replace(length=None)),
    "ellipsoid": wall_of(Ellipsoid(center=(0, 0.1, 0), semi_axes=(0.8, 0.5, 0.2), rotate=20)),
    "ellipse": wall_of(Ellipsoid(center=(0, 0.1), semi_axes=(0.3, 0.7), rotate=20)),
    "frame": wall_of(Box(lower=(-0.7, -0.6), upper=(0.7, 1)) - Cylinder(center=(0, 0), radius=0.4)),
    "combination": wall_of((((CUBE | ROD) & BALL) - pipe(0.1, -1, 1)).rotated(50, "x")),
    "nozzle": wall_of(pipe(0.8, -1, 0) | pipe(0.2, 0, 1), fluid_inside=True),
    "images": wall_of(BALL.translated((0.6, 0.6, 0.6)), "xyz"),
    "seam": wall_of(pipe(0.5, -1, 1) - BALL.translated((0.2, 0, 0.35)), "z"),
    "surface": wall_of(Stl(file=MESHES / "dimpled.stl", scale=1.3, rotate=25)),
    "level set": wall_of(SignedDistance(function=BALL.distance, lower=(0,) * 3, upper=(1,) * 3)),
    "user's shape": wall_of(Ring().rotated(40, "y") | BALL),
}


def check_against_differences(wall):
    points = np.random.default_rng(0).uniform(-1.2, 1.2, (5000, len(wall.lower)))
    distance, gradient = wall.distance_and_gradient(points)
    assert_allclose(distance, wall.distance(points), atol=1e-14)
    steps = 1e-7 * np.eye(len(wall.lower))
    rises = np.stack([wall.distance(points + s) - wall.distance(points - s) for s in steps], 1)
    assert_allclose(gradient, rises / 2e-7, atol=1e-4)


@pytest.mark.parametrize("name", WALLS)
def test_the_gradient_is_the_slope_of_the_distance(name):
    check_against_differences(WALLS[name])


def test_the_gradient_beyond_the_open_ends_of_a_surface(tmp_path):
    funnel = trimesh.creation.revolve([(0, -1), (0.8, -1), (0.3, 1), (0, 1)], sections=12)
    check_against_differences(wall_of(saved(funnel, tmp_path), fluid_inside=True))


@pytest.mark.parametrize("shape", [CUBE, BALL, pipe(0.3, -0.5, 0.5)], ids=lambda s: s.kind)
def test_edges_and_centres_get_the_normal_of_a_closest_point(shape):
    wall, points = wall_of(shape), lattice(*[np.arange(-6, 7) / 10] * 3)
    distance, gradient = wall.distance_and_gradient(points)
    assert_allclose(norm(gradient), 1)
    assert_allclose(wall.distance(points - distance[:, None] * gradient), 0, atol=1e-14)


def test_a_subclass_may_replace_the_distance_of_a_built_in_shape():
    wall = wall_of(Swollen(center=(0, 0, 0), radius=0.5))
    distance, gradient = wall.distance_and_gradient(np.array([0.0, 0.9, 0.0]))
    assert_allclose([distance, *gradient], [0.3, 0, 1, 0], atol=1e-9)


@pytest.mark.parametrize("height", [-1e-3, -1e-13, 0, 1e-13, 1e-3])
def test_the_normal_is_right_on_the_surface_itself(height):
    shape = Stl(file=MESHES / "dimpled.stl", rotate={"axis": (1, 2, 3), "angle": 20})
    mesh = trimesh.Trimesh(*shape.triangles(), process=False)
    points = mesh.triangles_center + height * mesh.face_normals
    assert_allclose(wall_of(shape).distance_and_gradient(points)[1], mesh.face_normals, atol=1e-9)


def test_a_surface_is_searched_once_for_each_point(monkeypatch):
    searched = []

    def counted(*arguments):
        searched.append(arguments[-1].shape[1])
        return closest(*arguments)

    monkeypatch.setattr("cutfem_vp.geometry.surfaces.surface.closest", counted)
    WALLS["surface"].distance_and_gradient(np.zeros((100, 3)))
    assert sum(searched) == 100


def spiky():
    mesh, random = trimesh.creation.icosphere(subdivisions=2), np.random.default_rng(1)
    return trimesh.Trimesh(mesh.vertices * random.uniform(0.1, 1, (162, 1)), mesh.faces)


def touching_cubes():
    one, other = (trimesh.creation.box(bounds=[(a, a, 0), (a + 1, a + 1, 1)]) for a in (-1, 0))
    return one + other


@pytest.mark.parametrize("make", [spiky, touching_cubes, lambda: trimesh.creation.cone(0.02, 1)])
def test_surfaces_against_libigl_beside_sharp_edges_and_corners(make, tmp_path):
    shape = saved(make(), tmp_path)
    vertices, faces = shape.triangles()
    random = np.random.default_rng(2)
    scatter = random.normal(size=(len(vertices), 60, 3)) * np.geomspace(1e-4, 1, 60)[:, None]
    points = (vertices[:, None] + scatter).reshape(-1, 3)
    lengths = np.sqrt(igl.point_mesh_squared_distance(points, vertices, faces)[0])
    signs = np.where(igl.winding_number(vertices, faces, points) > 0.5, -1, 1)
    assert_allclose(shape.distance(points), signs * lengths, atol=1e-12)


def test_skipping_far_bodies_and_images_changes_nothing():
    centers = np.random.default_rng(3).uniform(0, 1, (12, 2))
    case = vp.Case(
        domain={"lower": (0, 0), "upper": (1, 1), "periodic": ("x", "y")},
        fluid={"model": "newtonian", "viscosity": 1, "body_force": (1, 0)},
        bodies=[{"shape": "disc", "center": center, "radius": 0.01} for center in centers],
    )
    points = lattice(np.linspace(-0.1, 1.1, 1001), np.linspace(0, 1, 37))
    arms = (points[:, None] - centers + 0.5) % 1 - 0.5
    assert_allclose(case.distance(points), norm(arms).min(axis=1) - 0.01, atol=1e-14)
    gradient = case.walls[0].distance_and_gradient(points)[1]
    assert_allclose(gradient, arms[:, 0] / norm(arms[:, :1]), atol=1e-12)


@pytest.mark.parametrize("is_ordered", [True, False])
def test_a_pack_has_the_distance_and_the_arm_of_its_nearest_grain(is_ordered):
    random = np.random.default_rng(5)
    centers, radii = random.uniform(0, 1, (20, 2)), random.uniform(0.01, 0.08, 20)
    grains = [Sphere(center=c, radius=r) for c, r in zip(centers, radii, strict=True)]
    case = vp.Case(
        domain={"lower": (0, 0), "upper": (1, 1), "periodic": ("x", "y")},
        fluid={"model": "newtonian", "viscosity": 1, "body_force": (1, 0)},
        bodies=[vp.Body(shape=vp.Union(parts=grains), pivot=(0.5, 0.5))],
    )
    patch = lattice(*[np.linspace(0, 0.12, 17)] * 2)
    points = (lattice(*[np.linspace(0, 0.88, 6)] * 2)[:, None] + patch).reshape(-1, 2)
    points = points if is_ordered else random.permutation(points)
    to_grains = (points[:, None] - centers + 0.5) % 1 - 0.5
    distances = norm(to_grains) - radii
    nearest = distances.argmin(axis=1)
    arms = to_grains[np.arange(len(points)), nearest] + centers[nearest] - 0.5
    assert_allclose(case.distance(points), distances.min(axis=1), atol=1e-14)
    assert_allclose(case.walls[0].arms(points), arms, atol=1e-14)
