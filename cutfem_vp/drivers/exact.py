"""The exact yield law, as the limit of ever smaller regularizations.

A solver that works to an accuracy lowers the regularization itself, and counts what is left in
its estimate. On a fixed grid it is lowered here, until the answers no longer change.
"""

from dataclasses import replace

from cutfem_vp.cases.case import unchecked
from cutfem_vp.drivers.relay import Solver, relay
from cutfem_vp.job import Job, Progress
from cutfem_vp.results.answers.listing import answer_differences
from cutfem_vp.results.plugs import CREEP, RigidPlugs
from cutfem_vp.results.result import Result
from cutfem_vp.results.tables import percent

_LOWERING, _MOST_LOWERINGS = 10.0, 6
_SETTLED = 2e-4
"""A change that ends the lowering. The error falls at least as the regularization's square root,
so under half of this is left."""


def solve_exactly(solve: Solver, job: Job) -> Result:
    def finish(result: Result) -> Result:
        fluid = result.case.resolved_fluid
        regularization = dict(fluid)["regularization"]
        creep = CREEP * regularization * job.case.flow_scales.length
        flow = RigidPlugs(result.flow, fluid, fluid.yield_limit, creep)
        settings = result.settings | {"regularization": regularization}
        settings.pop("regularization_chosen", None)
        return replace(result, flow=flow, case=job.case, settings=settings)

    return relay(lambda job: _lowered(solve, job), job, finish)


def _lowered(solve: Solver, job: Job) -> Result:
    result = solve(job)
    if result.accuracy is not None or not result.converged or result.at_rest:
        return result
    change = None
    for _ in range(_MOST_LOWERINGS):
        lower = dict(result.case.resolved_fluid)["regularization"] / _LOWERING
        job.progress(Progress(f"lowering the regularization to {lower:.1e}"))
        with unchecked():
            case = job.case.replace(fluid=job.case.fluid.replace(regularization=lower))
        sharper = solve(replace(job, case=case, start=result))
        if not sharper.converged:
            break
        change = _change(sharper, result)
        counts = {"newton_steps", "krylov_steps"} & result.statistics.keys()
        sums = {name: result.statistics[name] + sharper.statistics[name] for name in counts}
        history = result.history + sharper.history
        result = replace(sharper, history=history, statistics=sharper.statistics | sums)
        if change < _SETTLED:
            return result
    last = "" if change is None else f", and its last lowering changed them by {percent(change)}"
    return result.failed(
        f"the answers did not settle as the regularization was lowered on this grid{last}; "
        "give an accuracy, or a regularization above zero"
    )


def _change(sharper: Result, result: Result) -> float:
    """The dissipation stands for the whole flow, which may have no other answer."""
    changes = list(answer_differences(result, sharper).values())
    if result.dissipation and sharper.dissipation:
        changes.append(abs(result.dissipation / sharper.dissipation - 1))
    return max(changes, default=0.0)
