"""A stream past a cylinder that starts from rest, at Bi 100 and Re 100: who has its drag soonest?

Each solver takes its coarsest grid on which the drag is within 1% after the first tenth of the run.
"""

from collections.abc import Callable
from functools import partial
from time import perf_counter
from typing import Any

import numpy as np

import cutfem_vp as vp
from benchmarks.speed.rounds import Found, Plan, at_least, ratios, seconds, with_range
from cutfem_vp.results.measures.histories import interpolated
from cutfem_vp.results.tables import Table, percent

END, WITHIN, TARGET = 0.5, 0.01, 5
LADDERS = {"transient": (4, 6, 8, 12, 16), "dolfinx": (3, 4, 6, 8, 12), "projection": (16, 32, 64)}


def _timed(solver: str, step: float | None = None, **options: Any) -> Found:
    case = vp.cases.cylinder(100, reynolds=100).replace(time={"end": END, "step": step})
    began = perf_counter()
    result = vp.solve(case, solver, **options)
    spent = perf_counter() - began
    times, drags = np.array([[row["time"], row["drag_coefficient"]] for row in result.history]).T
    drags = interpolated(np.linspace(END / 10, END, 46), times, drags)
    return {"seconds": spent, "drags": drags, "steps": len(times)}


def section(plan: Plan) -> list[Table]:
    right = _timed("dolfinx", END / (10 if plan.tiny else 100), n=4 if plan.tiny else 24)["drags"]
    rivals: dict[str, tuple[Callable[[], Found], float]] = {}
    for solver, ladder in LADDERS.items():
        for n in ladder[:1] if plan.tiny else ladder:
            if (error := abs(_timed(solver, n=n)["drags"] / right - 1).max()) <= WITHIN:
                break
        rivals[f"{solver}, n = {n}"] = partial(_timed, solver, n=n), error
    own = partial(_timed, "transient", accuracy=0.2 if plan.tiny else WITHIN)
    rivals["transient, with its bar"] = own, abs(own()["drags"] / right - 1).max()
    turns, rows = plan.take_turns([run for run, _ in rivals.values()]), []
    for (label, (_, error)), runs in zip(rivals.items(), turns, strict=True):
        later = ratios(runs, turns[0])
        verdict = None if label.startswith("transient") else at_least(TARGET, later)
        error_words = percent(error) + ", NOT within it" * bool(error > WITHIN)
        rows.append(
            [label, runs[0]["steps"], error_words, seconds(runs), with_range(later), verdict]
        )
    return [Table(rows, ["Solver", "Steps", "Error", "Time", "Over the first", "Target"])]
