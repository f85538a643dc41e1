"""A plane's linear systems, factorized by MUMPS. The free bodies and drives border the matrix."""

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from cutfem_vp.arrays import Array
from cutfem_vp.eb.steady.forms.jacobian import Jacobian
from cutfem_vp.eb.steady.linear.packing import Packing
from cutfem_vp.eb.steady.linear.probing import SlotMatrix

_SHIFTS = 1e-13, 1e-11, 1e-9, 1e-7
"""Of the scaled diagonal, for dependent splines and a sealed pocket's pressure. No exact pivot is
less than the shift. If one is, round-off has swamped it, and the next is tried."""
_LEAST_PIVOT = 1e-7
"""Relative to its column. The Krylov method restores the digits that so small a one loses."""
_SLIGHT_INERTIA = 0.01
"""Under this Reynolds number one triangle stands for both, and the Krylov method does the rest."""
_OUT_OF_ROOM = -8, -9
"""MUMPS' errors when delayed pivots outgrow the room that it set aside."""
_SMALLEST_PIVOT = 19
"""Its number among MUMPS' reports."""


def can_factorize() -> bool:
    return PETSc.Sys.hasExternalPackage("mumps")


class Factors:
    """The inverse of `multiply`, between packed vectors. The tangent must be in double precision.

    In single precision, round-off in a plug's entries would outweigh the fluid around it.
    """

    def __init__(
        self,
        jacobian: Jacobian,
        packing: Packing,
        multiply: Callable[[Array, Array], None],
        reynolds: float,
    ) -> None:
        self._is_symmetric, self._comm = bool(reynolds <= _SLIGHT_INERTIA), jacobian.space.comm
        self._jacobian, self._packing, self._multiply = jacobian, packing, multiply
        space, nodes, comm = jacobian.space, jacobian.nodes, jacobian.space.comm
        self._components = np.flatnonzero(comm.allreduce(jacobian.free.sum(axis=1)))
        self._slots = SlotMatrix(jacobian, self._components)
        of_field, of_pressure, self._size = packing.numbers()
        whole = comm.allreduce(self._size)
        rows = [
            space.extension_of(c) @ _picks(of_field[c], whole) for c in self._components.tolist()
        ]
        rows.append(nodes.extension @ _picks(of_pressure[0], whole))
        extension, local = sparse.vstack(rows, format="csr"), self._slots.matrix
        extension.sort_indices()
        layout = (local.shape[0], None)
        self._extension = PETSc.Mat().createAIJ(
            (layout, (self._size, None)), csr=_arrays(extension), comm=comm
        )
        arrays = _arrays(local), _arrays(sparse.csr_array(local.shape))
        self._local = PETSc.Mat().createAIJWithArrays((layout, layout), arrays, comm=comm)
        self._matrix: PETSc.Mat | None = None
        self._inverse, self._room = PETSc.PC(), 30
        self._image, self._source = (self._extension.createVecRight() for _ in range(2))
        self._transposed = False

    def close(self) -> None:
        matrices = self._matrix or PETSc.Mat(), self._local, self._extension
        for each in self._inverse, *matrices, self._source, self._image:
            each.destroy()

    def factorize(self) -> None:
        """Follow the tangent, which must not be transposed, and scale the packing by it."""
        self._slots.update()
        self._local.assemble()
        self._matrix = matrix = self._local.ptap(self._extension, self._matrix)
        self._rescale(matrix.getDiagonal(self._source).array_r)
        self._source.array = self._packing.inverse_roots[: self._size]
        matrix.diagonalScale(self._source, self._source)
        signs = np.where(np.arange(self._size) < self._packing.splines, 1, -1)
        for shift in _SHIFTS:
            self._source.array = signs * shift
            matrix.setDiagonal(self._source, PETSc.InsertMode.ADD)
            factors = self._factorized(matrix)
            is_swamped = 0 < factors.getMumpsRinfog(_SMALLEST_PIVOT) < shift / 2
            if factors.getMumpsInfog(1) >= 0 and not is_swamped:
                return

    def _factorized(self, matrix: PETSc.Mat) -> PETSc.Mat:
        """After a failure, substitutions give no numbers, and Newton's method does not converge."""
        while True:
            if self._inverse and self._inverse.getFactorMatrix().getMumpsInfog(1) < 0:
                self._inverse.destroy()
            self._inverse = self._inverse or self._mumps(matrix)
            self._inverse.setOperators(matrix)
            self._inverse.setUp()
            if (factors := self._inverse.getFactorMatrix()).getMumpsInfog(1) not in _OUT_OF_ROOM:
                return factors
            self._room *= 4

    def _mumps(self, matrix: PETSc.Mat) -> PETSc.PC:
        inverse = PETSc.PC().create(matrix.comm)
        inverse.setOperators(matrix)
        inverse.setType("cholesky" if self._is_symmetric else "lu")
        inverse.setFactorSolverType("mumps")
        inverse.setFactorSetUpSolverType()
        factors = inverse.getFactorMatrix()
        # The minimum degree ordering, with no matching and no scaling of its own.
        for control, value in {6: 0, 7: 0, 8: 0, 12: 1, 14: self._room}.items():
            factors.setMumpsIcntl(control, value)
        factors.setMumpsCntl(1, _LEAST_PIVOT)
        return inverse

    def _rescale(self, diagonal: Array) -> None:
        """A pressure's stiffness is about the diagonal of B diag(A)^-1 B^T + C."""
        space, nodes, packing = self._jacobian.space, self._jacobian.nodes, self._packing
        of_field, of_pressure = packing.placed(abs(diagonal))
        stiffness = space.constrain(space.halo.combine(of_field), odd=())[self._components].ravel()
        compliance = (stiffness > 0) / np.maximum(stiffness, 1e-300)
        of_pressure += nodes.assemble((compliance @ self._slots.squares)[None])
        packing.rescale(of_field, of_pressure, np.ones(packing.few))

    def border(self, transposed: bool) -> None:
        """Find the flow that a unit of each motion and drive drags along, and what that takes."""
        self._transposed, packing = transposed, self._packing
        packing.rescale_few(np.ones(packing.few))
        self._modes, columns = np.zeros((2, packing.few, packing.size))
        for number, (mode, column) in enumerate(zip(self._modes, columns, strict=True)):
            mode[self._size + number :][:1] = 1
            self._multiply(mode, column)
            mode[: self._size] = -self._substitute(column)
        if packing.few:
            if self._is_symmetric:  # the border's rows are its columns
                stiffness = self._comm.allreduce(columns @ self._modes.T)
            else:
                stiffness = np.transpose([self._border_rows(mode) for mode in self._modes])
            roots = packing.rescale_few(abs(np.diag(stiffness)))
            self._modes[:, : self._size] /= roots[:, None]
            self._stiffness = stiffness / np.outer(roots, roots)

    def _border_rows(self, vector: Array) -> Array:
        self._multiply(vector, image := np.empty_like(vector))
        return self._comm.bcast(image[self._size :])

    def _substitute(self, load: Array) -> Array:
        self._source.array = load[: self._size]
        inverse = self._inverse
        (inverse.applyTranspose if self._transposed else inverse.apply)(self._source, self._image)
        return self._image.array_r

    def apply(self, load: Array, out: Array) -> None:
        out[: self._size], out[self._size :] = self._substitute(load), 0
        if self._packing.few:
            left = self._comm.bcast(load[self._size :]) - self._border_rows(out)
            out += np.linalg.solve(self._stiffness, left) @ self._modes


def _picks(numbers: Array, count: int) -> sparse.csr_array:
    """[slot, number], for the slots whose number is not negative."""
    slots = np.flatnonzero(numbers >= 0)
    return sparse.csr_array((np.ones(len(slots)), (slots, numbers[slots])), (len(numbers), count))


def _arrays(matrix: sparse.csr_array) -> tuple[Array, Array, Array]:
    return matrix.indptr.astype(PETSc.IntType), matrix.indices.astype(PETSc.IntType), matrix.data
