"""Handing a job on to a solver, and finishing whatever comes back."""

from collections.abc import Callable

from cutfem_vp.errors import Interrupted
from cutfem_vp.job import Job
from cutfem_vp.results.result import Result

type Solver = Callable[[Job], Result]


def relay(solve: Solver, job: Job, finish: Callable[[Result], Result]) -> Result:
    """`finish` makes the caller's result of the solver's, also of an interrupted one's."""
    try:
        return finish(solve(job))
    except Interrupted as interruption:
        interruption.result = finish(interruption.result)
        raise
