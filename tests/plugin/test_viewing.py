"""Files for any ParaView, read back by VTK, and pictures on a user's own axes."""

from dataclasses import replace

import numpy as np
import pytest
import pyvista
from matplotlib.figure import Figure
from pytest import approx

import cutfem_vp as vp
from cutfem_vp.cases.planes import Plane
from tests.results.analytic import plug_in_a_pipe, refine, spinning_disc, stokes_sphere
from tests.results.test_refined import sphere


def disc():
    result = spinning_disc(cells=8)
    return refine(result, result.case.distance, 3)


def sectors(grid):
    x, y = grid.points[np.hypot(*grid.points.T[:2]) > 1e-6].T[:2]
    return len(np.unique(np.degrees(np.arctan2(y, x)).round(3) % 360))


@pytest.mark.parametrize("form", ["octant", "meridian"])
def test_a_vtu_file_has_the_flow_on_cells_that_meet_face_to_face(form, tmp_path):
    sphere(form).save(tmp_path / "a.vtu", refine=1)
    grid = pyvista.read(tmp_path / "a.vtu")
    wet = grid["wall_distance"] > 1e-6
    exact = stokes_sphere().sample(grid.points[wet])
    assert grid["velocity"][wet] == approx(exact.velocity, abs=1e-6)
    assert grid["pressure"][wet] == approx(exact.pressure, abs=1e-6)
    assert np.all(grid.compute_cell_sizes()["Volume"] > 0)
    # A hanging node would leave faces inside the fluid that have no neighbour.
    skin = grid.extract_surface(algorithm="dataset_surface").cell_centers().points - (2, 2, 3)
    assert not np.any((np.linalg.norm(skin, axis=1) > 0.51) & (np.linalg.norm(skin, axis=1) < 1.9))


def test_vtk_integrates_and_differentiates_on_an_axis(tmp_path):
    result = plug_in_a_pipe(cells=4)
    refine(result, lambda p: np.linalg.norm(p, axis=1), 2, Plane("axisymmetric", 2, np.zeros(3)))
    result.save(tmp_path / "a.vtu", refine=1)
    grid = pyvista.read(tmp_path / "a.vtu")
    (width, _, height), count = np.ptp(grid.points, axis=0), sectors(grid)
    prism = count / 2 * np.sin(2 * np.pi / count) * (width / 2) ** 2 * height
    assert grid.integrate_data()["Volume"] == approx(prism)
    grid["linear"] = grid.points @ [1.0, 2, 3]
    slopes = grid.compute_derivative("linear")["gradient"]
    assert slopes == approx(np.tile([1, 2, 3], (grid.n_points, 1)), abs=1e-6)


def test_a_mesh_of_triangles_is_swept_into_cells_that_fill_it_and_meet(tmp_path):
    vp.solve(vp.cases.sphere(bingham=0), "dolfinx", n=4).save(tmp_path / "a.vtu")
    grid = pyvista.read(tmp_path / "a.vtu")
    skin = grid.extract_surface(algorithm="dataset_surface")
    assert np.all(grid.compute_cell_sizes()["Volume"] > 0)
    assert grid.integrate_data()["Volume"] == approx(skin.volume)
    assert skin.is_manifold


def test_a_series_of_vtu_files(tmp_path):
    with vp.Series(tmp_path / "a & b.pvd") as series:
        for time in 0.0, 0.25:
            series.append(replace(disc(), time=time))
    reader = pyvista.get_reader(tmp_path / "a & b.pvd")
    assert reader.time_values == [0, 0.25]
    grid = reader.read()[0]
    assert grid.compute_cell_sizes()["Area"].sum() == approx(16 - np.pi / 4, rel=0.01)
    with pytest.raises(vp.InputError, match="exists already"):
        disc().save(tmp_path / "a & b.pvd")


def test_any_field_is_drawn_on_a_users_axes():
    result = spinning_disc()
    fluid = result.case.fluid.replace(density=3)
    case = result.case.replace(fluid=fluid, outputs={"Heat": {"integral": "2 * p"}})
    result, figure = replace(result, case=case), Figure()
    axes = figure.subplots(2, 2)
    shown = ["density", "heat", "p - x", "viscosity"]
    assert vp.plot.panels(result, show=shown, ax=axes, pixels=40, window=(0.6, 1, 0, 0.4)) is figure
    images = [np.ma.filled(each.images[0].get_array(), np.nan) for each in axes.flat]
    assert images[0] == approx(3) and images[2] == approx(3)
    assert images[1][0] == approx(2 * (3.605 + 0.01 * np.arange(40)))
    assert "Re " in vp.plot.panels(result, show="u", pixels=20).get_suptitle()
    with pytest.raises(vp.InputError, match="has 4 axes for 1 panels"):
        vp.plot.panels(result, show="speed", ax=axes)

    rows = [{"time": t, "outputs.Heat": t * t, "flow_rate": 1.0} for t in (0.0, 1.0, 2.0)]
    graph = Figure().subplots()
    vp.plot.history(replace(result, history=rows), show="Heat", ax=graph)
    assert list(graph.lines[0].get_ydata()) == [0, 1, 4]
