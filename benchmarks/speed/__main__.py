"""Measure the solvers side by side, on an otherwise idle machine.

    python -m benchmarks.speed [SECTION ...] [--rounds N] [--out DIR]

Each section's tables are printed and written to DIR as Markdown, with its plot if it has one.
"""

import argparse
import sys
import time
from collections.abc import Callable
from functools import partial
from importlib import import_module
from math import inf
from pathlib import Path

from benchmarks.speed import (
    accuracy,
    commands,
    defaults,
    incflo,
    levels,
    memory,
    openfoam,
    own_grids,
    races,
    scaling,
)
from benchmarks.speed.probe import ROOT
from benchmarks.speed.rounds import Plan
from cutfem_vp.results.tables import Table

SECTIONS: dict[str, Callable[[Plan], list[Table]]] = {
    "defaults": defaults.against_earlier,
    "defaults-dolfinx": defaults.against_dolfinx,
    "openfoam": openfoam.section,
    "series": defaults.series,
    "side-by-side": defaults.side_by_side,
    "commands": races.whole_commands,
    "solves": races.in_process,
    "sudden-start": lambda plan: import_module("benchmarks.speed.sudden_start").section(plan),
    "own-grids": own_grids.section,
    "force-vector": own_grids.force_vector,
    "cut-cell": memory.cut_cell,
    "growth": memory.growth,
    "cores": scaling.cores,
    "first-run": commands.first_run,
    "start-up": commands.start_up,
    **{case: partial(accuracy.section, case) for case in accuracy.LADDERS},
    "incflo": lambda plan: [incflo.table(incflo.measure(plan.incflo))],
    "levels": levels.sphere,
    "steps": scaling.steps,
    "rank-memory": scaling.rank_memory,
    # Last, because they start MPI in this process, after which mpiexec cannot be run from it.
    "wake": levels.wake,
    "fields": lambda plan: import_module("benchmarks.speed.carried").section(plan),
    "design": lambda plan: import_module("benchmarks.speed.design").section(plan),
    "kernels": lambda plan: import_module("benchmarks.speed.kernels").section(plan),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    option = parser.add_argument
    option("sections", nargs="*", help=f"of {', '.join(SECTIONS)}; by default all")
    option("--rounds", type=int, help="by default five, or three where a round is long")
    option("--tiny", action="store_true", help="only try the sections out, on coarse grids")
    option("--baseline", help="a commit or a folder, for defaults, series and first-run")
    option("--incflo", type=Path, help="an incflo executable to compare with")
    option("--patience", type=float, default=inf, help="seconds for dolfinx to find its mesh")
    option("--out", type=Path, default=Path("out/speed"))
    given = parser.parse_args()
    if unknown := set(given.sections) - set(SECTIONS):
        parser.error(f"no such section: {', '.join(sorted(unknown))}")
    plan = Plan(given.out, given.rounds, given.tiny, given.baseline, given.incflo, given.patience)
    plan.folder.mkdir(parents=True, exist_ok=True)
    commands.to_bytecode(ROOT)
    for name, section in SECTIONS.items():
        if name in (given.sections or SECTIONS):
            began = time.perf_counter()
            text = "\n\n".join([f"## {name}", *(table.markdown() for table in section(plan))])
            (plan.folder / f"{name}.md").write_text(text + "\n")
            print(text, end="\n\n", flush=True)
            print(f"{name} took {time.perf_counter() - began:.0f} s", file=sys.stderr)


if __name__ == "__main__":
    main()
