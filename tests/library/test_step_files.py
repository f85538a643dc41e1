"""STEP files, and gzipped and faceted surface files."""

import gzip
import json
import pickle
import re

import gmsh
import numpy as np
import pytest
import trimesh
from numpy import pi
from numpy.testing import assert_allclose

import cutfem_vp as vp
from cutfem_vp.cases.storage import pack, unpack
from cutfem_vp.geometry.surfaces import files, step_file, surface
from tests.library.drawings import write_step

WATER = vp.Newtonian(viscosity=1)
ELBOW = vp.Tube(path=[(20, -10, 0), (20, 20, 0), (-10, 20, 0)], radius=5, bend_radius=20)
POINTS = np.random.default_rng(0).uniform((-12, -12, -7), (27, 27, 7), (20_000, 3))


@pytest.fixture(scope="module")
def elbow(tmp_path_factory):
    def draw(occ):
        bend = occ.addTorus(0, 0, 0, 20, 5, angle=pi / 2)
        return (
            bend,
            occ.addCylinder(20, 0, 0, 0, -10, 0, 5),
            occ.addCylinder(0, 20, 0, -10, 0, 0, 5),
        )

    return write_step(tmp_path_factory.mktemp("step") / "elbow.step", draw)


@pytest.fixture(scope="module")
def brick(tmp_path_factory):
    path = tmp_path_factory.mktemp("step") / "brick.step"
    return write_step(path, lambda occ: occ.addBox(0, 0, 0, 1, 2, 3)).read_text()


def around(shape, **domain):
    box = vp.Domain(lower=(-3, -3, -3), upper=(3, 3, 3), **domain)
    return vp.Case(domain=box, fluid=WATER, bodies=[shape])


def test_triangles_follow_the_united_solids_within_their_stated_error(elbow):
    shape = vp.Step(file=elbow)
    error = np.abs(1e3 * shape.distance(POINTS / 1e3) - ELBOW.distance(POINTS)).max()
    assert error < (25 + 5) * (1 - np.cos(np.radians(1)))  # 2-degree chords along and around
    assert error < 1e3 * shape.facet_error < 4 * error
    volume = trimesh.Trimesh(*shape.triangles(), process=False).volume
    assert volume == pytest.approx(25e-9 * pi * (20 + 10 * pi), rel=4e-4)
    lower, upper = 1e3 * np.array(shape.bounds())
    assert_allclose(lower[:2], -10)
    margins = upper - (25, 25, 5)
    assert np.all((margins >= 0) & (margins < 4 * error))


def test_gmsh_gets_the_true_surfaces_from_a_stored_case(elbow, tmp_path, check_against_gmsh):
    (copy := tmp_path / "elbow.stp.gz").write_bytes(gzip.compress(elbow.read_bytes()))
    case = around(vp.Step(file=copy, scale=0.1, rotate=30))
    copy.unlink()
    text, arrays = pack(case)
    assert json.loads(text)["version"] == 4
    stored = pickle.loads(pickle.dumps(unpack(text, arrays)))
    assert stored.geometry_fingerprint == case.geometry_fingerprint
    shape = stored.bodies[0].shape
    check_against_gmsh(shape, unit=2.0, tolerance=shape.facet_error / 2)
    assert gmsh.model.occ.getMass(3, 1) == pytest.approx(pi * (2 + pi) / 4 / 8, rel=1e-7)
    kinds = {gmsh.model.getType(*face) for face in gmsh.model.getEntities(2)}
    assert kinds == {"Plane", "Cylinder", "Torus"}


MILLIMETRES = r"\( LENGTH_UNIT\(\) NAMED_UNIT\(\*\) SI_UNIT\(.MILLI.,.METRE.\) \);"
INCHES = """( CONVERSION_BASED_UNIT('INCH',#9001) LENGTH_UNIT() NAMED_UNIT(#9002) );
#9001 = LENGTH_MEASURE_WITH_UNIT(LENGTH_MEASURE(2.54),#9003);
#9002 = DIMENSIONAL_EXPONENTS(1.,0.,0.,0.,0.,0.,0.);
#9003 = ( LENGTH_UNIT() NAMED_UNIT(*) SI_UNIT(.CENTI.,.METRE.) );"""
METRES = "( LENGTH_UNIT() NAMED_UNIT(*) SI_UNIT($,.METRE.) );"


@pytest.mark.parametrize(("record", "unit"), [(INCHES, 0.0254), (METRES, 1)], ids=["inch", "metre"])
def test_a_file_has_its_own_unit_unless_scale_is_given(record, unit, brick, tmp_path):
    (path := tmp_path / "brick.step").write_text(re.sub(MILLIMETRES, record, brick))
    assert_allclose(vp.Step(file=path).bounds()[1], unit * np.array([1, 2, 3]))
    assert_allclose(vp.Step(file=path, scale="1 cm").bounds()[1], [0.01, 0.02, 0.03])


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: "", "is no STEP file"),
        (lambda text: text[: len(text) // 2], "is cut short"),
        (lambda text: re.sub(r"#40 = [^;]*;", "", text), "entity #40 is missing"),
        (lambda text: text.replace("GLOBAL_UNIT_ASSIGNED", "NO"), "names no unit"),
        (lambda text: text.replace("CLOSED_SHELL(", "CLOSED_SHELL(("), "cannot be used"),
        (lambda text: text.replace("MANIFOLD_SOLID_BREP", "UNKNOWN"), "cannot be used"),
    ],
)
def test_damaged_files_get_one_line(damage, message, brick, tmp_path, capfd):
    (path := tmp_path / "bad.step").write_text(damage(brick))
    with pytest.raises(vp.InputError, match=rf"^file: \S*bad.step [^\n]*{message}[^\n]*$"):
        vp.Step(file=path)
    assert capfd.readouterr() == ("", "")


def test_files_past_the_limits_are_refused(brick, tmp_path, monkeypatch):
    with (path := tmp_path / "big.step").open("wb") as stream:
        stream.truncate(step_file.MAX_BYTES + 1)
    with pytest.raises(vp.InputError, match="over the limit of 64 MiB"):
        vp.Step(file=path)
    path.write_text(brick)
    monkeypatch.setattr(files, "MAX_TRIANGLES", 10)
    with pytest.raises(vp.InputError, match="needs 12 triangles, over the limit of 10"):
        vp.Step(file=path)
    monkeypatch.setattr(step_file, "MAX_SECONDS", 0)
    with pytest.raises(vp.InputError, match="was not read in 0 s"):
        vp.Step(file=path)


def test_surface_files_may_be_gzipped(tmp_path, monkeypatch):
    packed = gzip.compress(trimesh.creation.box((1, 2, 3)).export(file_type="stl"))
    (path := tmp_path / "brick.STL.gz").write_bytes(packed)
    assert_allclose(vp.Stl(file=path).distance([(0, 0, 0), (0, 0, 2)]), [-0.5, 0.5])
    for content, message in (packed[:-20], "no whole gzip"), (b"solid", "no whole gzip"):
        path.write_bytes(content)
        with pytest.raises(vp.InputError, match=message):
            vp.Stl(file=path)
    monkeypatch.setattr(surface, "MAX_BYTES", 1 << 20)
    path.write_bytes(gzip.compress(bytes(2 << 20)))
    with pytest.raises(vp.InputError, match="unpacks to over the limit of 1 MiB"):
        vp.Stl(file=path)


def test_a_mirror_need_hold_only_to_within_the_facets(tmp_path):
    # With 17 sides, a corner faces the middle of a side, which is 1.7% of the radius nearer.
    trimesh.creation.cylinder(1, 2, sections=17).export(rod := tmp_path / "rod.stl")
    assert len(around(vp.Stl(file=rod), mirror=("x", "y", "z")).mirrors) == 3
    trimesh.creation.box((2, 2, 2)).export(cube := tmp_path / "cube.stl")
    for file, shift in (rod, 0.03), (cube, 0.005):
        with pytest.raises(vp.InputError, match="no mirror image"):
            _ = around(vp.Stl(file=file, translate=(shift, 0, 0)), mirror="x").mirrors
