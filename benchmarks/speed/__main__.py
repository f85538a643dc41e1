"""Measure the solvers side by side, on an otherwise idle machine.

    python -m benchmarks.speed [SECTION ...] [--incflo EXECUTABLE] [--out DIR]

Each section's tables are printed and written to DIR as Markdown, with its plot if it has one.
"""

import argparse
from collections.abc import Callable
from functools import partial
from importlib import import_module
from pathlib import Path

from benchmarks.speed import accuracy, incflo, scaling
from cutfem_vp.results.tables import Table


def sections(executable: Path | None) -> dict[str, Callable[[Path], list[Table]]]:
    return {
        **{case: partial(accuracy.section, case) for case in accuracy.LADDERS},
        "incflo": lambda _folder: [incflo.table(incflo.measure(executable))],
        "growth": scaling.growth,
        "cores": scaling.cores,
        "rank-memory": scaling.rank_memory,
        "start-up": scaling.start_up,
        # Last, because it starts MPI in this process, after which mpiexec cannot be run from it.
        "kernels": lambda folder: import_module("benchmarks.speed.kernels").section(folder),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument(
        "sections", nargs="*", help=f"of {', '.join(sections(None))}; by default all"
    )
    parser.add_argument("--incflo", type=Path, help="an incflo executable to compare with")
    parser.add_argument("--out", type=Path, default=Path("out/speed"))
    arguments = parser.parse_args()
    known = sections(arguments.incflo)
    if unknown := set(arguments.sections) - set(known):
        parser.error(f"no such section: {', '.join(sorted(unknown))}")
    arguments.out.mkdir(parents=True, exist_ok=True)
    for name, section in known.items():
        if name in (arguments.sections or known):
            text = "\n\n".join(
                [f"## {name}", *(table.markdown() for table in section(arguments.out))]
            )
            (arguments.out / f"{name}.md").write_text(text + "\n")
            print(text, end="\n\n", flush=True)


if __name__ == "__main__":
    main()
