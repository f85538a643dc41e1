"""How cost grows with the grid and falls with the cores, and the time to start."""

import shutil
import subprocess
import sys
import time
from dataclasses import replace
from math import prod
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

from benchmarks.speed.probe import ROOT, Run, environment, measure, ratio, take_turns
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
    for n in 15, 32, 64:
        run = measure(Run("sphere", "steady", n, repeats=1 if n == 64 else 2))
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
    """Two separate solves at once show how much a second core is worth on this machine."""
    speed_ups, messages = [], []
    for case, solver, n, key, settings in (
        ("sphere-cube", "steady", 20, "seconds", {}),
        ("sphere", "steady", 40, "seconds", {}),
        ("sphere", "projection", 32, "seconds_per_step", IN_TIME),
    ):
        serial = Run(case, solver, n, threads=1, settings=settings)
        uses = {"threads": 2}, {"ranks": 2}, {"copies": 2}
        one, *others = take_turns([serial, *(replace(serial, **use) for use in uses)], ROUNDS)
        seconds = round(median(found[key] for found in one), 2)
        speed_ups.append([solver, case, n, seconds, *(ratio(one, two, key) for two in others)])
        ranks = others[1][0]
        steps = ranks.get("krylov_steps") or ranks["steps"]
        traffic = round(ranks["exchanges"] / steps), round(ranks["exchanged_bytes"] / steps / 1e3)
        messages.append([solver, ranks["cells"], steps, *traffic])
    header = ["Solver", "Case", "n", "Seconds on one core"]
    return [
        Table(speed_ups, [*header, "Two threads", "Two ranks", "Two separate solves"]),
        Table(messages, ["Solver", "Cells", "Krylov or time steps", "Halos in each", "kB in them"]),
    ]


def rank_memory(_folder: Path) -> list[Table]:
    """Two steps allocate what a whole solve does."""
    rows = []
    for run in (
        Run("sphere-cube", "steady", 40, options={"max_steps": 2, "check": False}),
        Run("sphere", "projection", 56, settings=IN_TIME | {"time.max_steps": 2}),
    ):
        serial, shared = (
            measure(each)["largest_rank_bytes"] for each in (run, replace(run, ranks=4, threads=1))
        )
        sizes = round(serial / 1e6), round(shared / 1e6)
        rows.append([run.solver, run.case, run.n, *sizes, f"{shared / serial:.0%}"])
    return [
        Table(rows, ["Solver", "Case", "n", "MB, serial", "MB, largest of four ranks", "Share"])
    ]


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
