"""Handing a job on to a solver, and finishing whatever comes back."""

from collections.abc import Callable

from cutfem_vp.errors import Interrupted
from cutfem_vp.job import Job
from cutfem_vp.results.result import Result

type Solver = Callable[[Job], Result]


def relay(solve: Solver, job: Job, finish: Callable[[Result], None]) -> Result:
    """`finish` changes the result in place, also the latest state of an interrupted solve."""
    try:
        result = solve(job)
    except Interrupted as interruption:
        finish(interruption.result)
        raise
    finish(result)
    return result
