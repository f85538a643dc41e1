"""Solvers for the saddle-point system of a Newton step."""

from collections.abc import Mapping
from contextlib import AbstractContextManager
from typing import Any

import numpy as np
from petsc4py import PETSc

from cutfem_vp.arrays import Array
from cutfem_vp.fem.forms.equations import Equations
from cutfem_vp.fem.forms.matrices import first_index, sparse
from cutfem_vp.job import Job
from cutfem_vp.petsc import petsc_options

DIRECT = {
    "ksp_type": "preonly",
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_14": 50,  # per cent of room for the pivots that the zero block delays
}
_MULTIGRID = {
    "ksp_type": "fgmres",
    "ksp_rtol": 3e-2,
    "ksp_max_it": 300,
    "ksp_gmres_restart": 100,
    "pc_type": "fieldsplit",
    "pc_fieldsplit_type": "schur",
    "pc_fieldsplit_schur_fact_type": "upper",
    "fieldsplit_u_ksp_type": "preonly",
    "fieldsplit_u_pc_mg_galerkin": "both",
    "fieldsplit_u_mg_levels_ksp_type": "chebyshev",
    "fieldsplit_u_mg_levels_ksp_max_it": 3,
    "fieldsplit_u_mg_levels_ksp_chebyshev_esteig": "0,0.08,0,1.15",
    "fieldsplit_u_mg_levels_pc_type": "jacobi",
    "fieldsplit_u_mg_coarse_pc_factor_mat_solver_type": "mumps",
    "fieldsplit_p_ksp_type": "preonly",
    "fieldsplit_p_pc_type": "bjacobi",
}
_REASONS = {code: name for name, code in vars(PETSc.KSP.ConvergedReason).items() if name.isupper()}


class LinearSolveError(ArithmeticError):
    """The message says what PETSc reported."""


def check_solved(ksp: PETSc.KSP) -> None:
    if (reason := ksp.getConvergedReason()) < 0:
        raise LinearSolveError(f"the linear solver failed with {_REASONS.get(reason, reason)}")


class LinearSolver:
    """MUMPS or multigrid. Where multigrid stalls, MUMPS may take over for the rest of the run."""

    def __init__(
        self, equations: Equations, job: Job, *, direct: bool, may_fall_back: bool
    ) -> None:
        self._arguments = equations, job.petsc_options, job.petsc_options_prefix
        self._method = (_Direct if direct else _Multigrid)(*self._arguments)
        self._may_fall_back, self._transposed = may_fall_back, False
        self.krylov_steps = 0

    @property
    def is_direct(self) -> bool:
        return isinstance(self._method, _Direct)

    def linearize(self, transposed: bool = False) -> None:
        self._transposed = transposed
        self._method.linearize(transposed)

    def solve(self, momentum: Array, mass: Array) -> tuple[Array, Array]:
        try:
            step = self._method.solve(momentum, mass)
        except LinearSolveError:
            if not self._may_fall_back:
                raise
            # MUMPS itself fails where delayed pivots outgrow the room that it set aside.
            equations, options, prefix = self._arguments
            self._method.close()
            self._method = _Direct(equations, {"mat_mumps_icntl_14": 300, **options}, prefix)
            self._may_fall_back = False
            self._method.linearize(self._transposed)
            step = self._method.solve(momentum, mass)
        self.krylov_steps += 0 if self.is_direct else self._method.iterations
        return step

    def close(self) -> None:
        self._method.close()


class _Method:
    """Solves [[A, B^T], [B, 0]] (du, dp) = -residuals, scaled to a diagonal of about one.

    The viscosity spans many decades, so without the scaling the stiff cells would hide all others
    from the Krylov method's norm, and from the pivoting of the direct one.
    """

    def __init__(self, equations: Equations, options: Mapping[str, Any], prefix: str) -> None:
        self.equations, self.comm = equations, equations.comm
        self.options, self.prefix = options, prefix
        self.factorization = "lu" if equations.reynolds else "cholesky"
        self.iterations = 0
        self._ksp: PETSc.KSP | None = None

    def _defaults(self) -> dict[str, Any]:
        raise NotImplementedError

    def _set_operators(self, ksp: PETSc.KSP, stiffness: PETSc.Mat, divergence: PETSc.Mat) -> None:
        raise NotImplementedError

    def _options(self) -> AbstractContextManager[None]:
        return petsc_options(self.prefix, self.options, self._defaults())

    def linearize(self, transposed: bool) -> None:
        """Assemble the tangent at the present flow."""
        stiffness, divergence = self.equations.stiffness(), self.equations.divergence.copy()
        stiffness = stiffness.transpose(PETSc.Mat()) if transposed else stiffness
        self._velocity_scale = scale = stiffness.getDiagonal()
        scale.array[:] = np.abs(scale.array) ** -0.5
        stiffness.diagonalScale(scale, scale)
        divergence.diagonalScale(R=scale)
        starts, _, values = divergence.getValuesCSR()
        squares = np.add.reduceat(np.append(values**2, 0), starts[:-1])
        self._pressure_scale = divergence.createVecLeft()
        self._pressure_scale.array[:] = np.where(squares > 0, squares, 1) ** -0.5
        divergence.diagonalScale(L=self._pressure_scale)
        self._scale = np.append(scale.array, self._pressure_scale.array)
        with self._options():
            if self._ksp is None:
                self._ksp = PETSc.KSP().create(self.comm)
                self._ksp.setOptionsPrefix(self.prefix)
            self._set_operators(self._ksp, stiffness, divergence)
        PETSc.garbage_cleanup(self.comm)  # in parallel, dropped matrices live until this is called

    def solve(self, momentum: Array, mass: Array) -> tuple[Array, Array]:
        assert self._ksp is not None
        right = PETSc.Vec().createWithArray(
            -self._scale * np.append(momentum, mass), comm=self.comm
        )
        step = right.duplicate()
        with self._options():
            self._ksp.solve(right, step)
        self.iterations = self._ksp.getIterationNumber()
        values = self._scale * step.array
        right.destroy()
        step.destroy()
        check_solved(self._ksp)
        return values[: len(momentum)], values[len(momentum) :]

    def close(self) -> None:
        if self._ksp is not None:
            self._ksp.destroy()
            self._ksp = None
        PETSc.garbage_cleanup(self.comm)


def _nest(stiffness: PETSc.Mat, divergence: PETSc.Mat, corner: PETSc.Mat | None) -> PETSc.Mat:
    gradient = divergence.transpose(PETSc.Mat())
    blocks = [[stiffness, gradient], [divergence, corner]]
    matrix = PETSc.Mat().createNest(blocks, comm=stiffness.comm)
    matrix.setVecType("standard")
    matrix.assemble()
    return matrix


class _Direct(_Method):
    """MUMPS, which keeps its ordering from step to step."""

    _matrix: PETSc.Mat | None = None

    def _defaults(self) -> dict[str, Any]:
        return DIRECT | {"pc_type": self.factorization}

    def _set_operators(self, ksp: PETSc.KSP, stiffness: PETSc.Mat, divergence: PETSc.Mat) -> None:
        nest = _nest(stiffness, divergence, self._anchors())
        fresh = nest.convert("aij", PETSc.Mat())
        nest.destroy()
        if self._matrix is None:
            self._matrix = fresh
            ksp.setOperators(fresh)
            ksp.setFromOptions()
        else:
            fresh.copy(self._matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
            fresh.destroy()

    def close(self) -> None:
        self._matrix = None
        super().close()

    def _anchors(self) -> PETSc.Mat:
        """One diagonal entry for each closed component removes the pressure's null space."""
        comm, count = self.comm, len(self.equations.pressure_unknowns)
        rows, first = np.arange(count), first_index(comm, count)
        diagonal = np.zeros(count)
        for volumes in self.equations.pressure_null_space:
            largest = comm.allgather(volumes.max(initial=0.0))
            if np.argmax(largest) == comm.rank:
                diagonal[volumes.argmax()] = -1.0
        return sparse(comm, (count, count), rows, first + rows, diagonal)


class _Multigrid(_Method):
    """FGMRES with a block-triangular preconditioner.

    For the velocity, Chebyshev smoothing around a direct solve for the linear velocities, which
    are an eighth as many in 3D. For the pressure, its mass matrix weighted by the viscosity.
    """

    _prolongation: PETSc.Mat | None = None

    def _defaults(self) -> dict[str, Any]:
        return _MULTIGRID | {"fieldsplit_u_mg_coarse_pc_type": self.factorization}

    def _set_operators(self, ksp: PETSc.KSP, stiffness: PETSc.Mat, divergence: PETSc.Mat) -> None:
        if self._prolongation is None:
            self._prolongation = self.equations.constraints.prolongation()
        prolongation, unscale = self._prolongation.copy(), self._velocity_scale.copy()
        unscale.reciprocal()
        prolongation.diagonalScale(L=unscale)
        schur = self.equations.pressure_mass()
        schur.diagonalScale(self._pressure_scale, self._pressure_scale)
        schur.scale(-1.0)

        ksp.reset()
        matrix = _nest(stiffness, divergence, None)
        ksp.setOperators(matrix)
        pc = PETSc.PC().create(self.comm)
        pc.setOptionsPrefix(self.prefix)
        pc.setOperators(matrix)
        ksp.setPC(pc)
        pc.setType("fieldsplit")
        pc.setFieldSplitIS(*zip("up", matrix.getNestISs()[0], strict=True))
        ksp.setFromOptions()
        pc.setFieldSplitSchurPreType(PETSc.PC.FieldSplitSchurPreType.USER, schur)
        ksp.setUp()
        if pc.getType() == "fieldsplit":
            velocity = pc.getFieldSplitSubKSP()[0].getPC()
            if "fieldsplit_u_pc_type" not in self.options:
                velocity.setType("mg")
                velocity.setMGLevels(2)
                velocity.setMGInterpolation(1, prolongation)
                velocity.setFromOptions()
