"""What a solver lends the fields: its functions at its quadrature points, and their unknowns.

All is in the case's units. A *jet* is a value, its slopes along the mesh's axes, and its Laplacian.
A *slot* holds one of a rank's coefficients, which may follow from the unknowns of any rank.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from mpi4py.MPI import Intracomm
from petsc4py import PETSc
from scipy import sparse

from cutfem_vp.arrays import Array
from cutfem_vp.cases.symmetry import Mirror

_FACTORIZED_IN_3D = 6_000
"""The most unknowns for which a direct solve is the sooner."""
_TOLERANCE, _MOST_ITERATIONS = 1e-5, 1000


class Basis(Protocol):
    points: Array
    """In the case's box."""
    weights: Array
    """The volumes or areas, of the part of the box that is solved."""
    widths: Array
    """[point, axis]: the distance between coefficients."""
    cells: Array
    """The unit of refinement that holds each point."""

    def evaluate(self, coefficients: Array) -> Array:
        """From [field, slot] to [field, point, jet]."""

    def integrate(self, fluxes: Array) -> Array:
        """The transpose of `evaluate`. The fluxes have the weights in them."""

    def matrix(self, moduli: Array) -> sparse.csr_array:
        """[slot, slot], from moduli [point, the test function's value and slopes, jet]."""


@dataclass(frozen=True, eq=False)
class Mesh:
    comm: Intracomm
    inside: Basis
    border: Basis
    normals: Array
    """Out of the fluid, at the border's points."""
    owners: Array
    """The name of the boundary that each of those lies on."""
    components: Array
    """[component, axis of the box]: the directions of the velocity's."""
    mirrors: tuple[Mirror, ...]
    extension: sparse.csr_array
    """[slot, unknown of any rank]."""
    unknowns: int
    """How many of those this rank owns."""
    ties: tuple[sparse.csr_array, Array] | None = None
    """Differences [tie, slot] in cut cells, each times the root of a volume; and their cells."""


class System:
    """All the fields' linear equations together, scaled to a diagonal of one."""

    def __init__(self, mesh: Mesh, fields: int) -> None:
        self._comm, self._fields = mesh.comm, fields
        rows = [sparse.kron(mesh.extension, unit[None]) for unit in np.eye(fields)]
        self._extension = self._spread(sparse.vstack(rows), fields * mesh.unknowns)
        self._unknowns, self._slots = self._extension.createVecs()
        is_small = mesh.normals.shape[1] == 2 or self._unknowns.size < _FACTORIZED_IN_3D
        self._has_mumps = PETSc.Sys.hasExternalPackage("mumps")
        self.is_direct, self._ksp = is_small and self._has_mumps, PETSc.KSP()

    def _spread(self, rows: sparse.sparray, columns: int) -> PETSc.Mat:
        rows = sparse.csr_array(rows)
        rows.sum_duplicates()
        csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
        return PETSc.Mat().createAIJ(
            ((rows.shape[0], None), (columns, None)), csr=csr, comm=self._comm
        )

    def close(self) -> None:
        for each in self._ksp, self._extension, self._unknowns, self._slots:
            each.destroy()

    def take(self, local: sparse.csr_array) -> None:
        """This rank's part of the matrix, over the fields' slots."""
        self._ksp.destroy()
        size, first = local.shape[0], self._slots.owner_range[0]
        local = sparse.csr_array(local + 1e-290 * sparse.eye_array(size))  # for those with no fluid
        shifted = local.data, local.indices + first, local.indptr
        whole = self._spread(sparse.csr_array(shifted, (size, self._slots.size)), size)
        matrix = whole.ptap(self._extension)
        whole.destroy()
        self._scale = abs(matrix.getDiagonal(self._unknowns).array_r) ** -0.5
        self._unknowns.array = self._scale
        matrix.diagonalScale(self._unknowns, self._unknowns)
        self._ksp = PETSc.KSP().create(self._comm)
        self._ksp.setOperators(matrix)
        matrix.destroy()
        self._choose()

    def _choose(self) -> None:
        ksp, inverse = self._ksp, self._ksp.getPC()
        ksp.setType("preonly" if self.is_direct else "gmres")
        inverse.setType("lu" if self.is_direct else "bjacobi")
        if self.is_direct:
            inverse.setFactorSolverType("mumps")
            inverse.setFactorSetUpSolverType()
            for control, value in {6: 0, 7: 0, 8: 0, 14: 200}.items():
                inverse.getFactorMatrix().setMumpsIcntl(control, value)
        else:
            ksp.setGMRESRestart(100)
            ksp.setTolerances(rtol=_TOLERANCE, max_it=_MOST_ITERATIONS)

    def solve(self, local: Array, transposed: bool = False) -> Array:
        """From this rank's part of a load [field, slot], to all the coefficients of its slots."""
        self._slots.array = local.ravel()
        load = self._unknowns.duplicate()
        self._extension.multTranspose(self._slots, load)
        load.array *= self._scale
        while True:
            (self._ksp.solveTranspose if transposed else self._ksp.solve)(load, self._unknowns)
            if self._ksp.getConvergedReason() > 0 or self.is_direct or not self._has_mumps:
                break
            self.is_direct = True
            self._choose()
        load.destroy()
        self._unknowns.array *= self._scale
        self._extension.mult(self._unknowns, self._slots)
        return self._slots.array_r.reshape(self._fields, -1).copy()
