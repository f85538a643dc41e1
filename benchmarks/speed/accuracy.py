"""Error in drag against time and memory, for each solver."""

from dataclasses import replace
from pathlib import Path
from statistics import median
from typing import Any

from matplotlib.figure import Figure

from benchmarks import reference_values as reference
from benchmarks.speed.probe import Run, measure, ratio, take_turns
from cutfem_vp.results.tables import Table, percent

LADDERS = {
    "cylinder": {
        "steady": (8, 12, 16, 32, 64),
        "dolfinx": (8, 12, 16, 32, 64),
        "projection": (16, 32),
    },
    "sphere": {
        "steady": (7, 8, 11, 16, 17, 18, 20),
        "dolfinx": (10, 13, 14, 16, 20, 28, 30, 32, 36),
        "projection": (8, 12),
    },
    "sphere-cube": {"steady": (6, 8, 12, 16), "dolfinx": (8, 12, 16, 20), "projection": (6, 12)},
}
EXACT = {
    "cylinder": reference.CYLINDER_DRAG[340.7],
    "sphere": reference.SPHERE_DRAG[340.7],
    "sphere-cube": reference.SPHERE_CUBE_DRAG,
}
# The residual at which Newton's method has settled the drag, the same for both.
OPTIONS = {"steady": {"tolerance": 1e-3}, "dolfinx": {"tolerance": 1e-3}, "projection": {}}


def best_run(case: str, solver: str, n: float) -> Run:
    """On two cores: threads for the cut-cell solvers, and ranks for dolfinx."""
    repeats = {"steady": 3, "dolfinx": 2, "projection": 1}[solver]
    run = Run(case, solver, n, repeats=repeats, options=OPTIONS[solver])
    return replace(run, ranks=2, threads=1) if solver == "dolfinx" else run


def climb(case: str) -> list[dict[str, Any]]:
    runs = [best_run(case, solver, n) for solver, ladder in LADDERS[case].items() for n in ladder]
    return [row | {"error": row["drag"] / EXACT[case] - 1} for row in map(measure, runs)]


def first_within(rows: list[dict[str, Any]], solver: str, bound: float) -> dict[str, Any] | None:
    """The coarsest run that is within the bound, as every finer one is."""
    found = None
    for row in reversed([row for row in rows if row["solver"] == solver]):
        if abs(row["error"]) > bound:
            break
        found = row
    return found


def _race(case: str, rows: list[dict[str, Any]], bound: float) -> list[str | None]:
    """Time again, in turns, the runs of `steady` and `dolfinx` that first reach this error."""
    firsts = [first_within(rows, solver, bound) for solver in ("steady", "dolfinx")]
    runs = [best_run(case, row["solver"], row["n"]) for row in firsts if row]
    if len(runs) < 2:
        return [*(row and f"{row['seconds']:.2f} s (n = {row['n']})" for row in firsts), None]
    longest = max(row["seconds"] for row in firsts if row)
    fast, slow = turns = take_turns(runs, 5 if longest < 20 else 1)
    times = [f"{median(r['seconds'] for r in each):.2f} s (n = {each[0]['n']})" for each in turns]
    return [*times, ratio(slow, fast)]


def section(case: str, folder: Path) -> list[Table]:
    rows = climb(case)
    runs = [
        [
            r["solver"],
            r["n"],
            r["unknowns"],
            percent(r["error"], "+"),
            round(r["seconds"], 2),
            round(r["added_bytes"] / 1e6),
        ]
        for r in rows
    ]
    ratios = [[percent(bound), *_race(case, rows, bound)] for bound in (5e-3, 1e-3)]
    _draw(case, rows).savefig(folder / f"speed-{case}.png", dpi=90)
    return [
        Table(runs, ["Solver", "n", "Unknowns", "Error", "Seconds", "MB added"]),
        Table(ratios, ["Error", "steady", "dolfinx", "Ratio"]),
    ]


def _draw(case: str, rows: list[dict[str, Any]]) -> Figure:
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    costs = ("seconds", 1, "seconds on two cores"), ("added_bytes", 1e6, "MB added by the solve")
    for axes, (key, unit, label) in zip(figure.subplots(1, 2, sharey=True), costs, strict=True):
        for solver in LADDERS[case]:
            own = [row for row in rows if row["solver"] == solver]
            cost = [max(row[key], 1e6 * (unit > 1)) / unit for row in own]
            axes.loglog(cost, [100 * abs(row["error"]) for row in own], "o-", label=solver)
        axes.set_xlabel(label)
        axes.grid(alpha=0.3)
    figure.axes[0].set_ylabel("error in drag (%)")
    figure.axes[0].legend()
    figure.suptitle(f"{case}, Bi 340.7")
    return figure
