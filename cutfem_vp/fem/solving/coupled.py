"""Newton's method for a fluid that varies, with its fields eliminated. See `transport/coupling`."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

from petsc4py import PETSc

from cutfem_vp.arrays import Array
from cutfem_vp.fem.forms.carried import Varying
from cutfem_vp.fem.forms.equations import Equations
from cutfem_vp.fem.forms.matrices import apply
from cutfem_vp.fem.solving.case_newton import CaseNewton
from cutfem_vp.fem.solving.linear import LinearSolveError, LinearSolver
from cutfem_vp.fem.solving.newton import Step
from cutfem_vp.transport.coupling import SOFT

_TOLERANCE, _MOST_ITERATIONS = 1e-2, 60


class CoupledSolver:
    """With J the flow's own tangent and S the fields' part, GMRES solves I + J^-1 S."""

    def __init__(self, plain: LinearSolver, equations: Equations, varying: Varying) -> None:
        self._plain, self._equations, self._varying = plain, equations, varying
        self._transposed = False

    def __getattr__(self, name: str) -> Any:
        return getattr(self._plain, name)

    def linearize(self, transposed: bool = False) -> None:
        self._transposed = transposed
        self._plain.linearize(transposed)

    def _added(self, unknowns: Array) -> Array:
        constraints = self._equations.constraints
        own = apply(constraints.velocity, unknowns).reshape(constraints.shape)
        return apply(constraints.velocity, self._varying.times(own, self._transposed), True)

    def mult(self, _matrix: PETSc.Mat, source: PETSc.Vec, image: PETSc.Vec) -> None:
        none = 0 * self._equations.pressure_unknowns
        image.array_w[:] = source.array_r - self._plain.solve(self._added(source.array_r), none)[0]

    def solve(self, momentum: Array, mass: Array) -> tuple[Array, Array]:
        first, fields = self._plain.solve(momentum, mass), self._varying.fields
        if not (fields and self._varying.is_coupled and fields.is_strong):
            return first
        layout, comm = (len(first[0]), None), self._equations.comm
        matrix, ksp = (
            PETSc.Mat().createPython((layout, layout), self, comm),
            PETSc.KSP().create(comm),
        )
        ksp.setOperators(matrix)
        ksp.getPC().setType("none")
        ksp.setGMRESRestart(_MOST_ITERATIONS)
        ksp.setTolerances(rtol=_TOLERANCE, max_it=_MOST_ITERATIONS)
        step, load = matrix.createVecs()
        load.array = first[0]
        ksp.solve(load, step)
        added = self._added(step.array_r)
        for each in ksp, matrix, step, load:
            each.destroy()
        return self._plain.solve(momentum + added, mass)


class CoupledNewton(CaseNewton):
    def __init__(
        self, equations: Equations, linear: Any, tolerance: float, varying: Varying
    ) -> None:
        super().__init__(equations, CoupledSolver(linear, equations, varying), tolerance)  # type: ignore[arg-type]
        self._varying, self._is_newtonian, self._keeps_tangent = varying, False, False

    def iterate(self, softening: float) -> Iterator[Step]:
        fields = self._varying.fields if self._varying.is_coupled else None
        while True:
            for step in super().iterate(softening):
                is_settled = fields is None or fields.unsettled < self.tolerance
                if step.converged and is_settled:
                    self._varying.finish()
                yield replace(step, converged=step.converged and is_settled)
                if fields and fields.failure:
                    raise LinearSolveError(fields.failure)
            if is_settled:
                return
            softening = 0.0

    def _direction(self) -> Callable[[float], None]:
        before, move = self.equations.nodal_velocity.copy(), super()._direction()
        move(1.0)
        part = self._varying.follow(self.equations.nodal_velocity - before)
        return lambda fraction: move(part * fraction)

    def _step(self, damped: bool) -> float:
        if self._varying.is_coupled and self.equations.stress.softening <= SOFT:
            self._varying.step()
        return super()._step(damped)
