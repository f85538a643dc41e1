"""What `projection`'s hierarchy of levels saves, against a uniform grid and against incflo."""

from functools import partial
from time import perf_counter

import numpy as np

import cutfem_vp as vp
from benchmarks import reference_values as reference
from benchmarks.speed import incflo
from benchmarks.speed.probe import Run, measure
from benchmarks.speed.rounds import (
    Found,
    Plan,
    at_least,
    middle,
    ratios,
    seconds,
    under,
    with_range,
)
from benchmarks.validation.problems import column
from cutfem_vp.results.tables import Table, percent

STEPS = 3
_AS_INCFLO = {
    "viscous_rule": "paper",
    "tolerance": incflo.TOLERANCE,
    "initial_iterations": incflo.INITIAL_ITERATIONS,
}


def _step(settings: Found, **options: object) -> Found:
    name = f"{incflo.__name__}:sphere"
    found = measure(Run(name, "projection", None, options=_AS_INCFLO | options, settings=settings))
    return found | {"seconds": found["seconds_per_step"]}


def sphere(plan: Plan) -> list[Table]:
    """The paper's sphere at its spacing, in the whole box, with the levels at its wall.

    The uniform grid would not fit, so its step is taken as eight of one with twice the spacing.
    """
    n, levels = (16, 1) if plan.tiny else (64, 3)
    settings = {"steps": STEPS, "bingham": 340.7, "reynolds": 1e-3, "n": n}
    rivals = [
        partial(_step, settings, levels=levels, refine=()),
        partial(_step, settings | {"n": n // 2}),
    ]
    if plan.incflo:
        case = incflo.sphere(**settings)
        rivals.append(partial(incflo.time_incflo, plan.incflo, case, "Godunov", 2, levels))
    ours, halved, *others = plan.take_turns(rivals)
    uniform = [{key: 8 * found[key] for key in ("seconds", "cells")} for found in halved]
    gigabytes = round(middle(ours, "largest_rank_bytes") / 1e9, 2)
    rows = [[f"{levels} levels", ours[0]["cells"], seconds(ours), gigabytes, None, None]]
    for name, runs in zip(("uniform", "incflo, Godunov"), (uniform, *others), strict=False):
        slower = ratios(runs, ours)
        rows.append(
            [name, runs[0]["cells"], seconds(runs), None, with_range(slower), at_least(5, slower)]
        )
    return [Table(rows, ["Grid", "Cells", "Step", "GB", "Slower by", "Target"])]


def wake(plan: Plan) -> list[Table]:
    """DFG 2D-3 on levels, until both its peaks are past. It starts MPI in this process.

    The uniform grid has the same time steps. It takes a few of them from each of several states.
    """
    case = vp.cases.dfg_2d_3().replace(time=vp.Time(end=0.3 if plan.tiny else 5.8))
    options = {"n": 8 if plan.tiny else 72, "cfl": 0.9, "tolerance": 1e-7}
    samples, aside = [], [0.0]

    def sample_uniform(now: vp.Result) -> None:
        if now.time:
            began, inflow = perf_counter(), case.boundaries.x_lower
            later = inflow.value[0].replace("pi * t", f"pi * (t + {now.time})")
            resumed = case.replace(
                boundaries=case.boundaries.replace(x_lower=inflow.replace(value=(later, 0))),
                time=vp.Time(end=1, step=now.history[-2]["dt"], max_steps=12),
            )
            step = vp.solve(resumed, start=now, **options).statistics["seconds_per_step"]
            samples.append((now.statistics["steps"], step))
            aside[0] += perf_counter() - began

    watch = vp.Callback(sample_uniform, interval=case.time.end / 4)
    result = vp.solve(case, levels=3, regrid_steps=40, callbacks=[watch], **options)
    ours, steps = result.seconds - aside[0], result.statistics["steps"]
    uniform = float(np.interp(np.arange(steps), *np.transpose(samples)).sum())
    rows = [["Steps", steps, None], ["Cells at the end", result.statistics["cells"], None]]
    for name, axis, bound in ("drag", "x", 3e-3), ("lift", "y", 1.5e-2):
        peak = column(result, f"cylinder.force_{axis}").max() / case.drag.reference_force
        error = peak / reference.DFG_2D_3[name] - 1
        rows.append(
            [f"Error of the largest {name}", percent(error, "+"), under(bound, [abs(error)])]
        )
    rows.append(["Seconds on levels, and uniform", f"{ours:.0f}, {uniform:.0f}", None])
    rows.append(["Their ratio", round(ours / uniform, 2), under(0.333, [ours / uniform])])
    return [Table(rows, ["Quantity", "Found", "Target"])]
