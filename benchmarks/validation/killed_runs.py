"""Kill runs at random moments, and check that they leave files that open, or none.

    python -m benchmarks.validation killed-runs [KILLS]

Each solver's run is killed ten times on one rank and ten times on two, half of those by SIGTERM and
half by SIGKILL. Only SIGKILL may leave a draft, which has "unfinished" in its name.
"""

import csv
import json
import os
import random
import signal
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory

import psutil

import cutfem_vp as vp

RUNS = {  # small, so that much of their time goes on writing
    "projection": "taylor-green -n 16 --every 0.1 --set solvers.projection.checkpoint_seconds=1e-3",
    "steady": "cylinder -n 8 --set bingham=1",
    "dolfinx": "cylinder -n 4 --set bingham=1",
}
ENVIRONMENT = dict(os.environ)
"""As it was before MPI started here: children would otherwise try to join this process."""


def run(solver: str, launcher: list[str], out: Path, number: int, delay: float | None) -> float:
    """Signal every rank `delay` seconds after the first line of progress. Give the time since."""
    command = [sys.executable, "-m", "cutfem_vp", "run", *RUNS[solver].split(), "--solver", solver]
    with subprocess.Popen(
        [*launcher, *command, "--out", str(out)],
        env=ENVIRONMENT,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
    ) as process:
        assert process.stderr is not None
        process.stderr.readline()
        began, own = time.monotonic(), psutil.Process(process.pid)
        family = [own, *own.children(recursive=True)]
        ranks = [each for each in family if each.cmdline()[: len(command)] == command]
        try:
            if delay is not None:
                time.sleep(delay)
                _send(ranks, number)
            messages = process.communicate(timeout=300)[1]
        except subprocess.TimeoutExpired:
            _send(family, signal.SIGKILL)
            raise
    if number != signal.SIGKILL:
        is_finished = (out / "result.vtkhdf").exists()  # the signal may have come after that
        assert is_finished or process.returncode == 130, f"status {process.returncode}\n{messages}"
        assert "Traceback" not in messages and "PETSC ERROR" not in messages, messages
        assert not list(out.glob("*.unfinished-*")), "a draft was left"
    return time.monotonic() - began


def _send(processes: list[psutil.Process], number: int) -> None:
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            process.send_signal(number)


def open_file(path: Path) -> None:
    """Read a file as its user would, and raise if that fails."""
    match path.suffix:
        case ".vtkhdf":
            result = vp.load_result(path)
            assert result.sample(result.case.samples()).in_fluid.any()
        case ".checkpoint":
            vp.solve(vp.cases.load("taylor-green"), n=16, restart=path)
        case ".json":
            json.loads(path.read_text())
        case ".toml":
            vp.cases.load(path)
        case ".csv":
            assert len({len(row) for row in csv.reader(path.read_text().splitlines())}) <= 1
        case _:
            assert (path / "md.idx").exists(), f"{path} is of no known kind"


def killed_runs(solver: str, launcher: list[str], kills: int, seed: int = 0) -> Iterator[list[str]]:
    """The names of what each killed run leaves, once all but its drafts have been opened."""
    with TemporaryDirectory() as folder:
        seconds = run(solver, launcher, Path(folder, "whole"), signal.SIGTERM, None)
        moments = random.Random(seed)
        for kill in range(kills):
            out, number = Path(folder, str(kill)), (signal.SIGKILL, signal.SIGTERM)[kill % 2]
            run(solver, launcher, out, number, seconds * (kill + moments.random()) / kills)
            for path in out.glob("*"):
                if ".unfinished-" not in path.name and path.suffix != ".lock":
                    open_file(path)
            yield sorted(path.name for path in out.glob("*"))


def main(words: list[str]) -> None:
    mpiexec = str(
        beside if (beside := Path(sys.executable).with_name("mpiexec")).exists() else "mpiexec"
    )
    for solver in RUNS:
        with TemporaryDirectory() as folder:
            run(solver, [], Path(folder), signal.SIGTERM, None)  # fills the caches
        for ranks, launcher in (1, []), (2, [mpiexec, "-n", "2"]):
            for names in killed_runs(solver, launcher, int([*words, 10][0]), seed=ranks):
                print(f"{solver} on {ranks}:", ", ".join(names) or "no files", flush=True)
