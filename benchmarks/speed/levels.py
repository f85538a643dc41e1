"""What `projection`'s hierarchy of levels saves, against a uniform grid and against incflo."""

from functools import partial

from benchmarks.speed import incflo
from benchmarks.speed.probe import Run, measure
from benchmarks.speed.rounds import Found, Plan, at_least, middle, ratios, seconds, with_range
from cutfem_vp.results.tables import Table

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
