"""A gmsh that hangs or crashes ends in a clear error, and leaves no process behind."""

import ctypes
import os
import signal

import psutil
import pytest

import cutfem_vp as vp


@pytest.fixture
def mesh_with(tmp_path, monkeypatch):
    """`mesh_with(function)` has that called in place of gmsh's mesher."""
    monkeypatch.setenv("CUTFEM_VP_CACHE", str(tmp_path))
    earlier = set(psutil.Process().children())
    yield lambda function: monkeypatch.setattr("gmsh.model.mesh.generate", function)
    assert set(psutil.Process().children()) <= earlier


def hang(_dimension):
    ctypes.PyDLL(None).sleep(600)  # in C, and holding Python's lock


@pytest.mark.parametrize("grid", [{"n": 4}, {"accuracy": 0.05}])
def test_meshing_stops_at_its_limit(grid, mesh_with):
    mesh_with(hang)
    with pytest.raises(vp.InputError, match=r"no mesh in 0\.3 s") as refusal:
        vp.solve(vp.cases.cylinder(1), "dolfinx", max_meshing_seconds=0.3, **grid)
    assert refusal.value.key == "solvers.dolfinx.max_meshing_seconds"


def test_a_crash_of_gmsh_is_an_error(mesh_with):
    tests = os.getpid()

    def crash(_dimension):
        assert os.getpid() != tests
        os.kill(os.getpid(), signal.SIGKILL)

    mesh_with(crash)
    with pytest.raises(vp.InputError, match=r"gmsh ended without a mesh \(Killed"):
        vp.solve(vp.cases.cylinder(1), "dolfinx", n=4)


def test_sigterm_does_not_wait_for_gmsh(mesh_with):
    tests = os.getpid()
    mesh_with(lambda dimension: (os.kill(tests, signal.SIGTERM), hang(dimension)))
    with pytest.raises(KeyboardInterrupt):
        vp.solve(vp.cases.cylinder(1), "dolfinx", n=4, max_meshing_seconds=100)
