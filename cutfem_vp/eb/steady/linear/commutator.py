"""The stand-in for the inverse of the pressure's Schur complement, in fast steady flow.

It is the least-squares commutator of Elman and others. With A the velocity's tangent, D its
diagonal, B the constraint and C the ghost penalty,

    L^-1 (B D^-1 A D^-1 B^T + C) L^-1,    L = B D^-1 B^T + C.

It is made of the tangent itself. So it needs no conditions at openings, and it follows the
viscosity, the shear at a wall and the length of a duct. L is factorized: with one cycle of
algebraic multigrid, a duct takes five times the Krylov steps.
"""

import numpy as np
from petsc4py import PETSc

from cutfem_vp.arrays import Array
from cutfem_vp.eb.steady.forms.jacobian import Jacobian
from cutfem_vp.eb.steady.linear.node_matrix import NodeMatrix, NodePattern
from cutfem_vp.eb.steady.linear.probing import gradient_matrix

_SHIFT = 1e-8
"""Of the diagonal of L, which is singular in a sealed pocket."""


class Commutator:
    def __init__(self, jacobian: Jacobian, prefix: str) -> None:
        self._jacobian, comm = jacobian, jacobian.space.comm
        self._places = np.flatnonzero(jacobian.free & jacobian.space.owned)
        self._pattern = NodePattern(jacobian.nodes, jacobian.active)
        self._penalty = NodeMatrix(self._pattern, f"{prefix}penalty_")
        self._fill_penalty()
        self._gradient, self._roots = self._assembled_gradient(), np.ones(len(self._places))
        """D^-1/2 B^T, and D^1/2."""
        self._pressure, self._field = self._gradient.createVecs()
        self._sources = self._pressure.duplicate()
        self._product = self._gradient.transposeMatMult(self._gradient)
        self._laplacian = self._product.duplicate()
        self._laplacian.axpy(1.0, self._penalty.matrix)
        self._inverse = PETSc.PC().create(comm)
        self._inverse.setOptionsPrefix(f"{prefix}laplacian_")
        has_mumps = PETSc.Sys.hasExternalPackage("mumps")
        self._inverse.setType("cholesky" if has_mumps else "redundant")
        if has_mumps:
            self._inverse.setFactorSolverType("mumps")
        self._inverse.setFromOptions()

    def _assembled_gradient(self) -> PETSc.Mat:
        jacobian, space, count = self._jacobian, self._jacobian.space, len(self._places)
        numbers = space.numbered(jacobian.free & space.owned).ravel().astype(PETSc.IntType)
        condensing = space.field_extension(len(jacobian.free)).T.tocsr()
        local = (condensing @ (gradient_matrix(jacobian) @ jacobian.nodes.extension)).tocoo()
        summed = PETSc.Mat().create(space.comm)
        summed.setSizes([(count, None), (len(self._pattern.owned), None)])
        summed.setType("aij")
        summed.setPreallocationCOO(numbers[local.row], self._pattern.numbers[local.col])
        summed.setValuesCOO(local.data)
        matrix = summed.duplicate(copy=True)  # without the lists of terms
        summed.destroy()
        return matrix

    def _fill_penalty(self) -> None:
        grid, penalty = self._jacobian.space.grid, self._jacobian.penalty
        matrices = np.zeros((len(grid), 2**grid.dimension, 2**grid.dimension))
        matrices[penalty.tiles] = penalty.matrices()
        self._penalty.fill(matrices)

    def update(self, diagonal: Array) -> Array:
        """Follow the tangent, whose diagonal this is, and return that of L where it is owned."""
        sizes = abs(diagonal.ravel()[self._places].astype(float))
        roots = np.sqrt(np.where(sizes > 0, sizes, 1.0))
        self._field.array, self._roots = self._roots / roots, roots
        self._gradient.diagonalScale(self._field)
        self._gradient.transposeMatMult(self._gradient, self._product)
        self._fill_penalty()
        self._laplacian.zeroEntries()
        for part in self._product, self._penalty.matrix:
            self._laplacian.axpy(1.0, part, PETSc.Mat.Structure.SUBSET)
        own = self._laplacian.getDiagonal(self._sources).array_r.copy()
        self._sources.array = np.where(own > 0, _SHIFT * own, 1.0)
        self._laplacian.setDiagonal(self._sources, PETSc.InsertMode.ADD)
        self._laplacian.setOption(PETSc.Mat.Option.SPD, True)
        self._inverse.setOperators(self._laplacian)
        return self._pattern.spread(own)

    def __call__(self, sources: Array) -> Array:
        """Between local parts in which only the owned entries count."""
        operator, halo = self._jacobian.momentum.operator, self._jacobian.space.halo
        self._sources.array = sources[0, self._pattern.owned]
        self._inverse.apply(self._sources, self._pressure)
        self._gradient.mult(self._pressure, self._field)
        field, forces = operator.zeros(), operator.zeros()
        field.reshape(-1)[self._places] = self._field.array_r / self._roots
        operator.add_condensed(halo.combine(field), forces)
        self._field.array = halo.combine(forces).reshape(-1)[self._places] / self._roots
        self._gradient.multTranspose(self._field, self._sources)
        self._penalty.matrix.multAdd(self._pressure, self._sources, self._sources)
        self._inverse.apply(self._sources, self._pressure)
        return self._pattern.spread(self._pressure.array_r)

    def close(self) -> None:
        self._penalty.close()
        matrices = self._laplacian, self._product, self._gradient
        for each in self._inverse, *matrices, self._pressure, self._field, self._sources:
            each.destroy()
