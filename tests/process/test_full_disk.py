"""A full disk ends in one line and leaves no damaged file. A limit on a file's size stands in."""

import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

import cutfem_vp as vp
from tests.results.analytic import spinning_disc

WRITING = """
import json, resource, sys
from dataclasses import replace
from pathlib import Path
import cutfem_vp as vp
from tests.results.analytic import spinning_disc

def save(path):
    result.save(path)

def follow(path):
    with vp.Series(path) as series:
        for time in range(4):
            series.append(replace(result, time=float(time)))
            frames.append(time)

result, folder, write, frames = spinning_disc(), Path(sys.argv[1]), globals()[sys.argv[2]], []
write(whole := folder / "whole.vtkhdf")
size, ceiling = whole.stat().st_size, resource.getrlimit(resource.RLIMIT_FSIZE)[1]
for limit in range(1, size, size // 12):
    frames.clear()
    resource.setrlimit(resource.RLIMIT_FSIZE, (limit, ceiling))
    try:
        write(folder / f"{limit}.vtkhdf")
    except vp.InputError as error:
        print(json.dumps([error.key, error.problem, frames]))
"""


def refusals(way, folder, mpiexec):
    run = mpiexec(1, ["-c", WRITING, folder, way], cwd=Path(__file__).parents[2])
    assert (run.returncode, run.stderr) == (0, "")
    found = [json.loads(line) for line in run.stdout.splitlines()]
    assert len(found) >= 12 and all("make room" in problem for _, problem, _ in found)
    assert not list(folder.glob("*unfinished*"))
    return [(Path(path), frames) for path, _, frames in found]


def test_a_result_that_does_not_fit_is_refused_wherever_the_room_ends(tmp_path, mpiexec):
    assert not any(path.exists() for path, _ in refusals("save", tmp_path, mpiexec))


def test_a_series_keeps_the_frames_that_fitted(tmp_path, mpiexec):
    found = refusals("follow", tmp_path, mpiexec)
    assert {len(frames) for _, frames in found} == {0, 1, 2, 3}
    points = [(0.7, 0.1), (-0.3, 0.8)]
    expected = vp.load_result(tmp_path / "whole.vtkhdf").sample(points).velocity
    for path, frames in found:
        assert path.exists() == bool(frames)
        if frames:
            last = vp.load_result(path)
            assert last.time == frames[-1]
            assert last.sample(points).velocity == pytest.approx(expected)


def test_ctrl_c_within_a_write_never_reaches_hdf5(tmp_path, monkeypatch):
    def interrupted(*arguments, write=os.pwrite):
        signal.raise_signal(signal.SIGINT)
        finished.append(True)
        return write(*arguments)

    finished = []
    monkeypatch.setattr(os, "pwrite", interrupted)
    with pytest.raises(KeyboardInterrupt):
        spinning_disc().save(tmp_path / "result.vtkhdf")
    assert finished and not list(tmp_path.iterdir())


LIMITED = """
import resource, sys
from cutfem_vp.cli import main
from cutfem_vp.parallel import world
world()  # MPI's shared memory is a file too
resource.setrlimit(resource.RLIMIT_FSIZE, (int(sys.argv[1]),) * 2)
sys.exit(main(["run", "taylor-green", "-n", "8", "--json", "--quiet", *sys.argv[2:]]))
"""


@pytest.mark.parametrize("ranks", [1, 2])
def test_a_command_that_cannot_write_gives_its_answer_and_the_error(ranks, tmp_path, mpiexec):
    run = mpiexec(ranks, ["-c", LIMITED, 30_000, "--out", tmp_path])
    printed = json.loads(run.stdout)
    assert run.returncode == 2 and printed["converged"]
    assert printed["key"] == str(tmp_path / "result.vtkhdf")
    assert run.stderr.endswith(f"error: {printed['error']}\n") and "Traceback" not in run.stderr


@pytest.mark.parametrize(("stream", "status"), [("stdout", 2), ("stderr", 0)])
def test_a_full_log_loses_no_run_and_a_lost_answer_is_an_error(stream, status, tmp_path, mpiexec):
    (log := tmp_path / "log").write_bytes(bytes(30_000))
    code = LIMITED.replace('"--quiet", ', "")
    with log.open("ab") as full:
        streams = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, stream: full}
        command = [sys.executable, "-c", code, "30000"]
        run = subprocess.run(command, env=mpiexec.environment(), text=True, timeout=600, **streams)
    assert run.returncode == status
    assert "no room for the answer" in run.stderr if status else json.loads(run.stdout)["converged"]


VTX = """
import resource, sys
import cutfem_vp as vp
result = vp.solve(vp.cases.cylinder(bingham=0), "dolfinx", n=4)
resource.setrlimit(resource.RLIMIT_FSIZE, (4096, 4096))
try:
    result.save(sys.argv[1])
except vp.InputError as error:
    print(error)
"""


def test_a_vtx_folder_that_does_not_fit_is_removed(tmp_path, mpiexec):
    pytest.importorskip("dolfinx")
    run = mpiexec(1, ["-c", VTX, tmp_path / "result.bp"])
    assert run.returncode == 0 and "make room" in run.stdout and not list(tmp_path.iterdir())
