import struct
from pathlib import Path

import numpy as np
import pytest
import trimesh
from numpy.testing import assert_allclose

from cutfem_vp.arrays import norm
from cutfem_vp.errors import InputError
from cutfem_vp.geometry import Box, Sphere, Stl
from cutfem_vp.geometry.surfaces import files

MESHES = Path(__file__).parents[2] / "meshes"
POINTS = np.random.default_rng(0).uniform(-0.5, 2.5, (1000, 3))
CUBE = Box(lower=(0, 0, 0), upper=(1, 1, 1))


def box(lower=(0, 0, 0), upper=(1, 1, 1), refinements=0):
    mesh = trimesh.creation.box(bounds=[lower, upper])
    for _ in range(refinements):
        mesh = mesh.subdivide()
    return np.array(mesh.triangles)


def soup(triangles):
    corners = triangles.reshape(-1, 3)
    return trimesh.Trimesh(corners, np.arange(len(corners)).reshape(-1, 3), process=False)


@pytest.fixture
def saved(tmp_path):
    def save(content, name="part.stl", **keys):
        if isinstance(content, np.ndarray):
            content = soup(content).export(file_type="stl")
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return Stl(file=tmp_path / name, **keys)

    return save


TEXT = soup(box()).export(file_type="stl_ascii")
BINARY = soup(box()).export(file_type="stl")
QUADS = """mtllib missing.mtl
o W\xfcrfel
v 0 0 0\nv 1 0 0\nv 1 1 0\nv 0 1 0\nf -1 -2 -3 -4
v 0 0 1\nv 1 0 1\nv 1 1 1\nv 0 1 1\nvn 0 0 1\nusemtl steel
f 5//1 6//1 7//1 8//1\nf 1 2 6 5\nf 2 3 7 6 # side\ng back\nf 3 4 8 7\nf 4 1 \\\n5 8
"""
FORMS = {
    "binary.stl": BINARY,
    "header.STL": b"solid of a binary file".ljust(80) + BINARY[80:],
    "padded.stl": BINARY + b"\0\0",
    "uncounted.stl": BINARY[:80] + bytes(4) + BINARY[84:],
    "text.stl": TEXT,
    "capitals.stl": TEXT.upper().replace("\n", "\r\n").replace(" ", "\t"),
    "utf16.stl": TEXT.encode("utf-16"),
    "commas.stl": TEXT.replace(".", ","),
    "named.stl": TEXT.replace("solid", "solid vertex normal solid", 1),
    "patches.stl": TEXT.replace("endfacet\n", "endfacet\nendsolid a\nsolid b\n", 3),
    "quads.obj": QUADS.encode("cp1252"),
    "marked.obj": soup(box()).export(file_type="obj", header=None).encode("utf-8-sig"),
    "binary.ply": soup(box()).export(file_type="ply"),
    "commented.ply": soup(box()).export(file_type="ply").replace(b"comment", b"comment W\xfcrfel"),
    "text.ply": soup(box()).export(file_type="ply", encoding="ascii").replace(b"\n", b"\r\n"),
}


@pytest.mark.parametrize("name", FORMS)
def test_every_form_of_a_cube(name, saved):
    assert_allclose(saved(FORMS[name], name).distance(POINTS), CUBE.distance(POINTS), atol=1e-12)


def polygon_file(name, vertices, polygons):
    """An OBJ file, or a PLY file with more properties and elements than the surface needs."""
    if name.endswith(".obj"):
        lines = [["v", *v] for v in vertices.tolist()] + [["f", *np.add(p, 1)] for p in polygons]
        return "".join(" ".join(map(str, line)) + "\n" for line in lines)
    form = name.removesuffix(".ply")
    header = (
        f"ply\nformat {form} 1.0\nelement material 1\nproperty list uchar short tint\n"
        f"element vertex {len(vertices)}\nproperty uchar red\n"
        + "".join(f"property double {axis}\n" for axis in "xyz")
        + f"element face {len(polygons)}\nproperty list uint8 int32 vertex_indices\n"
        "property float quality\nend_header\n"
    )
    rows = [("Bhh", 2, 7, 7), *(("Bddd", 9, *v) for v in vertices.tolist())]
    rows += [(f"B{len(p)}if", len(p), *p, 0.5) for p in polygons]
    if form == "ascii":
        return header + "".join(" ".join(map(str, row[1:])) + "\n" for row in rows)
    order = "<" if "little" in form else ">"
    return header.encode() + b"".join(struct.pack(order + row[0], *row[1:]) for row in rows)


def prism(outline, first=0):
    """One unit high over an anticlockwise outline, and tilted. Its ends begin at corner `first`."""
    corners, ring = np.unique(np.roll(outline, -first, axis=0), axis=0, return_inverse=True)
    top = ring + len(corners)
    edges = list(zip(ring, np.roll(ring, -1), strict=True))
    sides = [[a, b, b + len(corners), a + len(corners)] for a, b in edges if (b, a) not in edges]
    vertices = np.array([(x, y, z) for z in (0, 1) for x, y in corners])
    return vertices @ TILT, [list(np.roll(ring[::-1], 1)), list(top), *sides]


TILT = trimesh.transformations.rotation_matrix(0.7, (1, 2, 3))[:3, :3]
SQUARE = [(0, 0), (3, 0), (3, 3), (0, 3)]
OUTLINES = {  # with the area and the volume of the prism
    "wedge": ([(0, 0), (4, 0), (0, 3)], 24, 6),
    "dart": ([(-4, 0), (0, 3), (4, 0), (0, 7.5)], 36 + 27, 18),
    "U": ([(0, 0), (3, 0), (3, 3), (2, 3), (2, 1), (1, 1), (1, 3), (0, 3)], 30, 7),
    "L with idle corners": (
        [(0, 0), (1, 0), (2, 0), (2, 1), (1, 1), (1, 2), (0, 2), (0, 1)],
        14,
        3,
    ),
    "frame": ([*SQUARE, (0, 0), (1, 1), (1, 2), (2, 2), (2, 1), (1, 1)], 32, 8),
}
POLYGON_FILES = ["part.obj", "ascii.ply", "binary_little_endian.ply", "binary_big_endian.ply"]


@pytest.mark.parametrize("name", POLYGON_FILES)
@pytest.mark.parametrize("outline", OUTLINES)
def test_polygons_of_any_shape_and_mixture_make_no_false_walls(outline, name, saved):
    corners, area, volume = OUTLINES[outline]
    for first in range(len(corners)):
        vertices, polygons = prism(corners, first)
        shape = saved(polygon_file(name, vertices.round(6), polygons), name)
        mesh = trimesh.Trimesh(*shape.triangles(), process=False)
        assert (mesh.area, mesh.volume) == pytest.approx((area, volume), rel=1e-5)
        assert shape.surface.notes == ()


def test_a_polygon_that_crosses_itself_is_refused(saved):
    bow_tie = prism([(0, 0), (3, 0), (1, 2), (2, 2)])
    with pytest.raises(InputError, match=r"polygon around \(.*\) that crosses itself"):
        saved(polygon_file("part.obj", *bow_tie), "part.obj")


def with_flips(triangles):
    flips = np.random.default_rng(1).random(len(triangles)) < 0.4
    return np.where(flips[:, None, None], triangles[:, ::-1], triangles)


FINE = box(refinements=3)
ON_TOP = box()[:, :, 2].min(axis=1) == 1
DEFECTS = {
    "inside out": box()[:, ::-1],
    "flipped here and there": with_flips(FINE),
    "holes": np.delete(FINE, [3, 4, 5, 100, 500], axis=0),
    "holes and flips": with_flips(np.delete(FINE, [3, 100], axis=0)),
    "an open end": box()[~ON_TOP],
    "repeated faces": np.concatenate([box(), box()[:3]]),
    "saved twice": np.concatenate([box(), box()]),
    "saved with both sides": np.concatenate([box(), box()[:, ::-1]]),
    "collapsed faces": np.concatenate([box(), box()[:2, [0, 0, 1]]]),
    "T-junctions": np.concatenate([box()[~ON_TOP], FINE[FINE[:, :, 2].min(axis=1) == 1]]),
    "cracks": FINE + np.random.default_rng(2).uniform(-1e-6, 1e-6, FINE.shape),
    "halves that abut": np.concatenate([box(upper=(0.5, 1, 1)), box(lower=(0.5, 0, 0))]),
    "abutting, one inside out": np.concatenate(
        [box(upper=(0.5, 1, 1)), box(lower=(0.5, 0, 0))[:, ::-1]]
    ),
    "parts that overlap": np.concatenate([box(upper=(0.7, 1, 1)), box(lower=(0.2, 0, 0))[:, ::-1]]),
    "an insert": np.concatenate([box(), box((0.25,) * 3, (0.75,) * 3)]),
}


@pytest.mark.parametrize("name", DEFECTS)
def test_a_cube_with_defects_is_a_cube(name, saved, check_against_gmsh):
    shape = saved(DEFECTS[name])
    points = np.concatenate([POINTS, POINTS / 3 + 0.17])
    assert_allclose(shape.distance(points), CUBE.distance(points), atol=1e-5)
    check_against_gmsh(shape, 1.0, tolerance=1e-5)


def test_a_turned_box_in_single_precision_keeps_six_faces(saved, check_against_gmsh):
    import gmsh

    turn = trimesh.transformations.rotation_matrix(0.7, (1, 2, 3))[:3, :3]
    check_against_gmsh(saved(box(refinements=2) @ turn + 3), 1.0, tolerance=1e-5)
    assert len(gmsh.model.getEntities(2)) == 6


def test_closed_holes_are_reported(saved):
    assert saved(DEFECTS["an open end"]).surface.notes == ("closed 1 hole(s), 20.00% of its area",)
    assert saved(DEFECTS["T-junctions"]).surface.notes == ()


@pytest.mark.parametrize("side", [1, -1])
def test_separate_solids_and_a_cavity(side, saved, check_against_gmsh):
    hollow, apart = ((0.25,) * 3, (0.75,) * 3), ((1.5,) * 3, (2,) * 3)
    triangles = np.concatenate([box(), box(*hollow)[:, ::-1], box(*apart)[:, ::-1]])
    exact = (CUBE - Box(lower=hollow[0], upper=hollow[1])) | Box(lower=apart[0], upper=apart[1])
    shape = saved(triangles[:, ::side])
    assert_allclose(shape.distance(POINTS), exact.distance(POINTS), atol=1e-12)
    check_against_gmsh(shape, 1.0)


def test_a_tube_with_open_ends_keeps_its_bore(saved, check_against_gmsh):
    tube = trimesh.creation.annulus(0.5, 1, 2, sections=24)
    shape = saved(np.array(tube.triangles[np.abs(tube.face_normals[:, 2]) < 0.5]))
    assert_allclose(shape.distance([(0, 0, 0), (0, 0, 1)]), 0.5 * np.cos(np.pi / 24), rtol=1e-6)
    check_against_gmsh(shape, 18 * np.sin(np.pi / 12), tolerance=1e-5)


@pytest.mark.parametrize("size", [1e-6, 1, 1e3])
def test_a_faceted_sphere_at_any_scale(size, saved):
    ball = trimesh.creation.icosphere(subdivisions=3, radius=size)
    shape = saved(np.array(ball.triangles), scale=0.5, translate=(size,) * 3)
    exact = Sphere(center=(size,) * 3, radius=size / 2)
    assert_allclose(shape.distance(size * POINTS), exact.distance(size * POINTS), atol=3e-3 * size)
    assert shape.size == pytest.approx(size)


def test_the_distance_is_smooth_through_the_wall():
    shape = Stl(file=MESHES / "dimpled.stl", rotate={"axis": (1, 2, 3), "angle": 20})
    mesh = trimesh.Trimesh(*shape.triangles(), process=False)
    for height in -1e-4, -1e-11, 1e-11, 1e-4:
        points = mesh.triangles_center + height * mesh.face_normals
        assert_allclose(shape.distance(points), height, rtol=1e-4)
    for height in -1e-5, 1e-5:  # at vertices, convex and concave
        assert np.all(shape.distance(mesh.vertices + height * mesh.vertex_normals) / height > 0.8)
    assert shape.distance(np.zeros((0, 3))).shape == (0,)
    assert shape.distance(np.zeros((2, 5, 3))).shape == (2, 5)


def test_a_concave_sample_and_its_solid(check_against_gmsh):
    cup = Stl(file=MESHES / "cup.obj", scale=2e-3).rotated(90, "x").translated((1e-3, 0, 0))
    in_the_hollow, in_the_foot = (1e-3, -0.1e-3, 0), (1e-3, 0.5e-3, 0)
    assert_allclose(cup.distance([in_the_hollow, in_the_foot]), [0.1e-3, -0.5e-3])
    polygon = 16 * np.sin(np.pi / 16)
    check_against_gmsh(cup, polygon * (0.5**2 - 0.25**2 / 2) * 8e-9, unit=2e-3)


def test_fine_surfaces_are_thinned_for_gmsh(saved):
    from cutfem_vp.geometry.surfaces.facets import thinned

    ball = saved(np.array(trimesh.creation.icosphere(subdivisions=4).triangles))
    coarse = thinned(ball.surface, 2e-3)
    assert len(coarse.faces) <= len(ball.surface.faces) * 0.7
    assert_allclose(norm(coarse.vertices), 1, atol=3e-3)


def test_the_fingerprint_follows_the_content(saved):
    original = saved(BINARY).fingerprint
    assert saved(BINARY, "moved.stl").fingerprint == original
    assert saved(box(upper=(1, 1, 2))).fingerprint != original
    assert saved(BINARY, scale=2).fingerprint != original


def saddle_hole():
    ball = np.array(trimesh.creation.icosphere(subdivisions=2).triangles)
    x, y, z = ball.mean(axis=1).T
    return ball[z < 0.3 + x**2 - y**2]


REFUSALS = {
    "empty.stl": (b"", "holds no triangles"),
    "words.stl": ("Dear colleague,\n" * 20, "holds no triangles"),
    "short.stl": (BINARY[:-60], "cut short after 10 of 12"),
    "short-text.stl": (TEXT[: TEXT.index("facet normal", 600)], "cut short"),
    "nan.stl": (TEXT.replace("vertex 1.0", "vertex nan", 1), "not numbers"),
    "short.ply": (FORMS["binary.ply"][:-20], "export"),
    "index.obj": ("v 0 0 0\nv 1 0 0\nf 1 2 9\n", "export"),
    "cloud.obj": ("v 0 0 0\nv 1 0 0\n", "holds no triangles"),
    "sheet.stl": (FINE[FINE[:, :, 2].min(axis=1) == 1], "enclose no volume"),
    "torn.stl": (saddle_hole(), r"large hole around \("),
    "part.step": ("ISO-10303-21;", "not named .stl, .obj or .ply"),
}


@pytest.mark.parametrize("name", REFUSALS)
def test_unusable_files_are_refused(name, saved):
    content, message = REFUSALS[name]
    with pytest.raises(InputError, match=f"^file: .*{name} .*{message}"):
        saved(content, name)


def test_missing_and_oversized_files_are_refused(saved, tmp_path, monkeypatch):
    saved(BINARY)
    with pytest.raises(InputError, match=r"does not exist; did you mean 'part\.stl'"):
        Stl(file=tmp_path / "Part.stl")
    with (tmp_path / "huge.stl").open("wb") as stream:
        stream.truncate(files.MAX_BYTES + 1)
    with pytest.raises(InputError, match="over the limit of 256 MiB"):
        Stl(file=tmp_path / "huge.stl")
    monkeypatch.setattr(files, "MAX_TRIANGLES", 40)
    with pytest.raises(InputError, match="48 triangles, over the limit of 40"):
        saved(box(refinements=1))
