"""Newton's linear systems: PETSc's GMRES with a block-triangular preconditioner."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from petsc4py import PETSc

from cutfem_vp.arrays import Array
from cutfem_vp.eb.steady.equations import Equations, Unknowns
from cutfem_vp.eb.steady.multigrid import Multigrid
from cutfem_vp.eb.steady.schur import SchurInverse
from cutfem_vp.parallel import available_memory

_MOST_ITERATIONS = 200
_FIRST_BASIS = 16
"""Iterations between restarts. After a solve that restarts twice, more, as free memory allows."""
_FLEXIBLE_UNKNOWNS = 20_000
"""Up to here GMRES is flexible, which saves a V-cycle per solve for twice the memory."""
_BOTTOMS = {
    2: [(500, 40), (4_000, 100), (30_000, 150), (120_000, np.inf)],
    3: [(500, 40), (2_000, 150), (6_000, np.inf)],
}
"""How many unknowns multigrid factorizes, until a solve takes over so many iterations.

Rigid plugs that are many decades stiffer than the fluid around them need a finer coarsest grid.
"""


class _Shell:
    """A function of arrays, as the context of a PETSc matrix or preconditioner."""

    def __init__(self, function: Callable[[Array, Array], None]) -> None:
        self._function = function

    def mult(self, _owner: Any, source: PETSc.Vec, image: PETSc.Vec) -> None:
        self._function(source.array_r, image.array_w)

    apply = mult


class LinearSolver:
    """Vectors hold the rank's own coefficients and pressures; rank 0's also the free motions.

    Equations are scaled by the root of their diagonal, so that each counts as an energy.
    """

    def __init__(self, equations: Equations, options: Mapping[str, Any], prefix: str) -> None:
        self._equations = equations
        space, pressures = equations.space, equations.pressures
        self._bottoms = iter(_BOTTOMS[space.dimension])
        self._build_multigrid()
        self._free = equations.motions.free
        self._shapes = equations.free[space.owned].shape, equations.active[pressures.owned].shape
        sizes = [
            *(int(np.prod(shape)) for shape in self._shapes),
            self._free.shape[1] * (space.comm.rank == 0),
        ]
        self._splits = np.cumsum(sizes)
        self._scale = np.ones(self._splits[-1])

        database = PETSc.Options(prefix)
        for key, value in options.items():
            database[key] = value
        self._schur = SchurInverse(equations, prefix)
        layout = (self._splits[-1], None)
        self._matrix = PETSc.Mat().createPython(
            (layout, layout), _Shell(self._multiply), space.comm
        )
        self._ksp = PETSc.KSP().create(space.comm)
        self._ksp.setOptionsPrefix(prefix)
        self._ksp.setOperators(self._matrix)
        self._ksp.setType("fgmres" if equations.count < _FLEXIBLE_UNKNOWNS else "gmres")
        self._ksp.setPCSide(PETSc.PC.Side.RIGHT)
        self._bytes_per_iteration = 8 * equations.count
        self._set_basis(_FIRST_BASIS)
        self._ksp.setTolerances(max_it=_MOST_ITERATIONS)
        self._ksp.getPC().setType("python")
        self._ksp.getPC().setPythonContext(_Shell(self._precondition))
        self._ksp.setFromOptions()
        self._has_own_tolerance = database.hasName("ksp_rtol")
        for key in options:
            del database[key]
        self._solution, self._load = self._matrix.createVecs()

    def _build_multigrid(self) -> None:
        equations = self._equations
        bottom_unknowns, self._patience = next(self._bottoms)
        operator, faces = equations.momentum.operator, equations.problem.faces
        self._multigrid = Multigrid(operator, equations.free, faces, bottom_unknowns)

    def _set_basis(self, length: int) -> None:
        self._basis = min(length, _MOST_ITERATIONS)
        self._ksp.setGMRESRestart(self._basis)

    def _strengthen(self, iterations: int) -> None:
        """Spend more on the next solve if the last was long."""
        if iterations > self._patience:
            self._build_multigrid()
        if iterations > 2 * self._basis:
            spare = available_memory(self._equations.space.comm) / 2 / self._bytes_per_iteration
            self._set_basis(min(iterations, self._basis + int(spare)))

    def close(self) -> None:
        self._schur.close()
        for each in self._ksp, self._matrix, self._solution, self._load:
            each.destroy()

    def solve(self, residual: Unknowns, tolerance: float) -> tuple[Unknowns, int]:
        """The change that cancels the residual to a relative tolerance, and the iterations."""
        self._strengthen(self._ksp.getIterationNumber())
        self._update()
        if not self._has_own_tolerance:
            self._ksp.setTolerances(rtol=tolerance)
        self._pack(residual, self._load.array_w)
        self._load.array *= -self._scale
        self._ksp.solve(self._load, self._solution)
        return self._unpack(self._solution.array_r), self._ksp.getIterationNumber()

    def _parts(self, vector: Array) -> tuple[Array, Array, Array]:
        first, second, _ = self._splits
        field, pressure, motions = vector[:first], vector[first:second], vector[second:]
        return field.reshape(self._shapes[0]), pressure.reshape(self._shapes[1]), motions

    def _pack(self, unknowns: Unknowns, vector: Array) -> None:
        equations = self._equations
        field, pressure, motions = self._parts(vector)
        np.multiply(
            unknowns.field[equations.space.owned], equations.free[equations.space.owned], out=field
        )
        pressure[:] = unknowns.pressure[equations.pressures.owned]
        motions[:] = (unknowns.motions.ravel() @ self._free)[: len(motions)]

    def _unpack(self, vector: Array) -> Unknowns:
        space, pressures = self._equations.space, self._equations.pressures
        field, pressure = space.zeros(), pressures.zeros()
        field[space.owned], pressure[pressures.owned], motions = self._parts(vector)
        motions = (
            self._free @ space.comm.bcast(motions) if self._free.size else self._free.sum(axis=1)
        )
        return Unknowns(
            space.add_overlaps(field), pressures.add_overlaps(pressure), motions.reshape(-1, 6)
        )

    def _update(self) -> None:
        equations = self._equations
        equations.momentum.update_matrices()
        field, pressure, motions = self._parts(self._scale)
        field[:] = self._multigrid.update()[equations.space.owned]
        pressure[:] = self._schur.update()[equations.pressures.owned]
        self._find_body_modes()
        motions[:] = np.diag(self._mode_stiffness)[: len(motions)]
        self._scale[:] = np.where(self._scale > 0, self._scale, 1) ** -0.5

    def _multiply(self, source: Array, image: Array) -> None:
        self._pack(self._equations.jacobian(self._unpack(source)), image)
        image *= self._scale

    def _precondition(self, source: Array, image: Array) -> None:
        """Pressure first, then the velocity that answers what is left."""
        equations, pressures = self._equations, self._equations.pressures
        load = self._unpack(source / self._scale)
        pressure = pressures.zeros()
        pressure[pressures.owned] = -self._schur(load.pressure[pressures.owned])
        equations.pockets.level(pressures.add_overlaps(pressure))
        work = equations.momentum.no_work()
        equations.divergence.add_gradient(pressure, work)
        forces, reaction = equations.summed(work)
        load.field -= forces
        load.motions -= reaction
        change = Unknowns(self._cycle(load.field), pressure, np.zeros_like(load.motions))
        if self._modes:
            lefts = [
                self._inner(mode, load) - self._inner(image, change) for mode, image in self._modes
            ]
            for (mode, _), amount in zip(
                self._modes, np.linalg.solve(self._mode_stiffness, lefts), strict=True
            ):
                change.field += amount * mode.field
                change.motions += amount * mode.motions
        self._pack(change, image)

    def _cycle(self, load: Array) -> Array:
        single = self._equations.space.zeros(self._equations.momentum.operator.dtype)
        single[:] = load
        return self._multigrid.cycle(single)

    def _inner(self, first: Unknowns, second: Unknowns) -> float:
        rigid = (first.motions.ravel() @ self._free) @ (second.motions.ravel() @ self._free)
        return self._equations.space.dot(first.field, second.field) + float(rigid)

    def _find_body_modes(self) -> None:
        """Each free motion with the flow that it drags along, and the forces that this takes."""
        equations = self._equations

        def respond(field: Array, motions: Array) -> Unknowns:
            forces, reaction = equations.summed(equations.stiffness(field.copy(), motions))
            return Unknowns(forces, np.zeros(0), reaction)

        self._modes = []
        for motions in equations.motions.free_modes:
            field = equations.space.zeros()
            for _ in range(2):
                field -= equations.free * self._cycle(respond(field, motions).field)
            self._modes.append((Unknowns(field, np.zeros(0), motions), respond(field, motions)))
        products = [self._inner(mode, image) for mode, _ in self._modes for _, image in self._modes]
        self._mode_stiffness = np.reshape(products, (len(self._modes),) * 2)
