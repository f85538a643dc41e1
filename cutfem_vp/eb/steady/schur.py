"""The stand-in for the inverse of the pressure's Schur complement.

For creeping flow it is the inverse of the mass matrix weighted by 1 / (2 viscosity). Inertia adds
M^-1 C L^-1, with M, C and L the pressure space's mass, convection and Laplace matrices: the
preconditioner of Kay, Loghin and Wathen, with L held at zero where fluid enters.
"""

from functools import reduce

import numpy as np
from petsc4py import PETSc

from cutfem_vp.arrays import Array, lattice
from cutfem_vp.eb.steady.equations import Equations


class _NodeMatrix:
    """A PETSc matrix on the pressure's DMDA, which is the identity at the nodes not `kept`."""

    def __init__(
        self, equations: Equations, kept: Array, prefix: str, inverse: str = "none"
    ) -> None:
        pressures = equations.pressures
        dmda = pressures.decomposition.dmda(extra=1)
        self._source, self._image = dmda.createGlobalVec(), dmda.createGlobalVec()
        dmda.destroy()
        # PETSc ignores the entries that have a negative index.
        numbers = np.where(kept, pressures.numbering, -1).astype(PETSc.IntType)
        reaches = equations.mass.shape[1::2]
        padded = np.pad(numbers, [(reach // 2,) * 2 for reach in reaches], constant_values=-1)
        columns = np.lib.stride_tricks.sliding_window_view(padded, reaches).transpose(
            0, 3, 1, 4, 2, 5
        )
        rows = np.broadcast_to(numbers[:, None, :, None, :, None], columns.shape)
        idle = pressures.numbering[pressures.owned][~kept[pressures.owned]]
        rows, columns = (np.append(each, idle).astype(PETSc.IntType) for each in (rows, columns))
        self._idle = np.ones(len(idle))
        self._matrix = PETSc.Mat().create(pressures.comm)
        self._matrix.setSizes([self._source.getSizes()] * 2)
        self._matrix.setType("aij")
        self._matrix.setPreallocationCOO(rows, columns)
        self._inverse = PETSc.PC().create(pressures.comm)
        self._inverse.setOptionsPrefix(prefix)
        self._inverse.setType(inverse)
        self._inverse.setFromOptions()

    def fill(self, stencil: Array) -> None:
        self._matrix.setValuesCOO(np.append(stencil, self._idle))
        self._inverse.setOperators(self._matrix)

    def apply(self, owned: Array, inverse: bool) -> Array:
        self._source.array = owned.ravel()
        (self._inverse.apply if inverse else self._matrix.mult)(self._source, self._image)
        return self._image.array_r.reshape(owned.shape).copy()

    def close(self) -> None:
        for each in self._inverse, self._matrix, self._source, self._image:
            each.destroy()


class SchurInverse:
    """A mass matrix is inverted by one symmetric Gauss-Seidel sweep, which is all but exact."""

    def __init__(self, equations: Equations, prefix: str) -> None:
        self._equations = equations
        self._viscous = _NodeMatrix(equations, equations.active, f"{prefix}mass_", "sor")
        self._inertial = _Convection(equations, prefix) if equations.problem.density else None

    def update(self) -> Array:
        """Follow the tangent, and return the weighted mass matrix's diagonal."""
        mass, tangent = self._equations.mass, self._equations.momentum.tangent
        whole, cut = mass.means(tangent.viscous, 0, inverted=True)
        stencil = mass.stencil((whole / 2, cut / 2))
        self._viscous.fill(stencil)
        if self._inertial:
            self._inertial.update()
        return mass.diagonal(stencil)

    def __call__(self, owned: Array) -> Array:
        image = self._viscous.apply(owned, inverse=True)
        return image + self._inertial(owned) if self._inertial else image

    def close(self) -> None:
        self._viscous.close()
        if self._inertial:
            self._inertial.close()


class _Convection:
    """M^-1 C L^-1. Within a pressure cell, the fluid and its velocity are spread evenly."""

    def __init__(self, equations: Equations, prefix: str) -> None:
        self._equations = equations
        dimension, active = equations.space.dimension, equations.active
        self._widths = lattice(*(np.diff(nodes) for nodes in equations.pressures.nodes))
        self._inner = active & ~self._inlets()
        self._mass = _NodeMatrix(equations, active, f"{prefix}mass_", "sor")
        self._convection = _NodeMatrix(equations, active, f"{prefix}convection_")
        self._laplacian = _NodeMatrix(equations, self._inner, f"{prefix}laplacian_", "gamg")

        mass = equations.mass
        masses, volumes = mass.stencil(mass.unit), mass.integrals(mass.unit)
        self._mass.fill(masses)
        stiffness = np.array([[1, -1], [-1, 1]])
        terms = [
            self._along(a, stiffness, volumes / self._widths[:, a] ** 2) for a in range(dimension)
        ]
        # With no inlet the Laplacian is singular; this shift is far under its other eigenvalues.
        shift = 0.1 * masses / equations.problem.upper.max() ** 2
        self._laplacian.fill(mass.assemble(np.sum(terms, axis=0)) + shift)

    def _along(self, axis: int, line: Array, factors: Array) -> Array:
        """Cell matrices that are `line` along one axis, and means of products along the rest."""
        means = np.array([[2, 1], [1, 2]]) / 6
        axes = reversed(range(self._equations.space.dimension))
        return factors[:, None, None] * reduce(
            np.kron, [line if a == axis else means for a in axes]
        )

    def _inlets(self) -> Array:
        problem, pressures = self._equations.problem, self._equations.pressures
        inlets = np.zeros(pressures.extents, bool)
        for face in problem.faces:
            if not face.is_open and (layer := pressures.face(face.axis, face.side)):
                lines = list(pressures.nodes)
                lines[face.axis] = lines[face.axis][[-face.side]]
                outflow = face.outward * problem.face_velocity(face, lattice(*lines))[:, face.axis]
                inlets[layer] |= (outflow < 0).reshape(inlets[layer].shape)
        return inlets

    def update(self) -> None:
        mass, transport = self._equations.mass, self._equations.momentum.tangent.transport
        slope, (packets, dimension, width, lanes) = (
            np.array([[-1, 1], [-1, 1]]) / 2,
            transport.shape,
        )
        entries, matrices = transport.reshape(packets, dimension * width, lanes), []
        for axis in range(dimension):
            momenta = mass.integrals(mass.means(entries, width * axis))
            matrices.append(self._along(axis, slope, momenta / self._widths[:, axis]))
        self._convection.fill(mass.assemble(np.sum(matrices, axis=0)))

    def __call__(self, owned: Array) -> Array:
        inner = self._inner[self._equations.pressures.owned]
        potential = self._laplacian.apply(inner * owned, inverse=True)
        return self._mass.apply(self._convection.apply(potential, inverse=False), inverse=True)

    def close(self) -> None:
        for matrix in self._mass, self._convection, self._laplacian:
            matrix.close()
