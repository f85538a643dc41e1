"""A command with warm caches imports only what it needs, and compiles nothing."""

import json
import subprocess
import sys

import pytest

import cutfem_vp as vp

COMMAND = """
import json, sys
from cutfem_vp.cli import main
status = main()
print(json.dumps(list(sys.modules)))
sys.exit(status)
"""

UNUSED = """
    contourpy h5py igl matplotlib numpy.f2py numpy.testing openpyxl pint pyvista rich trimesh
    scipy.interpolate scipy.optimize scipy.spatial scipy.stats
    cutfem_vp.rheometry cutfem_vp.studies cutfem_vp.results.plot
"""
COMPILER = "numba.np.arrayobj numba.np.arraymath numba.np.linalg numba.cpython.unicode"
CUT_CELLS = f"{UNUSED} {COMPILER} dolfinx gmsh ufl cutfem_vp.fem"
RUNS = {
    "--help": "numpy pydantic mpi4py",
    "run cylinder --accuracy 5%": f"{CUT_CELLS} scipy.special cutfem_vp.eb.projection",
    "run taylor-green -n 8": f"{CUT_CELLS} cutfem_vp.eb.steady",
    "run cylinder -n 4 --solver dolfinx": f"{UNUSED} numba llvmlite.binding cutfem_vp.eb",
}


def imported_by(words, environment):
    command = [sys.executable, "-c", COMMAND, *words]
    run = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=600)
    assert run.returncode == 0, run.stderr
    return set(json.loads(run.stdout.splitlines()[-1]))


@pytest.mark.parametrize("line", RUNS)
def test_a_run_imports_only_what_it_needs(line, mpiexec):
    def needless():
        return imported_by(line.split(), mpiexec.environment()) & set(RUNS[line].split())

    assert not (needless() and needless())  # the first may have had to compile, or to mesh


def test_a_result_is_written_though_h5py_comes_after_dolfinx(mpiexec, tmp_path):
    words = [*["run", "cylinder", "-n", "4", "--solver", "dolfinx", "--out"], tmp_path]
    assert "h5py" in imported_by(words, mpiexec.environment())
    summary = json.loads((tmp_path / "result.json").read_text())
    assert vp.load_result(tmp_path).drag_coefficient == summary["drag_coefficient"]
