import sys
from importlib import import_module

from benchmarks import validation

SUITES = {
    "paper": "paper.report",
    "steady": "tables",
    "dolfinx": "tables",
    "projection": "projection",
    "transient": "unsteady",
    "fields": "carried",
    "plugs": "plugs",
    "estimates": "estimates",
    "fits": "fit_coverage",
    "killed-runs": "killed_runs",
    "meshes": "plugin",
    "conda": "conda",
}
"""Only the chosen one is imported: a process that has started MPI cannot run mpiexec."""


def main(words: list[str]) -> int | str | None:
    if words in (["-h"], ["--help"]):
        print(validation.__doc__)
        return 0
    suite, *rest = words if words and not words[0].startswith("-") else ["paper", *words]
    if suite not in SUITES:
        return f"'{suite}' is no suite; choose from {', '.join(SUITES)}"
    module = import_module(f"benchmarks.validation.{SUITES[suite]}")
    return module.main(words if SUITES[suite] == "tables" else rest)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
