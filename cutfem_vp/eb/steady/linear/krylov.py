"""Newton's linear systems, by PETSc's flexible GMRES."""

from collections.abc import Callable
from typing import Any

from petsc4py import PETSc

from cutfem_vp.arrays import Array
from cutfem_vp.eb.steady.cut.cutting import Cutting
from cutfem_vp.eb.steady.forms.jacobian import Jacobian
from cutfem_vp.eb.steady.forms.vectors import Unknowns
from cutfem_vp.eb.steady.linear.direct import Factors
from cutfem_vp.eb.steady.linear.packing import Packing
from cutfem_vp.eb.steady.linear.preconditioner import Drift, Preconditioner, Strength
from cutfem_vp.parallel import available_memory

_MOST_ITERATIONS = 200
_FIRST_BASIS = 30
"""Iterations between restarts; PETSc allocates vectors as it needs them. After a solve that
restarts twice, and with strong inertia, more, as free memory allows."""
_FREE_ENTRIES = 4_000_000
"""A basis of this many numbers is small enough to be had from the start."""
TIGHT = 1e-3
"""The relative tolerance of a solve that must be as good as exact."""
_FEW_ITERATIONS = 6
"""Steps in time of a Newtonian fluid keep their factors while so many make a tight solve."""


class _Shell:
    """A function of arrays, as the context of a PETSc matrix or preconditioner."""

    def __init__(self, function: Callable[[Array, Array], None]) -> None:
        self._function = function

    def mult(self, _owner: Any, source: PETSc.Vec, image: PETSc.Vec) -> None:
        self._function(source.array_r, image.array_w)

    apply = mult


class LinearSolver:
    """PETSc's vectors are in double precision, and the fields between them in the tangent's.

    It reads PETSc's options under `prefix`. With no `strength` for multigrid, it factorizes.
    """

    def __init__(
        self, jacobian: Jacobian, cutting: Cutting, prefix: str, strength: Strength | None
    ) -> None:
        self._jacobian, self._comm, self._transposed = jacobian, jacobian.space.comm, False
        self._packing, self._field = Packing(jacobian), jacobian.momentum.operator.zeros()
        self._preconditioner = (
            Preconditioner(jacobian, cutting, prefix, strength)
            if strength
            else Factors(jacobian, self._packing, self._multiply, cutting.problem.reynolds)
        )
        problem, self._is_stale = cutting.problem, False
        is_uniform = problem.fluid.model == "newtonian" and not problem.case.varies
        self._factors_last = bool(problem.step and is_uniform and not strength)
        layout = (self._packing.size, None)
        self._matrix = PETSc.Mat().createPython(
            (layout, layout), _Shell(self._multiply), self._comm
        )
        self._ksp = PETSc.KSP().create(self._comm)
        self._ksp.setOptionsPrefix(prefix)
        self._ksp.setOperators(self._matrix)
        self._ksp.setType("fgmres")
        self._ksp.setPCSide(PETSc.PC.Side.RIGHT)
        self._set_basis(max(_FIRST_BASIS, _FREE_ENTRIES // self._matrix.getSize()[0]))
        if strength and problem.has_strong_inertia:  # a restart forgets the slow modes
            self._lengthen_basis(_MOST_ITERATIONS)
        self._ksp.setTolerances(max_it=_MOST_ITERATIONS)
        self._ksp.getPC().setType("python")
        self._ksp.getPC().setPythonContext(_Shell(self._precondition))
        self._ksp.setFromOptions()
        self._has_own_tolerance = PETSc.Options(prefix).hasName("ksp_rtol")
        self._solution, self._load = self._matrix.createVecs()

    def _set_basis(self, length: int) -> None:
        self._basis = min(length, _MOST_ITERATIONS)
        self._ksp.setGMRESRestart(self._basis)

    def _lengthen_basis(self, length: int) -> None:
        spare = available_memory(self._comm) / 2 / (16 * self._matrix.getSize()[0])
        self._set_basis(min(length, self._basis + int(spare)))

    def close(self) -> None:
        self._preconditioner.close()
        for each in self._ksp, self._matrix, self._solution, self._load:
            each.destroy()

    def update(self, drift: Drift = Drift.NEW_STAGE, transposed: bool = False) -> None:
        """Follow the tangent; or its transpose."""
        last = self._ksp.getIterationNumber()
        if last > 2 * self._basis:
            self._lengthen_basis(last)
        turns, self._transposed = transposed and not self._transposed, transposed
        inverse, momentum = self._preconditioner, self._jacobian.momentum
        # Old factors take a Newton step too many iterations, since plugs change by decades.
        self._is_stale = self._factors_last and 0 < last <= _FEW_ITERATIONS
        is_due = (not transposed or (turns and drift != Drift.SLIGHT)) and not self._is_stale
        if isinstance(inverse, Factors) and is_due:
            inverse.factorize()
        if isinstance(inverse, Factors):
            if turns or self._is_stale:
                momentum.operator.cut_matrix.fill(momentum.cell_matrices())
            inverse.border(transposed)
        else:
            self._packing.rescale(*inverse.update(last, drift, transposed))

    def solve(self, residual: Unknowns, tolerance: float) -> tuple[Unknowns, int]:
        """The change that cancels the residual to a relative tolerance, and the iterations."""
        if not self._has_own_tolerance:
            self._ksp.setTolerances(rtol=min(tolerance, TIGHT) if self._is_stale else tolerance)
        self._field[:] = residual.field
        rounded = Unknowns(self._field, residual.pressure, residual.motions, residual.drives)
        self._packing.pack(rounded, self._load.array_w, forces=True)
        self._load.scale(-1)
        self._ksp.solve(self._load, self._solution)
        change = self._change(self._solution.array_r)
        self._jacobian.nodes.constrain(self._jacobian.pockets.remove_means(change.pressure))
        return change, self._ksp.getIterationNumber()

    @property
    def has_converged(self) -> bool:
        return self._ksp.getConvergedReason() > 0

    def _change(self, vector: Array) -> Unknowns:
        """A complete change, whose field lasts until the next call."""
        change = self._packing.unpack(vector, self._field, forces=False)
        self._jacobian.space.halo.combine(change.field)
        self._jacobian.nodes.halo.combine(change.pressure)
        return self._jacobian.complete(change)

    def _multiply(self, source: Array, image: Array) -> None:
        sums = self._jacobian(self._change(source), self._transposed)
        self._packing.pack(self._jacobian.assembled(sums), image, forces=True)

    def _precondition(self, source: Array, image: Array) -> None:
        if isinstance(inverse := self._preconditioner, Factors):
            inverse.apply(source, image)
        else:
            load = self._packing.unpack(source, inverse.load, forces=True)
            with self._jacobian.momentum.turned(self._transposed):
                self._packing.pack(inverse(load), image, forces=False)
