"""Results on locally refined grids: in the box, beside mirrors, in a meridian and in a section."""

import numpy as np
import pytest
import trimesh
from pytest import approx
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkFiltersVerdict import vtkCellSizeFilter

import cutfem_vp as vp
from cutfem_vp.arrays import norm
from cutfem_vp.cases.planes import Plane
from cutfem_vp.results.grids.marching import boundary
from cutfem_vp.results.grids.tree import Tree
from cutfem_vp.results.measures.differences import field_differences
from tests.results.analytic import (
    YIELD_RADIUS,
    halved_near,
    plug_in_a_pipe,
    refine,
    result_of,
    spin,
    spinning_disc,
    stokes_pressure,
    stokes_sphere,
    stokes_velocity,
)
from tests.results.test_files import ROOT, read_with_vtk

CENTER = np.array([2.0, 2, 3])
FORMS = {
    "octant": None,
    "meridian": Plane("axisymmetric", 2, CENTER),
}


def sphere(form, **more):
    result = stokes_sphere(cells=8, **more)
    return refine(result, result.case.distance, 3, FORMS[form], result.case.mirrors)


def pipe(form, axis=2):
    result = plug_in_a_pipe(cells=8, axis=axis)
    plane = Plane(form, axis, (result.case.lower + result.case.upper) / 2)
    return refine(result, lambda p: np.abs(result.case.distance(p) - 0.3) - 0.3, 3, plane)


def speck():
    """The spinning disc in a box 10,000 times as wide, on 17 levels."""
    disc = spinning_disc()
    case = disc.case.replace(domain=vp.Domain(lower=(-2e4, -2e4), upper=(2e4, 2e4)))
    return refine(result_of(case, disc.flow.velocity, cells=8), lambda p: norm(p) - 1.4, 17)


@pytest.mark.parametrize("form", FORMS)
def test_vtk_reads_the_whole_box(form, tmp_path):
    sphere(form).save(tmp_path / "a.vtkhdf", refine=1 + (form == "meridian"))
    reader, data = read_with_vtk(tmp_path / "a.vtkhdf")
    wet = data["wall_distance"] > 1e-6
    exact = stokes_sphere().sample(data["points"][wet])
    assert data["velocity"][wet] == approx(exact.velocity, abs=1e-6)
    for name in "pressure", "vorticity", "velocity_gradient":
        assert np.abs(data[name][wet].ravel() - exact[name].ravel()).max() < 1e-4
    sizes = vtkCellSizeFilter(input_data=reader.GetOutput())
    sizes.Update()
    volumes = vtk_to_numpy(sizes.GetOutput().GetCellData().GetArray("Volume"))
    whole = 96 if form == "octant" else 24 * 16 * np.sin(np.pi / 16)  # a tube of 32 sides
    assert volumes.min() > 0 and 0.3 < whole - volumes.sum() < np.pi / 6


@pytest.mark.parametrize("form", FORMS)
def test_a_loaded_result_has_its_cells_and_their_detail(form, tmp_path):
    saved = sphere(form)
    saved.save(tmp_path / "a.vtkhdf")
    loaded = vp.load_result(tmp_path / "a.vtkhdf")
    ours, theirs = loaded.flow.cells, saved.flow.cells
    assert all(map(np.array_equal, ours.halved, theirs.halved)) and ours.mirrors == theirs.mirrors
    arms = np.random.default_rng(1).normal(size=(500, 3))
    points = CENTER + arms / norm(arms)[:, None] * np.linspace(0.5001, 0.6, 500)[:, None]
    fields = loaded.sample(points)
    assert fields.velocity == approx(stokes_velocity(points), abs=0.012)
    assert fields.pressure == approx(stokes_pressure(points), abs=0.3)
    assert loaded.sample([0.1, 0.1, 1]).in_fluid == (form == "octant")  # outside the tube
    assert field_differences(loaded, stokes_sphere())["velocity_rms"] < 0.01


@pytest.mark.parametrize("form", FORMS)
def test_traction_covers_the_whole_wall(form):
    wall = sphere(form).traction()
    assert wall.areas.sum() == approx(np.pi, rel=2e-3)
    assert wall.force == approx([0, 0, 3 * np.pi], abs=0.02)


@pytest.mark.parametrize("axis", [0, 1])  # the two orders of a plane's axes
@pytest.mark.parametrize("form", ["axisymmetric", "section"])
def test_a_pipe_that_was_solved_in_a_plane(form, axis, tmp_path):
    result = pipe(form, axis)
    region = result.yielded_region()
    assert region.volume == approx(np.pi * (1 - 0.4**2), rel=2e-3)
    assert region.extent == approx(2 - np.eye(3)[axis], abs=2e-3)
    (plug,) = result.yield_surface().pieces()
    mesh = trimesh.Trimesh(plug.points, plug.facets, process=False)
    assert mesh.area == approx(2 * np.pi * 0.4, rel=3e-3)
    assert np.all(np.delete(mesh.face_normals * mesh.triangles_center, axis, 1).sum(axis=1) > 0)
    assert result.traction().force[axis] == approx(4 * np.pi, rel=2e-3)

    result.save(tmp_path / "a.vtkhdf", refine=1)
    sizes = vtkCellSizeFilter(input_data=read_with_vtk(tmp_path / "a.vtkhdf")[0].GetOutput())
    sizes.Update()
    volumes = vtk_to_numpy(sizes.GetOutput().GetCellData().GetArray("Volume"))
    assert volumes.min() > 0 and volumes.sum() == approx(np.pi, rel=0.06)
    points = result.case.wet_points
    loaded = vp.load_result(tmp_path / "a.vtkhdf").sample(points)
    assert np.abs(loaded.velocity - result.flow.velocity(points)).max() < 1e-3


def test_a_speck_in_a_large_box_keeps_its_detail(tmp_path):
    speck().save(tmp_path / "a.vtkhdf", refine=2)
    assert (tmp_path / "a.vtkhdf").stat().st_size < 2e6
    result = vp.load_result(tmp_path / "a.vtkhdf")
    assert result.sample([0.77, 0]).velocity == approx([0, 0.77 * spin(0.77)], abs=1e-4)
    radius = YIELD_RADIUS / 1.1**0.5
    assert result.yielded_region(0.1).volume == approx(np.pi * (radius**2 - 0.25), rel=2e-3)
    assert result.yield_surface(0.1).areas.sum() == approx(2 * np.pi * radius, rel=2e-3)
    rows, lattice = result.fields(leaves=True), result.fields()
    assert rows.velocity.ndim == 2 and lattice.velocity.ndim == 3
    for fields in rows, lattice:
        assert fields.pressure.size < 3e5 and np.sum(fields.yield_deviation > 0) > 2000


def test_errors_weigh_each_leaf_by_its_volume():
    case = plug_in_a_pipe().case.replace(exact={"velocity": [0, 0, 0]}, reference={"speed": 1})
    result = result_of(case, lambda p: (1 - norm(p[:, :2]) ** 2)[:, None] * (0, 0, 1), cells=22)
    refine(result, case.distance, 3, Plane("axisymmetric", 2, np.zeros(3)))
    assert (result.errors["l1"], result.errors["l2"]) == approx((1 / 2, 3**-0.5), rel=5e-3)


@pytest.mark.parametrize("seed", range(3))
def test_a_surface_has_no_cracks_between_levels(seed):
    random = np.random.default_rng(seed)
    lines = (np.linspace(-1, 1, 7),) * 3
    halved = halved_near(lines, lambda p: np.where(random.random(len(p)) < 0.4, 0, 9), 3)
    facets, near, far = boundary(lambda p: norm(p) < 0.75, Tree(lines, halved), 12)
    mesh = trimesh.Trimesh(near, facets, process=False)
    _, uses = np.unique(np.sort(mesh.edges), axis=0, return_counts=True)
    assert np.all(uses % 2 == 0) and mesh.volume == approx(4 / 3 * np.pi * 0.75**3, rel=0.07)
    assert np.all((norm(near) < 0.75) & (norm(far) >= 0.75))


@pytest.mark.parametrize("form", FORMS)
def test_a_surface_is_closed_across_mirrors_and_round_an_axis(form):
    def velocity(points):  # rigid within a radius of 1
        return np.maximum(norm(points - CENTER) - 1, 0)[:, None] * (0, 0, 1)

    case = vp.cases.sphere(regularization=1e-6)
    result = result_of(case, velocity, cells=8)
    refine(result, lambda p: np.abs(norm(p - CENTER) - 1), 2, FORMS[form], case.mirrors)
    (plug,) = result.yield_surface().pieces()
    mesh = trimesh.Trimesh(plug.points, plug.facets, process=False)
    assert mesh.is_watertight and mesh.volume == approx(4 / 3 * np.pi, rel=0.015)


def test_a_yielded_region_stays_within_its_vessel():
    tank = vp.Body(shape=vp.Sphere(center=(0, 0), radius=1.84), fluid_inside=True)
    case = spinning_disc().case.replace(bodies=[tank])
    result = result_of(case, lambda p: 10 * p[:, ::-1], cells=3)
    assert np.all(result.yielded_region().extent <= 3.68)
    assert result.yielded_region().extent == approx([3.68, 3.68], rel=5e-3)


def test_two_ranks_write_and_measure_what_one_does(mpiexec, tmp_path):
    code = f"""
import numpy as np
from tests.results.analytic import refine, spinning_disc
disc = spinning_disc(cells=8)
refine(disc, disc.case.distance, 3).save({str(tmp_path / "two.vtkhdf")!r})
print(disc.yield_surface(refine=2).areas.sum(), disc.yielded_region().volume, flush=True)
"""
    run = mpiexec(2, code, cwd=ROOT)
    assert run.returncode == 0, run.stderr
    disc = spinning_disc(cells=8)
    refine(disc, disc.case.distance, 3).save(tmp_path / "one.vtkhdf")
    for value in disc.yield_surface(refine=2).areas.sum(), disc.yielded_region().volume:
        assert run.stdout.count(str(value)) == 2
    one, two = (read_with_vtk(tmp_path / f"{name}.vtkhdf")[1] for name in ("one", "two"))
    for name, values in one.items():
        np.testing.assert_array_equal(two[name], values)
