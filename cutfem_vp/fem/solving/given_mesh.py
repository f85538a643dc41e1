"""Error bars on a user's mesh, which is solved on as it is.

They come from two more solves: with a lower regularization, and with every cell halved.
"""

from collections.abc import Callable
from contextlib import closing
from dataclasses import replace

from cutfem_vp.drivers.rest import Threshold
from cutfem_vp.errors import Interrupted
from cutfem_vp.fem.output.result import FemResult
from cutfem_vp.fem.solving.solver import Solver, as_cells
from cutfem_vp.job import DEFAULT_ACCURACY, Progress
from cutfem_vp.memory import HEADROOM
from cutfem_vp.results.answers.answer import Answer
from cutfem_vp.results.answers.listing import answers_of

_UNASKED_UNKNOWNS = 200_000
"""The most that the halved mesh may have, where no accuracy was asked for."""
_LOWERINGS = 1e-1, 1e-2, 1e-3
_CREEP_LEFT = 0.5
"""Of what a tenfold lowering changed. Its error falls at least as the regularization's root."""
_OF_CHANGE = 3.0
"""The error over what halving changes. That is 2 at first order, as at a sharp edge or a yield
surface, and a coarse mesh has not reached even that rate."""


def with_error_bars(
    solver: Solver, result: FemResult, threshold: Threshold, stop_requested: Callable[[], bool]
) -> FemResult:
    """The solver's converged result, or a better one on the same mesh."""
    job, children = solver.job, 2**solver.frame.dimension
    accuracy = job.accuracy or DEFAULT_ACCURACY
    if threshold.is_still(result) or result.load_factor == float("inf"):
        return replace(result, accuracy=accuracy, error_estimate=0.0)

    def answers(solved: FemResult) -> dict[str, Answer]:
        return {answer.name: answer for answer in answers_of(threshold.settled(solved))}

    found, creep = answers(result), {}
    is_chosen = job.case.fluid.with_defaults(1.0) != job.case.fluid.with_defaults(2.0)
    for lowering in _LOWERINGS if is_chosen or solver.frame.slips else ():
        solver.lower_regularization(lowering)
        sharper = solver.run(stop_requested, solver.newton.iterate(0.0))
        if not sharper.converged:
            return result.warning(
                f"its error is unknown: with less regularization, {sharper.message}"
            )
        result, before = threshold.judged(sharper, solver.plasticity()), found
        found = answers(result)
        creep = {n: _CREEP_LEFT * found[n].distance(before[n]) for n in found.keys() & before}
        if all(found[n].relative(creep[n]) < (found[n].accuracy or accuracy) / 4 for n in creep):
            break

    if job.accuracy is None and children * result.unknowns > _UNASKED_UNKNOWNS:
        return result
    if solver.plan.memory_needed(children * solver.cells) > HEADROOM * solver.plan.memory:
        return result.warning("its error is unknown: the mesh, halved, would not fit in memory")
    finer = _on_halved_mesh(solver, result, stop_requested)
    if not finer.converged:
        return result.warning(f"its error is unknown: with the cells halved, {finer.message}")
    better, errors, excess = answers(finer), [0.0], 0.0
    bars: dict[str, float] = {}
    for name, answer in found.items():
        bar = _OF_CHANGE * answer.distance(better.get(name, answer)) + creep.get(name, 0.0)
        bar += answer.doubt + solver.newton.tolerance * answer.scale
        errors += [answer.relative(bar)] * (answer.accuracy is None)
        excess = max(excess, answer.relative(bar) / (answer.accuracy or accuracy))
        for key, factor in answer.keys.items():
            bars[key] = min(bar * factor, bars.get(key, float("inf")))
    result = replace(result, accuracy=accuracy, error_estimate=max(errors), error_bars=bars)
    reason = "the mesh is solved on as it was given; make it finer"
    return result.short_of(reason, is_failure=False) if excess > 1 else result


def _on_halved_mesh(
    solver: Solver, start: FemResult, stop_requested: Callable[[], bool]
) -> FemResult:
    job, mesh = solver.job, solver.case.domain.mesh

    def report(step: Progress) -> None:
        job.progress(replace(step, stage=f"on halved cells, for the error: {step.stage}"))

    solver.close()
    cells = as_cells(solver.frame, *mesh.halved()) if job.comm.rank == 0 else None
    plan = replace(solver.plan, spacing=solver.plan.spacing / 2, tolerance=1e-4)
    finer_job = replace(job, case=start.case, start=start, progress=report)
    with closing(Solver(finer_job, plan, cells)) as finer:
        try:
            return finer.run(stop_requested)
        except Interrupted:
            raise Interrupted(start.interrupted()) from None
