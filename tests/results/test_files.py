import csv
import fcntl
import io
import json
from pathlib import Path

import numpy as np
import pytest
from pytest import approx
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkFiltersVerdict import vtkCellSizeFilter
from vtkmodules.vtkIOHDF import vtkHDFReader

import cutfem_vp as vp
from cutfem_vp.results import output
from cutfem_vp.results.flow import MirroredFlow
from cutfem_vp.results.grids import lattices
from cutfem_vp.results.loads import BodyResult
from cutfem_vp.results.vtkhdf.hdf5 import h5py
from tests.results.analytic import (
    YIELD_RADIUS,
    YIELD_STRESS,
    result_of,
    spin,
    spinning_disc,
    stokes_pressure,
    stokes_sphere,
    stokes_velocity,
)

ROOT = Path(__file__).parents[2]
VERSION_1 = Path(__file__).with_name("version-1.vtkhdf")


def read_with_vtk(path, step=0):
    reader = vtkHDFReader(file_name=str(path))
    reader.SetStep(step)
    reader.Update()
    grid = reader.GetOutput()
    data = grid.GetPointData()
    arrays = {data.GetArrayName(i): data.GetArray(i) for i in range(data.GetNumberOfArrays())}
    arrays["points"] = grid.GetPoints().GetData()
    return reader, {name: vtk_to_numpy(array) for name, array in arrays.items()}


def test_vtk_reads_a_mirrored_3d_result_as_the_whole_domain(tmp_path, monkeypatch):
    monkeypatch.setattr(lattices, "SLAB_POINTS", 1500)
    result = stokes_sphere(cells=20)
    result.flow.lines = tuple(line[10:] for line in result.flow.lines)
    result.flow = MirroredFlow(result.flow, result.case.mirrors)
    result.save(tmp_path / "sphere.vtkhdf")

    reader, data = read_with_vtk(tmp_path / "sphere.vtkhdf")
    assert reader.GetOutput().GetBounds() == approx((0, 4, 0, 4, 0, 6))
    wet = data["wall_distance"] > 0
    assert data["velocity"][wet] == approx(stokes_velocity(data["points"][wet]), abs=1e-6)
    assert data["pressure"][wet] == approx(stokes_pressure(data["points"][wet]), abs=1e-6)
    # The cells fill the box but for a hole in the sphere, and none has a corner without values.
    sizes = vtkCellSizeFilter(input_data=reader.GetOutput())
    sizes.Update()
    volumes = vtk_to_numpy(sizes.GetOutput().GetCellData().GetArray("Volume"))
    assert volumes.min() > 0 and 96 - np.pi / 6 < volumes.sum() < 95.95
    used = vtk_to_numpy(reader.GetOutput().GetCells().GetConnectivityArray())
    assert np.isfinite(data["stress"][used]).all()


def test_values_behind_a_thin_boundary_layer_do_not_spoil_the_colour_range(tmp_path):
    case = vp.cases.cylinder()
    thin = result_of(case, lambda p: np.tanh(1000 * case.distance(p))[:, None] * (0, 1), cells=9)
    thin.save(tmp_path / "a.vtkhdf")
    assert np.nanmax(np.abs(read_with_vtk(tmp_path / "a.vtkhdf")[1]["velocity"])) <= 1.01


def test_the_flow_is_sampled_a_slab_at_a_time(tmp_path, monkeypatch):
    monkeypatch.setattr(lattices, "SLAB_POINTS", 1000)
    sizes = []

    def pressure(points):
        sizes.append(len(points))
        return points[:, 0]

    result_of(vp.cases.sphere(), stokes_velocity, pressure, cells=20).save(tmp_path / "a.vtkhdf")
    assert max(sizes) <= 1500 < 21**3 / 6


def check_spinning_disc(data):
    (at,) = np.flatnonzero(np.all(np.isclose(data["points"], (1, 0, 0)), axis=1))
    assert data["velocity"][at] == approx([0, spin(1.0), 0], abs=1e-6)
    assert data["pressure"][at] == approx(4)
    assert data["stress"][at] == approx(YIELD_STRESS * YIELD_RADIUS**2, rel=1e-5)
    assert data["yield_deviation"][at] == approx(YIELD_RADIUS**2 - 1, rel=1e-5)


def test_vtk_reads_a_2d_result(tmp_path):
    spinning_disc().save(tmp_path / "disc.vtkhdf")
    check_spinning_disc(read_with_vtk(tmp_path / "disc.vtkhdf")[1])


def test_format_version_1_still_opens():
    """The file holds `spinning_disc(cells=8)`. Never write it again: it stands for users' files."""
    check_spinning_disc(read_with_vtk(VERSION_1)[1])
    result = vp.load_result(VERSION_1)
    assert result.case.fluid.yield_stress == YIELD_STRESS
    assert result.bodies["disc"].torque[2] == approx(-2 * np.pi * YIELD_STRESS * YIELD_RADIUS**2)
    assert result.history == [{"step": 1, "residual": 0.5}]
    assert result.sample([0, 1]).velocity == approx([-spin(1.0), 0], abs=1e-6)


def test_format_version_2_still_opens():
    """Simple shear at a unit rate, on a locally refined grid. Never write it again."""
    result = vp.load_result(Path(__file__).with_name("version-2.vtkhdf"))
    assert (result.error_estimate, result.dissipation, result.pressure_drop) == (0.004, 6, -2)
    assert (result.case.units, len(result.flow.cells.halved), result.is_limit) == ("SI", 1, False)
    fields = result.sample([0.3, 0.2])
    assert (fields.velocity, fields.stress) == (approx([0.2, 0]), approx(3))


def test_format_version_3_still_opens():
    """A Bingham channel under the exact law, whose flow rate is 5/12. Never write it again."""
    result = vp.load_result(Path(__file__).with_name("version-3.vtkhdf"))
    assert (result.status, result.outputs) == (vp.Status.CONVERGED, {})
    assert (result.flow_rate, result.pressure_drop) == approx((5 / 12, 2), rel=1e-4)
    assert result.summary()["error_bars"]["pressure_drop"] == approx(
        2 * result.error_estimate, 1e-3
    )
    assert result.sample([0.5, 0.1]).strain_rate == 0 and "+/-" in result.table()


def test_a_version_1_series_keeps_its_frames_and_its_regularization():
    """A blade 0.04 thick turns at 5, and the velocity is time x (z, y, x). Never write it again."""
    first = vp.load_result(VERSION_1.with_name("version-1-series.vtkhdf"), time=1)
    assert first.sample([0.1, 0.2, 0.9]).velocity == approx([0.9, 0.2, 0.1])
    last = vp.load_result(VERSION_1.with_name("version-1-series.vtkhdf"))
    assert last.sample([0.1, 0.2, 0.9]).velocity == approx([1.8, 0.4, 0.2])
    assert last.case.resolved_fluid.regularization == approx(1e-3 * 5 * 0.02 / 0.04)


@pytest.mark.parametrize("how", [{"mode": "r+"}, {"locking": False}, {"locking": True}], ids=str)
def test_a_file_opens_beside_any_other_handle(tmp_path, how):
    spinning_disc(cells=8).save(tmp_path / "a.vtkhdf")
    earlier = vp.load_result(tmp_path / "a.vtkhdf")
    with h5py.File(tmp_path / "a.vtkhdf", **how):
        for result in earlier, vp.load_result(tmp_path / "a.vtkhdf"):
            assert result.sample([1, 0]).velocity == approx([0, spin(1.0)], abs=1e-6)


def test_a_file_opens_where_no_lock_is_to_be_had(tmp_path):
    spinning_disc(cells=8).save(tmp_path / "a.vtkhdf")
    with (tmp_path / "a.vtkhdf").open() as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        assert vp.load_result(tmp_path / "a.vtkhdf").unknowns == 64


def test_everything_comes_back(tmp_path):
    free = BodyResult(np.array([1.0, 2]), np.zeros(3), np.zeros(2), np.ones(3), held=True)
    saved = spinning_disc(
        name="Kügelchen/1",
        bodies={"Kügelchen/1": free},
        converged=False,
        message="it ran out of steps",
        warnings=["a thin gap"],
        history=[{"step": 1, "residual": 0.1}, {"step": 2, "residual": np.inf}],
        settings={"tolerance": np.float64(1e-6), "mirrors": ("x",)},
        statistics={"newton_steps": np.int64(2)},
    )
    saved.save(tmp_path / "result.vtkhdf")
    loaded = vp.load_result(tmp_path)
    assert loaded.case == saved.case and loaded.summary() == saved.summary()
    assert not loaded.converged and "NOT CONVERGED: it ran out of steps" in loaded.table()
    assert loaded.history[0] == saved.history[0] and np.isnan(loaded.history[1]["residual"])
    assert np.concatenate(loaded.flow.lines) == approx(np.concatenate(saved.flow.lines))
    with h5py.File(tmp_path / "result.vtkhdf") as file:
        assert json.loads(file["cutfem_vp/versions"][()])["numpy"] == np.__version__


def test_a_loaded_flow_is_exact_for_quadratics_and_has_values_up_to_the_wall(tmp_path, monkeypatch):
    monkeypatch.setattr(lattices, "SLAB_POINTS", 500)
    case = vp.cases.sphere()

    def velocity(points):
        return points * np.roll(points, 1, axis=1) + points**2

    result_of(case, velocity, cells=12, graded=True).save(tmp_path / "a.vtkhdf")
    points = np.concatenate([case.samples(), case.samples(np.full(3, 1.4), np.full(3, 3.6))])
    fields, distance = vp.load_result(tmp_path / "a.vtkhdf").sample(points), case.distance(points)
    assert np.array_equal(fields.in_fluid, distance > 0)
    assert fields.velocity[distance > 0.9] == approx(velocity(points[distance > 0.9]), abs=2e-5)
    assert fields.velocity[distance > 0] == approx(velocity(points[distance > 0]), abs=0.2)


def test_a_series_has_a_frame_for_each_time_even_after_an_error(tmp_path):
    case, path = spinning_disc().case, tmp_path / "series.vtkhdf"
    history = []
    with pytest.raises(ZeroDivisionError), vp.Series(path) as series:
        for time in 0.0, 0.5, 2.0, 2.0:
            history = [*history, {"time": time}]
            series.append(result_of(case, lambda p, t=time: t * p, time=time, history=history))
            assert not path.exists()
        raise ZeroDivisionError
    for step, time in enumerate([0.0, 0.5, 2.0]):
        reader, data = read_with_vtk(path, step)
        assert (reader.GetNumberOfSteps(), reader.GetTimeValue()) == (3, time)
        assert data["velocity"][0] == approx([-2 * time, -2 * time, 0])
    middle = vp.load_result(path, time=0.6)
    assert middle.sample([1, 1.5]).velocity == approx([0.5, 0.75])
    assert middle.history == [{"time": 0.0}, {"time": 0.5}]
    assert vp.load_result(path).time == 2


def test_a_file_is_replaced_only_on_request_and_only_by_a_whole_one(tmp_path):
    path, result = tmp_path / "a.vtkhdf", spinning_disc(cells=8)
    result.save(path)
    earlier = vp.load_result(path)
    with pytest.raises(vp.InputError, match="exists already"):
        result.save(path)

    def interrupt(points):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        result_of(result.case, interrupt).save(path, overwrite=True)
    assert list(tmp_path.iterdir()) == [path] and vp.load_result(path).unknowns == 64
    spinning_disc(cells=4).save(path, overwrite=True)
    assert vp.load_result(path).unknowns == 16
    assert earlier.sample([1, 0]).velocity == approx([0, spin(1.0)], abs=1e-6)


def test_files_that_cannot_be_used_are_refused_in_a_line(tmp_path):
    good, result = tmp_path / "good.vtkhdf", spinning_disc(cells=4)
    result.save(good)
    (tmp_path / "cut.vtkhdf").write_bytes(good.read_bytes()[:3000])
    h5py.File(tmp_path / "foreign.vtkhdf", "w").close()
    with h5py.File(good, "r+") as file:
        file["cutfem_vp"].attrs["format_version"] = 99
    problems = {"cut": "damaged", "foreign": "no result file", "good": "upgrade", "no": "no such"}
    for name, problem in problems.items():
        with pytest.raises(vp.InputError, match=problem):
            vp.load_result(tmp_path / f"{name}.vtkhdf")
    problems = {"a.vtk": "end the name in", "a.bp": "dolfinx", "good.vtkhdf/a.vtkhdf": "cannot be"}
    for name, problem in problems.items():
        with pytest.raises(vp.InputError, match=problem):
            result.save(tmp_path / name)


def test_files_can_be_written_after_dolfinx_has_exposed_its_own_hdf5(mpiexec, tmp_path):
    code = f"""
from mpi4py import MPI
import dolfinx.fem.petsc
from tests.results.analytic import spinning_disc
spinning_disc().save({str(tmp_path / "disc.vtkhdf")!r})
"""
    run = mpiexec(1, code, cwd=ROOT)
    assert run.returncode == 0, run.stderr
    check_spinning_disc(read_with_vtk(tmp_path / "disc.vtkhdf")[1])


def test_names_stay_text_in_csv_and_numbers_stay_numbers():
    text = output.to_csv([{"=1+1": -2.5, 'a,"b"': "@SUM(A1)"}, {"late": np.nan}])
    rows = list(csv.reader(io.StringIO(text)))
    assert rows == [["'=1+1", 'a,"b"', "late"], ["-2.5", "'@SUM(A1)", ""], ["", "", ""]]


def test_three_ranks_write_and_measure_what_one_does(mpiexec, tmp_path):
    code = f"""
import cutfem_vp as vp
from tests.results.analytic import spinning_disc
result = spinning_disc()
result.save({str(tmp_path / "three.vtkhdf")!r})
try:
    result.save({str(tmp_path / "three.vtkhdf")!r})
except vp.InputError:
    volumes = result.comm.gather(result.yielded_region().volume)
    assert volumes is None or volumes == [{spinning_disc().yielded_region().volume!r}] * 3
else:
    raise AssertionError
"""
    run = mpiexec(3, code, cwd=ROOT)
    assert run.returncode == 0, run.stderr
    spinning_disc().save(tmp_path / "one.vtkhdf")
    one, three = (read_with_vtk(tmp_path / f"{name}.vtkhdf")[1] for name in ("one", "three"))
    for name, values in one.items():
        np.testing.assert_array_equal(three[name], values)
