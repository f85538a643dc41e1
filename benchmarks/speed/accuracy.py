"""Error in drag against time and memory, for each solver."""

import hashlib
import json
from dataclasses import replace
from itertools import takewhile
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from benchmarks import reference_values as reference
from benchmarks.speed.probe import ROOT, Run, measure
from benchmarks.speed.rounds import Found, Plan
from cutfem_vp.results.tables import Table, percent

LADDERS = {
    "cylinder": {
        "steady": (8, 12, 16, 20, 24, 32, 64),
        "dolfinx": (8, 12, 14, 16, 32, 64),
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
    repeats = {"steady": 3, "dolfinx": 3 if case == "cylinder" else 2, "projection": 1}[solver]
    run = Run(case, solver, n, repeats=repeats, options=OPTIONS[solver])
    return replace(run, ranks=2, threads=1) if solver == "dolfinx" else run


def _climb(plan: Plan, case: str, solver: str, **changes: Any) -> list[Found]:
    ladder = LADDERS[case][solver][: 1 if plan.tiny else None]
    rows = (measure(replace(best_run(case, solver, n), **changes)) for n in ladder)
    return [row | {"error": row["drag"] / EXACT[case] - 1} for row in rows]


def _errors(plan: Plan, case: str, solver: str) -> list[Found]:
    """The ladder is climbed once, and again only when it or the solver's source has changed."""
    others = "fem" if solver == "steady" else "eb"
    files = sorted(path for path in ROOT.glob("cutfem_vp/**/*.py") if others not in path.parts)
    facts = repr((LADDERS[case][solver], OPTIONS[solver], EXACT[case], plan.tiny)).encode()
    digest = hashlib.sha256(b"".join([facts, *map(Path.read_bytes, files)])).hexdigest()
    path = plan.folder / f"ladder-{case}-{solver}-{digest[:12]}.json"
    if not path.exists():
        path.write_text(json.dumps(_climb(plan, case, solver, repeats=1)))
    return json.loads(path.read_text())


def coarsest_within(plan: Plan, case: str, solver: str, bound: float) -> float | None:
    """The least n whose error is within the bound, as that of every greater one is."""
    finest_first = reversed(_errors(plan, case, solver))
    within = takewhile(lambda row: abs(row["error"]) <= bound, finest_first)
    return min((row["n"] for row in within), default=None)


def section(case: str, plan: Plan) -> list[Table]:
    rows = [row for solver in LADDERS[case] for row in _climb(plan, case, solver)]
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
    _draw(case, rows).savefig(plan.folder / f"speed-{case}.png", dpi=90)
    return [Table(runs, ["Solver", "n", "Unknowns", "Error", "Seconds", "MB added"])]


def _draw(case: str, rows: list[Found]) -> Figure:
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
