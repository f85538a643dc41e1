"""How cost grows with the grid and falls with the cores, and the time to start."""

import shutil
import subprocess
import sys
import time
from math import prod
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.speed.probe import ROOT, Run, environment, measure
from cutfem_vp.results.tables import Table

ROUNDS = 5
IN_TIME = {
    "reynolds": 100,
    "bingham": 0,
    "time.end": 1,
    "time.max_steps": 4,
    "initial.velocity": [0, 0, 1],
}


def growth(_folder: Path) -> list[Table]:
    """The sphere at Bi 340.7, up to the paper's spacing."""
    rows = []
    for n in 16, 32, 64:
        run = measure(Run("sphere", "steady", n, repeats=2 if n == 16 else 1))
        cells = prod(run["cells"])
        counts = run["newton_steps"], run["krylov_steps"]
        costs = (
            round(run["seconds"], 1),
            round(1e6 * run["seconds"] / cells),
            round(run["added_bytes"] / cells),
        )
        rows.append([n, cells, run["drag"], *counts, *costs])
    header = ["n", "Cells", "C_S", "Newton", "Krylov", "Seconds", "us per cell", "Bytes per cell"]
    steps = []
    for n in 12, 24, 48:
        run = measure(Run("sphere", "projection", n, settings=IN_TIME))
        cells = 24 * n**3
        steps.append(
            [
                n,
                cells,
                round(1e9 * run["seconds_per_step"] / cells),
                round(run["added_bytes"] / cells),
            ]
        )
    return [
        Table(rows, header),
        Table(steps, ["n", "Cells", "ns per cell and step", "Bytes per cell"]),
    ]


def cores(_folder: Path) -> list[Table]:
    """One core, two threads and two ranks take turns, so that a round sees the machine alike."""
    speed_ups, messages = [], []
    for solver, n, key, settings in (
        ("steady", 40, "seconds", {}),
        ("projection", 32, "seconds_per_step", IN_TIME),
    ):
        runs = [
            Run("sphere", solver, n, *use, settings=settings) for use in ((1, 1), (1, 2), (2, 1))
        ]
        rounds = [[measure(run) for run in runs] for _ in range(ROUNDS)]
        one, *others = np.array([[found[key] for found in each] for each in rounds]).T
        ratios = [f"{np.median(r):.2f} ({min(r):.2f} to {max(r):.2f})" for r in one / others]
        speed_ups.append([solver, n, round(float(np.median(one)), 2), *ratios])
        ranks = rounds[0][-1]
        steps = ranks.get("krylov_steps") or ranks["steps"]
        traffic = round(ranks["exchanges"] / steps), round(ranks["exchanged_bytes"] / steps / 1e3)
        messages.append([solver, ranks["cells"], steps, *traffic])
    return [
        Table(speed_ups, ["Solver", "n", "Seconds on one core", "Two threads", "Two ranks"]),
        Table(messages, ["Solver", "Cells", "Krylov or time steps", "Halos in each", "kB in them"]),
    ]


def rank_memory(_folder: Path) -> list[Table]:
    """Two Newton steps allocate what a whole solve does."""
    options = {"max_steps": 2, "check": False}
    serial, shared = (
        measure(Run("sphere-cube", "steady", 36, ranks, 2 // min(ranks, 2), options=options))[
            "largest_rank_bytes"
        ]
        for ranks in (1, 4)
    )
    row = [round(serial / 1e6), round(shared / 1e6), f"{shared / serial:.0%}"]
    return [Table([row], ["MB, serial", "MB, largest of four ranks", "Share"])]


def start_up(_folder: Path) -> list[Table]:
    """Whole commands. Cold runs use a copy of the package, and an empty cache."""
    with TemporaryDirectory() as folder:
        shutil.copytree(
            ROOT / "cutfem_vp", Path(folder) / "cutfem_vp", ignore=shutil.ignore_patterns("*.nb?")
        )
        caches = {"CUTFEM_VP_CACHE": f"{folder}/cache", "XDG_CACHE_HOME": f"{folder}/cache"}

        def seconds(command: str) -> float:
            began = time.perf_counter()
            words = [sys.executable, "-m", "cutfem_vp", *command.split()]
            subprocess.run(
                words, cwd=folder, env=environment(2) | caches, capture_output=True, check=True
            )
            return round(time.perf_counter() - began, 2)

        commands = [
            "--help",
            "run cylinder -n 16",
            "run cylinder -n 16 --solver dolfinx",
            "run taylor-green -n 16",
        ]
        rows = [[f"`{command}`", seconds(command), seconds(command)] for command in commands]
    return [Table(rows, ["Command", "First run, seconds", "Later runs"])]
