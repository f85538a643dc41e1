"""Lowering the regularizations that are the solver's to choose, towards the exact laws."""

from collections.abc import Callable

import numpy as np

from cutfem_vp.cases.case import Case
from cutfem_vp.fem.output.result import FemResult
from cutfem_vp.fem.solving.estimate import change_between
from cutfem_vp.fem.solving.solver import Solver

LOWERING = 4.0
"""A regularization is divided by this at a time. Its error falls at least as its square root, so
the change that this makes is a bound on the error that is left."""
MOST_LOWERINGS = 10


class Sharpening:
    def __init__(self, case: Case) -> None:
        """`case` is the user's, which says what is left to choose."""
        fluid = case.fluid
        is_given = getattr(fluid, "regularization", 1) or getattr(fluid, "zero_shear_viscosity", 0)
        self._keys = [] if is_given or not fluid.yield_limit else ["regularization"]
        if self._keys and getattr(fluid, "rate_floor", 0) is None:
            self._keys.append("rate_floor")
        slips = [body.slip for body in case.bodies] + [face.slip for face in case.faces]
        self.is_needed = bool(self._keys) or any(slip and slip.yield_stress for slip in slips)
        self.error = 0.0
        """The change that the last lowering made."""
        self._lowerings = 0

    def run(
        self, solver: Solver, result: FemResult, wanted: float, stop_requested: Callable[[], bool]
    ) -> FemResult:
        """Solve with lower ones until the error is under `wanted`, or a solve fails."""
        while self.is_needed and self._lowerings < MOST_LOWERINGS:
            self._lowerings += 1
            solver.lower_regularization(self._keys, LOWERING)
            before, result = result, solver.run(stop_requested, solver.newton.iterate(0.0))
            if not result.converged:
                result.message = f"with a lower regularization, {result.message}"
                break
            self.error = change_between(before, result)
            # Creep goes as the regularization. A mesh that allows nothing else is too coarse.
            ratio = (result.dissipation or 0.0) / (before.dissipation or np.inf)
            if self.error < wanted or ratio < 1.1 / LOWERING:
                break
        return result
